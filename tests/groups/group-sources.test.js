// Each kind of list decides requests, on two relays that share no code.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startGateway } from "../support/gateway.js";
import {
  IN,
  KIND,
  OUT,
  appFor,
  guarding,
  listOf,
  naddr,
  newKeys,
  outcomes,
  publish,
  reportOf,
  untilMembers,
  untilOutcome,
} from "../support/lists.js";
import { newKey } from "../support/nostr.js";
import { nodeRelay, rustRelay } from "../support/relays.js";

const RELAYS = { node: await nodeRelay(), rust: await rustRelay() };
const named = (kind, d) => ({ list: { kind, d }, setting: (author) => ({ list: naddr(author, kind, d) }) });
const SOURCES = {
  follows: { list: { kind: KIND.follows }, setting: ({ npub }) => ({ follows: npub }), hasAuthor: true },
  mutes: { list: { kind: KIND.mutes }, setting: ({ npub }) => ({ mutes: npub }) },
  "follow-set": named(KIND.set, "Zoë's team: 1"),
  "unnamed-set": named(KIND.set, ""),
  "starter-pack": named(KIND.pack, "pack"),
  nip29: named(KIND.nip29, "room"),
  nip43: named(KIND.nip43),
};

const [alice, bob, carol] = newKeys(3);
const cases = Object.entries(RELAYS).flatMap(([relayName, relay]) =>
  Object.entries(SOURCES).map(([name, source]) => ({
    ...source,
    relay,
    name: `${name}-${relayName}`,
    author: newKey(),
  })),
);
await Promise.all(cases.map(({ relay, author, list }) => publish(relay, listOf(author, [alice, bob], list))));

const groups = Object.fromEntries(
  cases.map(({ name, setting, author, relay }) => [name, { ...setting(author), relays: [relay.url] }]),
);
const denying = cases.map(({ name }) => [
  `no-${name}`,
  appFor(`no-${name}`, { allow: ["*"], deny: [`group:${name}`] }),
]);
const gateway = await startGateway(guarding(groups, { apps: Object.fromEntries(denying) }));

// The poll is minutes away, so each change here comes by the subscription.
describe("a list is loaded, and its next version decides requests", { concurrency: true }, () => {
  for (const { name, relay, author, list, hasAuthor } of cases) {
    test(name, async () => {
      await untilMembers(gateway, name, [alice, bob, ...(hasAuthor ? [author] : [])]);
      assert.equal((await reportOf(gateway, name)).state, "loaded");
      assert.deepEqual(await outcomes(gateway, name, alice, carol, author), [IN, OUT, hasAuthor ? IN : OUT]);
      assert.deepEqual(await outcomes(gateway, `no-${name}`, alice, carol), [OUT, IN]);

      await publish(relay, listOf(author, [bob, carol], list));
      await untilOutcome(gateway, name, carol, IN);
      assert.deepEqual(await outcomes(gateway, name, alice, bob), [OUT, IN]);
      assert.deepEqual(await outcomes(gateway, `no-${name}`, alice, carol), [IN, OUT]);
    });
  }
});
