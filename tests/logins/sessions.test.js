// A session's life: its cookie, refreshing, and logging out.
import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { gatewayWithClock, operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login, newKey, tryLogin } from "../support/nostr.js";
import { assertSignedIn, assertSignedOut, refresh, tamper } from "../support/sessions.js";
import { nowhere } from "../support/upstreams.js";

const gateway = await startGateway({
  tokens: { refresh_grace: "1m" },
  apps: { wiki: { origins: ["https://wiki.example"], allow: ["*"] } },
});
const logout = (headers, body) => gateway.post("/v1/logout", body, { headers });

test("the cookie is HttpOnly and SameSite, and is found among others", async () => {
  const key = newKey();
  const [{ name, pair, attributes }] = (await tryLogin(gateway, key)).cookies;
  assert.equal(name, "turnstr");
  assert.deepEqual(attributes, { path: "/", httponly: true, samesite: "Lax", "max-age": attributes["max-age"] });
  assert.ok(Math.abs(attributes["max-age"] - 30 * 86400) < 60);
  const response = await gateway.get("/v1/me", { cookie: `theme=café; flag; ${pair}; last="a b"` });
  assert.deepEqual([assertOk(response).pubkey, response.json.method], [key.pubkey, "session"]);
  assert.equal(response.headers["cache-control"], "no-store");
});

test("on https the cookie is Secure, and counts only under its __Host- name", async (t) => {
  const secure = await gatewayFor(t, { server: { public_url: "https://auth.example" } });
  const [{ name, value, pair, attributes }] = (await tryLogin(secure, newKey())).cookies;
  assert.deepEqual(
    [name, attributes.secure, attributes.path, attributes.domain],
    ["__Host-turnstr", true, "/", undefined],
  );
  assertOk(await secure.get("/v1/me", { cookie: pair }));
  assertRefused(await secure.get("/v1/me", { cookie: `turnstr=${value}` }), 401, "UNAUTHENTICATED");
});

test("a changed cookie or refresh token is refused, and harms no session", async () => {
  const grant = await login(gateway);
  await assertSignedIn(gateway, grant);
  for (const index of [9, 40, 70, 100]) {
    assertRefused(await gateway.get("/v1/me", { cookie: tamper(grant.cookie, index) }), 401, "BAD_TOKEN");
    assertRefused(await refresh(gateway, { refresh_token: tamper(grant.refresh_token, index) }), 401, "BAD_TOKEN");
  }
  assertOk(await refresh(gateway, grant));
});

test("no credential of a session stands in for another", async () => {
  const { access_token, refresh_token, cookie } = await login(gateway);
  const ticket = cookie.split("=")[1];
  for (const text of [access_token, refresh_token])
    assertRefused(await gateway.get("/v1/me", { cookie: `turnstr=${text}` }), 401, "BAD_TOKEN");
  for (const text of [access_token, ticket])
    assertRefused(await refresh(gateway, { refresh_token: text }), 401, "BAD_TOKEN");
  for (const text of [refresh_token, ticket])
    assertRefused(await gateway.get("/v1/me", bearer(text)), 401, "MALFORMED");
});

test("a refresh gives new tokens for the same session", async () => {
  const first = await login(gateway);
  const second = assertOk(await refresh(gateway, first));
  assert.deepEqual([second.account, second.pubkey, second.new_account], [first.account, first.pubkey, false]);
  assert.notEqual(second.refresh_token, first.refresh_token);
  const [before, after] = [first, second].map((grant) => decodeJwt(grant.access_token));
  assert.equal(after.sid, before.sid);
  assert.notEqual(after.jti, before.jti);
  await assertSignedIn(gateway, { ...first, ...second });
});

test("parallel refreshes within the grace time all succeed, and any of their tokens goes on", async () => {
  const first = await login(gateway);
  const grants = (await race(20, () => refresh(gateway, first))).map(assertOk);
  for (const grant of grants) {
    assertOk(await gateway.get("/v1/me", bearer(grant.access_token)));
    assertOk(await refresh(gateway, grant));
  }
});

test("reusing a refresh token after the grace time ends that session, and no other", async (t) => {
  const strict = await gatewayWithClock(t, { tokens: { refresh_grace: "1s" } });
  const stolen = await login(strict);
  const other = await login(strict, stolen.key);
  const [latest, otherLatest] = [assertOk(await refresh(strict, stolen)), assertOk(await refresh(strict, other))];
  strict.pass(2);
  assertRefused(await refresh(strict, stolen), 401, "REVOKED");
  await assertSignedOut(strict, { ...stolen, ...latest });
  await assertSignedIn(strict, other);
  assertOk(await refresh(strict, otherLatest));
});

test("a logout by cookie or by token takes effect on the next request, on every worker", async () => {
  const kept = await login(gateway);
  for (const credential of [({ cookie }) => ({ cookie }), (grant) => bearer(grant.access_token)]) {
    const grant = await login(gateway, kept.key);
    await race(6, () => assertSignedIn(gateway, grant));
    assert.deepEqual(assertOk(await logout(credential(grant))), { success: true });
    await race(6, () => assertSignedOut(gateway, grant));
  }
  await assertSignedIn(gateway, kept);
});

test("a logout clears the browser's cookie", async () => {
  const [{ name, value, attributes }] = (await logout({ cookie: (await login(gateway)).cookie })).cookies;
  assert.deepEqual([name, value, attributes["max-age"]], ["turnstr", "", "0"]);
});

test("a logout of all ends the account's sessions, and neither a stranger's nor a later one", async () => {
  const key = newKey();
  const grants = [await login(gateway, key), await login(gateway, key), await login(gateway, key)];
  const [inWiki, stranger] = [await login(gateway, key, { app: "wiki" }), await login(gateway)];
  assertOk(await logout(bearer(grants[0].access_token), { all: true }));
  const later = await login(gateway, key);
  for (const grant of grants) await assertSignedOut(gateway, grant);
  assertRefused(await gateway.get("/v1/me", bearer(inWiki.access_token)), 401, "REVOKED");
  for (const grant of [stranger, later]) await assertSignedIn(gateway, grant);
});

test("an ended session cannot end the account's others", async () => {
  const ended = await login(gateway);
  const live = await login(gateway, ended.key);
  assertOk(await logout(bearer(ended.access_token)));
  assertRefused(await logout(bearer(ended.access_token), { all: true }), 401, "REVOKED");
  await assertSignedIn(gateway, live);
});

for (const protocol of ["http", "relay", "blossom"]) {
  test(`an app's session can end itself, but not all (${protocol})`, async (t) => {
    const app = { origins: ["https://app.example"], allow: ["*"], protocol, upstream: (await nowhere()).url };
    const guarding = await gatewayFor(t, { apps: { app } });
    const other = await login(guarding);
    const grant = await login(guarding, other.key, { app: "app" });
    for (const target of ["/v1/logout", "/.turnstr/logout", "/api/auth/logout"]) {
      for (const headers of [bearer(grant.access_token), { cookie: grant.cookie }])
        assert.match(
          assertRefused(await guarding.post(target, { all: true }, { headers }), 403, "FORBIDDEN"),
          /account page/,
        );
    }
    assertOk(await refresh(guarding, grant));
    assertOk(await guarding.post("/v1/logout", {}, { headers: bearer(grant.access_token) }));
    assertRefused(await refresh(guarding, grant), 401, "REVOKED");
    await assertSignedIn(guarding, other);
  });
}

test("a banned key's logout is refused, but ends that session for good, and no other", async () => {
  for (const body of [{}, { all: true }]) {
    const ended = await login(gateway);
    const kept = await login(gateway, ended.key);
    await operate(gateway, "PUT", `/admin/bans/${ended.pubkey}`, {});
    assertRefused(await logout({ cookie: ended.cookie }, body), 403, "FORBIDDEN");
    await operate(gateway, "DELETE", `/admin/bans/${ended.pubkey}`);
    await assertSignedOut(gateway, ended);
    await assertSignedIn(gateway, kept);
  }
});

test("a bad logout or refresh request changes nothing", async () => {
  const grant = await login(gateway);
  assertRefused(await logout({}), 401, "UNAUTHENTICATED");
  assertRefused(await logout(bearer(grant.access_token), { all: "yes" }), 400, "MALFORMED");
  assert.match(assertRefused(await gateway.post("/v1/refresh", {}), 400, "MALFORMED"), /refresh_token/);
  assertRefused(await gateway.get("/v1/logout", { cookie: grant.cookie }), 404, "NOT_FOUND");
  await assertSignedIn(gateway, grant);
});

test("a session ends at session_ttl, with all its credentials, however it is refreshed", async (t) => {
  const brief = await gatewayWithClock(t, { tokens: { session_ttl: "4m" } });
  const first = await login(brief);
  await assertSignedIn(brief, first);
  brief.pass(60);
  const grant = assertOk(await refresh(brief, first));
  assert.ok(grant.expires_in <= 180);
  brief.pass(180);
  for (const headers of [{ cookie: first.cookie }, bearer(grant.access_token)])
    assertRefused(await brief.get("/v1/me", headers), 401, "TOKEN_EXPIRED");
  assertRefused(await refresh(brief, grant), 401, "TOKEN_EXPIRED");
});
