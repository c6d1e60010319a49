// A WebSocket's handshake is a GET, but what it opens is no read: it spends its proof, and has rules of its own.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { startApp } from "../support/app.js";
import { FAMILIES, check, outcome } from "../support/check.js";
import { clusterFor, reportsDown } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertRefused, race, tally } from "../support/http.js";
import { bearer, login, newKey, nip98, tryLogin } from "../support/nostr.js";
import { startPostgres } from "../support/stores.js";
import { open } from "../support/streams.js";

const HOST = "wiki.localhost";
const [editor, reader, outsider] = [newKey(), newKey(), newKey()];
const SIGNS = { upgrade: "websocket", "sec-websocket-key": "MDEyMzQ1Njc4OWFiY2RlZg==", "sec-websocket-version": "13" };
const HANDSHAKE = { connection: "Upgrade", ...SIGNS };

const app = await startApp("wiki");
after(() => app.close());

const wiki = {
  origins: [`http://${HOST}`],
  allow: [editor.npub, reader.npub],
  replay: "allow-reads",
  rules: [
    { path: "/notes", methods: ["WEBSOCKET"], allow: [editor.npub] },
    { path: "/news", methods: ["GET"], public: true },
    { path: "/news", methods: ["POST", "WEBSOCKET"], allow: [editor.npub] },
    { path: "/feed", methods: ["GET"], public: true },
    { path: "/chat", methods: ["WEBSOCKET"], public: true },
    { path: "/wide", methods: ["WEBSOCKET"], allow: ["*"] },
    { path: "/rooms/lobby", allow: [reader.npub] },
    { path: "/rooms", methods: ["WEBSOCKET"], allow: [] },
    { path: "/terminal", methods: ["OPTIONS"], public: true },
  ],
};
const proxying = await startGateway({ apps: { wiki: { ...wiki, upstream: app.url } } });
const checking = await startGateway({ apps: { wiki } });

/** Sends a request through the built-in proxy, and gives `{status, headers}`. A socket that opens counts as 200. */
function send(gateway, path, headers, method = "GET") {
  return new Promise((resolve, reject) => {
    const request = open(`${gateway.url}/`, { path, method, headers: { host: HOST, ...headers } });
    const finish = (status, headers) => {
      resolve({ status, headers });
      request.destroy();
    };
    request.on("response", ({ statusCode, headers }) => finish(statusCode, headers));
    request.on("upgrade", ({ headers }, socket) => finish(200, headers, socket.destroy()));
    request.on("error", reject).end();
  });
}

const proof = (key, path, method) => (key ? { authorization: nip98(key, `http://${HOST}${path}`, method) } : {});

// A proxy that asks a check passes on no Connection header.
const DOORS = [
  { name: "the built-in proxy", gateway: proxying, socket: HANDSHAKE, ask: (...args) => send(proxying, ...args) },
  ...Object.keys(FAMILIES).map((family) => ({
    name: `the ${family} check`,
    gateway: checking,
    socket: SIGNS,
    ask: (path, headers, method) => check(checking, `http://${HOST}${path}`, { family, headers, method }),
  })),
];

for (const { name, gateway, socket, ask } of DOORS) {
  describe(`at ${name}`, () => {
    const read = async (path, headers) => outcome(await ask(path, headers));
    const connect = (path, headers) => read(path, { ...socket, ...headers });
    /** The outcomes of a read and of a socket, each with a proof of its own. */
    const both = async (key, path) => [await read(path, proof(key, path)), await connect(path, proof(key, path))];

    test("under allow-reads, a header may read again and again, but then opens no socket", async () => {
      const headers = proof(reader, "/live");
      assert.deepEqual([await read("/live", headers), await read("/live", headers)], ["200", "200"]);
      assert.equal(await connect("/live", headers), "401 REPLAYED");
      assert.equal(await read("/live", headers), "200");
    });

    test("under allow-reads, one of many copies of a header opens a socket", async () => {
      const headers = { ...socket, ...proof(reader, "/live") };
      assert.deepEqual(tally(await race(10, () => ask("/live", headers))), { 200: 1, REPLAYED: 9 });
    });

    test("any one sign of a handshake makes a request a socket", async () => {
      const used = proof(reader, "/live");
      assert.equal(await read("/live", used), "200");
      for (const [name, value] of [...Object.entries(SIGNS), ["upgrade", "WebSocket"]]) {
        const [sign, why] = [{ [name]: value }, `${name}: ${value}`];
        assert.equal(await read("/live", { ...used, ...sign }), "401 REPLAYED", why);
        assert.equal(await read("/notes", { ...proof(reader, "/notes"), ...sign }), "403 FORBIDDEN", why);
      }
    });

    test("a WEBSOCKET rule narrows who opens sockets, and leaves reads and writes alone", async () => {
      assert.deepEqual(await both(editor, "/notes/1"), ["200", "200"]);
      assert.deepEqual(await both(reader, "/notes/1"), ["200", "403 FORBIDDEN"]);
      assert.equal(outcome(await ask("/notes/1", proof(reader, "/notes/1", "POST"), "POST")), "200");
    });

    test("a WEBSOCKET rule binds cookies and tokens too", async () => {
      for (const [key, expected] of [
        [editor, "200"],
        [reader, "403 FORBIDDEN"],
      ]) {
        const { cookie, access_token } = await login(gateway, key, { app: "wiki" });
        for (const headers of [{ cookie }, bearer(access_token)]) {
          assert.deepEqual([await read("/notes", headers), await connect("/notes", headers)], ["200", expected]);
        }
      }
    });

    test("a WEBSOCKET rule holds behind an earlier rule that makes reads public", async () => {
      assert.deepEqual(await both(undefined, "/news"), ["200", "401 UNAUTHENTICATED"]);
      assert.deepEqual(await both(reader, "/news"), ["200", "403 FORBIDDEN"]);
      assert.deepEqual(await both(editor, "/news"), ["200", "200"]);
    });

    test("a WEBSOCKET rule holds for every reading of a path", async () => {
      for (const path of ["/NOTES", "/feed/../notes", "/%6eotes", "//notes;x=1"]) {
        assert.deepEqual(await both(reader, path), ["200", "403 FORBIDDEN"], path);
      }
    });

    test("a WEBSOCKET rule admits nobody who may not read", async () => {
      assert.deepEqual(await both(undefined, "/chat"), ["401 UNAUTHENTICATED", "401 UNAUTHENTICATED"]);
      for (const path of ["/chat", "/wide"]) {
        assert.deepEqual(await both(outsider, path), ["403 FORBIDDEN", "403 FORBIDDEN"], path);
        assert.deepEqual(await both(reader, path), ["200", "200"], path);
      }
    });

    test("an earlier rule for all methods keeps a WEBSOCKET rule from its paths", async () => {
      assert.deepEqual(await both(reader, "/rooms/lobby"), ["200", "200"]);
      assert.deepEqual(await both(reader, "/rooms/other"), ["200", "403 FORBIDDEN"]);
    });

    test("with no WEBSOCKET rule, a socket is judged as its GET", async () => {
      assert.deepEqual(await both(undefined, "/feed"), ["200", "200"]);
      assert.deepEqual(await both(reader, "/live"), ["200", "200"]);
      assert.deepEqual(await both(outsider, "/live"), ["403 FORBIDDEN", "403 FORBIDDEN"]);
    });

    test("a handshake by another method than GET cannot borrow that method's rule", async () => {
      assert.equal(outcome(await ask("/terminal", {}, "OPTIONS")), "200");
      assert.match(outcome(await ask("/terminal", socket, "OPTIONS")), /^(400 MALFORMED|401 UNAUTHENTICATED)$/);
    });

    test("an HTTP method called WEBSOCKET does not match a WEBSOCKET rule", async () => {
      assert.equal(outcome(await ask("/chat", {}, "WEBSOCKET")), "401 UNAUTHENTICATED");
      assert.equal(outcome(await ask("/wide", proof(outsider, "/wide", "WEBSOCKET"), "WEBSOCKET")), "403 FORBIDDEN");
    });
  });
}

test("a place in a WEBSOCKET rule alone gets a key no login to the app", async () => {
  assertRefused(await tryLogin(checking, outsider, { app: "wiki" }), 403, "FORBIDDEN");
});

test("nginx's receipt lets it ask again about a socket", async () => {
  const headers = { ...SIGNS, ...proof(editor, "/notes") };
  const ask = (more) => check(checking, `http://${HOST}/notes`, { family: "nginx", headers: { ...headers, ...more } });
  const receipt = (await ask()).headers["x-turnstr-receipt"];
  assert.equal(outcome(await ask({ "x-turnstr-receipt": receipt })), "200");
  assert.equal(outcome(await ask()), "401 REPLAYED");
});

test("--explain WEBSOCKET judges a socket, and names its rule", async () => {
  const explain = async (method, key, path) =>
    (await checking.cli(["check-config", "--explain", method, `http://${HOST}${path}`, key.npub])).stdout;
  assert.match(await explain("GET", reader, "/notes"), /^allow/);
  assert.match(await explain("WEBSOCKET", reader, "/notes"), /^deny.*rules\[0\]/s);
  assert.match(await explain("WEBSOCKET", editor, "/notes"), /^allow.*rules\[0\]/s);
  assert.match(await explain("WEBSOCKET", outsider, "/wide"), /^deny.*apps\.wiki\.allow/s);
});

test("a header that has read on one replica opens no socket on another, and reads need Redis", async (t) => {
  const postgres = await startPostgres();
  t.after(() => postgres.stop());
  const { replicas, redis } = await clusterFor(t, postgres, 2, { apps: { wiki: { ...wiki, upstream: app.url } } });
  const [first, second] = replicas;
  const headers = proof(reader, "/live");
  assert.equal(outcome(await send(first, "/live", headers)), "200");
  assert.equal(outcome(await send(second, "/live", { ...HANDSHAKE, ...headers })), "401 REPLAYED");
  for (const replica of replicas) assert.equal(outcome(await send(replica, "/live", headers)), "200");

  await redis.stop();
  await reportsDown(first, "redis");
  assert.equal(outcome(await send(first, "/live", proof(reader, "/live"))), "503 UNAVAILABLE");
});
