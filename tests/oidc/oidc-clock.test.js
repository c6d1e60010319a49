// What takes minutes or days, on gateways whose wall clock libfaketime moves.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { decodeProtectedHeader } from "jose";
import { assertPage, check, outcome } from "../support/check.js";
import { gatewayWithClock, logout, operate } from "../support/cluster.js";
import { assertOk } from "../support/http.js";
import { bearer, login } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import {
  assertInvalidGrant,
  assertOauthError,
  buttonOf,
  clientApp,
  clientsOf,
  keysOf,
  returnOf,
  visit,
} from "../support/oidc.js";
import { waitFor } from "../support/process.js";

const [MINUTE, HOUR, DAY] = [60, 3600, 86_400];

/** Gives `{gateway, wiki, pass(seconds)}`. */
async function setUp(t, oidc) {
  const gateway = await gatewayWithClock(t, {
    apps: { wiki: clientApp("wiki", oidc, { origins: ["http://wiki.localhost"] }) },
  });
  return { gateway, wiki: clientsOf(gateway).wiki, pass: gateway.pass };
}

describe("as time passes", { concurrency: 2 }, () => {
  test("a code lasts a minute, and its late reuse still ends its grant", async (t) => {
    const { gateway, wiki, pass } = await setUp(t);
    const user = await login(gateway);
    const [soon, late, reused, reusedLate] = await Promise.all(Array.from("1234", () => wiki.code(user)));
    const [first, second] = [await wiki.redeem(reused), await wiki.redeem(reusedLate)];
    pass(30);
    assertOk(await wiki.exchange(soon));
    assertInvalidGrant(await wiki.exchange(reused));
    pass(31);
    for (const code of [late, reusedLate]) assertInvalidGrant(await wiki.exchange(code));
    for (const tokens of [first, second]) await wiki.assertEnded(tokens);
  });

  test("an access token expires, a used refresh token outlasts only the grace, and none outlives the session", async (t) => {
    const { gateway, wiki, pass } = await setUp(t);
    const [tokens, robbed] = [await wiki.signIn(), await wiki.signIn()];
    const open = async () =>
      outcome(await check(gateway, "http://wiki.localhost/", { headers: bearer(tokens.access_token) }));
    assert.equal(await open(), "200");
    const renewed = assertOk(await wiki.refresh(robbed));
    pass(11);
    assertInvalidGrant(await wiki.refresh(robbed));
    await wiki.assertEnded(renewed);

    pass(15 * MINUTE);
    assert.equal(await open(), "401 TOKEN_EXPIRED");
    assertOauthError(await wiki.userinfo(tokens), 401, "invalid_token");
    assert.deepEqual(await wiki.introspect(tokens.access_token), { active: false });

    pass(30 * DAY - 20 * MINUTE);
    const last = await waitFor(async () => assertOk(await wiki.refresh(tokens)), "a refresh");
    assert.ok(last.expires_in < 5 * MINUTE);
    pass(5 * MINUTE);
    await wiki.assertEnded(last);
  });

  test("a yes and a new sign-in count for half an hour", async (t) => {
    const { gateway, wiki, pass } = await setUp(t);
    const old = await login(gateway);
    const returnTo = returnOf(gateway, await wiki.authorize(old, { prompt: "login" }));
    const user = await login(gateway, old.key);
    const allow = buttonOf(await wiki.authorize(user, { prompt: "consent" }), "allow");
    const confirm = buttonOf(await wiki.logOut(user), "confirm");
    pass(31 * MINUTE);
    returnOf(gateway, await visit(gateway, user, returnTo));
    assert.ok(buttonOf(await visit(gateway, user, allow), "allow"));
    assert.ok(buttonOf(await visit(gateway, user, confirm), "confirm"));

    // Nor does a session that is older than the request count as a new sign-in.
    const fresh = returnOf(gateway, await wiki.authorize(undefined, { prompt: "login" }));
    returnOf(gateway, await visit(gateway, user, fresh));
  });

  test("an address that has guessed too often is served again after a minute", async (t) => {
    const { wiki, pass } = await setUp(t);
    for (let guess = 0; guess < 10; guess++) await wiki.with({ secret: `guess ${guess}` }).revoke("token");
    assert.equal((await wiki.revoke("token")).status, 429);
    pass(MINUTE);
    assertOk(await wiki.revoke("token"));
  });

  test("keys change only on command and a day later, and an old one takes expired hints for session_ttl", async (t) => {
    const { gateway, wiki, pass } = await setUp(t);
    const ids = async () => (await keysOf(gateway)).map(({ kid }) => kid).sort();
    const signer = ({ id_token }) => decodeProtectedHeader(id_token).kid;
    const later = async (seconds) => {
      pass(seconds);
      await gateway.restart();
    };
    const [old] = await ids();
    await later(400 * DAY);
    assert.deepEqual(await ids(), [old]);

    await operate(gateway, "POST", "/admin/oidc/keys/rotate", {});
    const [, next] = await ids();
    await later(DAY - HOUR);
    const last = await wiki.signIn();
    assert.equal(signer(last), old);
    pass(2 * HOUR);
    assert.equal(signer(await wiki.signIn()), next);

    await later(29 * DAY);
    assert.deepEqual(await ids(), [old, next]);
    assert.ok(await wiki.code(last.user, { prompt: "none", id_token_hint: last.id_token }));
    assert.equal((await wiki.logOut(last.user, { id_token_hint: last.id_token })).status, 200);
    assert.equal(outcome(await gateway.get("/v1/me", { cookie: last.user.cookie })), "401 REVOKED");

    await later(2 * DAY);
    await waitFor(async () => (await ids()).join() === next, "the old key to go");
    assertPage(await wiki.logOut(undefined, { id_token_hint: last.id_token }), 400, "MALFORMED");
  });

  test("a delivery is given up after 13 attempts", async (t) => {
    const inbox = await startInbox();
    const { gateway, wiki, pass } = await setUp(t, inbox.settings("wiki"));
    const count = (result) => gateway.metric("turnstr_oidc_logouts_total", { result });
    const failing = await wiki.signIn();
    inbox.answers.wiki = (response, { claims }) =>
      response.writeHead(claims.sid === failing.claims.sid ? 500 : 200).end();
    assertOk(await logout(gateway, failing.user));
    // Timers keep the true pace, so another user's logout has the gateway look at what is due.
    const skip = async (seconds) => {
      pass(seconds);
      const other = await wiki.signIn();
      assertOk(await logout(gateway, other.user));
      await inbox.told(other.claims);
    };
    while (!(await count("given_up"))) await skip(inbox.about(failing.claims).length < 9 ? 5 * MINUTE : HOUR);
    await skip(3 * HOUR);
    assert.deepEqual([inbox.about(failing.claims).length, await count("retried")], [13, 12]);
  });
});
