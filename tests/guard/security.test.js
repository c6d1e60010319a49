// Classes of fault that belong to no other file's flow.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { FAMILIES, check, outcome } from "../support/check.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, serve, tally } from "../support/http.js";
import { NOSTR_CONNECT } from "../support/nip46.js";
import { bearer, login, newKey, sign, tryLogin } from "../support/nostr.js";
import { openLink } from "../support/relay-link.js";
import { builtinRelay } from "../support/relays.js";
import { HttpClient, assertError, hosting, pair, relayClient } from "../support/signer-clients.js";

const [WIKI, SHOP] = ["http://wiki.localhost", "http://shop.localhost"];
const [admin, hosted, upstream] = [newKey(), newKey(), await startApp("shop")];
after(upstream.close);
const gateway = await startGateway({
  apps: {
    wiki: { origins: [WIKI], allow: ["*"], rules: [{ path: "/admin", allow: [admin.npub] }] },
    shop: { origins: [SHOP], allow: ["*"], upstream: upstream.url, rules: [{ path: "/public", public: true }] },
  },
  ...hosting(hosted, { permissions: ["nip44_decrypt", "nip44_get_key"] }),
});

/** Signs in through a dialect: the challenge is asked from one origin, and answered for the wiki, from the wiki. */
const ANSWERED_FOR_WIKI = {
  async "nostr-auth-middleware"(key, origin) {
    const { challenge } = assertOk(await gateway.get(`/auth/nostr/challenge/${key.pubkey}`, { origin }));
    const event = sign(key, {
      kind: 22242,
      tags: [
        ["relay", "ws://wiki.localhost"],
        ["challenge", challenge],
      ],
    });
    return gateway.post("/auth/nostr/verify", { event }, { headers: { origin: WIKI } });
  },
  async Keycast(key, origin) {
    const { challenge } = assertOk(await gateway.post("/api/auth/nip07/challenge", {}, { headers: { origin } }));
    const event = sign(key, {
      tags: [
        ["u", `${WIKI}/api/auth/nip07/verify`],
        ["method", "POST"],
        ["challenge", challenge],
      ],
    });
    return gateway.post("/api/auth/nip07/verify", { signed_event: event }, { headers: { origin: WIKI } });
  },
};

for (const [dialect, attempt] of Object.entries(ANSWERED_FOR_WIKI)) {
  test(`what a user signs for one app opens neither another app nor the account (${dialect})`, async () => {
    assertOk(await attempt(newKey(), WIKI));
    for (const origin of [SHOP, undefined]) assertRefused(await attempt(newKey(), origin), 401, "URL_MISMATCH");
  });
}

test("a cached token is judged anew for each app and path", async () => {
  const headers = bearer((await login(gateway, newKey(), { app: "wiki" })).access_token);
  const verdicts = [];
  for (const url of [`${WIKI}/`, `${WIKI}/admin`, `${SHOP}/`, `${WIKI}/`])
    verdicts.push(outcome(await check(gateway, url, { headers })));
  assert.deepEqual(verdicts, ["200", "403 FORBIDDEN", "401 BAD_TOKEN", "200"]);
});

test("a token's header chooses no key, and nothing that it names is fetched", async (t) => {
  let fetched = 0;
  const keyServer = await serve((_, outgoing) => outgoing.end(String(++fetched)));
  t.after(keyServer.close);
  const {
    keys: [jwk],
  } = assertOk(await gateway.get("/.well-known/jwks.json"));
  const [, claims, signature] = (await login(gateway)).access_token.split(".");
  const withHeader = (fields) =>
    `${Buffer.from(JSON.stringify({ alg: "EdDSA", typ: "JWT", kid: jwk.kid, ...fields })).toString("base64url")}.${claims}`;
  assertOk(await gateway.get("/v1/me", bearer(`${withHeader({})}.${signature}`)));

  const changes = [
    { jku: keyServer.url },
    { x5u: keyServer.url },
    { jwk },
    { kid: "../master.key" },
    { crit: ["exp"] },
    { alg: "NoNe" },
  ];
  const tokens = changes.map((fields) => `${withHeader(fields)}.${signature}`);
  const confused = withHeader({ alg: "HS256" });
  tokens.push(
    `${confused}.${createHmac("sha256", Buffer.from(jwk.x, "base64url")).update(confused).digest("base64url")}`,
  );
  for (const token of tokens) assertRefused(await gateway.get("/v1/me", bearer(token)), 401, "BAD_TOKEN");
  assert.equal(fetched, 0);
});

test("a check that cannot read its URL never answers 200", async () => {
  for (const url of [
    "",
    "/",
    "wiki.localhost/",
    "http://",
    "http:///",
    "ftp://wiki.localhost/",
    "http://wiki.localhost:x/",
    "http://a@wiki.localhost/",
    `${WIKI}/%`,
    `${WIKI}/%zz`,
  ]) {
    const { status } = await gateway.get("/v1/check/nginx", { "x-original-method": "GET", "x-original-url": url });
    assert.ok([401, 403].includes(status), `${url} gave ${status}`);
  }
});

test("a route has one spelling, so a proxy that closes its path closes the route", async () => {
  assertOk(await gateway.get("/healthz"));
  for (const target of ["/%68ealthz", "/v1/%63heck/nginx", "/v1/%63heck/envoy/notes", "/v%31/me", "/%61ssets/x.js"])
    assertRefused(await gateway.get(target), 404, "NOT_FOUND");
});

test("a request that claims to be a health check is judged like any other", async () => {
  for (const family of Object.keys(FAMILIES)) {
    for (const agent of ["GoogleHC/1.0", "kube-probe/1.30"]) {
      assert.equal(
        outcome(await check(gateway, `${WIKI}/healthz`, { family, headers: { "user-agent": agent } })),
        "401 UNAUTHENTICATED",
      );
    }
  }
});

test("two Authorization headers are refused, in either order", async () => {
  const good = bearer((await login(gateway)).access_token).authorization;
  for (const authorization of [
    [good, "Basic eDp5"],
    ["Basic eDp5", good],
  ]) {
    assertRefused(await gateway.get("/v1/me", { authorization }), 401, "MALFORMED");
  }
});

test("a header that renames the path does not pass the built-in proxy", async () => {
  const renaming = { "x-original-url": "/admin", "x-rewrite-url": "/admin", x_rewrite_url: "/admin" };
  const { headers } = assertOk(await gateway.get("/public", { host: "shop.localhost", ...renaming }));
  assert.deepEqual(
    Object.keys(headers).filter((name) => name in renaming),
    [],
  );
});

test("no file outside the built-in pages is served", async () => {
  for (const name of [
    "..%2F..%2FCargo.toml",
    "..%2Fweb%2Fapi.js",
    "%2Fetc%2Fpasswd",
    "..%5Capi.js",
    "api.js%00",
    "login/index.html",
  ]) {
    assertRefused(await gateway.get(`/assets/${name}`), 404, "NOT_FOUND");
  }
});

test("guessing the admin token or an API key on the public listener draws on the address's quota", async (t) => {
  const limited = await gatewayFor(t, {
    limits: { per_ip: "3/h" },
    compat: { api_keys: ["k".repeat(32)] },
    ...hosting(hosted),
  });
  const guesses = [
    ["/nip46/bunker-uri", bearer("guess"), "127.0.0.2"],
    [`/auth/nostr/profile/${admin.pubkey}`, { "x-api-key": "guess" }, "127.0.0.3"],
  ];
  for (const [target, headers, from] of guesses) {
    assert.equal(tally(await race(5, () => limited.get(target, headers, { from }))).RATE_LIMITED, 2, target);
  }
});

test("junk sent to a hosted key takes no room from logins", async (t) => {
  const small = await gatewayFor(t, { limits: { spent_proofs: 10 }, ...hosting(hosted) });
  const link = await openLink(builtinRelay(small));
  t.after(() => link.close());
  await race(20, (index) =>
    link.publish(sign(admin, { kind: NOSTR_CONNECT, tags: [["p", hosted.pubkey]], content: `junk ${index}` })),
  );
  // An answer to a later request shows that the signer has been through the junk.
  assert.equal(await (await relayClient(t, [builtinRelay(small)], hosted.pubkey)).result("ping"), "pong");
  assertOk(await tryLogin(small, newKey()));
});

test("one client of a hosted key cannot have another's requests decrypted", async () => {
  const [reader, other] = await race(2, () => pair(gateway, new HttpClient(gateway, hosted.pubkey)));
  assertError(await reader.call("nip44_decrypt", [other.key.pubkey, other.request("ping").event.content]));
  assertError(await reader.call("nip44_get_key", [other.key.pubkey]));
});

test("a check that names a proxied app's host is refused, whoever sends it", async () => {
  const { cookie } = await login(gateway, newKey(), { app: "shop" });
  for (const family of Object.keys(FAMILIES)) {
    for (const from of ["127.0.0.1", "127.0.0.2"]) {
      assertRefused(
        await check(gateway, `${SHOP}/admin`, { family, from, headers: { host: "shop.localhost", cookie } }),
        403,
        "FORBIDDEN",
      );
    }
  }
});

test("under HS256, an app's own JWT with the same header does not hide the cookie", async (t) => {
  const server = await gatewayFor(t, {
    tokens: { algorithm: "HS256", secret: "s".repeat(32) },
    apps: { wiki: { origins: [WIKI], allow: ["*"] } },
  });
  const { cookie, access_token } = await login(server, newKey(), { app: "wiki" });
  const signed = `${access_token.split(".")[0]}.e30`;
  const theirs = bearer(`${signed}.${createHmac("sha256", "the app's secret").update(signed).digest("base64url")}`);
  assert.equal(
    (await check(server, `${WIKI}/`, { headers: { cookie, ...theirs } })).headers["x-nostr-method"],
    "session",
  );
  assert.equal(outcome(await check(server, `${WIKI}/`, { headers: theirs })), "401 BAD_TOKEN");
});
