// A second of load from wrk.
import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { LOAD_CORE, spawnOn } from "./cores.js";

export const CONNECTIONS = 64;

const SCRIPT = fileURLToPath(new URL("load.lua", import.meta.url));

/**
 * Loads the port of `url` on loopback with the tokens in `tokenFile`. Every answer must be 200 with `length` bytes.
 * Gives `{count, seconds, p50, p99}`, the last two in milliseconds.
 */
export async function wrk(url, { tokenFile, length, headers, rate = 0, connections = CONNECTIONS, core = LOAD_CORE }) {
  const { host, port, pathname } = new URL(url);
  const child = spawnOn(core, "wrk", [
    ...["-t1", `-c${connections}`, "-d1s", "-s", SCRIPT],
    ...Object.entries({ Host: host, ...headers }).flatMap(([name, value]) => ["-H", `${name}: ${value}`]),
    ...[`http://127.0.0.1:${port}${pathname}`, "--", tokenFile, length, rate],
  ]);
  assert.equal((await child.exited()).code, 0, child.output);
  const { failed, ...result } = JSON.parse(child.stdout.trim().split("\n").at(-1));
  assert.equal(failed, 0, `${failed} requests to ${url} failed or were answered wrongly:\n${child.output}`);
  return result;
}
