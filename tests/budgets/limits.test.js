// The limits in docs/limits.md that belong to no other file's flow. Each gateway here has a cap on its memory.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { truncateSync } from "node:fs";
import { describe, test } from "node:test";
import { gzipSync } from "node:zlib";
import { WebSocket } from "ws";
import {
  KIB,
  MEMORY_CAP,
  MIB,
  answered,
  capped,
  connect,
  crowd,
  head,
  peakMemory,
  seenFrom,
} from "../support/budgets.js";
import { NAVIGATION, assertSignIn, check, outcome } from "../support/check.js";
import { cli } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { CIPHERS, NOSTR_CONNECT, formatUri } from "../support/nip46.js";
import { bearer, login, newKey, nip98, sign } from "../support/nostr.js";
import { clientApp } from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { openLink } from "../support/relay-link.js";
import { builtinRelay } from "../support/relays.js";
import { assertStopped, checkConfig } from "../support/settings.js";
import { HttpClient, asAdmin, assertAsked, assertError, hosting, pair } from "../support/signer-clients.js";

const WIKI = "http://wiki.localhost";

const nested = (depth) => "[".repeat(depth) + "]".repeat(depth);

/** Writes a byte now and then, as a client does that wants to look alive. */
function drip(t, { socket }, text) {
  const timer = setInterval(() => socket.write(text), 200);
  t.after(() => clearInterval(timer));
}

const [hosted, owner] = [newKey(), newKey()];
const gateway = await capped({
  apps: {
    wiki: { origins: [WIKI], allow: ["*"], rules: [{ path: "/public", public: true }] },
    client: clientApp("client"),
  },
  ...hosting(hosted, { owners: [owner.npub] }),
});

describe("size", () => {
  test("a body may have 64 KiB and no more, with or without a length", async () => {
    for (const headers of [{}, { "transfer-encoding": "chunked" }]) {
      const send = (bytes) => gateway.request("/v1/challenge", { headers, body: "{}".padEnd(bytes) });
      assertOk(await send(64 * KIB));
      assert.match(assertRefused(await send(64 * KIB + 1), 413, "TOO_LARGE"), /65536 bytes/);
    }
  });

  test("every route that takes a body refuses a huge one before it is sent", async (t) => {
    const { paths } = assertOk(await gateway.get("/openapi.json"));
    const tokens = { public: (await login(gateway)).access_token, admin: gateway.adminToken };
    const operations = Object.entries(paths).flatMap(([path, item]) =>
      Object.entries(item).map(([method, operation]) => ({ path, method, ...operation })),
    );
    const withBody = operations.filter(({ requestBody }) => requestBody);
    assert.ok(withBody.length > 15);
    for (const {
      path,
      method,
      tags: [listener],
    } of withBody) {
      const line = `${method.toUpperCase()} ${path.replace(/\{\w+\}/, owner.pubkey)}`;
      const port = listener === "admin" ? gateway.adminPort : gateway.port;
      const connection = await connect(
        t,
        { port },
        head(line, `Authorization: Bearer ${tokens[listener]}`, `Content-Length: ${2 ** 40}`),
      );
      // A client's OAuth library expects the 400 of RFC 6749.
      const isForClients = /^\/oauth\/(token|introspect|revoke|userinfo)$/.test(path);
      assert.equal(await answered(connection), isForClients ? "400" : "413", line);
    }
  });

  test("a body is not inflated", async () => {
    const response = await gateway.request("/v1/challenge", {
      headers: { "content-encoding": "gzip" },
      body: gzipSync("{}".padEnd(32 * MIB)),
    });
    assertRefused(response, 400, "MALFORMED");
  });

  test("Authorization may have 16 KiB and no more", async () => {
    for (const scheme of ["Nostr ", "Bearer "]) {
      const send = (bytes) => gateway.get("/v1/me", { authorization: scheme.padEnd(bytes, "A") });
      assertRefused(await send(16 * KIB), 401, "MALFORMED");
      assert.match(assertRefused(await send(16 * KIB + 1), 413, "TOO_LARGE"), /16 KiB/);
    }
  });

  test("a head that is too long, or has too many headers, is refused", async (t) => {
    const headers = (count) => Array.from({ length: count }, (_, index) => `X-${index}: x`);
    const status = async (text) => answered(await connect(t, gateway, text));
    assert.equal(await status(head("GET /healthz", ...headers(95))), "200");
    assert.equal(await status(head("GET /healthz", ...headers(96))), "431");
    assert.equal(await status("GET /healthz HTTP/1.1\r\nX: ".padEnd(128 * KIB, "x")), "431");
    assert.equal(await status(head(`GET /${"x".repeat(64 * KIB)}`)), "400");
  });

  test("a head that arrives whole behind a body has no more room", async (t) => {
    for (const [kib, status] of [
      [127, "200"],
      [129, "431"],
    ]) {
      const post = (bytes) => head("POST /v1/connect/cancel", `Content-Length: ${bytes}`) + " ".repeat(bytes);
      const sent = post(60 * KIB).repeat(20) + head("GET /healthz", `X: ${"x".repeat(kib * KIB)}`, "Connection: close");
      const connection = await connect(t, gateway, sent);
      await connection.closed();
      assert.equal([...connection.received.matchAll(/HTTP\/1\.1 (\d+)/g)].at(-1)[1], status);
    }
  });

  test("a path whose readings pass 64 KiB is refused", async () => {
    assert.equal(outcome(await check(gateway, `${WIKI}/public/${"x".repeat(40 * KIB)}`)), "200");
    assert.match(
      assertRefused(await check(gateway, `${WIKI}/public//${"x".repeat(40 * KIB)}`), 403, "FORBIDDEN"),
      /too many ways/,
    );
  });

  test("a return URL may have 4096 bytes, and a longer one is cut to its origin on the way to sign in", async () => {
    const url = (bytes) => `${WIKI}/`.padEnd(bytes, "x");
    assertOk(await gateway.get(`/v1/site?return_to=${url(4096)}`));
    assertRefused(await gateway.get(`/v1/site?return_to=${url(4097)}`), 400, "MALFORMED");
    const { headers } = await check(gateway, url(4097), { headers: NAVIGATION });
    assertSignIn(headers.location, gateway.url, `${WIKI}/`);
  });

  test("a signer's link may have 4096 bytes, and a relay's address 512", async () => {
    const relay = builtinRelay(gateway);
    const start = (fields) =>
      gateway.post("/v1/connect", {
        bunker: formatUri("bunker", { pubkey: owner.pubkey, relays: [relay], ...fields }),
      });
    assert.match(assertRefused(await start({ secret: "x".repeat(4096) }), 400, "MALFORMED"), /4096 bytes/);
    assertRefused(await start({ relays: [`${relay}?`.padEnd(513, "x")] }), 400, "RELAY_REFUSED");
  });

  test("a user agent, a ban's reason and what an error quotes are cut short", async () => {
    const long = "x".repeat(10_000);
    const { access_token } = await login(gateway, newKey(), { headers: { "user-agent": long } });
    assert.equal(
      assertOk(await gateway.get("/v1/me/sessions", bearer(access_token))).sessions[0].user_agent.length,
      200,
    );
    assertOk(await asAdmin(gateway, `/admin/bans/${newKey().pubkey}`, { method: "PUT", json: { reason: long } }));
    assert.equal(assertOk(await asAdmin(gateway, "/admin/bans")).bans[0].reason.length, 500);
    assert.ok(assertRefused(await gateway.post("/v1/challenge", { app: long }), 403, "UNKNOWN_APP").length < 500);
  });

  test("a request to the hosted signer has a short id and, from a stranger, 4096 bytes", async () => {
    const stranger = new HttpClient(gateway, hosted.pubkey);
    assert.match(
      assertRefused(await stranger.post(stranger.request("ping", [], { id: "x".repeat(257) })), 400, "MALFORMED"),
      /256 bytes/,
    );
    assertError(await stranger.connect("", "", "x".repeat(4096)), /4096 bytes/);
    assertAsked(await stranger.connect("", "", "x".repeat(3000)), gateway);
  });

  test("a huge settings, secret or logo file is refused with its limit", async () => {
    const huge = (name) => {
      const file = gateway.writeFile(name, "");
      truncateSync(file, 8 * 1024 * MIB);
      return file;
    };
    assertStopped(await cli(["check-config", "--config", huge("huge.toml")]), /larger than 65536 KiB/);
    assertStopped(
      await checkConfig(`admin.token_file = "${huge("huge.token")}"`),
      /admin\.token_file/,
      /larger than 64 KiB/,
    );
    assertStopped(await checkConfig(`ui.logo = "${huge("huge.png")}"`), /ui\.logo/, /larger than 1024 KiB/);
  });
});

describe("nesting", () => {
  test("deep JSON is refused in a body, a header and a relay's message", async (t) => {
    const event = `{"tags":${nested(5000)}}`;
    for (const body of [`{"event":${event}}`, `{"unknown":${nested(30_000)}}`, '{"event":'.repeat(7000)]) {
      assertRefused(await gateway.request("/v1/login", { body }), 400, "MALFORMED");
    }
    assertRefused(await gateway.get("/v1/me", { authorization: `Nostr ${btoa(event)}` }), 401, "MALFORMED");

    const socket = new WebSocket(builtinRelay(gateway));
    t.after(() => socket.terminate());
    await once(socket, "open");
    for (const [frame, type] of [
      [nested(60_000), "NOTICE"],
      [`["EVENT",${event}]`, "NOTICE"],
      [`["REQ","a",{"#p":${nested(60_000)}}]`, "CLOSED"],
    ]) {
      socket.send(frame);
      assert.equal(JSON.parse((await once(socket, "message"))[0])[0], type);
    }
  });

  test("deep JSON is refused inside a signer's encrypted request", async () => {
    const client = await pair(gateway, new HttpClient(gateway, hosted.pubkey));
    const content = CIPHERS.nip44.encrypt(
      client.key,
      hosted.pubkey,
      `{"id":"1","method":"ping","params":${nested(20_000)}}`,
    );
    assertRefused(
      await client.post({ event: sign(client.key, { kind: NOSTR_CONNECT, tags: [["p", hosted.pubkey]], content }) }),
      400,
      "MALFORMED",
    );
    assertError(await client.call("sign_event", [`{"kind":1,"created_at":1,"tags":${nested(20_000)}}`]), /not valid/);
  });

  test("a deep settings file is refused in each format", async () => {
    const deep = nested(100_000);
    const files = { "a.json": `{"groups":${deep}}`, "a.toml": `groups = ${deep}`, "a.yaml": `groups: ${deep}` };
    for (const [name, content] of Object.entries(files))
      assertStopped(await checkConfig(content, { name }), new RegExp(name));
  });
});

describe("count", () => {
  test("an account takes 20 keys", async () => {
    const headers = bearer((await login(gateway)).access_token);
    const link = async () => {
      const { event } = assertOk(await gateway.post("/v1/me/keys/challenge", {}, { headers }));
      return gateway.post("/v1/me/keys", { event: sign(newKey(), event) }, { headers });
    };
    assert.deepEqual(tally(await race(21, link)), { 200: 19, CONFLICT: 2 });
    assert.match(assertRefused(await link(), 409, "CONFLICT"), /unlink one/);
  });

  test("an event may have 100 tags, with 1000 values", async () => {
    const send = (tags, tag = ["a"]) =>
      gateway.get("/v1/me", {
        authorization: nip98(owner, `${gateway.url}/v1/me`, "GET", { tags: Array(tags - 2).fill(tag) }),
      });
    assertOk(await send(100));
    assert.match(assertRefused(await send(101), 413, "TOO_LARGE"), /100 tags/);
    assert.match(assertRefused(await send(3, Array(1000).fill("a")), 413, "TOO_LARGE"), /1000 values/);
  });

  test("a subscription takes 10 filters, and a connection 500 keys", async (t) => {
    const link = await openLink(builtinRelay(gateway));
    t.after(() => link.close());
    const filter = (keys) => ({ "#p": Array.from({ length: keys }, () => randomBytes(32).toString("hex")) });
    const answer = async (filters) => (await link.subscribe(filters).answer()).join(" ");
    assert.match(await answer(Array(11).fill(filter(1))), /^CLOSED.*10 filters/);
    assert.match(await answer([filter(501)]), /^CLOSED.*500 keys/);
    assert.match(await answer([filter(500)]), /^EOSE/);
    assert.match(await answer([filter(1)]), /^CLOSED.*500 keys/);
  });

  test("strangers share one budget of questions to a key's owners", async (t) => {
    const own = await capped(hosting(hosted, { owners: [owner.npub] }), t);
    let addresses = 0;
    const ask = () => new HttpClient(seenFrom(own, crowd(addresses++)), hosted.pubkey).connect();
    for (const answer of await race(60, ask)) assertAsked(answer, own);
    await waitFor(async () => /too many requests await approval/.test((await ask()).error), "a refusal", {
      interval: 0,
    });
  });

  test("settings past their bounds are refused, naming the bound", async () => {
    const relays = Array.from({ length: 10 }, (_, index) => `ws://127.0.0.1/${index}`);
    const cases = [
      ["server.workers = 513", /at most 512/],
      ["limits.verify_queue = 65537", /at most 65536/],
      [`relays.urls = ${JSON.stringify(relays)}`, /at most 9/],
      ['tokens.session_ttl = "11years"', /10 years/],
      [`groups.${"g".repeat(65)} = []`, /1 to 64/],
      [`ui.title = "${"x".repeat(101)}"`, /100 bytes/],
    ];
    for (const [line, bound] of cases) assertStopped(await checkConfig(line), bound);
  });

  test("a connection past server.max_connections waits for a place", async (t) => {
    const own = await capped({ server: { workers: 1, max_connections: 3, request_timeout: "1m" } }, t);
    const held = await race(3, () => connect(t, own, head("GET /healthz")));
    await Promise.all(held.map(answered));
    const waiting = await connect(t, own, head("GET /healthz"));
    assertOk(await own.admin("/healthz"));
    assert.equal(waiting.received, "");
    held[0].socket.destroy();
    assert.equal(await answered(waiting), "200");
  });
});

describe("memory", () => {
  test("many events of many tags at once stay under the cap", async (t) => {
    const own = await capped({ server: { verifiers: 1 }, ...hosting(hosted) }, t);
    const event = { ...sign(owner, { kind: NOSTR_CONNECT }), tags: Array(42_000).fill(["a"]) };
    const body = JSON.stringify({ event });
    const responses = await race(60, () => own.request("/nip46/request", { body }));
    assert.deepEqual(tally(responses), { TOO_LARGE: 60 });
    t.diagnostic(`peak ${Math.round(peakMemory(own) / MIB)} MiB`);
  });
});

const hasty = await capped({ server: { request_timeout: "1s", idle_timeout: "2s" } });

describe("time", { concurrency: true }, () => {
  test("a connection that sends nothing is closed, on both listeners", async (t) => {
    await Promise.all([hasty.port, hasty.adminPort].map(async (port) => (await connect(t, { port })).closed()));
  });

  test("a head that drips is 408", async (t) => {
    const connection = await connect(t, hasty, "GET /healthz HTTP/1.1\r\nX: ");
    drip(t, connection, "x");
    assert.equal(await answered(connection), "408");
    await connection.closed();
  });

  test("a head that drips after an answered request is cut off too", async (t) => {
    const connection = await connect(t, hasty, head("GET /healthz"));
    assert.equal(await answered(connection), "200");
    connection.socket.write("GET /healthz HTTP/1.1\r\nX: ");
    drip(t, connection, "x");
    await connection.closed();
  });

  for (const [framing, piece] of [
    ["Content-Length: 60000", " "],
    ["Transfer-Encoding: chunked", "1\r\n \r\n"],
  ]) {
    for (const [line, status] of [
      ["POST /v1/challenge", "408"],
      ["POST /nowhere", "404"],
    ]) {
      test(`a body that drips is cut off (${line}, ${framing})`, async (t) => {
        const connection = await connect(t, hasty, head(line, framing));
        drip(t, connection, piece);
        assert.equal(await answered(connection), status);
        await connection.closed();
      });
    }
  }

  test("an idle connection is closed", async (t) => {
    const connection = await connect(t, hasty, head("GET /healthz"));
    assert.equal(await answered(connection), "200");
    await connection.closed();
  });
});

test("after all of that the gateway is under its cap, and signs a user in", async (t) => {
  await login(gateway);
  assert.ok(peakMemory(gateway) > 0 && peakMemory(gateway) < MEMORY_CAP);
  t.diagnostic(`peak ${Math.round(peakMemory(gateway) / MIB)} MiB`);
});
