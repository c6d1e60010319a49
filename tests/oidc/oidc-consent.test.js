// Consent, and the user's list of the clients that they are signed in to.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertPage } from "../support/check.js";
import { logout } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { login, newKey, now } from "../support/nostr.js";
import {
  assertDenied,
  buttonOf,
  clientApp,
  clientsOf,
  elementsOf,
  pkce,
  returnOf,
  visit,
  wordsOf,
} from "../support/oidc.js";
import { assertSignedIn, tamper } from "../support/sessions.js";
import { asUser } from "../support/token-holders.js";

const gateway = await startGateway({
  apps: {
    wiki: clientApp("wiki", {}, { title: "The wiki" }),
    shop: clientApp("shop", { consent: true }, { title: "<b>Shop</b>" }),
    mall: clientApp("mall", { consent: true }),
    shut: clientApp("shut", { consent: true }, { allow: [newKey().npub] }),
    native: clientApp("native", { secret: undefined, redirect_uris: ["http://127.0.0.1/back"] }),
    plain: { origins: ["http://plain.localhost"], allow: ["*"] },
  },
});
const { wiki, shop, mall, shut, native } = clientsOf(gateway);

const assertAsks = (response) => assert.ok(buttonOf(response, "allow"));
const grantsOf = async (user) => assertOk(await asUser(gateway, user, "GET", "/v1/me/grants")).grants;
const leave = (user, app) => asUser(gateway, user, "DELETE", `/v1/me/grants/${app}`);

test("a public client asks every time, and shows where the answer goes", async () => {
  const client = native.with({ redirectUri: "http://127.0.0.1:49152/back" });
  const { user } = await client.signIn();
  const page = await client.authorize(user, pkce().asking);
  assertAsks(page);
  assert.ok(wordsOf(page).includes("127.0.0.1:49152"), page.text);
  assertDenied(await client.answer(user, { ...pkce().asking, prompt: "none" }), "consent_required");
});

test("the page cannot be framed, kept or written by a title, and leaves by no form", async () => {
  const page = await shop.authorize(await login(gateway));
  assert.match(page.headers["content-security-policy"], /frame-ancestors 'none'/);
  assert.equal(page.headers["cache-control"], "no-store");
  assert.ok(wordsOf(page).includes("<b>Shop</b>"));
  // Chromium would hold the redirect after a form to `form-action`.
  assert.deepEqual(elementsOf(page, "form"), []);
});

test("declining is access_denied, and is not remembered", async () => {
  const user = await login(gateway);
  const answer = await shop.consent(user, { state: "kept" }, "deny");
  assertDenied(answer, "access_denied");
  assert.equal(answer.state, "kept");
  assertAsks(await shop.authorize(user));
});

test("`consent = true` asks once for each account, client and scope", async () => {
  const user = await login(gateway);
  assertDenied(await shop.answer(user, { prompt: "none" }), "consent_required");
  assertOk(await shop.exchange((await shop.consent(user, { scope: "openid email" })).code));
  await shop.signIn(await login(gateway, user.key), { scope: "openid email", prompt: "none" });
  assertAsks(await mall.authorize(user));
  assertAsks(await shop.authorize(await login(gateway)));
  assert.ok((await shop.consent(user, { scope: "openid groups" })).code);
  await shop.signIn(user, { scope: "openid email groups" });
});

test("prompt=consent asks for any client, and goes with prompt=login", async () => {
  const user = await login(gateway);
  assert.ok((await wiki.consent(user, { prompt: "consent" })).code);
  const returnTo = returnOf(gateway, await wiki.authorize(user, { prompt: "login consent" }));
  const renewed = await login(gateway, user.key);
  const allow = buttonOf(await visit(gateway, renewed, returnTo), "allow");
  assert.ok(wiki.read(await visit(gateway, renewed, allow)).code);
});

test("a yes holds for one session and one request", async () => {
  const [user, victim] = [await login(gateway), await login(gateway)];
  const [own, other] = [pkce().asking, pkce().asking];
  const allow = buttonOf(await native.authorize(user, own), "allow");
  assertAsks(await visit(gateway, victim, allow));
  for (const changed of [
    allow.replace(own.code_challenge, other.code_challenge),
    allow.replace("scope=openid", "scope=openid+email"),
    allow.replace("127.0.0.1%2Fback", "127.0.0.1%3A1%2Fback"),
    tamper(allow, allow.length - 10),
  ]) {
    assert.notEqual(changed, allow);
    assertAsks(await visit(gateway, user, changed));
  }
  assert.ok(native.read(await visit(gateway, user, allow)).code);
});

test("a key that the app refuses is not asked", async () => {
  assertPage(await shut.authorize(await login(gateway)), 403, "FORBIDDEN");
});

test("an account lists the clients that any of its sessions is signed in to", async () => {
  const user = await login(gateway);
  await wiki.code(user);
  assert.deepEqual(await grantsOf(user), []);
  const elsewhere = await login(gateway, user.key);
  for (const client of [wiki, wiki, native]) await client.signIn(elsewhere);
  const grants = await grantsOf(user);
  assert.deepEqual(
    grants.map(({ app, title, url }) => [app, title, url]),
    [
      ["native", "native", null],
      ["wiki", "The wiki", "https://wiki.test/"],
    ],
  );
  assert.ok(grants.every(({ signed_in_at }) => Math.abs(signed_in_at - now()) < 120));
  assert.deepEqual(await grantsOf(await login(gateway)), []);
  assertOk(await logout(gateway, elsewhere));
  assert.deepEqual(await grantsOf(user), []);
});

test("leaving a client ends its tokens and its consent, and nothing else", async () => {
  const [user, other] = [await login(gateway), await login(gateway)];
  const agree = async (who) => shop.redeem((await shop.consent(who)).code);
  const [ended, ofOther, ofWiki] = [await agree(user), await agree(other), await wiki.signIn(user)];
  assertOk(await leave(user, "shop"));
  await shop.assertEnded(ended);
  assertAsks(await shop.authorize(user));
  assertRefused(await leave(user, "shop"), 404, "NOT_FOUND");
  await shop.assertActive(ofOther);
  await wiki.assertActive(ofWiki);
  await assertSignedIn(gateway, user);
});

test("only the gateway's own session sees that list, or changes it", async () => {
  const tokens = await wiki.signIn();
  const ofApp = await login(gateway, tokens.user.key, { app: "plain" });
  for (const [method, target] of [
    ["GET", "/v1/me/grants"],
    ["DELETE", "/v1/me/grants/wiki"],
  ]) {
    assertRefused(await asUser(gateway, tokens, method, target), 401, "BAD_TOKEN");
    assert.ok([401, 403].includes((await asUser(gateway, ofApp, method, target)).status));
  }
  const headers = { cookie: tokens.user.cookie, origin: "https://evil.test" };
  assert.equal((await gateway.request("/v1/me/grants/wiki", { method: "DELETE", headers })).status, 403);
  await wiki.assertActive(tokens);
});
