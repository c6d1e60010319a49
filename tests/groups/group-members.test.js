// Members in the database, and lists that name an account instead of a key.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { lowered } from "../support/budgets.js";
import { operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import {
  IN,
  OUT,
  appFor,
  asOperator,
  assertMembers,
  guarding,
  invite,
  listOf,
  newKeys,
  outcomes,
  reportOf,
  untilOutcome,
} from "../support/lists.js";
import { confirmEmail, startMailbox, tokenOf } from "../support/mail.js";
import { bearer, login, newKey, sign, tryLogin } from "../support/nostr.js";
import { nodeRelay } from "../support/relays.js";
import { asUser, linkKey } from "../support/token-holders.js";

const [mailbox, relay] = await Promise.all([startMailbox(), nodeRelay()]);
const [root, followed, boss] = newKeys(3);
relay.events.push(listOf(root, [followed]));
const gateway = await startGateway(
  guarding(
    { staff: [boss.npub], crew: [], friends: { follows: root.npub, relays: [relay.url] } },
    { mail: mailbox.settings },
  ),
);
await untilOutcome(gateway, "friends", followed, IN);

const add = (group, member, at = gateway) => asOperator(at, "PUT", `/admin/groups/${group}/${member}`);
const remove = (group, member, at = gateway) => asOperator(at, "DELETE", `/admin/groups/${group}/${member}`);
const entryOf = async (group, member) =>
  (await operate(gateway, "GET", `/admin/groups/${group}`)).members.find((entry) => entry.member === member);

test("a stored key is in its group from the next request, and in no other, until it is removed", async () => {
  const key = newKey();
  for (const group of ["staff", "friends"]) {
    assert.deepEqual(await outcomes(gateway, group, key), [OUT]);
    const { size } = await reportOf(gateway, group);
    assertOk(await add(group, key.npub));
    assert.deepEqual([await outcomes(gateway, group, key), await outcomes(gateway, "crew", key)], [[IN], [OUT]]);
    assertOk(await add(group, key.pubkey));
    assert.equal((await reportOf(gateway, group)).size, size + 1);
    assert.deepEqual(await entryOf(group, key.pubkey), { member: key.pubkey, stored: true });
    assertOk(await remove(group, key.pubkey));
    assert.deepEqual(await outcomes(gateway, group, key), [OUT]);
    assertRefused(await remove(group, key.npub), 404, "NOT_FOUND");
  }
});

test("a member by the settings or by a source cannot be removed, and stays when also stored and removed", async () => {
  for (const [group, key] of Object.entries({ staff: boss, friends: followed })) {
    assert.match(assertRefused(await remove(group, key.npub), 404, "NOT_FOUND"), /by its (settings|source)/);
    assertOk(await add(group, key.npub));
    assertOk(await remove(group, key.npub));
    assert.deepEqual(await entryOf(group, key.pubkey), { member: key.pubkey, stored: false });
    assert.deepEqual(await outcomes(gateway, group, key), [IN]);
  }
});

test("an unknown group or account, and what is no member, are refused, and a private key is not repeated", async () => {
  const key = newKey();
  assertRefused(await add("nobody", key.npub), 404, "NOT_FOUND");
  assertRefused(await asOperator(gateway, "GET", "/admin/groups/nobody"), 404, "NOT_FOUND");
  assertRefused(await add("staff", `account:${randomUUID()}`), 404, "NOT_FOUND");
  for (const member of ["*", "group:crew", "account:7", key.npub.slice(0, -1), key.nsec]) {
    const response = await add("staff", member);
    assertRefused(response, 400, "MALFORMED");
    assert.ok(!response.text.includes(key.nsec));
  }
  assert.ok(!gateway.output.includes(key.nsec));
});

test("groups and invitations need the admin token, and the admin listener", async () => {
  const { access_token } = await login(gateway, boss);
  const { id } = await invite(gateway, "crew");
  for (const [method, target, json] of [
    ["GET", "/admin/groups"],
    ["GET", "/admin/groups/staff"],
    ["PUT", `/admin/groups/crew/${boss.npub}`],
    ["DELETE", `/admin/groups/crew/${boss.npub}`],
    ["GET", `/admin/memberships/${boss.npub}`],
    ["POST", "/admin/invites", { group: "crew" }],
    ["GET", "/admin/invites"],
    ["DELETE", `/admin/invites/${id}`],
  ]) {
    for (const headers of [{}, bearer(access_token)])
      assert.equal((await gateway.admin(target, { method, json, headers })).status, 401, target);
    assert.equal((await gateway.request(target, { method, json, headers: bearer(gateway.adminToken) })).status, 404);
  }
});

test("a stored account admits each key while it is linked, and leaves when it is deleted", async () => {
  const grant = await login(gateway);
  const member = `account:${grant.account}`;
  assertOk(await add("crew", member));
  const second = newKey();
  assert.deepEqual(await outcomes(gateway, "crew", grant.key, second), [IN, OUT]);
  await linkKey(gateway, grant, second);
  assert.deepEqual(await outcomes(gateway, "crew", second), [IN]);
  assertOk(await tryLogin(gateway, second, { app: "crew" }));
  assertOk(await asUser(gateway, grant, "DELETE", `/v1/me/keys/${second.pubkey}`));
  assert.deepEqual(await outcomes(gateway, "crew", grant.key, second), [IN, OUT]);

  await operate(gateway, "DELETE", `/admin/accounts/${grant.account}`);
  assert.deepEqual(await outcomes(gateway, "crew", grant.key), [OUT]);
  await gateway.child.until(async () => !(await entryOf("crew", member)), "forget the account");
});

test("an account can stand in a group's keys, an allow, a rule and a deny", async (t) => {
  const own = await gatewayFor(t);
  const [grant, stranger] = [await login(own), await login(own)];
  const [second, member] = [await linkKey(own, grant), `account:${grant.account}`];
  const apps = {
    direct: appFor("direct", { allow: [member] }),
    ruled: appFor("ruled", { allow: [], rules: [{ path: "/", allow: [member] }] }),
    denied: appFor("denied", { allow: ["*"], deny: [member] }),
    shunned: appFor("shunned", { allow: ["*"], deny: ["group:bare"] }),
  };
  assert.ok(await own.reload(guarding({ bare: [member], table: { keys: [member] } }, { apps })));
  const keys = [grant.key, second, stranger.key, newKey()];
  for (const app of ["bare", "table", "direct", "ruled"])
    assert.deepEqual(await outcomes(own, app, ...keys), [IN, IN, OUT, OUT], app);
  for (const app of ["denied", "shunned"]) {
    assert.deepEqual(await outcomes(own, app, ...keys), [OUT, OUT, IN, IN], app);
    assertRefused(await tryLogin(own, second, { app }), 403, "FORBIDDEN");
  }
});

test("a recovery keeps what an invitation gave, and says beforehand what only the old key opens", async () => {
  const grant = await login(gateway, followed);
  const invitation = await invite(gateway, "crew");
  assertOk(await asUser(gateway, grant, "POST", "/v1/invites/accept", { token: invitation.token }));
  const { apps } = assertOk(await asUser(gateway, grant, "GET", "/v1/me/apps"));
  assert.deepEqual(Object.fromEntries(apps.map(({ name, by_key }) => [name, by_key])), { crew: false, friends: true });

  const email = await confirmEmail(gateway, mailbox, grant);
  assertOk(await gateway.post("/v1/recover", { email }));
  const token = tokenOf(await mailbox.link(email, 2));
  const preview = (given = token) => gateway.post("/v1/recover/preview", { token: given });
  assert.deepEqual(assertOk(await preview()), { apps_lost: ["friends"], tokens: 0 });
  assert.equal((await preview("guessed")).status, 401);

  const key = newKey();
  const { event } = assertOk(await gateway.post("/v1/recover/challenge", { token }));
  assertOk(await gateway.post("/v1/recover/complete", { token, event: sign(key, event), unlink_old_keys: true }));
  assert.deepEqual(await outcomes(gateway, "crew", key, followed), [IN, OUT]);
  assert.deepEqual(await outcomes(gateway, "friends", key), [OUT]);
  assert.equal((await preview()).status, 401);
});

test("stored members are bounded, pass closed registration, and outlast a reload and a crash", async (t) => {
  const settings = guarding({ staff: [] }, { login: { registration: "closed" } });
  const own = await gatewayFor(t, settings, lowered({ stored_members: 3 }));
  const keys = newKeys(8);
  const answers = await race(8, (index) => add("staff", keys[index].npub, own));
  assert.deepEqual(tally(answers), { 200: 3, CONFLICT: 5 });
  const [members, others] = [200, 409].map((status) => keys.filter((_, index) => answers[index].status === status));
  assertOk(await add("staff", members[0].npub, own));
  assertOk(await tryLogin(own, members[0]));
  assertRefused(await tryLogin(own, others[0]), 403, "FORBIDDEN");
  assert.ok(await own.reload({ groups: { crew: [] } }));
  await assertMembers(own, "staff", members);
  await assertMembers(await own.restart("SIGKILL"), "staff", members);
  assertOk(await remove("staff", members[0].npub, own));
  assertOk(await add("staff", others[0].npub, own));
});
