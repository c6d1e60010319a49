// What a release heard from relays and domains still holds, though they no longer say it.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { matchFilter } from "nostr-tools/filter";
import { PORTS, RELAY, occupy } from "../fixtures/schema-2/addresses.js";
import { check, outcome } from "../support/check.js";
import { serving } from "../support/cluster.js";
import { IN, OUT, assertMembers, queriesTo, reportOf } from "../support/lists.js";
import { nip98 } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { describeCopies, released, startStoresForCopies } from "../support/released.js";
import { assertSigned, relayClient } from "../support/signer-clients.js";

const release = released(2);
const { keyOf } = release;
const relay = await nodeRelay();
await occupy({ after }, PORTS.relay, relay.port);
for (const port of [PORTS.listingDomain, PORTS.confirmingDomain]) await occupy({ after }, port);

describeCopies(release, await startStoresForCopies(), (gateway, { peers: { settings, members, stale } }) => {
  async function visit(app, name) {
    const url = `http://${app}.localhost/`;
    return outcome(await check(gateway, url, { headers: { authorization: nip98(keyOf(name), url) } }));
  }

  async function assertGroupsAsBefore() {
    for (const [group, names] of Object.entries(members)) await assertMembers(gateway, group, names.map(keyOf));
  }

  before(async () => {
    relay.events.length = relay.received.length = 0;
    const groups = Object.fromEntries(Object.keys(members).map((name) => [name, { refresh: "1s" }]));
    await serving([await gateway.configure(settings).configure({ groups }).start()]);
  });

  test("groups have their members while the relay is empty and the domains are down", async () => {
    await assertGroupsAsBefore();
    const { muted, ...allowed } = members;
    for (const name of Object.values(allowed).flat()) assert.equal(await visit("forum", name), IN, name);
    assert.equal(await visit("forum", "unfriended"), OUT);
    assert.deepEqual([await visit("square", "unfriended"), await visit("square", muted[0])], [IN, OUT]);
  });

  test("a source that is down is known to have been heard", async () => {
    assert.ok((await reportOf(gateway, "listed")).age > 0);
  });

  test("a paired client is still heard on the relay that it chose", async (t) => {
    const team = keyOf("team");
    await waitFor(() => JSON.stringify(relay.sent("REQ")).includes(team.pubkey), "the hosted key to listen");
    const client = await relayClient(t, [RELAY], team.pubkey, { key: keyOf("relayClient") });
    assertSigned(await client.sign(6), team);
  });

  test("no list that was replaced or deleted comes back", async () => {
    relay.events.push(...stale);
    relay.received.length = 0;
    const timesAsked = (list) => queriesTo(relay).filter((filter) => matchFilter(filter, list)).length;
    await waitFor(() => stale.every((list) => timesAsked(list) > 1), "each to be fetched, and asked for again");
    await assertGroupsAsBefore();
  });
});
