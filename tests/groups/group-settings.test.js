// The ways to write a group, and the mistakes. `check-config` dials nothing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { nprofileEncode } from "nostr-tools/nip19";
import { KIND, appFor, following, listOf, naddr, assertMembers, untilMembers } from "../support/lists.js";
import { newKey } from "../support/nostr.js";
import { nodeRelay } from "../support/relays.js";
import { assertStopped, checkConfig } from "../support/settings.js";

const [key, relay] = [newKey(), await nodeRelay()];
const FOLLOWS = { follows: key.npub, relays: [relay.url] };
const checkJson = (settings) => checkConfig(JSON.stringify(settings), { name: "turnstr.json" });
const assertPasses = ({ code, output }) => (assert.equal(code, 0, output), output);

/** Checks all these groups at once, and asserts that each is blamed as its pattern says. */
async function assertEachBlamed(cases) {
  const groups = Object.fromEntries(cases.map(([group], index) => [`g${index}x`, group]));
  const output = assertStopped(await checkJson({ groups }));
  for (const [index, [, pattern]] of cases.entries())
    assert.match(output, new RegExp(`groups\\.g${index}x${pattern.source}`));
  return output;
}

test("every form of a group passes, and nothing is dialled", async () => {
  const output = await checkConfig(`
    [groups]
    bare = ["${key.npub}", "account:019b4400-7d3c-7a52-9e61-3f0c2b8d5a17"]
    empty = {}
    domain = { nip05 = "Domain.Test", refresh = "1h" }
    hinted = { list = "nostr:${naddr(key, KIND.pack, "pack", [relay.url])}" }
    muted = { mutes = "${key.pubkey}", relays = ["${relay.url}"] }

    [groups.friends]
    keys = []
    follows = "${key.npub}"
    hops = 1
    min_followers = 1
    relays = ["${relay.url}"]
  `);
  assertPasses(output);
  assert.equal(relay.dialled, 0);
});

test("a group can come from variables, as a list or as a table", async () => {
  const env = {
    TURNSTR_GROUPS__STAFF: `${key.npub},${newKey().npub}`,
    TURNSTR_GROUPS__FRIENDS__FOLLOWS: key.npub,
    TURNSTR_GROUPS__FRIENDS__HOPS: "2",
    TURNSTR_GROUPS__FRIENDS__RELAYS: relay.url,
  };
  const app = '[apps.wiki]\norigins = ["https://wiki.test"]\nallow = ["group:staff", "group:friends"]';
  assertPasses(await checkConfig(app, { env }));
});

test("settings that contradict each other or mean nothing are all named", () =>
  assertEachBlamed([
    [{ ...FOLLOWS, mutes: key.npub }, /: .*at most one/],
    [{ relays: [relay.url] }, /: .*need a source/],
    [{ refresh: "1m" }, /: .*need a source/],
    [{ mutes: key.npub, hops: 2 }, /\.hops: .*needs `follows`/],
    [{ ...FOLLOWS, hops: 0 }, /\.hops: .*1 or 2/],
    [{ ...FOLLOWS, hops: 3 }, /\.hops: .*1 or 2/],
    [{ ...FOLLOWS, hops: 2, min_followers: 0 }, /\.min_followers: .*at least 1/],
    [{ ...FOLLOWS, min_followers: 2 }, /\.min_followers: .*hops = 2/],
    [{ ...FOLLOWS, refresh: "0s" }, /\.refresh: /],
    [
      { ...FOLLOWS, relays: Array.from({ length: 11 }, (_, index) => `${relay.url}/${index}`) },
      /\.relays: .*at most 10/,
    ],
    [{ list: naddr(key, 30_023, "article") }, /\.list: .*kind 30023/],
    [{ list: naddr(key, KIND.set, "team").slice(0, -1) }, /\.list: .*whole naddr/],
    [{ list: nprofileEncode({ pubkey: key.pubkey }) }, /\.list: .*whole naddr/],
    [{ nip05: "bob@domain.test" }, /\.nip05: .*a domain/],
    [{ nip05: "https://domain.test/" }, /\.nip05: .*a domain/],
    [{ nip05: "" }, /\.nip05: .*a domain/],
  ]));

test("a value of the wrong form is named as it was written, and a private key is not repeated", async () => {
  const output = await assertEachBlamed([
    [{ follow: key.npub }, /\.follow\b/],
    [{ ...FOLLOWS, follows: key.nsec }, /\.follows: /],
    [{ list: key.nsec }, /\.list: /],
    [{ nip05: key.nsec }, /\.nip05: /],
    [{ ...FOLLOWS, relays: ["https://relay.test"] }, /\.relays\b.*wss:/],
    [{ keys: ["account:7"] }, /\.keys\b.*UUID/],
    [["*"], /(?!\.keys)/],
  ]);
  assert.ok(!output.includes(key.nsec));
});

test("a list needs a relay from somewhere", async () => {
  const groups = { friends: { follows: key.npub }, team: { list: naddr(key, KIND.set, "team") } };
  assertStopped(await checkJson({ groups }), /groups\.friends\.relays: name a relay/, /groups\.team\.relays/);
  assertPasses(await checkJson({ groups, relays: { urls: [relay.url] } }));
});

test("at most 64 groups have a source", async () => {
  const sourced = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`g${index}`, FOLLOWS]));
  assertPasses(await checkJson({ groups: { ...sourced(64), fixed: [] } }));
  assertStopped(await checkJson({ groups: sourced(65) }), /groups: at most 64/);
});

test("denying a domain gets a warning", async () => {
  const apps = { wiki: appFor("wiki", { allow: ["*"], deny: ["group:rivals"] }) };
  const output = assertPasses(await checkJson({ apps, groups: { rivals: { nip05: "rivals.test" } } }));
  assert.match(output, /groups\.rivals\.nip05: .*can hide/);
});

test("a reload with a mistake keeps the source running", async (t) => {
  const [own, friend] = [await nodeRelay(), newKey()];
  own.events.push(listOf(key, []));
  const gateway = await following(t, key, [own], { refresh: "1s" });
  await untilMembers(gateway, "friends", [key]);
  assert.equal(await gateway.reload({ groups: { friends: { relays: [] } } }), false);
  await assertMembers(gateway, "friends", [key]);
  own.events.push(listOf(key, [friend]));
  await untilMembers(gateway, "friends", [key, friend]);
});
