// Relays that disagree or lie, and lists that are oddly made.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { gatewayFor } from "../support/gateway.js";
import {
  KIND,
  assertMembers,
  deletionByAddress,
  deletionById,
  following,
  guarding,
  listOf,
  listTemplate,
  naddr,
  newKeys,
  nextDate,
  polled,
  publish,
  push,
  relayListOf,
  reportOf,
  storedBytes,
  untilMembers,
  urls,
} from "../support/lists.js";
import { forge, newKey, now } from "../support/nostr.js";
import { nodeRelay, rustRelay } from "../support/relays.js";

const rust = await rustRelay();
const [alice, bob, carol, mallory] = newKeys(4);
const TEAM = { kind: KIND.set, d: "team" };

/** Each takes a list's author and a true list of theirs, and gives what a relay passes off as its successor. */
const LIES = {
  "another key's signature": (author) => forge(author, listTemplate([mallory], TEAM)),
  "a tag added after signing": (author) => {
    const signed = listOf(author, [], TEAM);
    return { ...signed, tags: [...signed.tags, ["p", mallory.pubkey]] };
  },
  "an old list with a new date": (author) => ({
    ...listOf(author, [mallory], { ...TEAM, created_at: 1000 }),
    created_at: nextDate(),
  }),
  "no signature": (author) => ({ ...listOf(author, [mallory], TEAM), sig: undefined }),
  "another author": () => listOf(mallory, [mallory], TEAM),
  "another kind": (author) => listOf(author, [mallory], { ...TEAM, kind: KIND.pack }),
  "another d tag": (author) => listOf(author, [mallory], { ...TEAM, d: "Team" }),
  "no d tag": (author) => listOf(author, [mallory], { kind: KIND.set }),
  "the right d tag in second place": (author) => listOf(author, [mallory], { ...TEAM, d: "x", tags: [["d", "team"]] }),
  "a stranger's deletion by id": (_, list) => deletionById(mallory, list),
  "a stranger's deletion by address": (_, list) => deletionByAddress(mallory, list),
  "a forged deletion": (author, list) => forge(author, deletionByAddress(author, list)),
  "the deletion of another list": (author) => deletionByAddress(author, listOf(author, [], { ...TEAM, d: "team2" })),
  "what is no event": () => ({ kind: "3", tags: 7 }),
};

describe("what relays say", { concurrency: 4 }, () => {
  test("no lie counts, and none masks the true list", async (t) => {
    const [author, liar] = [newKey(), await nodeRelay()];
    liar.events.push(listOf(author, [], TEAM));
    const team = { list: naddr(author, KIND.set, "team"), relays: [liar.url] };
    const gateway = await gatewayFor(t, guarding({ team }));
    await gateway.child.until(async () => (await reportOf(gateway, "team")).state === "loaded");
    for (const [name, lie] of Object.entries(LIES)) {
      // The true list is the older, so a lie that was believed would win.
      const member = newKey();
      const list = listOf(author, [member], TEAM);
      await t.test(name, async () => {
        push(liar, lie(author, list), list, lie(author, list));
        await untilMembers(gateway, "team", [member]);
      });
    }
  });

  test("a forged or foreign list of relays sends the gateway nowhere", async (t) => {
    const [author, liar, trap] = [newKey(), await nodeRelay(), await nodeRelay()];
    liar.events.push(listOf(author, [alice]));
    const gateway = await following(t, author, [liar], { refresh: "1s" }, { relays: { allow_private: true } });
    await untilMembers(gateway, "friends", [author, alice]);
    push(liar, forge(author, relayListOf(author, [trap.url])), relayListOf(alice, [trap.url]), listOf(author, [bob]));
    await untilMembers(gateway, "friends", [author, bob]);
    await polled(liar, author, 1);
    assert.equal(trap.dialled, 0);
  });

  test("the padding that a relay adds to a signed list is not stored", async (t) => {
    const [author, liar, padding] = [newKey(), await nodeRelay(), "padding ".repeat(100)];
    liar.events.push({ ...listOf(author, [alice]), padding });
    const gateway = await following(t, author, [liar]);
    await untilMembers(gateway, "friends", [author, alice]);
    const stored = storedBytes(gateway);
    assert.deepEqual([stored.includes(alice.pubkey), stored.includes(padding)], [true, false]);
  });

  test("of two relays that disagree, the one with the newer list wins, whichever it is", async (t) => {
    const [author, node] = [newKey(), await nodeRelay()];
    await publish(node, listOf(author, [alice]));
    await publish(rust, listOf(author, [bob]));
    const gateway = await following(t, author, [node, rust], { refresh: "1s" });
    await untilMembers(gateway, "friends", [author, bob]);
    await polled(node, author);
    await assertMembers(gateway, "friends", [author, bob]);
    await publish(node, listOf(author, [carol]));
    await untilMembers(gateway, "friends", [author, carol]);
    await polled(node, author);
    await assertMembers(gateway, "friends", [author, carol]);
  });

  test("of two lists with one date, the lower id wins in either order, and after a restart", async (t) => {
    const node = await nodeRelay();
    const ties = ["early", "late"].map((name) => {
      const [author, created_at] = [newKey(), nextDate()];
      const lists = [alice, bob].map((key) => ({ key, event: listOf(author, [key], { created_at }) }));
      const [winner, loser] = lists.sort((one, other) => (one.event.id < other.event.id ? -1 : 1));
      const [first, second] = name === "early" ? [winner, loser] : [loser, winner];
      return { name, author, winner, first, second };
    });
    const groups = ties.map(({ name, author }) => [
      name,
      { follows: author.npub, relays: urls(rust, node), refresh: "1s" },
    ]);
    const gateway = await gatewayFor(t, guarding(Object.fromEntries(groups)));
    const settle = async ({ name, author, winner, first, second }) => {
      await publish(rust, first.event);
      await untilMembers(gateway, name, [author, first.key]);
      await publish(node, second.event);
      await polled(node, author);
      await untilMembers(gateway, name, [author, winner.key]);
    };
    await Promise.all(ties.map(settle));
    node.stop();
    await gateway.configure({ groups: { early: { relays: [node.url] }, late: { relays: [node.url] } } }).restart();
    for (const { name, author, winner } of ties) await assertMembers(gateway, name, [author, winner.key]);
  });

  test("a list dated a day ahead masks no later edit, and one dated minutes ahead counts", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    await publish(relay, listOf(author, [mallory], { created_at: now() + 86_400 }), listOf(author, [alice]));
    const gateway = await following(t, author, [relay]);
    await untilMembers(gateway, "friends", [author, alice]);
    await publish(relay, listOf(author, [bob], { created_at: now() + 840 }));
    await untilMembers(gateway, "friends", [author, bob]);
  });

  test("a list dated over 15 minutes ahead counts when its time comes, with no relay left to repeat it", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    relay.events.push(listOf(author, [alice]));
    const gateway = await following(t, author, [relay]);
    await untilMembers(gateway, "friends", [author, alice]);
    const due = now() + 3;
    push(relay, listOf(author, [bob], { created_at: due + 900 }));
    relay.events.length = 0;
    await untilMembers(gateway, "friends", [author, bob]);
    assert.ok(now() >= due);
  });

  test("a bad tag is skipped and not its list, private entries are not read, and each kind has its own tag", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    const odd = (name) => [
      [],
      [name],
      [name, ""],
      [name, "zz".repeat(32)],
      [name, mallory.pubkey.slice(1)],
      [name, `${mallory.pubkey}00`],
      [name, mallory.npub],
      [name.toUpperCase(), mallory.pubkey],
      ["e", mallory.pubkey],
      ["expiration", "soon"],
      [name, bob.pubkey, "wss://relay.test", "Bob\u0000\n"],
      [name, alice.pubkey],
    ];
    const content = JSON.stringify([["p", mallory.pubkey]]);
    relay.events.push(
      listOf(author, [alice], { ...TEAM, content, tags: [...odd("p"), ["member", mallory.pubkey]] }),
      listOf(author, [alice], { kind: KIND.nip43, content, tags: [...odd("member"), ["p", mallory.pubkey]] }),
    );
    const groups = { team: { list: naddr(author, KIND.set, "team") }, club: { list: naddr(author, KIND.nip43) } };
    const gateway = await gatewayFor(t, guarding(groups, { relays: { urls: [relay.url] } }));
    for (const name of ["team", "club"]) await untilMembers(gateway, name, [alice, bob]);
  });
});
