// The built-in proxy: what it passes on, what it removes, and signed bodies.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { gzipSync } from "node:zlib";
import { startSite } from "../support/fronts.js";
import { assertOk, assertRefused, rawRequest, request } from "../support/http.js";
import { login, newKey, nip98, sha256 } from "../support/nostr.js";

const MAX_PAYLOAD = 200_000;
const CHUNKED = { "transfer-encoding": "chunked" };
let site, wiki, alice;

before(async () => {
  const apps = { wiki: { rules: [{ path: "/public", public: true }] }, strict: { require_payload: true } };
  site = await startSite("builtin", apps, { settings: { proxy: { max_payload: MAX_PAYLOAD } } });
  wiki = site.apps.wiki;
  alice = await login(site.gateway, newKey(), { app: "wiki" });
});
after(() => site?.stop());

const send = (path, { headers, ...options } = {}) =>
  request(wiki.origin + path, { headers: { cookie: alice.cookie, ...headers }, ...options });
const seen = async (...args) => assertOk(await send(...args));

/** Sends `body` with a NIP-98 header over `signedBody`, and asserts that a refused one never reaches the app. */
async function sendSigned(app, signedBody, body, { method = "POST", headers } = {}) {
  const [url, earlier] = [`${app.origin}/`, app.requests.length];
  const response = await request(url, {
    method,
    body,
    headers: { authorization: nip98(alice.key, url, method, { body: signedBody }), ...headers },
  });
  if (response.status !== 200) assert.equal(app.requests.length, earlier);
  return response;
}

test("any method, target and body arrive as they were sent", async () => {
  for (const method of ["POST", "PUT", "DELETE", "PROPFIND", "OPTIONS", "GET"]) {
    for (const headers of [{}, CHUNKED]) {
      const echo = await seen("/a//b/../c%2f;d?e=%20&f[]={g}", { method, body: "text", headers });
      assert.deepEqual([echo.method, echo.url, echo.body], [method, "/a//b/../c%2f;d?e=%20&f[]={g}", "text"]);
    }
  }
});

test("a request gains only the identity, X-Forwarded-* and an id", async () => {
  const names = Object.keys((await seen("/", { headers: { "x-custom": "1" } })).headers);
  assert.deepEqual(names.filter((name) => !/^x-(nostr|forwarded|request)-/.test(name)).sort(), ["host", "x-custom"]);
});

test("an app's path that is also a long poll of the gateway's keeps all its headers", async () => {
  const headers = { referer: "https://a.example/", "accept-language": "fi" };
  const echo = await seen("/v1/connect/wait", { method: "POST", body: "{}", headers });
  assert.deepEqual([echo.headers.referer, echo.headers["accept-language"]], Object.values(headers));
});

test("a body keeps its length", async () => {
  for (const body of ["", "text"])
    assert.equal((await seen("/", { body })).headers["content-length"], String(body.length));
});

test("the app's status, repeated headers and compressed body come back untouched", async () => {
  const body = gzipSync("text");
  const headers = {
    "set-cookie": ["a=1", "b=2"],
    location: "/elsewhere",
    "content-encoding": "gzip",
    "content-length": String(body.length),
  };
  wiki.routes["/moved"] = (_, outgoing) => outgoing.writeHead(302, headers).end(body);
  const response = await send("/moved", { headers: { "accept-encoding": "gzip" } });
  const { date: _date, connection: _connection, "x-request-id": _id, ...returned } = response.headers;
  const caching = { "cache-control": "private, no-cache", vary: "Cookie, Authorization, X-Turnstr-Authorization" };
  assert.deepEqual([response.status, returned, response.body], [302, { ...headers, ...caching }, body]);
});

test("answers that have no body end at once, and HEAD keeps its length", async () => {
  wiki.routes["/file"] = (_, outgoing) => outgoing.writeHead(200, { "content-length": 4 }).end("text");
  const head = await send("/file", { method: "HEAD" });
  assert.deepEqual([head.status, head.headers["content-length"], head.text], [200, "4", ""]);
  for (const status of [204, 304]) {
    wiki.routes["/empty"] = (_, outgoing) => outgoing.writeHead(status).end();
    const raw = await rawRequest(
      site.port,
      `GET /empty HTTP/1.1\r\nHost: ${wiki.host}:${site.port}\r\nCookie: ${alice.cookie}\r\nConnection: close\r\n\r\n`,
    );
    assert.match(raw, new RegExp(`^HTTP/1.1 ${status}`));
    assert.doesNotMatch(raw, /transfer-encoding|\r\n\r\n./is);
  }
});

test("an HTTP/1.0 client gets a body of unknown length without chunks", async () => {
  wiki.routes["/pieces"] = (_, outgoing) => outgoing.write("one, ", () => outgoing.end("two"));
  const raw = await rawRequest(
    site.port,
    `GET /pieces HTTP/1.0\r\nHost: ${wiki.host}:${site.port}\r\nCookie: ${alice.cookie}\r\n\r\n`,
  );
  assert.equal(raw.slice(raw.indexOf("\r\n\r\n") + 4), "one, two");
});

test("hop-by-hop headers are removed both ways", async () => {
  const hop = { connection: "close, X-Hop", "x-hop": "1", "keep-alive": "timeout=7", "proxy-connection": "keep-alive" };
  const { headers } = await seen("/", {
    headers: { ...hop, "proxy-authorization": "Basic YTpi", te: "gzip", upgrade: "h2c" },
  });
  for (const name of [...Object.keys(hop), "proxy-authorization", "te", "upgrade"])
    assert.equal(headers[name], undefined, name);

  wiki.routes["/hop"] = (_, outgoing) => outgoing.writeHead(200, { ...hop, "proxy-authenticate": "Basic" }).end();
  const returned = (await send("/hop")).headers;
  for (const name of ["x-hop", "keep-alive", "proxy-connection", "proxy-authenticate"])
    assert.equal(returned[name], undefined, name);
});

test("the gateway's cookies are removed, and the app's are kept", async () => {
  assert.equal((await seen("/")).headers.cookie, undefined);
  const cookie = `a=1; ${alice.cookie}; turnstr=x; __Host-turnstr=x; turnstr-strict=x; b="2 3"; turnstrange=4`;
  assert.equal((await seen("/", { headers: { cookie } })).headers.cookie, 'a=1; b="2 3"; turnstrange=4');
});

test("every spelling of an identity header is removed", async () => {
  const headers = {
    X_Nostr_Pubkey: "spoofed",
    "x.nostr.groups": "spoofed",
    "X-NOSTR_METHOD": "spoofed",
    "X-Nostr-Payload": "spoofed",
  };
  for (const cookie of [alice.cookie, undefined])
    assert.ok(!(await seen("/public", { headers: { ...headers, cookie } })).rawHeaders.includes("spoofed"));
});

test("a length or a coding that is spelled with an underscore is removed", async () => {
  const headers = { Content_Length: "spoofed", transfer_encoding: "spoofed" };
  for (const body of [undefined, "text"])
    assert.ok(!(await seen("/", { headers, body })).rawHeaders.includes("spoofed"));
});

test("a client's word on its address is dropped in every form, and a trusted proxy's is kept", async () => {
  const claimed = {
    "x-forwarded-for": "192.0.2.1",
    X_Forwarded_For: "192.0.2.1",
    forwarded: "for=192.0.2.1",
    "x-real-ip": "192.0.2.1",
  };
  const { headers, rawHeaders } = await seen("/", { from: "127.0.0.2", headers: claimed });
  assert.equal(headers["x-forwarded-for"], "127.0.0.2");
  assert.doesNotMatch(rawHeaders.join(), /192\.0\.2\.1/);
  assert.match(
    (await seen("/", { headers: { "x-forwarded-for": "192.0.2.1" } })).headers["x-forwarded-for"],
    /^192\.0\.2\.1/,
  );
});

test("on an app's host, the gateway's routes belong to the app", async () => {
  for (const path of [
    "/login",
    "/v1/me",
    "/v1/check/nginx",
    "/healthz",
    "/.well-known/jwks.json",
    "/auth/nostr/verify",
    "/.turnstrange",
  ]) {
    assert.equal((await seen(path)).url, path);
    assertRefused(await request(wiki.origin + path), 401, "UNAUTHENTICATED");
  }
  assertRefused(await send("/.turnstr/unknown"), 404, "NOT_FOUND");
});

test("the gateway's limit on bodies does not apply to an app", async () => {
  const body = "x".repeat(MAX_PAYLOAD * 5);
  assert.equal(sha256((await seen("/", { body })).body), sha256(body));
  assert.equal(assertOk(await sendSigned(wiki, undefined, body)).body.length, body.length);
});

test("a signed body passes when its raw bytes match, up to the size limit", async () => {
  for (const body of ["", '{\n  "a": "é"\n}', "x".repeat(MAX_PAYLOAD)]) {
    for (const headers of [{}, CHUNKED]) {
      const echo = assertOk(await sendSigned(wiki, body, body, { headers }));
      assert.deepEqual([sha256(echo.body), echo.headers["x-nostr-payload"]], [sha256(body), sha256(body)]);
    }
  }
  assertOk(await sendSigned(wiki, "", undefined, { method: "GET" }));
});

test("a changed body is refused before the app sees a byte", async () => {
  for (const [signed, sent] of [
    ['{"a":1}', '{"a": 1}'],
    ["text", ""],
    ["", "text"],
  ]) {
    for (const headers of [{}, CHUNKED])
      assertRefused(await sendSigned(wiki, signed, sent, { headers }), 401, "PAYLOAD_MISMATCH");
  }
});

test("a signed body over the limit is 413", async () => {
  const body = "x".repeat(MAX_PAYLOAD + 1);
  for (const headers of [{}, CHUNKED]) assertRefused(await sendSigned(wiki, body, body, { headers }), 413, "TOO_LARGE");
});

test("a changed body on a public path does not pass as the signer's", async () => {
  const url = `${wiki.origin}/public`;
  const response = await request(url, {
    body: "changed",
    headers: { authorization: nip98(alice.key, url, "POST", { body: "signed" }) },
  });
  assertRefused(response, 401, "PAYLOAD_MISMATCH");
});

test("require_payload refuses any unsigned body, whatever the method", async () => {
  const { strict } = site.apps;
  for (const options of [{}, { headers: CHUNKED }, { method: "GET" }, { method: "DELETE" }]) {
    assertRefused(await sendSigned(strict, undefined, "text", options), 401, "PAYLOAD_MISMATCH");
  }
  assertOk(await sendSigned(strict, "text", "text"));
  assertOk(await sendSigned(strict, undefined, undefined, { method: "GET" }));
});

test("a body cannot smuggle a second request to the app", async () => {
  const host = `Host: ${wiki.host}:${site.port}`;
  const inner = `GET /smuggled HTTP/1.1\r\n${host}\r\n\r\n`;
  const chunked = `${inner.length.toString(16)}\r\n${inner}\r\n0\r\n\r\n`;
  for (const rest of [
    `Connection: close, Content-Length\r\nContent-Length: ${inner.length}\r\n\r\n${inner}`,
    `Connection: close\r\nTransfer-Encoding: chunked\r\n\r\n${chunked}`,
    `Connection: close\r\nContent-Length: 0\r\nTransfer-Encoding: chunked\r\n\r\n${chunked}`,
  ]) {
    for (const method of ["GET", "POST"])
      assert.match(
        await rawRequest(site.port, `${method} /public HTTP/1.1\r\n${host}\r\n${rest}`),
        /^HTTP\/1.1 [24]00/,
      );
  }
  await seen("/");
  assert.ok(!wiki.requests.some(({ url }) => url === "/smuggled"));
});
