// What a release stored for a year or less still holds after an upgrade on the same day. All clocks are set back to it.
import assert from "node:assert/strict";
import { after, before, mock, test } from "node:test";
import { fakeClock, me, operate, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { joinAs, listOf, publish, untilMembers } from "../support/lists.js";
import { newKey, now, tryLogin } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { nodeRelay } from "../support/relays.js";
import { describeCopies, released, startStoresForCopies } from "../support/released.js";
import { refresh } from "../support/sessions.js";
import { HttpClient, assertError, assertResult, assertSigned } from "../support/signer-clients.js";

const release = released(2);
const { fixture, keyOf } = release;

// By then a logout that was being delivered at the stop is due again.
const shift = Math.max(fixture.sqlite.writtenAt, fixture.postgres.writtenAt) + 15 - now();
const trueNow = Date.now;
mock.method(Date, "now", () => trueNow() + shift * 1000);
const stores = await startStoresForCopies();
for (const store of Object.values(stores)) {
  fakeClock(store)(shift);
  await store.restart();
}

describeCopies(release, stores, (gateway, { fleeting, invitations, peers }) => {
  let inbox, relay;

  before(async () => {
    [inbox, relay] = [await startInbox(), await nodeRelay()];
    const web = { ...peers.settings.groups.web, relays: [relay.url] };
    fakeClock(gateway)(shift);
    await serving([
      await gateway.configure({ groups: { web }, apps: { chat: { oidc: inbox.settings("chat") } } }).start(),
    ]);
  });
  after(() => Promise.all([inbox?.close(), relay?.stop()]));

  test("a queued back-channel logout is delivered", async () => {
    assert.equal((await inbox.told(fleeting.queuedLogout)).claims.sub, fleeting.queuedLogout.sub);
  });

  test("invitations have the uses that they had left", async () => {
    const { listed, unused, halfUsed, usedUp, withdrawn } = invitations;
    const { invites } = await operate(gateway, "GET", "/admin/invites");
    assert.deepEqual(
      invites,
      listed.map((invite, index) => ({ ...invites[index], ...invite })),
    );
    for (const invitation of [unused, halfUsed]) {
      const key = newKey();
      assertOk(await joinAs(gateway, key, invitation));
      assertOk(await tryLogin(gateway, key, { app: "desk" }));
    }
    for (const invitation of [unused, halfUsed, usedUp, withdrawn]) {
      assertRefused(await joinAs(gateway, newKey(), invitation), 404, "NOT_FOUND");
    }
  });

  test("an unused pairing secret pairs one client", async () => {
    const team = keyOf("team");
    const [first, second] = [new HttpClient(gateway, team.pubkey), new HttpClient(gateway, team.pubkey)];
    assertResult(await first.connect(fleeting.pairingSecret));
    assertSigned(await first.sign(1), team);
    assertError(await second.connect(fleeting.pairingSecret));
  });

  test("a client that was idle for too long must connect again, and needs no secret", async () => {
    const client = new HttpClient(gateway, keyOf("brief").pubkey, { key: keyOf("client") });
    assertError(await client.sign(1), /connect/);
    assert.equal(assertResult(await client.connect()), "ack");
  });

  test("the list of a key that left a web of trust counts again when that key returns", async () => {
    await publish(relay, listOf(keyOf("root"), [keyOf("unfollowed")], { created_at: now() }));
    await untilMembers(gateway, "web", ["root", "unfollowed", "beyond"].map(keyOf));
  });

  if (fleeting.unanswered) {
    test("a refresh that was committed but not answered can be repeated", async () => {
      assertOk(await refresh(gateway, assertOk(await refresh(gateway, fleeting.unanswered))));
    });
  }

  test("used proofs stay used, and one that was dated ahead does so after a crash", async () => {
    const { used, usedEarly, unusedEarly } = fleeting.proofs;
    assertRefused(await me(gateway, { authorization: used }), 401, "REPLAYED");
    await serving([await gateway.restart("SIGKILL")]);
    assertRefused(await me(gateway, { authorization: usedEarly }), 401, "REPLAYED");
    assertOk(await me(gateway, { authorization: unusedEarly }));
  });
});
