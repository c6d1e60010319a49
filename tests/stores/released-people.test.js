// A release's bans were of one key, and its sessions vouch for no recent proof.
import assert from "node:assert/strict";
import { before, test } from "node:test";
import { me, operate, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, tryLogin } from "../support/nostr.js";
import { describeCopies, released, startStoresForCopies } from "../support/released.js";
import { refresh } from "../support/sessions.js";
import { asUser } from "../support/token-holders.js";

const stores = await startStoresForCopies();

for (const release of [released(1), released(2)]) {
  const { keyOf } = release;
  describeCopies(release, stores, (gateway, { live: { alice, aliceSpare }, banned }) => {
    const beginLink = (grant) => asUser(gateway, grant, "POST", "/v1/me/keys/challenge", {});

    // So long that only the upgrade can make these sessions old.
    before(async () => serving([await gateway.configure({ login: { fresh_for: "3650d" } }).start()]));

    test("its bans are key_only", async () => {
      const { bans } = await operate(gateway, "GET", "/admin/bans");
      assert.ok(bans.some(({ pubkey }) => pubkey === banned.pubkey));
      for (const { key_only, account } of bans) assert.deepEqual([key_only, account], [true, null]);
      assert.match(assertRefused(await tryLogin(gateway, keyOf(banned.key)), 403, "FORBIDDEN"), /this key is banned/);
    });

    test("its sessions are not fresh, even after a refresh, and a new sign-in joins one", async () => {
      for (const grant of [alice, assertOk(await refresh(gateway, alice))])
        assertRefused(await beginLink(grant), 401, "STEP_UP");
      const headers = { cookie: alice.cookie, origin: gateway.publicUrl };
      const renewed = await login(gateway, keyOf(alice.key), { headers });
      assertOk(await beginLink(renewed));
      assertOk(await asUser(gateway, renewed, "POST", "/v1/logout", {}));
      assertRefused(await me(gateway, { cookie: alice.cookie }), 401, "REVOKED");
    });

    test("a denial or a ban of one key reaches a key that was linked then", async () => {
      const spare = keyOf(aliceSpare.key);
      assertOk(await tryLogin(gateway, spare, { app: "wiki" }));
      assert.ok(await gateway.reload({ apps: { wiki: { deny: [alice.pubkey] } } }));
      assertRefused(await tryLogin(gateway, spare, { app: "wiki" }), 403, "FORBIDDEN");
      await operate(gateway, "PUT", `/admin/bans/${alice.pubkey}`, {});
      assertRefused(await me(gateway, bearer(aliceSpare.access_token)), 403, "FORBIDDEN");
    });
  });
}
