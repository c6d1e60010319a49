// Whether a gateway gets through to its stores, and what it says if not.
import assert from "node:assert/strict";
import { prepareGateway } from "./gateway.js";
import { waitFor } from "./process.js";
import { IN_URL, PASSWORD } from "./store-server.js";

function assertNoPassword(output) {
  assert.ok(!output.includes(PASSWORD) && !output.includes(IN_URL), `a password is shown: ${output}`);
}

/** Starts a gateway and stops it again. Gives its output, and whether it became ready. */
async function attempt(store, env) {
  const gateway = await prepareGateway({ store, server: { workers: 1, verifiers: 1 } }, env);
  const child = gateway.spawn();
  await waitFor(async () => child.status ?? (await gateway.admin("/readyz")).status === 200, "a start to end");
  const isReady = !child.status;
  await gateway.kill();
  assertNoPassword(child.output);
  return { isReady, output: child.output };
}

export async function assertStarts(store, env) {
  const { isReady, output } = await attempt(store, env);
  assert.ok(isReady, output);
}

export async function assertStops(store, reason, env) {
  const { isReady, output } = await attempt(store, env);
  assert.ok(!isReady, "it connected");
  assert.match(output, reason);
}

/** Asserts that `check-config` fails, and gives this reason. */
export async function assertBlamed(settings, reason) {
  const { code, output } = await (await prepareGateway(settings)).cli(["check-config"]);
  assert.equal(code, 1, output);
  assert.match(output, reason);
  assertNoPassword(output);
}
