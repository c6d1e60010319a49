// A ban covers a person, unless it is for one stolen key.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, test } from "node:test";
import { operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { IN, OUT, appFor, asOperator, invite, joinAs, outcomes } from "../support/lists.js";
import { confirmEmail, newAddress, setEmail, startMailbox, tokenOf } from "../support/mail.js";
import { login, newKey, sign, tryLogin } from "../support/nostr.js";
import { Client, clientApp } from "../support/oidc.js";
import {
  assertEach,
  command,
  credentialsFor,
  deleteAccount,
  newPerson,
  pubkeysOf,
  recover,
  recoveryToken,
  unlinkKey,
} from "../support/people.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";
import { asUser, makeToken, present } from "../support/token-holders.js";

const mailbox = await startMailbox();
after(mailbox.close);
const gateway = await startGateway({
  mail: mailbox.settings,
  groups: { staff: [] },
  apps: { git: appFor("git", { allow: ["*"], app_tokens: true }), chat: clientApp("chat") },
});

const ban = (who, terms = {}) => operate(gateway, "PUT", `/admin/bans/${who}`, terms);
const unban = (who) => asOperator(gateway, "DELETE", `/admin/bans/${who}`);
const atGit = (...keys) => outcomes(gateway, "git", ...keys);
const assertBanned = (response) => assert.match(assertRefused(response, 403, "FORBIDDEN"), /is banned/);
const emailOf = async (key) => assertOk(await asUser(gateway, await login(gateway, key), "GET", "/v1/me/email"));
const keysOf = async ({ account }) => pubkeysOf((await operate(gateway, "GET", `/admin/accounts/${account}`)).keys);

for (const [how, nameOf] of Object.entries({
  "a key": ({ pubkey }) => pubkey,
  "account: and an id": ({ name }) => name,
  "an id": ({ account }) => account,
})) {
  test(`a ban by ${how} suspends every credential of every key, until it is lifted`, async () => {
    const [person, other] = [await newPerson(gateway), await newPerson(gateway)];
    const keys = [person.key, person.spare];
    const held = await Promise.all(keys.map((key) => credentialsFor(gateway, "git", key)));
    const answer = await ban(nameOf(person));
    assert.deepEqual([answer.account, pubkeysOf(answer.keys)], [person.account, pubkeysOf(keys)]);
    for (const credentials of held) await assertEach(credentials, OUT);
    for (const key of keys)
      assert.match(assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN"), /this account is banned/);
    assertBanned(await refresh(gateway, person));
    assert.deepEqual(await atGit(other.key, other.spare), [IN, IN]);

    assertOk(await unban(nameOf(person)));
    for (const credentials of held) await assertEach(credentials, IN);
    assertRefused(await unban(nameOf(person)), 404, "NOT_FOUND");
  });
}

test("it ends the OpenID Connect grants and codes of another key", async () => {
  const [person, chat] = [await newPerson(gateway), new Client(gateway, "chat")];
  const tokens = await chat.signIn(await login(gateway, person.spare));
  const code = await chat.code(tokens.user);
  await ban(person.pubkey);
  assert.equal((await chat.exchange(code)).json.error, "invalid_grant");
  assertOk(await unban(person.spare.pubkey));
  await chat.assertEnded(tokens);
});

test("nothing that its user can do sheds it", async () => {
  const [person, fresh] = [await newPerson(gateway), newKey()];
  const token = await recoveryToken(gateway, mailbox, await confirmEmail(gateway, mailbox, person));
  const recovery = sign(fresh, assertOk(await gateway.post("/v1/recover/challenge", { token })).event);
  const link = sign(fresh, assertOk(await asUser(gateway, person, "POST", "/v1/me/keys/challenge", {})).event);
  await ban(person.spare.pubkey);

  assertBanned(await asUser(gateway, person, "POST", "/v1/me/keys", { event: link }));
  assertBanned(await unlinkKey(gateway, person, person.spare));
  assertBanned(await deleteAccount(gateway, person));
  assertBanned(await gateway.post("/v1/recover/complete", { token, event: recovery, unlink_old_keys: true }));
  assertBanned(await recover(gateway, token));
  assertBanned(await joinAs(gateway, person.key, await invite(gateway, "staff")));
  assert.deepEqual(await keysOf(person), pubkeysOf([person.key, person.spare]));
});

test("it stays on the keys when an operator unlinks one or deletes the account, and over a crash", async () => {
  const [unlinked, deleted] = [await newPerson(gateway), await newPerson(gateway)];
  for (const { name } of [unlinked, deleted]) await ban(name);
  await operate(gateway, "DELETE", `/admin/account-keys/${unlinked.spare.pubkey}`);
  await operate(gateway, "DELETE", `/admin/accounts/${deleted.account}`);
  const keys = [unlinked.key, unlinked.spare, deleted.key, deleted.spare];
  assert.deepEqual(await atGit(...keys), [OUT, OUT, OUT, OUT]);
  await gateway.restart("SIGKILL");
  assert.deepEqual(await atGit(...keys), [OUT, OUT, OUT, OUT]);
  assertOk(await unban(deleted.pubkey));
  assert.deepEqual(await atGit(...keys), [OUT, OUT, IN, IN]);
});

test("a key with no account is banned by itself, and can join no account", async () => {
  const [key, grant] = [newKey(), await login(gateway)];
  assert.deepEqual(await ban(key.npub), { success: true });
  assertBanned(await tryLogin(gateway, key));
  const { event } = assertOk(await asUser(gateway, grant, "POST", "/v1/me/keys/challenge", {}));
  assertBanned(await asUser(gateway, grant, "POST", "/v1/me/keys", { event: sign(key, event) }));
  await assertSignedIn(gateway, grant);
});

test("a key_only ban leaves the owner in, and lists what else a thief may have added", async () => {
  const person = await newPerson(gateway);
  const email = await confirmEmail(gateway, mailbox, person);
  const [stolen, own] = [
    await credentialsFor(gateway, "git", person.key),
    await credentialsFor(gateway, "git", person.spare),
  ];
  const answer = await ban(person.pubkey, { key_only: true });
  assert.deepEqual([answer.account, answer.email], [person.account, email]);
  assert.deepEqual(pubkeysOf(answer.keys), [person.spare.pubkey]);
  assert.deepEqual(answer.tokens, (await operate(gateway, "GET", `/admin/tokens?of=${person.account}`)).tokens);
  assert.equal(answer.tokens.length, 2);
  await assertEach(stolen, OUT);
  await assertEach(own, IN);
  assert.match(assertRefused(await tryLogin(gateway, person.key), 403, "FORBIDDEN"), /this key is banned/);
});

test("whoever has lost their only key to a thief recovers the account", async () => {
  const [grant, key] = [await login(gateway), newKey()];
  const email = await confirmEmail(gateway, mailbox, grant);
  await ban(grant.pubkey, { key_only: true });
  const token = await recoveryToken(gateway, mailbox, email);
  assert.equal(assertOk(await recover(gateway, token, key, { unlink_old_keys: true })).account, grant.account);
  assert.deepEqual(await atGit(grant.key, key), [OUT, IN]);
});

test("a ban or its lifting undoes the other kind only where both name the same key", async () => {
  const person = await newPerson(gateway);
  const both = () => atGit(person.key, person.spare);
  await ban(person.pubkey, { key_only: true });
  await ban(person.pubkey);
  assert.deepEqual(await both(), [OUT, OUT]);
  assertOk(await unban(person.pubkey));
  assert.deepEqual(await both(), [IN, IN]);

  await ban(person.pubkey);
  assert.ok(!(await ban(person.pubkey, { key_only: true })).account_banned);
  assert.deepEqual(await both(), [OUT, IN]);

  await ban(person.name);
  assertOk(await unban(person.name));
  assert.deepEqual(await both(), [OUT, IN]);

  await ban(person.spare.pubkey);
  assert.equal((await ban(person.pubkey, { key_only: true })).account_banned, true);
  assert.deepEqual(assertOk(await unban(person.pubkey)).keys, [{ npub: person.key.npub, still_banned: true }]);
  assert.deepEqual(await both(), [OUT, OUT]);
  assertOk(await unban(person.pubkey));
  assert.deepEqual(await both(), [IN, IN]);
});

test("a stolen key stays banned when a later ban of its account is lifted", async () => {
  const person = await newPerson(gateway);
  await ban(person.pubkey, { key_only: true });
  for (const name of [person.name, person.spare.pubkey]) {
    await ban(person.pubkey);
    const { keys } = assertOk(await unban(name));
    assert.deepEqual(Object.fromEntries(keys.map(({ npub, still_banned }) => [npub, still_banned])), {
      [person.key.npub]: true,
      [person.spare.npub]: false,
    });
    assert.deepEqual(await atGit(person.key, person.spare), [OUT, IN]);
  }
});

test("a key_only ban voids the links that a thief has had mailed", async () => {
  const [person, pending] = [await newPerson(gateway), newAddress()];
  const recovery = await recoveryToken(gateway, mailbox, await confirmEmail(gateway, mailbox, person));
  assertOk(await setEmail(gateway, person, pending));
  const token = tokenOf(await mailbox.link(pending));
  await ban(person.pubkey, { key_only: true });
  assertRefused(await gateway.post("/v1/email/confirm", { token }), 401, "BAD_TOKEN");
  assertRefused(await recover(gateway, recovery), 401, "BAD_TOKEN");
  assert.equal((await emailOf(person.spare)).pending, null);
});

test("`accounts remove-email` takes away an address that a thief has confirmed, with its links", async () => {
  const person = await newPerson(gateway);
  const token = await recoveryToken(gateway, mailbox, await confirmEmail(gateway, mailbox, person));
  await command(gateway, "accounts", "remove-email", person.key.npub);
  assertRefused(await recover(gateway, token), 401, "BAD_TOKEN");
  assert.equal((await emailOf(person.spare)).email, null);
});

test("the list has a row for each banned key", async () => {
  const [whole, robbed] = [await newPerson(gateway), await newPerson(gateway)];
  await ban(whole.name, { reason: "spam" });
  await ban(robbed.pubkey, { key_only: true, reason: "stolen" });
  const { bans } = await operate(gateway, "GET", "/admin/bans");
  const rowsOf = (key) =>
    bans.filter(({ pubkey }) => pubkey === key.pubkey).map((row) => [row.key_only, row.account, row.reason]);
  assert.deepEqual([whole.key, whole.spare, robbed.key, robbed.spare].map(rowsOf), [
    [[false, whole.account, "spam"]],
    [[false, whole.account, "spam"]],
    [[true, null, "stolen"]],
    [],
  ]);
});

test("key_only needs a key, and an account must exist", async () => {
  const person = await newPerson(gateway);
  const tryBan = (who, terms) => asOperator(gateway, "PUT", `/admin/bans/${who}`, terms);
  assertRefused(await tryBan(person.name, { key_only: true }), 400, "MALFORMED");
  assertRefused(await tryBan("account:nobody", {}), 400, "MALFORMED");
  assertRefused(await tryBan(`account:${randomUUID()}`, {}), 404, "NOT_FOUND");
  await assertSignedIn(gateway, person);
});

test("`accounts ban` says that it covers the account, and names its keys", async () => {
  const person = await newPerson(gateway);
  const output = await command(gateway, "accounts", "ban", person.name);
  for (const word of ["whole account", person.key.npub, person.spare.npub]) assert.ok(output.includes(word), output);
  assert.deepEqual(await atGit(person.key, person.spare), [OUT, OUT]);
  await command(gateway, "accounts", "unban", person.name);
  assert.deepEqual(await atGit(person.key, person.spare), [IN, IN]);
});

test("`--key-only` shows a thief's key and token with dates, and `accounts unlink` takes both away", async () => {
  const person = await newPerson(gateway);
  const thief = await login(gateway, person.spare);
  const token = await makeToken(gateway, thief, { name: "back-door" });
  const output = await command(gateway, "accounts", "ban", person.key.npub, "--key-only");
  assert.match(output, new RegExp(`${person.spare.npub} +\\d{4}-\\d\\d-\\d\\d`));
  assert.match(output, /back-door.*\d{4}-\d\d-\d\d/s);
  assert.match(output, /accounts unlink/);
  assert.ok(!output.includes(token.token));

  assert.match(await command(gateway, "accounts", "unlink", person.spare.npub), /Unlinked/);
  await assertSignedOut(gateway, thief);
  assertRefused(await present(gateway, token), 401, "BAD_TOKEN");
  assert.deepEqual(await keysOf(person), [person.pubkey]);
});

test("an operator cannot unlink an account's only key, or one that has no account", async () => {
  const [grant, unlink] = [await login(gateway), (key) => asOperator(gateway, "DELETE", `/admin/account-keys/${key}`)];
  assertRefused(await unlink(grant.pubkey), 409, "CONFLICT");
  assertRefused(await unlink(newKey().pubkey), 404, "NOT_FOUND");
  await assertSignedIn(gateway, grant);
});
