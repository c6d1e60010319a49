// A stored membership follows its person, and a removal removes them.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import {
  IN,
  OUT,
  appFor,
  asOperator,
  guarding,
  invite,
  joinAs,
  listOf,
  outcomes,
  publish,
  untilMembers,
} from "../support/lists.js";
import { startMailbox } from "../support/mail.js";
import { login, newKey } from "../support/nostr.js";
import { command, deleteAccount, newPerson, unlinkKey, unlinkings } from "../support/people.js";
import { nodeRelay } from "../support/relays.js";
import { asUser, linkKey } from "../support/token-holders.js";

const [mailbox, relay] = [await startMailbox(), await nodeRelay()];
after(mailbox.close);
const [author, listed, followed] = [newKey(), newKey(), newKey()];
await publish(relay, listOf(author, [followed]));
const settings = guarding(
  { staff: [listed.npub], crew: [], friends: { follows: author.npub, relays: [relay.url] } },
  { mail: mailbox.settings, apps: { blog: appFor("blog", { allow: ["*"], deny: ["group:pests"] }) } },
);
settings.groups.pests = [];
const gateway = await startGateway(settings);

const add = (member, group = "staff") => operate(gateway, "PUT", `/admin/groups/${group}/${member}`);
const remove = (member, group = "staff") => asOperator(gateway, "DELETE", `/admin/groups/${group}/${member}`);
const accept = (grant, { token }) => asUser(gateway, grant, "POST", "/v1/invites/accept", { token });
const atStaff = (...keys) => outcomes(gateway, "staff", ...keys);
const atBlog = (...keys) => outcomes(gateway, "blog", ...keys);
const usesOf = async ({ id }) =>
  (await operate(gateway, "GET", "/admin/invites")).invites.find((entry) => entry.id === id).used;

/** Those of a person's names that a group has. */
async function entriesOf({ name, pubkey, spare }, group = "staff") {
  const { members } = await operate(gateway, "GET", `/admin/groups/${group}`);
  return [name, pubkey, spare.pubkey].filter((entry) => members.some(({ member }) => member === entry));
}

test("a stored key admits every key of its account, even once it is banned as stolen", async () => {
  const person = await newPerson(gateway);
  await add(person.pubkey);
  assert.deepEqual(await atStaff(person.spare, await linkKey(gateway, person), newKey()), [IN, IN, OUT]);
  await operate(gateway, "PUT", `/admin/bans/${person.pubkey}`, { key_only: true });
  assert.deepEqual(await atStaff(person.key, person.spare), [OUT, IN]);
});

for (const [who, unlink] of Object.entries(unlinkings(gateway, mailbox))) {
  test(`when ${who} unlinks a stored key, the account keeps the membership and the key loses it`, async () => {
    const person = await newPerson(gateway);
    await add(person.pubkey);
    assert.deepEqual(await atStaff(await unlink(person), person.key), [IN, OUT]);
    assert.deepEqual(await entriesOf(person), [person.name]);
  });
}

test("in a group that apps only deny, an unlinked key stays and its owner goes free", async () => {
  const person = await newPerson(gateway);
  await add(person.pubkey, "pests");
  await operate(gateway, "DELETE", `/admin/account-keys/${person.pubkey}`);
  assert.deepEqual(await atBlog(person.key, person.spare), [OUT, IN]);
  assert.deepEqual(await entriesOf(person, "pests"), [person.pubkey]);
});

for (const [who, erase] of Object.entries({
  "its user": (person) => deleteAccount(gateway, person),
  "an operator": ({ pubkey }) => asOperator(gateway, "DELETE", `/admin/accounts/${pubkey}`),
})) {
  test(`when ${who} deletes an account, no key of it walks back in`, async () => {
    const person = await newPerson(gateway);
    for (const member of [person.pubkey, person.spare.pubkey, person.name]) await add(member);
    assertOk(await erase(person));
    assert.deepEqual(await atStaff(person.key, person.spare), [OUT, OUT]);
    assert.deepEqual(await entriesOf(person), []);
  });
}

test("deleting an account lifts no stored denial", async () => {
  const [byKey, byAccount] = [await newPerson(gateway), await newPerson(gateway)];
  await add(byKey.pubkey, "pests");
  await add(byAccount.name, "pests");
  for (const { account } of [byKey, byAccount]) await operate(gateway, "DELETE", `/admin/accounts/${account}`);
  assert.deepEqual(await atBlog(byKey.key, byAccount.key, byAccount.spare), [OUT, OUT, OUT]);
});

test("a removal by any of a person's names takes all their entries, in that group alone", async () => {
  for (const nameOf of [({ name }) => name, ({ pubkey }) => pubkey, ({ spare }) => spare.npub]) {
    const person = await newPerson(gateway);
    assertOk(await accept(person, await invite(gateway, "staff")));
    await add(person.pubkey);
    await add(person.pubkey, "crew");
    const { removed, remaining } = assertOk(await remove(nameOf(person)));
    assert.deepEqual([removed.sort(), remaining], [[person.name, person.pubkey].sort(), []]);
    assert.deepEqual(await atStaff(person.key, person.spare), [OUT, OUT]);
    assert.deepEqual(await outcomes(gateway, "crew", person.spare), [IN]);
    assertRefused(await remove(nameOf(person)), 404, "NOT_FOUND");
  }
});

test("`groups remove` takes an invited member by key", async () => {
  const key = newKey();
  assertOk(await joinAs(gateway, key, await invite(gateway, "staff")));
  const output = await command(gateway, "groups", "remove", "staff", key.npub);
  assert.match(output, /Removed/);
  assert.doesNotMatch(output, /still/);
  assert.deepEqual(await atStaff(key), [OUT]);
});

for (const [by, group, key] of [
  ["settings", "staff", listed],
  ["source", "friends", followed],
]) {
  test(`a removal says so if the person is still admitted by the ${by}`, async () => {
    await untilMembers(gateway, "friends", [author, followed]);
    const person = await newPerson(gateway, key);
    await add(person.name, group);
    const { remaining } = assertOk(await remove(person.spare.pubkey, group));
    assert.deepEqual(
      remaining.map((entry) => [entry.group, entry.by]),
      [[group, by]],
    );
    assert.match(assertRefused(await remove(person.name, group), 404, "NOT_FOUND"), new RegExp(by));

    await add(person.name, group);
    const output = await command(gateway, "groups", "remove", group, key.npub);
    for (const word of [by, "still"]) assert.ok(output.includes(word), output);
    assert.deepEqual(await outcomes(gateway, group, key), [IN]);
  });
}

test("deleting an account says which of its keys the settings still name", async () => {
  const [named, other] = [await login(gateway, listed), await login(gateway)];
  assert.equal((await operate(gateway, "DELETE", `/admin/accounts/${other.account}`)).still_listed, undefined);
  assert.deepEqual((await operate(gateway, "DELETE", `/admin/accounts/${named.account}`)).still_listed, [listed.npub]);
  await login(gateway, listed);
  assert.match(await command(gateway, "accounts", "delete", listed.npub, "--yes"), /still/);
});

test("a removed member cannot rejoin by an older link, with any key that they had, but can by a newer one", async () => {
  const person = await newPerson(gateway);
  const [used, unused] = [await invite(gateway, "staff", { uses: 5 }), await invite(gateway, "staff")];
  const elsewhere = await invite(gateway, "crew");
  assertOk(await accept(person, used));
  assertOk(await remove(person.pubkey));
  await gateway.restart("SIGKILL");

  const later = await linkKey(gateway, person);
  assertOk(await unlinkKey(gateway, person, person.spare));
  for (const old of [used, unused]) {
    assertRefused(await accept(person, old), 403, "FORBIDDEN");
    for (const key of [later, person.spare]) assertRefused(await joinAs(gateway, key, old), 403, "FORBIDDEN");
  }
  assertOk(await accept(person, elsewhere));
  assertOk(await deleteAccount(gateway, person));
  assertRefused(await joinAs(gateway, person.key, used), 403, "FORBIDDEN");
  assert.deepEqual([await usesOf(used), await usesOf(unused)], [1, 0]);

  assertOk(await joinAs(gateway, newKey(), used));
  assertOk(await joinAs(gateway, person.key, await invite(gateway, "staff")));
  assert.deepEqual(await atStaff(person.key, person.spare), [IN, OUT]);
});

test("nor can one whose account an operator has deleted, unlike one who has left", async () => {
  const [invitation, expelled, left] = [await invite(gateway, "staff", { uses: 5 }), newKey(), newKey()];
  assertOk(await joinAs(gateway, expelled, invitation));
  await operate(gateway, "DELETE", `/admin/accounts/${expelled.pubkey}`);
  assertRefused(await joinAs(gateway, expelled, invitation), 403, "FORBIDDEN");
  assertOk(await deleteAccount(gateway, assertOk(await joinAs(gateway, left, invitation))));
  assertOk(await joinAs(gateway, left, invitation));
});

test("a member who is stored by another key uses up nothing of an invitation", async () => {
  const [person, invitation] = [await newPerson(gateway), await invite(gateway, "staff")];
  await add(person.spare.pubkey);
  assertOk(await accept(person, invitation));
  assertOk(await joinAs(gateway, person.key, invitation));
  assert.equal(await usesOf(invitation), 0);
});
