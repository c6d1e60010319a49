// A release's sessions from other systems' dialects, and its cookies from single sign-on, still hold.
import assert from "node:assert/strict";
import { before, test } from "node:test";
import { check, identity } from "../support/check.js";
import { logout, me, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { Client } from "../support/oidc.js";
import { describeCopies, enterApp, released, startStoresForCopies } from "../support/released.js";

describeCopies(released(2), await startStoresForCopies(), (gateway, { dialects, singleSignOn }) => {
  const visitWiki = (headers) => check(gateway, "http://wiki.localhost/", { headers });

  function assertAdmitted(response, expected) {
    const { pubkey, account } = assertOk(response) ?? identity(response.headers);
    assert.deepEqual([pubkey, account], [expected.pubkey, expected.account]);
  }

  before(async () => serving([await gateway.start()]));

  for (const [name, user] of Object.entries(dialects)) {
    test(`${name}: live sessions work, and an ended one stays ended`, async () => {
      assertAdmitted(await me(gateway, user.gateway), user);
      assertAdmitted(await visitWiki(user.wiki), user);
      assertRefused(await me(gateway, user.ended), 401, "REVOKED");
    });

    // A release did not store whether the event named a site, and gave every session the same powers.
    test(`${name}: its session counts as a full signature, though not a recent one`, async () => {
      const headers = { ...user.gateway, origin: gateway.publicUrl };
      const call = (method, target, json) => gateway.request(target, { method, json, headers });
      assert.equal(assertOk(await call("GET", "/v1/me/keys")).keys[0].pubkey, user.pubkey);
      const tooOld = await call("POST", "/v1/me/tokens", { app: "git", name: "laptop" });
      assert.match(assertRefused(tooOld, 401, "STEP_UP"), /recent/);

      if (headers.cookie) {
        assertAdmitted(await visitWiki({ cookie: await enterApp(gateway, headers.cookie, "wiki") }), user);
        assert.equal((await new Client(gateway, "chat").signIn(user.gateway)).claims.sub, user.account);
      }
      assertOk(await call("POST", "/v1/logout", { all: true }));
      assertRefused(await visitWiki(user.wiki), 401, "REVOKED");
    });
  }

  test("an app's cookie from single sign-on lasts as long as the gateway's session", async () => {
    const { live, ended } = singleSignOn;
    assertRefused(await visitWiki({ cookie: ended.appCookie }), 401, "REVOKED");
    assertAdmitted(await visitWiki({ cookie: live.appCookie }), live);
    assertOk(await logout(gateway, live));
    assertRefused(await visitWiki({ cookie: live.appCookie }), 401, "REVOKED");
  });
});
