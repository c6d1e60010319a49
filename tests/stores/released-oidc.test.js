// A release's OpenID Connect keys, grants and consents still hold.
import assert from "node:assert/strict";
import { before, test } from "node:test";
import { logout, serving } from "../support/cluster.js";
import { assertOk } from "../support/http.js";
import { assertDenied, assertInvalidGrant, clientsOf, keysOf } from "../support/oidc.js";
import { describeCopies, released, startStoresForCopies } from "../support/released.js";
import { assertSignedOut } from "../support/sessions.js";

const byId = (keys) => Object.fromEntries(keys.map((key) => [key.kid, key]));

describeCopies(released(2), await startStoresForCopies(), (gateway, { oidc: { live, ended, keys } }) => {
  const clients = clientsOf(gateway);
  const { chat, shop } = clients;

  before(async () => serving([await gateway.start()]));

  test("the same RSA keys are published, and verify the ID tokens from then and from now", async () => {
    assert.deepEqual(byId(await keysOf(gateway)), byId(keys));
    const fresh = { ...(await chat.signIn()), app: "chat" };
    for (const { app, id_token, user } of [...Object.values(live), fresh]) {
      assert.equal((await clients[app].verify(id_token)).sub, user.account);
    }
  });

  test("access tokens give the claims that they gave", async () => {
    for (const grant of Object.values(live)) {
      const claims = assertOk(await clients[grant.app].userinfo(grant));
      assert.deepEqual(claims, { ...claims, ...grant.userinfo });
    }
  });

  test("ended grants stay ended", async () => {
    for (const grant of Object.values(ended)) await chat.assertEnded(grant);
  });

  test("a consent is remembered, for its user and its scopes alone", async () => {
    const [{ user }, other] = [live.consented, live.refreshed.user];
    await shop.code(user, { scope: "openid profile", prompt: "none" });
    assertDenied(await shop.answer(user, { scope: "openid email", prompt: "none" }), "consent_required");
    assertDenied(await shop.answer(other, { prompt: "none" }), "consent_required");
  });

  test("refresh tokens work, and one that was used then ends its grant now", async () => {
    for (const grant of Object.values(live)) {
      const client = clients[grant.app];
      assert.equal(assertOk(await client.userinfo(assertOk(await client.refresh(grant)))).sub, grant.user.account);
    }
    assertInvalidGrant(await chat.refresh({ refresh_token: live.refreshed.used_refresh_token }));
    await chat.assertEnded(live.refreshed);
  });

  test("a session that prompt=login replaced ends with its successor, and so does its grant", async () => {
    assertOk(await logout(gateway, live.replaced.successor));
    await assertSignedOut(gateway, live.replaced.user);
    await chat.assertEnded(live.replaced);
  });
});
