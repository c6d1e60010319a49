// A release's usernames, confirmed names, app tokens and stored members still hold.
import assert from "node:assert/strict";
import { before, test } from "node:test";
import { PORTS } from "../fixtures/schema-2/addresses.js";
import { identity } from "../support/check.js";
import { operate, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { login, tryLogin } from "../support/nostr.js";
import { describeCopies, released, startStoresForCopies } from "../support/released.js";
import { asUser, derivedName, present, rename, revokeToken } from "../support/token-holders.js";

const release = released(2);
const { keyOf } = release;

describeCopies(release, await startStoresForCopies(), (gateway, { live: { alice, bob }, appTokens }) => {
  const visitGit = (token) => present(gateway, token, "http://git.localhost/");
  const enterDesk = (name) => tryLogin(gateway, keyOf(name), { app: "desk" });

  before(async () => serving([await gateway.start()]));

  test("app tokens tell the app their key, account and username, and a revoked one stays revoked", async () => {
    const { used, ofLinkedKey, expiring, revoked } = appTokens;
    for (const [token, username] of [
      [used, "alice"],
      [ofLinkedKey, "alice"],
      [expiring, derivedName(bob.account)],
    ]) {
      const response = await visitGit(token);
      assertOk(response);
      const { pubkey, account } = identity(response.headers);
      assert.deepEqual([pubkey, account, response.headers["x-user"]], [token.pubkey, token.account, username]);
    }
    assertRefused(await visitGit(revoked), 401, "BAD_TOKEN");
  });

  test("an app token ends when it is revoked, or its key is unlinked", async () => {
    const { used, ofLinkedKey } = appTokens;
    assertOk(await revokeToken(gateway, alice, used));
    assertOk(
      await asUser(gateway, await login(gateway, keyOf(alice.key)), "DELETE", `/v1/me/keys/${ofLinkedKey.pubkey}`),
    );
    for (const token of [used, ofLinkedKey]) assertRefused(await visitGit(token), 401, "BAD_TOKEN");
  });

  test("a present name, a former one and a deleted account's go to nobody else", async () => {
    for (const name of ["alice", "ally", "gone"])
      assertRefused(await rename(gateway, bob.account, name), 409, "CONFLICT");
    assertOk(await rename(gateway, alice.account, "ally"));
  });

  test("a profile keeps the name that its domain confirmed", async () => {
    assert.equal((await login(gateway, keyOf("named"))).profile.nip05, `named@127.0.0.1:${PORTS.confirmingDomain}`);
  });

  test("stored members get in, by key, account or invitation, until they are removed", async () => {
    for (const name of ["added", "enrolled", "invited", "guest"]) assertOk(await enterDesk(name));
    await operate(gateway, "DELETE", `/admin/groups/crew/${keyOf("added").pubkey}`);
    for (const name of ["added", "removed"]) assertRefused(await enterDesk(name), 403, "FORBIDDEN");
  });

  test("a banned key that never had an account gets none", async () => {
    assertRefused(await tryLogin(gateway, keyOf("stranger")), 403, "FORBIDDEN");
  });
});
