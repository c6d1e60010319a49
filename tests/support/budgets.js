// Gateways with a cap on their memory and lowered bounds, and clients that hold on to what they are given.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import net from "node:net";
import { prepareGateway } from "./gateway.js";
import { waitFor } from "./process.js";

export const [KIB, MIB] = [1024, 1024 * 1024];
export const MEMORY_CAP = 512 * MIB;

/** The source addresses of a client at its worst, and of one that must still be served. */
export const [GREEDY, MODEST] = ["127.0.6.1", "127.0.6.2"];

/** The source address of one of a crowd. */
export const crowd = (index) => `127.0.${7 + Math.floor(index / 250)}.${1 + (index % 250)}`;

/** The environment that lowers fixed bounds, given as `{name: value}`. */
export function lowered(bounds) {
  const pairs = Object.entries(bounds).map((pair) => pair.join("="));
  return pairs.length ? { TURNSTR_TEST_BOUNDS: pairs.join(",") } : {};
}

/** A running gateway that is killed if its resident memory ever passes the cap, and when `t`, if given, ends. */
export async function capped(settings, t, bounds = {}) {
  const gateway = await prepareGateway(settings, lowered(bounds));
  t?.after(() => gateway.kill());
  await gateway.start();
  // The allocator reserves far more address space than it uses, so no `ulimit` can stand in for this.
  const watch = setInterval(() => {
    if (gateway.child.status) clearInterval(watch);
    else if (peakMemory(gateway) > MEMORY_CAP) gateway.child.signal("SIGKILL");
  }, 50).unref();
  return gateway;
}

export function peakMemory({ child }) {
  try {
    return /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1] * KIB;
  } catch {
    // The process has ended.
    return 0;
  }
}

/** How much of a bounded map is in use. */
export const used = (gateway, map) => gateway.metric("turnstr_map_entries", { map });

/** Waits until the use of a bounded map is this number, or satisfies this function. */
export function untilUsed(gateway, map, wanted) {
  const isReached = async () => {
    const entries = await used(gateway, map);
    assert.ok(typeof wanted === "function" ? wanted(entries) : entries === wanted, `${map} has ${entries}`);
    return true;
  };
  return waitFor(isReached, `${map} to be ${wanted}`);
}

/** Opens a connection and writes `text`. Gives `{socket, received, closed()}`; `closed` waits for a hang-up. */
export async function connect(t, { port }, text = "", from = undefined) {
  const socket = net.connect({ port, host: "127.0.0.1", localAddress: from }).on("error", () => {});
  t.after(() => socket.destroy());
  await once(socket, "connect");
  const closed = () => waitFor(() => socket.closed, "the gateway to hang up", { timeout: 15_000 });
  const connection = { socket, received: "", closed };
  socket.on("data", (bytes) => (connection.received += bytes)).write(text);
  return connection;
}

export const head = (line, ...headers) => [`${line} HTTP/1.1`, "Host: x", ...headers, "", ""].join("\r\n");

/** Posts `json` and stays for the answer. Gives a function that hangs up, and waits until the gateway has seen that. */
export async function postToAbandon(t, gateway, target, json) {
  const body = JSON.stringify(json);
  const fields = ["Content-Type: application/json", `Content-Length: ${body.length}`];
  const connection = await connect(t, gateway, head(`POST ${target}`, ...fields) + body);
  return async () => {
    connection.socket.end();
    await connection.closed();
    assert.equal(connection.received, "", "the request was answered");
  };
}

/** Waits for the first answer on a connection, and gives its status. */
export const answered = (connection) => waitFor(() => /^HTTP\/1\.1 (\d+)/.exec(connection.received)?.[1], "an answer");

/** Writes to a connection, and waits until the bytes have gone or it has closed. */
export const write = ({ socket }, bytes) => new Promise((resolve) => socket.write(bytes, resolve));

/** Gives a function that tells the seconds since now, for working out how much a rate has allowed. */
export function stopwatch() {
  const start = performance.now();
  return () => (performance.now() - start) / 1000;
}

/** A stand-in for a gateway whose `post` comes from this address, as for an `HttpClient`. */
export const seenFrom = (gateway, from) => ({
  post: (target, json, options) => gateway.post(target, json, { from, ...options }),
});
