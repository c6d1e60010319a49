// A web of trust: those whom a key follows, and those whom enough of them follow.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { gatewayFor } from "../support/gateway.js";
import {
  IN,
  KIND,
  OUT,
  assertMembers,
  deletionByAddress,
  deletionById,
  following,
  guarding,
  listOf,
  listTemplate,
  newKeys,
  outcomes,
  polled,
  publish,
  push,
  untilMembers,
} from "../support/lists.js";
import { forge, now } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay, rustRelay } from "../support/relays.js";

const rust = await rustRelay();
const HOPS = { hops: 2 };
const LAST_YEAR = { created_at: now() - 365 * 86_400 };

describe("two hops", { concurrency: 4 }, () => {
  for (const [name, start] of Object.entries({ node: nodeRelay, rust: () => rust })) {
    test(`distinct followers are counted, and an unfollow at either hop takes effect (${name} relay)`, async (t) => {
      const [relay, root, ann, ben, cat, popular, niche, far] = [await start(), ...newKeys(7)];
      await publish(
        relay,
        listOf(root, [root, ann, ben]),
        listOf(ann, [popular, niche, niche], LAST_YEAR),
        listOf(ben, [popular, root]),
        listOf(cat, [niche], LAST_YEAR),
        listOf(popular, [far, niche]),
      );
      const web = { follows: root.npub, relays: [relay.url] };
      const groups = { near: web, any: { ...web, ...HOPS }, two: { ...web, ...HOPS, min_followers: 2 } };
      const gateway = await gatewayFor(t, guarding(groups));
      await untilMembers(gateway, "any", [root, ann, ben, popular, niche]);
      await untilMembers(gateway, "two", [root, ann, ben, popular]);
      await untilMembers(gateway, "near", [root, ann, ben]);
      assert.deepEqual(await outcomes(gateway, "two", popular, niche, far), [IN, OUT, OUT]);

      await publish(relay, listOf(root, [ann, ben, cat]));
      await untilMembers(gateway, "two", [root, ann, ben, cat, popular, niche]);
      await publish(relay, listOf(ben, []));
      await untilMembers(gateway, "two", [root, ann, ben, cat, niche]);
      await publish(relay, listOf(root, [ben, cat]));
      await untilMembers(gateway, "two", [root, ben, cat]);
      await untilMembers(gateway, "any", [root, ben, cat, niche]);
    });
  }

  test("at the second hop only a followed key's own, signed follow list counts", async (t) => {
    const [relay, root, ann, first, second, mallory] = [await nodeRelay(), ...newKeys(5)];
    relay.events.push(listOf(root, [ann]), listOf(ann, [first]));
    const gateway = await following(t, root, [relay], HOPS);
    await untilMembers(gateway, "friends", [root, ann, first]);
    const list = listOf(ann, [second]);
    push(
      relay,
      forge(ann, listTemplate([mallory])),
      listOf(ann, [mallory], { kind: KIND.mutes }),
      listOf(first, [mallory]),
      listOf(mallory, [mallory]),
      deletionByAddress(ann, listOf(root, [])),
      deletionByAddress(root, list),
      list,
    );
    await untilMembers(gateway, "friends", [root, ann, second]);
  });

  test("a deletion or an expiry at the second hop takes effect", async (t) => {
    const [root, ann, ben, cat, ...friends] = newKeys(7);
    const lists = [ann, ben, cat].map((key, index) => listOf(key, [friends[index]]));
    await publish(rust, listOf(root, [ann, ben, cat]), ...lists);
    const gateway = await following(t, root, [rust], HOPS);
    await untilMembers(gateway, "friends", [root, ann, ben, cat, ...friends]);
    const expiring = listOf(cat, [friends[2]], { tags: [["expiration", String(now() + 3)]] });
    await publish(rust, expiring, deletionById(ann, lists[0]), deletionByAddress(ben, lists[1]));
    await untilMembers(gateway, "friends", [root, ann, ben, cat]);
  });

  test("an older list does not return when its author is unfollowed and followed again", async (t) => {
    const [stale, fresh, root, ann, dropped, kept] = [await nodeRelay(), await nodeRelay(), ...newKeys(4)];
    stale.events.push(listOf(root, [ann]), listOf(ann, [dropped]));
    fresh.events.push(listOf(ann, [kept]));
    const gateway = await following(t, root, [stale, fresh], { ...HOPS, refresh: "1s" });
    await untilMembers(gateway, "friends", [root, ann, kept]);
    fresh.stop();
    await publish(stale, listOf(root, []));
    await untilMembers(gateway, "friends", [root]);
    await gateway.restart();
    await publish(stale, listOf(root, [ann]));
    await polled(stale, ann);
    await untilMembers(gateway, "friends", [root, ann, kept]);
    await assertMembers(gateway, "friends", [root, ann, kept]);
  });

  test("a list is found again if its relay was down while its author was unfollowed and followed", async (t) => {
    const [near, far, root, ann, friend] = [await nodeRelay(), await nodeRelay(), ...newKeys(3)];
    // As most relays do, it sends nothing stored to a subscription that asks for none.
    far.intercept = ([type, , filter]) => type === "REQ" && filter.limit === 0;
    near.events.push(listOf(root, [ann]));
    far.events.push(listOf(ann, [friend], LAST_YEAR));
    const gateway = await following(t, root, [near, far], { ...HOPS, refresh: "1s" });
    await untilMembers(gateway, "friends", [root, ann, friend]);
    far.stop();
    await waitFor(() => gateway.output.includes("is down"), "the relay to be missed");
    await publish(near, listOf(root, []));
    await untilMembers(gateway, "friends", [root]);
    await publish(near, listOf(root, [ann]));
    await waitFor(async () => (await outcomes(gateway, "friends", ann))[0] === IN);
    await far.start();
    await untilMembers(gateway, "friends", [root, ann, friend]);
  });
});
