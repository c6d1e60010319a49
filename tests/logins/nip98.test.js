// NIP-98 headers, as real clients write them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { getToken } from "nostr-tools/nip98";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { forge, login, newKey, nip98, nip98Event, nostrHeader, now, sha256, sign } from "../support/nostr.js";

// As behind a proxy: the gateway's public names are not the address that it listens on.
const ME = "https://auth.example/v1/me";
const API = "https://api.example/files/a";
const gateway = await startGateway({
  server: { public_url: "https://auth.example", other_urls: ["http://auth.internal"], allow_http: true },
  apps: { api: { origins: ["https://api.example"], allow: ["*"] } },
});
const key = newKey();
const me = (authorization, { target = "/v1/me", headers, ...options } = {}) =>
  gateway.request(target, { headers: { authorization, ...headers }, ...options });
const check = (authorization, method) =>
  gateway.get("/v1/check/forwarded", {
    authorization,
    "x-forwarded-method": method,
    "x-forwarded-proto": "https",
    "x-forwarded-host": "api.example",
    "x-forwarded-uri": "/files/a",
  });
const base64 = (text) => Buffer.from(text).toString("base64");

/** An event whose base64 holds `+`, `/` and padding, so that every flavour spells it differently. */
function awkwardEvent() {
  for (let content = "???>>>"; ; content += " ") {
    const event = nip98Event(key, ME, "GET", { content });
    if (["+", "/", "="].every((character) => nostrHeader(event).includes(character))) return event;
  }
}

const ENCODINGS = {
  "padded base64": nostrHeader,
  "unpadded base64": (event) => nostrHeader(event).replaceAll("=", ""),
  "URL-safe base64": (event) => `Nostr ${Buffer.from(JSON.stringify(event)).toString("base64url")}`,
  "padded URL-safe base64": (event) => nostrHeader(event).replaceAll("+", "-").replaceAll("/", "_"),
  "a lower-case scheme": (event) => nostrHeader(event).replace("Nostr", "nostr"),
  "an upper-case scheme and two spaces": (event) => nostrHeader(event).replace("Nostr", "NOSTR "),
  "indented JSON in another order": (event) =>
    `Nostr ${base64(JSON.stringify(Object.fromEntries(Object.entries(event).reverse()), null, 2))}`,
  "an unknown field": (event) => nostrHeader({ ...event, seen_on: [] }),
  "an upper-case signature": (event) => nostrHeader({ ...event, sig: event.sig.toUpperCase() }),
};

test("a header from nostr-tools is recognised, and creates no account", async () => {
  const user = newKey();
  const ask = async () => assertOk(await me(await getToken(ME, "get", (template) => sign(user, template), true)));
  const { pubkey, npub, account, method } = await ask();
  assert.deepEqual([pubkey, npub, account, method], [user.pubkey, user.npub, null, "nip98"]);
  const grant = await login(gateway, user);
  assert.equal(grant.new_account, true);
  assert.equal((await ask()).account, grant.account);
});

test("two honest requests in one second share an id, and both pass", async () => {
  const first = nip98Event(key, ME);
  const second = sign(key, first);
  assert.equal(first.id, second.id);
  for (const event of [first, second]) assertOk(await me(nostrHeader(event)));
});

for (const [name, encode] of Object.entries(ENCODINGS)) {
  test(`a header with ${name} passes once, however it is then re-encoded`, async () => {
    const event = awkwardEvent();
    assertOk(await me(encode(event)));
    for (const again of Object.values(ENCODINGS)) assertRefused(await me(again(event)), 401, "REPLAYED");
  });
}

test("of 40 racing copies of a header, one passes", async () => {
  const header = nip98(key, ME);
  assert.deepEqual(tally(await race(40, () => me(header))), { 200: 1, REPLAYED: 39 });
});

test("any method may be signed, in either case, and must be the request's", async () => {
  for (const method of ["GET", "DELETE", "HEAD", "OPTIONS", "PROPFIND"]) {
    for (const tag of [method, method.toLowerCase()]) assertOk(await check(nip98(key, API, tag), method));
    assertRefused(await check(nip98(key, API, "POST"), method), 401, "METHOD_MISMATCH");
  }
  assert.match(assertRefused(await me(nip98(key, ME, "POST")), 401, "METHOD_MISMATCH"), /POST.*GET/);
  assertOk(await me(nip98(key, ME, "HEAD"), { method: "HEAD" }));
});

test("the URL may have an upper-case host or a default port, and may be any of the gateway's", async () => {
  for (const origin of [
    "https://AUTH.Example",
    "HTTPS://auth.example:443",
    "http://auth.internal",
    "http://auth.internal:80",
  ]) {
    assertOk(await me(nip98(key, `${origin}/v1/me`)));
  }
});

test("nothing that could change the resource is normalised", async () => {
  const origins = [
    "http://auth.example",
    "https://auth.example:8443",
    "https://auth.example@evil.example",
    "https://api.example",
    "",
  ];
  const targets = ["/V1/me", "/v1/me/", "//v1/me", "/v1/x/../me", "/v1%2Fme", "/v1/me?a", "/v1", ""];
  for (const url of [
    ...origins.map((origin) => `${origin}/v1/me`),
    ...targets.map((target) => `https://auth.example${target}`),
  ]) {
    assertRefused(await me(nip98(key, url)), 401, "URL_MISMATCH");
  }
});

test("a URL without the query, or of another deployment, is refused with both URLs shown", async () => {
  const target = "/v1/me?a=1&b=2";
  for (const url of [ME, `${ME}?b=2&a=1`, `https://other.example${target}`]) {
    const message = assertRefused(await me(nip98(key, url), { target }), 401, "URL_MISMATCH");
    assert.ok(message.includes(`\`${url}\``) && message.includes(`https://auth.example${target}`), message);
  }
  assertOk(await me(nip98(key, `https://auth.example${target}`), { target }));
});

test("the URL is compared with the configured origins, never with Host", async () => {
  const headers = { host: "evil.example", "x-forwarded-host": "evil.example", "x-forwarded-proto": "http" };
  assertRefused(await me(nip98(key, "http://evil.example/v1/me"), { headers }), 401, "URL_MISMATCH");
  assertRefused(await me(nip98(key, `${gateway.url}/v1/me`)), 401, "URL_MISMATCH");
  assertOk(await me(nip98(key, ME), { headers }));
});

test("an event may be dated a little off; beyond that, the refusal says how far and which way", async () => {
  const dated = (shift) => me(nip98(key, ME, "GET", { created_at: now() + shift }));
  for (const shift of [-30, 5, 59]) assertOk(await dated(shift));
  assert.match(assertRefused(await dated(-600), 401, "STALE_EVENT"), /6[0-2]\d s in the past/);
  assert.match(assertRefused(await dated(599), 401, "STALE_EVENT"), /5[7-9]\d s in the future/);
  assertRefused(await dated(-61), 401, "STALE_EVENT");
});

test("content and extra tags are allowed, and the id follows JSON.stringify", async () => {
  const controls = String.fromCharCode(...Array(32).keys(), 0x7f, 0x80, 0x9f);
  for (const text of ["Authorize me", controls, '</a>/"\\', "é日本🔑\u2028\u2029\ufeff\uffff"]) {
    assertOk(await me(nip98(key, ME, "GET", { content: text, tags: [["client", text, ""], [text]] })));
  }
});

test("a second u, method, payload or challenge tag is refused", async () => {
  const payload = ["payload", sha256("")];
  const challenge = ["challenge", "a"];
  for (const tags of [[["u", ME]], [["u", API]], [["method", "GET"]], [payload, payload], [challenge, challenge]]) {
    const message = assertRefused(await me(nip98(key, ME, "GET", { tags })), 401, "MALFORMED");
    assert.ok(message.includes(`\`${tags[0][0]}\``), message);
  }
});

test("an event without its u or method tag, or of another kind, is refused", async () => {
  assertRefused(await me(nostrHeader(sign(key, { tags: [["method", "GET"]] }))), 401, "URL_MISMATCH");
  assertRefused(await me(nostrHeader(sign(key, { tags: [["u", ME]] }))), 401, "METHOD_MISMATCH");
  assertRefused(await me(nip98(key, ME, "GET", { kind: 22242 })), 401, "WRONG_KIND");
});

test("payload is the hash of the raw bytes, and a mismatch does not spend the header", async () => {
  const [target, json] = ["/api/auth/login", { note: "é" }];
  const body = JSON.stringify(json, null, 2);
  const header = nip98(key, `https://auth.example${target}`, "POST", { body });
  for (const other of [JSON.stringify(json), ""])
    assertRefused(await me(header, { target, body: other }), 401, "PAYLOAD_MISMATCH");
  assertOk(await me(header, { target, body }));
});

test("a GET may sign the empty body, but no other", async () => {
  assertOk(await me(nip98(key, ME, "GET", { body: "" })));
  assertRefused(await me(nip98(key, ME, "GET", { body: "{}" })), 401, "PAYLOAD_MISMATCH");
  assertRefused(await me(nip98(key, ME, "GET", { body: "" }), { method: "GET", body: "{}" }), 401, "PAYLOAD_MISMATCH");
  assertRefused(await me(nip98(key, ME, "GET", { tags: [["payload", "abc"]] })), 401, "PAYLOAD_MISMATCH");
});

test("a well-formed event is still verified, and a forgery does not spend the real one", async () => {
  const event = nip98Event(key, ME);
  const changes = [
    { sig: "0".repeat(128) },
    { sig: "f".repeat(128) },
    { id: "0".repeat(64) },
    { content: "changed" },
    { id: sign(key, { ...event, content: "changed" }).id, content: "changed" },
    { pubkey: newKey().pubkey },
    forge(key, event),
  ];
  for (const change of changes) assertRefused(await me(nostrHeader({ ...event, ...change })), 401, "BAD_SIGNATURE");
  assertOk(await me(nostrHeader(event)));
});

test("a credential that does not parse is MALFORMED with 401, and none is UNAUTHENTICATED", async () => {
  const unsigned = nostrHeader({ ...nip98Event(key, ME), sig: undefined });
  for (const header of [
    "Nostr",
    "Nostr !!!",
    `Nostr ${base64("{")}`,
    `Nostr ${base64("[]")}`,
    unsigned,
    "Bearer",
    "Bearer abc",
  ]) {
    assertRefused(await me(header), 401, "MALFORMED");
  }
  for (const header of [undefined, "Basic YTpi"]) assertRefused(await me(header), 401, "UNAUTHENTICATED");
});
