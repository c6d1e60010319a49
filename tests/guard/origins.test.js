// Which web pages may talk to the gateway: CORS, and requests that set or use the cookie.
import assert from "node:assert/strict";
import { test } from "node:test";
import { btcMap, keycastChallenge, keycastHeader, native } from "../support/dialects.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { login, newKey, sign } from "../support/nostr.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";

const WIKI = "https://wiki.example";
const gateway = await startGateway({
  server: { other_urls: ["http://auth.localhost"] },
  apps: { wiki: { origins: [WIKI], allow: ["*"] } },
});
const FOREIGN = [
  "https://evil.example",
  "null",
  "http://wiki.example",
  `${WIKI}:8443`,
  `${WIKI}.evil.example`,
  "https://a.wiki.example",
];
const CROSS_SITE = [...FOREIGN.map((origin) => ({ origin })), { "sec-fetch-site": "cross-site" }];

const preflight = (origin) =>
  gateway.request("/v1/me", {
    method: "OPTIONS",
    headers: {
      origin,
      "access-control-request-method": "PATCH",
      "access-control-request-headers": "authorization,content-type,x-api-key",
    },
  });
const answersTo = (origin) =>
  Promise.all([
    preflight(origin),
    gateway.post("/v1/challenge", {}, { headers: { origin } }),
    gateway.get("/v1/me", { origin }),
  ]);

test("CORS answers a configured origin, on preflights, successes and refusals", async () => {
  for (const origin of [WIKI, "http://auth.localhost"]) {
    for (const { headers } of await answersTo(origin)) {
      assert.deepEqual(
        [headers["access-control-allow-origin"], headers["access-control-allow-credentials"]],
        [origin, "true"],
      );
      assert.match(headers.vary, /origin/i);
    }
  }
  const { status, headers } = await preflight(WIKI);
  assert.equal(status, 204);
  assert.match(headers["access-control-allow-methods"], /PATCH/);
  for (const name of [/authorization/i, /content-type/i, /x-api-key/i])
    assert.match(headers["access-control-allow-headers"], name);
});

test("CORS answers no other origin", async () => {
  for (const origin of FOREIGN) {
    for (const { headers } of await answersTo(origin))
      assert.equal(headers["access-control-allow-origin"], undefined, origin);
  }
});

test("the relay's NIP-11 document has all three CORS headers, for any origin", async () => {
  for (const origin of [FOREIGN[0], undefined]) {
    const { headers } = await gateway.get("/relay", { accept: "application/nostr+json", origin });
    assert.equal(headers["access-control-allow-origin"], "*");
    assert.match(headers["access-control-allow-methods"], /GET/);
    assert.ok(headers["access-control-allow-headers"]);
  }
});

test("a hidden origin is blamed on the referrer policy, and a foreign one on the settings", async () => {
  const { cookie } = await login(gateway);
  const why = async (origin) =>
    assertRefused(await gateway.post("/v1/logout", {}, { headers: { cookie, origin } }), 403, "FORBIDDEN");
  assert.match(await why("null"), /Referrer-Policy: no-referrer/);
  assert.match(await why(FOREIGN[0]), /`origins`/);
});

for (const { name, begin } of [native, keycastChallenge, keycastHeader, btcMap]) {
  test(`a foreign page cannot plant a cookie (${name})`, async () => {
    const key = newKey();
    const { template, send } = await begin(gateway, key.pubkey);
    const event = sign(key, template);
    for (const headers of CROSS_SITE) {
      const response = await send(event, { headers });
      assertRefused(response, 403, "FORBIDDEN");
      assert.deepEqual(response.cookies, []);
    }
    assertOk(await send(event, { headers: { origin: gateway.url } }));
  });
}

test("a foreign page cannot plant a cookie by refreshing", async () => {
  const { refresh_token } = await login(gateway);
  for (const headers of CROSS_SITE)
    assert.deepEqual((await gateway.post("/v1/refresh", { refresh_token }, { headers })).cookies, []);
});

for (const target of ["/v1/logout", "/api/auth/logout"]) {
  test(`a foreign page cannot use the cookie at ${target}`, async () => {
    const grant = await login(gateway);
    const logout = (headers) => gateway.post(target, undefined, { headers: { cookie: grant.cookie, ...headers } });
    for (const headers of CROSS_SITE) {
      const response = await logout(headers);
      assertRefused(response, 403, "FORBIDDEN");
      assert.deepEqual(response.cookies, []);
    }
    await assertSignedIn(gateway, grant);
    assertOk(await logout({ origin: gateway.url }));
    await assertSignedOut(gateway, grant);
  });
}
