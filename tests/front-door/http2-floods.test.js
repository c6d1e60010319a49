// One HTTP/2 connection that asks too much. It is bounded or sent away, and others are served.
import assert from "node:assert/strict";
import { after, afterEach, test } from "node:test";
import { PUBLIC, doorFor, startDoor } from "../support/door.js";
import { FLAG, TYPE, block, data, fieldsOf, frame, headers, openFrames, reset } from "../support/frames.js";
import { unseen } from "../support/front-world.js";
import { assertOk } from "../support/http.js";
import { sleep, waitFor } from "../support/process.js";
import { openClient, secureRequest } from "../support/tls.js";

const STREAMS = 128;
// No time-out may close a connection that a test expects the gateway to close.
const server = { idle_timeout: "10m", request_timeout: "10m" };
const door = await startDoor({ wiki: PUBLIC }, { settings: { server } });
after(door.stop);
const { wiki } = door.apps;

const held = new Set();
wiki.routes["/held"] = (_, outgoing) => held.add(outgoing.on("close", () => held.delete(outgoing)));
const HELD = fieldsOf(`${wiki.origin}/held`);
const times = (count, make) => Array.from({ length: count }, make).flat();

afterEach(async () => assertOk(await secureRequest(wiki.origin, { version: "h2", from: "127.0.0.3" })));

async function assertSentAway(link) {
  await waitFor(() => link.goaway ?? link.socket.destroyed, "GOAWAY", { timeout: 10_000 });
  await waitFor(() => link.socket.destroyed, "the connection to close", { timeout: 10_000 });
  await waitFor(() => held.size === 0, "the app to be let go");
}

test("streams over the announced number are refused, and the others served", async (t) => {
  const client = await openClient(wiki.origin, { version: "h2" });
  assertOk(await client.request(wiki.origin));
  assert.equal(client.session.remoteSettings.maxConcurrentStreams, STREAMS);
  client.close();

  const link = await openFrames(t, wiki.origin);
  const streams = times(STREAMS + 20, () => link.begin(HELD));
  for (const stream of streams.slice(STREAMS)) assert.equal(await link.outcome(stream), "REFUSED_STREAM");
  await waitFor(() => held.size === STREAMS, "the requests to arrive");
  for (const outgoing of held) outgoing.end();
  for (const stream of streams.slice(0, STREAMS)) assert.equal(await link.outcome(stream), 200);
  assert.equal(await link.ask(fieldsOf(wiki.origin)), 200);
});

for (const [cap, share] of [
  [4, 256],
  [300, 300],
]) {
  test(`an address that may have ${cap} connections has ${share} streams beyond their first, and another has its own`, async (t) => {
    const settings = { server: { ...server, max_connections_per_ip: cap } };
    const { apps } = await doorFor(t, { wiki: { ...PUBLIC, handler: () => {} } }, { settings });
    const { origin, requests } = apps.wiki;
    /** Opens a connection with 80 streams that get no answer, and gives how many of them reach the app. */
    async function hold(from) {
      const [link, earlier] = [await openFrames(t, origin, { from }), requests.length];
      const streams = times(80, () => link.begin(fieldsOf(origin)));
      const refused = () => streams.filter((stream) => link.resetOf(stream) === "REFUSED_STREAM").length;
      await waitFor(() => requests.length - earlier + refused() === streams.length, "each to arrive or be refused");
      return requests.length - earlier;
    }
    for (let i = 0; i < 4; i++) await hold();
    assert.equal(requests.length, 4 + share);
    assert.equal(await hold("127.0.0.3"), 80);
  });
}

/** Opens streams and makes each end with `undo`, in bursts, until the gateway has had enough. */
async function flood(link, { burst, undo, total = 5000 }) {
  for (let sent = 0; sent < total && !link.goaway && !link.socket.destroyed; sent += burst) {
    const streams = times(burst, () => link.nextStream());
    link.send(...streams.flatMap((stream) => [headers(stream, HELD), undo(stream)]));
    await sleep(2);
  }
}

for (const [name, options] of Object.entries({
  "resets in one burst": { burst: 5000, undo: reset },
  "resets in bursts that are each harmless": { burst: 10, undo: reset },
  "streams that the gateway is made to reset": {
    burst: 100,
    undo: (stream) => frame(TYPE.WINDOW, 0, stream, "\x7f\xff\xff\xff"),
  },
})) {
  test(`a flood of ${name} gets GOAWAY, and little of it reaches the app`, async (t) => {
    const [link, earlier] = [await openFrames(t, wiki.origin), wiki.requests.length];
    await flood(link, options);
    await assertSentAway(link);
    assert.ok(wiki.requests.length - earlier < 2000, `${wiki.requests.length - earlier} requests`);
  });
}

test("a browser that leaves a page and cancels all its streams is served on", async (t) => {
  const link = await openFrames(t, wiki.origin);
  for (let page = 0; page < 2; page++) {
    const streams = times(100, () => link.begin(HELD));
    await waitFor(() => held.size === streams.length, "the requests to arrive");
    link.send(...streams.map((stream) => reset(stream)));
    await waitFor(() => held.size === 0, "the app to be let go");
  }
  assert.equal(await link.ask(fieldsOf(wiki.origin)), 200);
});

for (const [name, payload] of Object.entries({ empty: "", full: block([["x-a", "x".repeat(16_000)]]) })) {
  test(`a header block that goes on in ${name} frames without end gets GOAWAY`, async (t) => {
    const link = await openFrames(t, wiki.origin);
    link.send(frame(TYPE.HEADERS, FLAG.END_STREAM, 1, block(HELD)));
    link.send(...times(500, () => frame(TYPE.CONTINUATION, 0, 1, payload)));
    await assertSentAway(link);
  });
}

test("a head that is small on the wire and huge when unpacked reaches no app", async (t) => {
  const link = await openFrames(t, wiki.origin);
  // The byte 0x40 puts a field in the dynamic table, and 0xbe repeats that field.
  const stored = block([["x-a", "x".repeat(4000)]]).fill(0x40, 0, 1);
  link.send(
    frame(
      TYPE.HEADERS,
      FLAG.END_STREAM | FLAG.END_HEADERS,
      1,
      Buffer.concat([block(HELD), stored, Buffer.alloc(10_000, 0xbe)]),
    ),
  );
  assert.ok(
    [431, "GOAWAY", "closed", "REFUSED_STREAM", "PROTOCOL_ERROR"].includes(await unseen(door, () => link.outcome(1))),
  );
});

test("a body in frames of one byte, more than an app reads, takes little memory", async (t) => {
  const memory = () => door.gateway.metric("turnstr_process_resident_memory_bytes");
  const [link, before] = [await openFrames(t, wiki.origin), await memory()];
  const stream = link.begin(fieldsOf(`${wiki.origin}/held`, { ":method": "PUT" }), { end: false });
  link.send(Buffer.concat(times(60_000, () => data(stream, "x", { end: false }))));
  assert.ok([200, "GOAWAY", "closed"].includes(await link.ask(fieldsOf(wiki.origin))));
  assert.ok((await memory()) - before < 64 * 2 ** 20);
});
