// How fast an upload passes the Blossom guard. It needs tests/install, and a quiet machine.
//
//   TURNSTR_BIN=target/release/turnstr node benches/blossom.js [--megabytes 1000] [--rounds 9]
//
// The client and the server share this process, which leaves the gateway a core. They do so little that the upload
// with no gateway should be by far the fastest.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { cpus } from "node:os";
import { pipeline } from "node:stream/promises";
import { parseArgs } from "node:util";
import { blossomApps, originOf, startUpload, token } from "../tests/support/blossom.js";
import { peakMemory } from "../tests/support/budgets.js";
import { startGateway } from "../tests/support/gateway.js";
import { newKey } from "../tests/support/nostr.js";

const { values } = parseArgs({
  options: { megabytes: { type: "string", default: "1000" }, rounds: { type: "string", default: "9" } },
});
const [megabytes, rounds] = [values.megabytes, values.rounds].map(Number);
const [pieces, size] = [Array(megabytes).fill(randomBytes(1e6)), megabytes * 1e6];

const median = (speeds) => speeds.toSorted((one, other) => one - other)[speeds.length >> 1];
const hashAll = () => pieces.reduce((digest, piece) => digest.update(piece), createHash("sha256")).digest("hex");

/** A server that counts one upload's bytes, and answers once it has them all. */
async function startSink() {
  const server = net.createServer({ pauseOnConnect: true }, (accepted) => {
    let left;
    const callback = (length, buffer) => {
      left ??= size + buffer.indexOf("\r\n\r\n") + 4;
      if ((left -= length) === 0) socket.end("HTTP/1.1 201 Created\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    };
    // Node's servers allocate for each read. Only a socket that is made by hand can read into one buffer.
    const socket = new net.Socket({ handle: accepted._handle, onread: { buffer: Buffer.alloc(1 << 20), callback } });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close() };
}

async function upload(origin, headers) {
  const { outgoing, answer } = startUpload(origin, { ...headers, "content-length": size });
  await pipeline(pieces, outgoing);
  assert.equal((await answer).status, 201);
}

const sink = await startSink();
const apps = { media: { allow: ["*"] }, plain: { protocol: "http", allow: [], rules: [{ path: "/", public: true }] } };
const gateway = await startGateway(blossomApps(sink, apps));
const [idle, signed] = [peakMemory(gateway), token(newKey(), "upload", { x: hashAll() })];

const ways = [
  { name: "no gateway", act: () => upload(sink.url) },
  { name: "hashing alone", act: hashAll },
  { name: "the unguarded proxy", act: () => upload(originOf(gateway, "plain")) },
  { name: "the guard", act: () => upload(originOf(gateway, "media"), signed) },
].map((way) => ({ ...way, speeds: [] }));

for (let round = 0; round < rounds; round++) {
  for (const { act, speeds } of round % 2 ? ways.toReversed() : ways) {
    const started = performance.now();
    await act();
    speeds.push((megabytes * 1000) / (performance.now() - started));
  }
}

console.log(`${cpus().length} x ${cpus()[0].model}`);
console.log(`An upload of ${megabytes} MB, as the median of ${rounds} alternating rounds`);
for (const { name, speeds } of ways) {
  const [middle, least, most] = [median(speeds), Math.min(...speeds), Math.max(...speeds)].map(Math.round);
  console.log(`  ${name}: ${middle} MB/s (${least} to ${most})`);
}
const [, hashing, unguarded, guarded] = ways.map(({ speeds }) => median(speeds));
const share = Math.round((100 * guarded) / Math.min(hashing, unguarded));
console.log(`The guard runs at ${share}% of the slower of hashing and the unguarded proxy`);
const [before, peak] = [idle, peakMemory(gateway)].map((bytes) => (bytes / 1e6).toFixed(1));
console.log(`The gateway's resident memory: ${before} MB before, and ${peak} MB at most`);
await gateway.stop();
sink.close();
