// Three replicas agree on who is in a group. Only the first of them can reach a relay or the domain.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { everywhere, newMasterKey, newStores, operate, prepareReplicas, serving } from "../support/cluster.js";
import { assertOk, race, tally } from "../support/http.js";
import {
  IN,
  KIND,
  OUT,
  appFor,
  assertMembers,
  deletionById,
  following,
  guarding,
  invite,
  listOf,
  newKeys,
  outcomes,
  publish,
  untilMembers,
  untilOutcome,
  urls,
  visit,
} from "../support/lists.js";
import { nip05Domain } from "../support/nip05.js";
import { newKey, signedChallenge } from "../support/nostr.js";
import { deadRelay, loopbackCertificate, nodeRelay, rustRelay } from "../support/relays.js";
import { startPostgres } from "../support/stores.js";

const [postgres, node, rust, ca] = await Promise.all([
  startPostgres(),
  nodeRelay(),
  rustRelay(),
  loopbackCertificate(),
]);
const domain = await nip05Domain(ca);
const [root, ann, ben, cat, dan, pest] = newKeys(6);

const groups = { web: { follows: root.npub, hops: 2 }, muted: { mutes: root.npub }, staff: [] };
const settings = guarding(
  { ...groups, named: { nip05: domain.host, refresh: "1s" } },
  {
    apps: { wiki: appFor("wiki", { allow: ["*"], deny: ["group:muted"] }) },
    relays: { urls: [await deadRelay()] },
    store: { timeout: "20s" },
  },
);
const replicas = await prepareReplicas({ after }, 3, (await newStores({ after }, postgres)).store, settings);
after(() => postgres.stop());
const [a, b, c] = replicas;
a.configure({ relays: { urls: urls(node, rust) } }).env = { SSL_CERT_FILE: ca.file };
await Promise.all(replicas.map((replica) => replica.start()));
await serving(replicas);

const agree = (group, keys, among = replicas) =>
  Promise.all(among.map((replica) => untilMembers(replica, group, keys)));

test("what one replica hears from relays, all enforce: lists at both hops, unfollows and deletions", async () => {
  await publish(node, listOf(root, [ann, ben]), listOf(ann, [cat]));
  const bens = listOf(ben, [dan]);
  await publish(rust, bens);
  await agree("web", [root, ann, ben, cat, dan]);
  for (const replica of replicas) assert.deepEqual(await outcomes(replica, "web", dan, pest), [IN, OUT]);
  await publish(rust, deletionById(ben, bens));
  await agree("web", [root, ann, ben, cat]);
  await publish(rust, listOf(root, [ben]));
  await agree("web", [root, ben]);
  await publish(rust, listOf(root, [ann, ben]));
  await agree("web", [root, ann, ben, cat]);
});

test("a deny is 503 on all until one of them has loaded it", async () => {
  await everywhere(replicas, "UNAVAILABLE", (replica) => visit(replica, "wiki", ann));
  await publish(node, listOf(root, [pest], { kind: KIND.mutes }));
  await agree("muted", [pest]);
  for (const replica of replicas) assert.deepEqual(await outcomes(replica, "wiki", ann, pest), [IN, OUT]);
});

test("what one replica hears from a domain, all enforce", async () => {
  for (const key of [ann, ben]) {
    domain.documents[null] = { names: { someone: key.pubkey } };
    await agree("named", [key]);
  }
});

test("a member who is stored or removed on one is so on all", async () => {
  const key = newKey();
  await operate(b, "PUT", `/admin/groups/staff/${key.npub}`);
  await agree("staff", [key]);
  await operate(c, "DELETE", `/admin/groups/staff/${key.npub}`);
  await agree("staff", []);
});

test("an invitation is used no more often than it may be, whichever replicas are asked", async () => {
  const [{ token }, keys] = [await invite(a, "staff", { uses: 2 }), newKeys(12)];
  const events = await Promise.all(keys.map((key) => signedChallenge(a, key)));
  const answers = await race(12, (index) =>
    replicas[index % 3].post("/v1/invites/login", { token, event: events[index] }),
  );
  assert.deepEqual(tally(answers), { 200: 2, NOT_FOUND: 10 });
  const joined = keys.filter((_, index) => answers[index].status === 200);
  for (const replica of replicas) for (const key of joined) await untilOutcome(replica, "staff", key, IN);
});

test("while the database is down an unfollow still counts where it is heard, and then everywhere", async () => {
  await publish(node, listOf(root, [ann, ben]));
  await agree("web", [root, ann, ben, cat]);
  await postgres.stop();
  await publish(node, listOf(root, [ben, dan]));
  await agree("web", [root, ben, dan], [a]);
  await postgres.start();
  await agree("web", [root, ben, dan]);
});

test("with every relay and the domain down, restarted replicas admit the same keys from the start", async () => {
  await publish(node, listOf(root, [ann]));
  await agree("web", [root, ann, cat]);
  await Promise.all([node.stop(), rust.stop(), ...replicas.map((replica) => replica.kill())]);
  a.env = {};
  await Promise.all(replicas.map((replica) => replica.start()));
  for (const replica of replicas) {
    for (const [group, keys] of Object.entries({ web: [root, ann, cat], muted: [pest], named: [ben] }))
      await assertMembers(replica, group, keys);
  }
});

test("`migrate` carries lists, stored members and invitations from SQLite to PostgreSQL", async (t) => {
  const [relay, master_key] = [await nodeRelay(), newMasterKey()];
  relay.events.push(listOf(root, [ann]));
  const source = await following(t, root, [relay], {}, { store: { master_key } });
  await operate(source, "PUT", `/admin/groups/friends/${ben.npub}`);
  const invitation = await invite(source, "friends");
  await untilMembers(source, "friends", [root, ann, ben]);
  await Promise.all([source.stop(), relay.stop()]);

  const { store } = await newStores(t, postgres);
  const [target] = await prepareReplicas(t, 1, { ...store, master_key }, guarding(source.settings.groups));
  const { code, output } = await target.configure({ server: { data_dir: source.dataDir } }).cli(["migrate"]);
  assert.equal(code, 0, output);
  await assertMembers(await target.start(), "friends", [root, ann, ben]);
  assertOk(await target.post("/v1/invites/show", { token: invitation.token }));
});
