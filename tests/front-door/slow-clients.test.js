// Clients that hold a connection and do little with it: time-outs, and the cap on connections from one address.
import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable, pipeline } from "node:stream";
import { after, describe, test } from "node:test";
import { promisify } from "node:util";
import { PUBLIC, doorFor, follow, prepareDoor } from "../support/door.js";
import { FLAG, PREFACE, TYPE, block, fieldsOf, frame, openFrames, widen } from "../support/frames.js";
import { UPGRADES } from "../support/front-cases.js";
import { assertOk, race, request } from "../support/http.js";
import { sleep, waitFor } from "../support/process.js";
import { CLIENT, VERSIONS, connect, dial, openClient, readAll, secureRequest, secureSocket } from "../support/tls.js";

const TIMEOUT = 2000;
const server = { request_timeout: "2s", idle_timeout: "2s" };
const door = await prepareDoor({ wiki: PUBLIC, vault: {} }, { settings: { server } });
after(door.stop);
const { gateway } = door;
const { wiki, vault } = door.apps;
const PLAIN = `http://plain.localhost:${gateway.port}`;
await gateway.configure({ apps: { wiki: { origins: [wiki.origin, PLAIN] } } }).start();

const closes = (socket) => waitFor(() => socket.destroyed, "the connection to close", { timeout: 15_000 });
const get = (origin, path) => `GET ${path} HTTP/1.1\r\nHost: ${new URL(origin).host}\r\n\r\n`;

/** Calls `send` five times a second, until the gateway hangs up. */
async function drip(socket, send) {
  const timer = setInterval(send, 200);
  await closes(socket.resume()).finally(() => clearInterval(timer));
}

/** Waits until a silent connection has been cut, so the time-outs have passed for all that began before it. */
const timeOutsPass = () => closes(dial(gateway.port).resume());

/** Has the app answer `path` without end, and gives a promise of its connection. */
function endless(path) {
  const piece = Buffer.alloc(65_536);
  return new Promise((resolve) => {
    wiki.routes[path] = ({ socket }, outgoing) => {
      pipeline(
        new Readable({
          read() {
            this.push(piece);
          },
        }),
        outgoing,
        () => {},
      );
      resolve(socket);
    };
  });
}

describe("time-outs", { concurrency: true }, () => {
  test("a handshake that never starts or never ends is cut and counted, and holds up no other", async () => {
    const [silent, dripping] = [await race(50, () => dial(door.port).resume()), dial(door.port)];
    dripping.write(Buffer.from([22, 3, 1, 2, 0, 1, 0, 1, 252]));
    assertOk(await secureRequest(wiki.origin));
    await Promise.all([...silent.map(closes), drip(dripping, () => dripping.write("x"))]);
    await waitFor(async () => (await gateway.metric("turnstr_tls_handshakes_total", { result: "timeout" })) >= 51);
  });

  test("plain HTTP at the TLS port is hung up on", async () => {
    const socket = dial(door.port);
    socket.write(get(wiki.origin, "/plain"));
    await closes(socket.resume());
    assert.ok(!wiki.requests.some(({ url }) => url === "/plain"));
  });

  for (const version of VERSIONS) {
    test(`${version}: a connection that is silent, from the start or after an answer, is closed`, async () => {
      const [unused, used] = [await connect(wiki.origin, { version }), await openClient(wiki.origin, { version })];
      assertOk(await used.request(wiki.origin));
      await Promise.all([closes(unused.resume()), closes(used.socket)]);
    });

    test(`${version}: a quiet answer and a slow upload outlast the time-outs`, async (t) => {
      const client = await openClient(wiki.origin, { version });
      t.after(client.close);
      wiki.routes[`/quiet/${version}`] = async (incoming, outgoing) => {
        outgoing.write(Buffer.concat(await incoming.toArray()));
        await timeOutsPass();
        outgoing.end(" at last");
      };
      const { outgoing, answer } = client.start(`${wiki.origin}/quiet/${version}`, { method: "PUT" });
      for (const piece of "abcde") await sleep(TIMEOUT / 4, outgoing.write(piece));
      outgoing.end();
      assert.equal(String(await readAll((await answer).incoming)), "abcde at last");
    });

    test(`${version}: a body for the gateway itself that stops coming is given up`, async (t) => {
      const client = await openClient(door.url, { version });
      t.after(client.close);
      const headers = { "content-type": "application/json" };
      const { outgoing, answer } = client.start(`${door.url}/v1/challenge`, { method: "POST", headers });
      outgoing.write("{");
      assert.equal((await answer).status, 408);
    });
  }

  test("an empty line after a body begins no request, and gets no answer", async () => {
    const socket = await connect(wiki.origin);
    socket.write(`PUT / HTTP/1.1\r\nHost: ${new URL(wiki.origin).host}\r\nContent-Length: 1\r\n\r\na\r\n`);
    assert.deepEqual(String(await readAll(socket)).match(/HTTP\/1\.1 \d+/g), ["HTTP/1.1 200"]);
  });

  test("a head that drips is cut", async () => {
    const socket = await connect(wiki.origin);
    socket.write("GET / HTTP/1.1\r\nX-Slow: ");
    await drip(socket, () => socket.write("x"));
  });

  test("a preface of HTTP/2 that drips is cut", async () => {
    const [socket, bytes] = [await connect(wiki.origin, { version: "h2" }), [...PREFACE]];
    await drip(socket, () => bytes.length > 1 && socket.write(bytes.shift()));
  });

  test("a header block that drips is cut", async (t) => {
    const link = await openFrames(t, wiki.origin);
    link.send(frame(TYPE.HEADERS, FLAG.END_STREAM, 1, block(fieldsOf(wiki.origin))));
    link.send(frame(TYPE.CONTINUATION, 0, 1, "x".repeat(1000)).subarray(0, 9));
    await drip(link.socket, () => link.send(Buffer.from([0])));
  });

  test("pings do not keep a connection without requests open", async (t) => {
    const link = await openFrames(t, wiki.origin);
    await drip(link.socket, () => link.send(frame(TYPE.PING, 0, 0, "12345678")));
  });

  for (const [name, origin, open] of [
    ["plain", PLAIN, () => dial(gateway.port)],
    ["TLS", wiki.origin, () => connect(wiki.origin)],
  ]) {
    test(`a ${name} client that reads nothing is cut, and the app is let go`, async () => {
      const [appEnd, socket] = [endless(`/unread/${name}`), await open()];
      socket.pause().write(get(origin, `/unread/${name}`));
      await closes(await appEnd);
      await closes(socket.resume());
    });
  }

  test("a client that leaves a quiet answer behind more bytes than are read ahead is given up, and the app let go", async () => {
    const client = await openClient(wiki.origin);
    const { outgoing } = await follow(client, wiki);
    client.socket.write("x".repeat(40_000), client.close);
    await closes(outgoing);
  });

  test("a refused upload that keeps coming for seconds is not reset, and gets its answer", async (t) => {
    const [socket, piece, count] = [await connect(vault.origin), Buffer.alloc(20_000), 30];
    t.after(() => socket.destroy());
    const write = promisify(socket.pause().write).bind(socket);
    await write(
      `PUT / HTTP/1.1\r\nHost: ${new URL(vault.origin).host}\r\nContent-Length: ${count * piece.length}\r\n\r\n`,
    );
    for (let i = 0; i < count; i++) await sleep(100, await write(piece));
    assert.match(String(await readAll(socket)), /^HTTP\/1\.1 401 /);
  });

  test("a stream whose window stays shut is cut, while another on its connection goes on", async (t) => {
    const [appEnd, link] = [endless("/shut"), await openFrames(t, wiki.origin)];
    link.send(widen(0, 2 ** 30));
    const stream = link.begin(fieldsOf(`${wiki.origin}/shut`));
    await waitFor(async () => (await link.ask(fieldsOf(wiki.origin))) === 200 && link.resetOf(stream), "a reset", {
      interval: 200,
      timeout: 15_000,
    });
    await closes(await appEnd);
  });

  test("a client that opens its windows and reads nothing is cut", async (t) => {
    const [appEnd, link] = [endless("/wide"), await openFrames(t, wiki.origin)];
    link.socket.pause();
    link.send(widen(0, 2 ** 30), widen(link.begin(fieldsOf(`${wiki.origin}/wide`)), 2 ** 30));
    await closes(await appEnd);
    await closes(link.socket.resume());
  });

  test("a client that opens its window a little at a time is served on", async (t) => {
    const [appEnd, link] = [endless("/sipped"), await openFrames(t, wiki.origin)];
    const stream = link.begin(fieldsOf(`${wiki.origin}/sipped`));
    for (let i = 0; i < 8; i++) await sleep(TIMEOUT / 4, link.send(widen(0, 2000), widen(stream, 2000)));
    assert.deepEqual([(await appEnd).destroyed, link.resetOf(stream), link.goaway], [false, undefined, undefined]);
  });

  test("a WebSocket whose client reads nothing is cut, and the app is let go", async () => {
    const socket = await connect(wiki.origin);
    const fields = Object.entries(UPGRADES["a WebSocket handshake"].headers).map((field) => `${field.join(": ")}\r\n`);
    socket.pause().write(get(wiki.origin, "/deaf").replace(/\r\n$/, `${fields.join("")}\r\n`));
    const { socket: appEnd } = await waitFor(() => wiki.requests.find(({ url }) => url === "/deaf"));
    appEnd.write(Buffer.alloc(16 * 2 ** 20));
    await closes(appEnd);
  });

  test("a client that reads many short answers slowly but steadily gets them all", async (t) => {
    const body = Buffer.alloc(30_000);
    wiki.routes["/picture"] = (_, outgoing) => outgoing.end(body);
    const link = await openFrames(t, wiki.origin);
    link.send(widen(0, 2 ** 30));
    link.throttle(500_000);
    const streams = Array.from({ length: 100 }, () => link.begin(fieldsOf(`${wiki.origin}/picture`)));
    assert.deepEqual(await link.lengthsOf(streams), Array(100).fill(body.length));
  });

  test("a quiet WebSocket outlasts the time-outs", async (t) => {
    const { socket } = await secureSocket(t, wiki.origin);
    await timeOutsPass();
    await timeOutsPass();
    assert.equal(socket.readyState, socket.OPEN);
  });
});

test("the cap counts an address's connections to both listeners, from before the handshake", async (t) => {
  const settings = { server: { max_connections_per_ip: 3, request_timeout: "10m" } };
  const { gateway, port, url } = await doorFor(t, {}, { settings });
  const secure = (from) => secureRequest(`${url}/healthz`, { from });
  const plain = (from) => request(`${gateway.url}/healthz`, { from });

  const held = [dial(port), dial(gateway.port)];
  held[1].write(get(gateway.url, "/healthz"));
  await once(held[1], "data");
  const client = await openClient(url, { version: "h2" });
  t.after(client.close);
  await assert.rejects(secure(CLIENT));
  await assert.rejects(plain(CLIENT));

  for (const response of await race(10, () => client.request(`${url}/healthz`))) assertOk(response);
  assertOk(await secure("127.0.0.3"));
  const proxied = await race(6, () => connect(url, { from: "127.0.0.1" }));
  for (const socket of [...proxied, held[0]]) socket.destroy();
  // The place of a handshake that fails is free again, too.
  for (let i = 0; i < 4; i++)
    await waitFor(() => connect(url, { servername: "stranger.test" }).catch(({ message }) => /alert/.test(message)));
  await waitFor(async () => assertOk(await secure(CLIENT)));
  await waitFor(async () => assertOk(await plain(CLIENT)));
});
