// Only a newer list, a deletion or an expiry changes a group. Silence, restarts and older lists do not.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertRefused } from "../support/http.js";
import {
  IN,
  KIND,
  OUT,
  UNKNOWN,
  appFor,
  assertMembers,
  deletionByAddress,
  deletionById,
  following,
  guarding,
  listOf,
  naddr,
  newKeys,
  nextDate,
  outcomes,
  polled,
  publish,
  push,
  reportOf,
  untilMembers,
  untilOutcome,
  urls,
  visit,
} from "../support/lists.js";
import { newKey, now, tryLogin } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay, rustRelay } from "../support/relays.js";

const rust = await rustRelay();
const [alice, bob, carol, dave] = newKeys(4);
const TEAM = { kind: KIND.set, d: "team" };
const DELETIONS = { id: deletionById, address: deletionByAddress };

describe("silence", { concurrency: 4 }, () => {
  test("until its source has loaded, a group admits only its keys and stored members", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    const gateway = await following(t, author, [relay], { keys: [alice.npub], refresh: "1s" });
    await operate(gateway, "PUT", `/admin/groups/friends/${bob.npub}`);
    await polled(relay, author);
    assert.equal((await reportOf(gateway, "friends")).state, "waiting");
    await gateway.child.until(() => gateway.output.includes("has no such list"), "log it");
    assert.equal(gateway.output.match(/has no such list/g).length, 1);
    assert.deepEqual(await outcomes(gateway, "friends", alice, bob, carol, author), [IN, IN, OUT, OUT]);
    await publish(relay, listOf(author, [carol]));
    await untilMembers(gateway, "friends", [author, alice, bob, carol]);
  });

  test("a deny on a group that has never loaded gives 503, and an empty list loads it", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    const apps = {
      wiki: appFor("wiki", { allow: [alice.npub, bob.npub], deny: ["group:muted"] }),
      blog: appFor("blog", { allow: ["*"] }),
    };
    const muted = { mutes: author.npub, keys: [bob.npub], relays: [relay.url] };
    const gateway = await gatewayFor(t, { apps, groups: { muted } });
    assert.match(assertRefused(await visit(gateway, "wiki", alice), 503, "UNAVAILABLE"), /muted/);
    assertRefused(await tryLogin(gateway, alice, { app: "wiki" }), 503, "UNAVAILABLE");
    assert.deepEqual(await outcomes(gateway, "wiki", alice, bob, carol), [UNKNOWN, OUT, OUT]);
    assert.deepEqual(await outcomes(gateway, "blog", alice), [IN]);
    await publish(relay, listOf(author, [], { kind: KIND.mutes }));
    await untilOutcome(gateway, "wiki", alice, IN);
  });

  test("a relay that loses the list, or goes back to an older one, changes nothing", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    const older = listOf(author, [alice]);
    relay.events.push(listOf(author, [bob]));
    const gateway = await following(t, author, [relay], { refresh: "1s" });
    await untilMembers(gateway, "friends", [author, bob]);
    relay.events.length = 0;
    await polled(relay, author);
    await assertMembers(gateway, "friends", [author, bob]);
    relay.events.push(older);
    await gateway.restart();
    await polled(relay, author);
    await assertMembers(gateway, "friends", [author, bob]);
  });

  test("after a crash with every relay down, the first request is decided as before", async (t) => {
    const [author, node, own] = [newKey(), await nodeRelay(), await rustRelay()];
    await publish(node, listOf(author, [alice]), listOf(author, [carol], TEAM));
    await publish(own, listOf(alice, [bob]), listOf(author, [dave], { kind: KIND.mutes }));
    const groups = {
      web: { follows: author.npub, hops: 2 },
      team: { list: naddr(author, KIND.set, "team") },
      muted: { mutes: author.npub },
    };
    const apps = { wiki: appFor("wiki", { allow: ["*"], deny: ["group:muted"] }) };
    const gateway = await gatewayFor(t, guarding(groups, { apps, relays: { urls: urls(node, own) } }));
    const members = Object.entries({ web: [author, alice, bob], team: [carol], muted: [dave] });
    for (const [name, keys] of members) await untilMembers(gateway, name, keys);
    await Promise.all([gateway.kill(), node.stop(), own.stop()]);
    await gateway.start();
    for (const [name, keys] of members) await assertMembers(gateway, name, keys);
    assert.deepEqual(await outcomes(gateway, "web", bob, carol), [IN, OUT]);
    assert.deepEqual(await outcomes(gateway, "wiki", carol, dave), [IN, OUT]);

    node.events.push(listOf(author, [dave]));
    await node.start();
    await untilMembers(gateway, "web", [author, dave]);
  });

  test("a source that a reload renames or brings back starts from what is stored", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    relay.events.push(listOf(author, [alice]));
    const gateway = await following(t, author, [relay]);
    await untilMembers(gateway, "friends", [author, alice]);
    relay.stop();
    const { friends } = gateway.settings.groups;
    assert.ok(await gateway.reload({ groups: { friends: [] } }));
    await assertMembers(gateway, "friends", []);
    assert.ok(await gateway.reload({ groups: { pals: friends } }));
    await assertMembers(gateway, "pals", [author, alice]);
  });

  for (const [by, deletion] of Object.entries(DELETIONS)) {
    test(`a deletion by ${by} empties a group until a newer list, whatever another relay still holds`, async (t) => {
      const [author, stale] = [newKey(), await nodeRelay()];
      const [older, list] = [listOf(author, [alice], TEAM), listOf(author, [bob], TEAM)];
      await Promise.all([publish(stale, older, list), publish(rust, list)]);
      const team = { list: naddr(author, KIND.set, "team"), relays: urls(rust, stale), refresh: "1s" };
      const gateway = await gatewayFor(t, guarding({ team }));
      await untilMembers(gateway, "team", [bob]);
      await publish(rust, deletion(author, list));
      await untilMembers(gateway, "team", []);

      await gateway.configure({ groups: { team: { relays: [stale.url] } } }).restart();
      await polled(stale, author);
      await assertMembers(gateway, "team", []);
      await publish(stale, listOf(author, [carol], TEAM));
      await untilMembers(gateway, "team", [carol]);
    });

    test(`a deletion by ${by} that was published while the gateway was down is found`, async (t) => {
      const author = newKey();
      const list = listOf(author, [alice]);
      await publish(rust, list);
      const gateway = await following(t, author, [rust]);
      await untilMembers(gateway, "friends", [author, alice]);
      await gateway.stop();
      await publish(rust, deletion(author, list));
      await untilMembers(await gateway.start(), "friends", [author]);
    });
  }

  test("two lists of one second, each deleted by id, stay deleted after a restart", async (t) => {
    const [author, relay, created_at] = [newKey(), await nodeRelay(), nextDate()];
    const byId = (one, other) => (one.id < other.id ? -1 : 1);
    const [winner, loser] = ["a", "b"].map((content) => listOf(author, [alice], { created_at, content })).sort(byId);
    // Of many deletions, the first list gets the lowest id and the second the highest.
    const deletionsOf = (list) => Array.from({ length: 16 }, () => deletionById(author, list)).sort(byId);
    relay.events.push(listOf(author, [], { created_at: 1 }));
    const gateway = await following(t, author, [relay]);
    await untilMembers(gateway, "friends", [author]);
    for (const [list, deletion] of [
      [loser, deletionsOf(loser).at(0)],
      [winner, deletionsOf(winner).at(-1)],
    ]) {
      push(relay, list);
      await untilMembers(gateway, "friends", [author, alice]);
      push(relay, deletion);
      await untilMembers(gateway, "friends", [author]);
    }
    relay.stop();
    await assertMembers(await gateway.restart(), "friends", [author]);
  });

  test("the deletion of an older version leaves the newer", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    const older = listOf(author, [alice]);
    const [byAddress, newer] = [deletionByAddress(author, older), listOf(author, [bob])];
    relay.events.push(older);
    const gateway = await following(t, author, [relay]);
    await untilMembers(gateway, "friends", [author, alice]);
    push(relay, newer, byAddress, deletionById(author, older));
    await untilMembers(gateway, "friends", [author, bob]);
    relay.stop();
    await assertMembers(await gateway.restart(), "friends", [author, bob]);
  });

  test("a list ends at its expiration with no word from a relay, and no older one returns", async (t) => {
    const [author, relay] = [newKey(), await nodeRelay()];
    relay.events.push(listOf(author, [alice]));
    const gateway = await following(t, author, [relay]);
    await untilMembers(gateway, "friends", [author, alice]);
    // A machine that is too slow to show the list before it expires gets one that lasts longer.
    for (let [seconds, wasSeen] = [3, false]; !wasSeen; seconds *= 2) {
      assert.ok(seconds < 30, "the list never counted");
      const expiration = now() + seconds;
      push(relay, listOf(author, [bob], { tags: [["expiration", String(expiration)]] }));
      relay.events.pop();
      await waitFor(async () => {
        if (now() > expiration) return true;
        await assertMembers(gateway, "friends", [author, bob]);
        return (wasSeen = true);
      }, "the list to count, or to expire");
    }
    await untilMembers(gateway, "friends", [author]);
    await gateway.configure({ groups: { friends: { refresh: "1s" } } }).restart();
    await polled(relay, author, 1);
    await assertMembers(gateway, "friends", [author]);
  });
});
