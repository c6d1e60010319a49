// The memory that requests' heads take is bounded, and one address has a share of it.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import {
  GREEDY,
  KIB,
  MIB,
  MODEST,
  answered,
  capped,
  connect,
  crowd,
  lowered,
  peakMemory,
  untilUsed,
  used,
  write,
} from "../support/budgets.js";
import { PUBLIC, doorFor } from "../support/door.js";
import { FLAG, TYPE, block, data, fieldsOf, frame, openFrames } from "../support/frames.js";
import { assertOk, race } from "../support/http.js";
import { waitFor } from "../support/process.js";
import { openClient } from "../support/tls.js";
import { appFor } from "../support/upstreams.js";

/** So much of each head is not counted. */
const SMALL = 8 * KIB;
/** With this bound an address has room for two large heads, and all together for sixteen. */
const BOUNDS = { head_bytes: 16 * 50 * KIB };

const unfinished = (size, path = "/") => `GET ${path} HTTP/1.1\r\nHost: wiki.localhost\r\nX-Pad: `.padEnd(size, "a");
const finished = (size, path) => `${unfinished(size - 4, path)}\r\n\r\n`;
const LARGE = SMALL + 50 * KIB;

/** A gateway before a public app, which adds its answers for /held to `held`, and leaves them open. */
async function start(t, bounds) {
  const [app, held] = [await appFor(t, "wiki"), []];
  app.server.maxHeaderSize = MIB;
  app.routes["/held"] = (incoming, outgoing) => held.push(outgoing);
  const wiki = { origins: ["http://wiki.localhost"], allow: ["*"], upstream: app.url, ...PUBLIC };
  return { held, gateway: await capped({ server: { request_timeout: "2m" }, apps: { wiki } }, t, bounds) };
}

const statusOf = async (t, gateway, text, from) => answered(await connect(t, gateway, text, from));

test("one address's unfinished heads take 8 MiB at most, and a second address is served", async (t) => {
  const { gateway } = await start(t);
  const connections = [];
  for (let sent = 0; sent < 80; sent++) connections.push(await connect(t, gateway, unfinished(120 * KIB), GREEDY));
  await waitFor(() => connections.some(({ received }) => received.startsWith("HTTP/1.1 429 ")), "a refusal");
  await untilUsed(gateway, "head_bytes", (bytes) => bytes > 7 * MIB && bytes <= 8 * MIB);
  assert.equal(await statusOf(t, gateway, finished(120 * KIB), MODEST), "200");

  for (const { socket } of connections) socket.destroy();
  await untilUsed(gateway, "head_bytes", 0);
});

test("a finished head counts for as long as its request is open", async (t) => {
  const { gateway, held } = await start(t, BOUNDS);
  await race(2, () => connect(t, gateway, finished(LARGE, "/held"), GREEDY));
  await waitFor(() => held.length === 2, "the requests to arrive");
  assert.equal(await statusOf(t, gateway, finished(SMALL + 1), GREEDY), "429");
  assert.equal(await statusOf(t, gateway, finished(SMALL), GREEDY), "200");
  assert.equal(await statusOf(t, gateway, finished(LARGE), MODEST), "200");

  for (const outgoing of held) outgoing.end();
  await untilUsed(gateway, "head_bytes", 0);
  assert.equal(await statusOf(t, gateway, finished(LARGE), GREEDY), "200");
});

test("when a crowd has taken it all, ordinary requests are still served", async (t) => {
  const { gateway } = await start(t, BOUNDS);
  await race(16, (index) => connect(t, gateway, unfinished(LARGE), crowd(index)));
  await untilUsed(gateway, "head_bytes", BOUNDS.head_bytes);
  assert.equal(await statusOf(t, gateway, finished(LARGE), MODEST), "503");
  assert.equal(await statusOf(t, gateway, finished(SMALL), MODEST), "200");
  assertOk(await gateway.post("/v1/challenge", { padding: "a".repeat(2 * SMALL) }, { from: MODEST }));
});

test("a trusted proxy has no share", async (t) => {
  const { gateway } = await start(t, BOUNDS);
  await race(5, () => connect(t, gateway, unfinished(LARGE), "127.0.0.1"));
  await untilUsed(gateway, "head_bytes", 5 * (LARGE - SMALL));
});

test("a large head's memory is given back, though its connection stays", async (t) => {
  const { gateway, held } = await start(t);
  const large = finished(120 * KIB, "/healthz").replace("wiki.localhost", "x");
  const before = peakMemory(gateway);
  // The first bytes of the next request come with the head, or else a request that stays open does.
  for (let index = 0; index < 600; index++) {
    const connection = await connect(t, gateway, "", GREEDY);
    await write(connection, large + (index % 2 ? "GET /" : finished(100, "/held")));
    await waitFor(() => connection.received, "an answer", { interval: 1 });
  }
  await waitFor(() => held.length === 300, "the requests to arrive");
  const grown = peakMemory(gateway) - before;
  assert.ok(grown < 32 * MIB, `it grew by ${Math.round(grown / MIB)} MiB`);
});

test("in HTTP/2 the heads of open streams count too", async (t) => {
  const { gateway, apps } = await doorFor(t, { wiki: PUBLIC }, { env: lowered(BOUNDS) });
  const { origin, routes, server } = apps.wiki;
  server.maxHeaderSize = MIB;
  routes["/held"] = () => {};
  const [greedy, modest] = await Promise.all(
    [GREEDY, MODEST].map((from) => openClient(origin, { version: "h2", from })),
  );
  t.after(() => [greedy, modest].map((client) => client.close()));
  const headers = { "x-pad": "a".repeat(LARGE - KIB) };
  for (let stream = 0; stream < 2; stream++) greedy.start(`${origin}/held`, { headers });
  await waitFor(() => apps.wiki.requests.length === 2, "the requests to arrive");
  assert.equal((await greedy.request(origin, { headers })).status, 429);
  assertOk(await greedy.request(origin));
  assertOk(await modest.request(origin, { headers }));

  greedy.close();
  await untilUsed(gateway, "head_bytes", 0);
});

test("an unfinished HTTP/2 head counts as the largest, and past the share its connection is dropped", async (t) => {
  const LARGEST = 64 * KIB - SMALL;
  const { gateway, apps } = await doorFor(t, { wiki: PUBLIC }, { env: lowered({ head_bytes: 16 * LARGEST }) });
  const { origin } = apps.wiki;
  const head = block(fieldsOf(origin, { "x-pad": "a".repeat(KIB) }));
  const begin = async (from) => {
    const link = await openFrames(t, origin, { from });
    link.send(
      frame(TYPE.HEADERS, FLAG.END_STREAM, 1, head.subarray(0, 100)),
      frame(TYPE.CONTINUATION, 0, 1, head.subarray(100, 200)),
    );
    return link;
  };
  const finish = (link) => {
    link.send(frame(TYPE.CONTINUATION, FLAG.END_HEADERS, 1, head.subarray(200)));
    return link.outcome(1);
  };

  const [finishing, leaving] = await race(2, () => begin(GREEDY));
  await untilUsed(gateway, "head_bytes", 2 * LARGEST);
  assert.equal(await (await begin(GREEDY)).outcome(1), "closed");
  assert.equal(await (await openFrames(t, origin, { from: GREEDY })).ask(fieldsOf(origin)), 200);

  const modest = await begin(MODEST);
  await untilUsed(gateway, "head_bytes", 3 * LARGEST);
  assert.deepEqual([await finish(modest), await finish(finishing)], [200, 200]);
  await untilUsed(gateway, "head_bytes", LARGEST);
  leaving.socket.destroy();
  await untilUsed(gateway, "head_bytes", 0);
});

describe("what an HTTP/2 header table may hold on to", () => {
  const SHARE = 256 * KIB;
  const PAD = 15 * KIB;

  /** A gateway before an app, with `open(from)` for a connection and `fields(path)` for a head of 15 KiB. */
  async function startTables(t, bounds = { table_bytes: 8 * SHARE }) {
    const { gateway, apps } = await doorFor(t, { wiki: PUBLIC }, { env: lowered(bounds) });
    const { origin, routes } = apps.wiki;
    routes["/"] = (incoming, outgoing) => outgoing.end();
    const fields = (path = "/") => fieldsOf(origin + path, { "x-pad": "a".repeat(PAD) });
    return { gateway, app: apps.wiki, fields, open: (from) => openFrames(t, origin, { from }) };
  }

  /** Has so many requests answered, one after another. */
  async function askOften(link, count, fields) {
    for (let sent = 0; sent < count; sent++) assert.equal(await link.ask(fields), 200);
  }

  test("is counted up to 2 MiB, until the connection closes", async (t) => {
    const { gateway, fields, open } = await startTables(t, {});
    const link = await open(GREEDY);
    await askOften(link, 3, fields());
    assert.equal(await used(gateway, "table_bytes"), 0);
    await askOften(link, 200, fields());
    await untilUsed(gateway, "table_bytes", (bytes) => bytes > 2 * MIB - 128 * KIB && bytes <= 2 * MIB);
    link.socket.destroy();
    await untilUsed(gateway, "table_bytes", 0);
  });

  test("includes the bodies that arrive beside small heads", async (t) => {
    const { gateway, app, open } = await startTables(t);
    const link = await open(GREEDY);
    for (let sent = 0; sent < 10; sent++) {
      const stream = link.begin(fieldsOf(app.origin, { ":method": "POST" }), { end: false });
      link.send(data(stream, "a".repeat(PAD)));
      assert.equal(await link.outcome(stream), 200);
    }
    await untilUsed(gateway, "table_bytes", (bytes) => bytes > 64 * KIB);
  });

  /** Leaves a request open, and sends further heads until the gateway says GOAWAY. Gives both ends of that request. */
  async function overfill(link, { app, fields }) {
    const held = [];
    app.routes["/held"] = (incoming, outgoing) => held.push(outgoing);
    const stream = link.begin(fields("/held"));
    const outgoing = await waitFor(() => held[0], "the request to arrive");
    for (let sent = 0; sent < (2 * SHARE) / PAD && !link.goaway; sent++) await link.ask(fields());
    assert.equal(link.goaway, "NO_ERROR");
    return { stream, outgoing };
  }

  test("past an address's share, its connection finishes what it has begun, and others are served", async (t) => {
    const door = await startTables(t);
    const [greedy, modest] = [await door.open(GREEDY), await door.open(MODEST)];
    const { stream, outgoing } = await overfill(greedy, door);
    await untilUsed(door.gateway, "table_bytes", (bytes) => bytes > SHARE / 2 && bytes <= SHARE);
    await askOften(modest, 10, door.fields());
    assert.equal(modest.goaway, undefined);

    outgoing.end("done");
    assert.deepEqual(await greedy.lengthsOf([stream]), [4]);
    await waitFor(() => greedy.socket.destroyed, "the connection to close");
    await askOften(await door.open(GREEDY), 10, door.fields());
  });

  test("a connection that goes on sending heads after its GOAWAY is dropped", async (t) => {
    const door = await startTables(t);
    const link = await door.open(GREEDY);
    await overfill(link, door);
    for (let sent = 0; sent < 10; sent++) link.begin(door.fields());
    await waitFor(() => link.socket.destroyed, "the connection to be dropped");
    await untilUsed(door.gateway, "table_bytes", 0);
  });

  test("a trusted proxy has no share of it", async (t) => {
    const { gateway, fields, open } = await startTables(t);
    const link = await open("127.0.0.1");
    await askOften(link, 50, fields());
    await untilUsed(gateway, "table_bytes", (bytes) => bytes > 2 * SHARE);
    assert.equal(link.goaway, undefined);
  });
});
