// The built-in proxy with bodies that are long, slow or endless, and with WebSockets.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import net from "node:net";
import { Readable } from "node:stream";
import { after, before, test } from "node:test";
import { startSite } from "../support/fronts.js";
import { assertOk, request } from "../support/http.js";
import { newKey, nip98 } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { open, openSocket } from "../support/streams.js";

const MIB = 1 << 20;
const BLOCK = randomBytes(MIB);
let site, wiki;

before(async () => {
  site = await startSite("builtin", { wiki: { rules: [{ path: "/", public: true }] } });
  wiki = site.apps.wiki;
});
after(() => site?.stop());

/** Starts a request, and gives both ends of it once the app has it. */
async function connect(options, firstBytes) {
  const arrived = new Promise(
    (resolve) => (wiki.routes["/stream"] = (incoming, outgoing) => resolve({ incoming, outgoing })),
  );
  const client = open(`${wiki.origin}/stream`, options);
  if (firstBytes) client.write(firstBytes);
  else client.end();
  return { client, response: once(client, "response").then(([incoming]) => incoming), app: await arrived };
}

/** Writes `count` MiB as fast as `writable` takes them. `stalled()` waits until it takes no more, and gives how many it took. */
function pour(writable, count) {
  let taken = 0;
  const blocks = function* () {
    for (; taken < count; taken++) yield BLOCK;
  };
  Readable.from(blocks(), { highWaterMark: 1 }).pipe(writable);
  async function stalled() {
    const earlier = taken;
    await sleep(500);
    return taken === earlier ? taken : stalled();
  }
  return { stalled };
}

/** Reads a stream to its end, and asserts that it is `count` blocks. */
async function assertBlocks(readable, count) {
  const [actual, expected] = [createHash("sha1"), createHash("sha1")];
  for await (const chunk of readable) actual.update(chunk);
  for (let i = 0; i < count; i++) expected.update(BLOCK);
  assert.equal(actual.digest("hex"), expected.digest("hex"));
}

const peakMib = () =>
  Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${site.gateway.child.pid}/status`, "utf8"))[1]) / 1024;

test("a 1 GiB download waits for its reader, and passes intact in constant memory", async (t) => {
  assertOk(await request(`${wiki.origin}/`));
  const baseline = peakMib();
  const { app, response } = await connect();
  const source = pour(app.outgoing, 1024);
  const incoming = await response;
  assert.ok((await source.stalled()) < 128, "the app was read while nobody read the client's end");
  await assertBlocks(incoming, 1024);
  const growth = peakMib() - baseline;
  t.diagnostic(`peak memory grew by ${growth.toFixed(1)} MiB`);
  assert.ok(growth < 64);
});

test("an upload waits for the app, and passes intact", async () => {
  const { client, app, response } = await connect({ method: "PUT" }, BLOCK);
  assert.ok((await pour(client, 255).stalled()) < 128, "the client was read while the app read nothing");
  await assertBlocks(app.incoming, 256);
  app.outgoing.end();
  assert.equal((await response).statusCode, 200);
});

test("signed bodies that wait for their last byte cannot fill the memory", async (t) => {
  const [url, body] = [`${wiki.origin}/signed`, Buffer.concat(Array(10).fill(BLOCK))];
  const outcomes = [];
  // Each has its own key and address, and so stays within its share.
  const uploads = Array.from({ length: 40 }, (_, index) => {
    const headers = { authorization: nip98(newKey(), url, "PUT", { body }), "content-length": body.length };
    return open(url, { method: "PUT", headers, localAddress: `127.0.1.${index + 1}` });
  });
  t.after(() => uploads.forEach((upload) => upload.destroy()));
  for (const upload of uploads) {
    // A refusal may be lost in the reset that follows it.
    upload.on("response", ({ statusCode }) => outcomes.push(statusCode)).on("error", () => outcomes.push("reset"));
    await new Promise((resolve) => upload.once("close", resolve).write(body.subarray(1), resolve));
  }
  await waitFor(() => outcomes.length > 0, "an upload to be refused");
  assert.deepEqual(
    outcomes.filter((outcome) => outcome !== 503 && outcome !== "reset"),
    [],
  );
  assert.ok(!wiki.requests.some((incoming) => incoming.url === "/signed"), "a half-read body reached the app");

  for (const upload of uploads) upload.destroy();
  wiki.routes["/signed"] = (incoming, outgoing) => incoming.resume().on("end", () => outgoing.end());
  const send = () =>
    request(url, { method: "PUT", body, headers: { authorization: nip98(newKey(), url, "PUT", { body }) } });
  await waitFor(async () => (await send()).status === 200, "room for a signed body");
});

test("an app can answer while the request's body is still coming", async () => {
  const { client, app, response } = await connect({ method: "POST" }, "one");
  app.incoming.pipe(app.outgoing);
  const incoming = await response;
  assert.equal(String(await once(incoming, "data")), "one");
  client.end("two");
  assert.equal((await incoming.toArray()).join(""), "two");
});

test("server-sent events arrive one by one, and the app learns when the client has left", async () => {
  const { client, app, response } = await connect({ headers: { "accept-encoding": "gzip" } });
  app.outgoing.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
  const incoming = await response;
  for (const event of ["data: 1\n\n", "data: 2\n\n"]) {
    app.outgoing.write(event);
    assert.equal(String(await once(incoming, "data")), event);
  }
  client.destroy();
  await waitFor(() => app.outgoing.destroyed, "the app's connection to close");
});

test("a download that the app breaks off does not look complete", async () => {
  const { app, response } = await connect();
  app.outgoing.write("half");
  const incoming = await response;
  app.outgoing.destroy();
  await assert.rejects(incoming.toArray(), { code: "ECONNRESET" });
});

test("an upload that the client breaks off does not look complete", async () => {
  const { client, app, response } = await connect({ method: "POST" }, "half");
  client.destroy();
  await Promise.all([assert.rejects(response), assert.rejects(app.incoming.toArray(), { code: "ECONNRESET" })]);
});

test("a WebSocket passes its subprotocol, large binary messages, pings and the close code", async () => {
  const accepted = once(wiki.sockets, "connection");
  const { socket, next } = await openSocket(`${wiki.origin}/live`, { protocols: ["chat"] });
  const [appEnd] = await accepted;
  assert.equal(socket.protocol, "chat");
  await next();
  const message = Buffer.concat(Array(8).fill(BLOCK));
  socket.send(message);
  assert.ok(message.equals(await next()));
  socket.ping("there?");
  assert.equal(String(await once(socket, "pong")), "there?");
  appEnd.close(4001, "bye");
  assert.deepEqual((await once(socket, "close")).map(String), ["4001", "bye"]);
});

test("when either end of a WebSocket vanishes, the other is closed", async () => {
  for (const order of [(ends) => ends, (ends) => ends.reverse()]) {
    const accepted = once(wiki.sockets, "connection");
    const [leaving, staying] = order([(await openSocket(`${wiki.origin}/live`)).socket, (await accepted)[0]]);
    leaving.terminate();
    await waitFor(() => staying.readyState === staying.CLOSED, "the other end to close");
  }
});

test("an upgrade that the app declines opens no tunnel", async () => {
  const host = `Host: ${wiki.host}:${site.port}`;
  const socket = net.connect(site.port, "127.0.0.1");
  let received = "";
  socket.on("data", (data) => (received += data)).on("error", () => socket.destroy());
  // This app has no WebSockets: it answers 200 and keeps the connection open.
  const listeners = wiki.server.listeners("upgrade");
  wiki.server.removeAllListeners("upgrade");
  const tunnelled = `GET /tunnelled HTTP/1.1\r\n${host}\r\nX-Nostr-Pubkey: spoofed\r\n\r\n`;
  socket.write(
    `GET / HTTP/1.1\r\n${host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\r\n${tunnelled}`,
  );
  await waitFor(() => received.startsWith("HTTP/1.1 200"));
  socket.end(tunnelled);
  await waitFor(() => socket.destroyed);
  for (const listener of listeners) wiki.server.on("upgrade", listener);
  assertOk(await request(`${wiki.origin}/`));
  assert.ok(!wiki.requests.some(({ rawHeaders }) => rawHeaders.includes("spoofed")));
});
