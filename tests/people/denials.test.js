// An app's `deny` covers a person, whichever of their names it has.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { IN, OUT, appFor, listOf, outcomes, publish, untilMembers } from "../support/lists.js";
import { confirmEmail, startMailbox } from "../support/mail.js";
import { login, newKey, tryLogin } from "../support/nostr.js";
import { Client, assertDenied, assertInvalidGrant, clientApp } from "../support/oidc.js";
import {
  assertEach,
  credentialsFor,
  deleteAccount,
  newPerson,
  recover,
  recoveryToken,
  unlinkKey,
} from "../support/people.js";
import { deadRelay, nodeRelay } from "../support/relays.js";
import { linkKey } from "../support/token-holders.js";

const [mailbox, relay, author] = [await startMailbox(), await nodeRelay(), newKey()];
after(mailbox.close);
await publish(relay, listOf(author, []));
const GROUPS = ["group:listed", "group:stored", "group:followed"];
const gateway = await startGateway({
  mail: mailbox.settings,
  groups: { listed: [], stored: [], followed: { follows: author.npub, relays: [relay.url] } },
  apps: {
    git: appFor("git", { allow: ["*"], deny: GROUPS, app_tokens: true }),
    blog: appFor("blog", { allow: ["*"] }),
    closed: appFor("closed", { allow: ["*"], deny: ["*"] }),
    chat: clientApp("chat"),
  },
});
await untilMembers(gateway, "followed", [author]);

const reload = async (patch) => assert.ok(await gateway.reload(patch), gateway.output);
const deny = (...entries) => reload({ apps: { git: { deny: [...GROUPS, ...entries] } } });
const store = (member) => operate(gateway, "PUT", `/admin/groups/stored/${member}`);
const banKey = ({ pubkey }) => operate(gateway, "PUT", `/admin/bans/${pubkey}`, { key_only: true });
const atGit = (...keys) => outcomes(gateway, "git", ...keys);
const assertForbidden = (response) => assertRefused(response, 403, "FORBIDDEN");
const linkFor = async (grant) => recoveryToken(gateway, mailbox, await confirmEmail(gateway, mailbox, grant));

const BY_KEY = {
  "a key": ({ key }) => deny(key.npub),
  "a key in a group of the settings": ({ key }) => reload({ groups: { listed: [key.npub] } }),
  "a key in a group's source": async ({ key }) => {
    await publish(relay, listOf(author, [key]));
    await untilMembers(gateway, "followed", [author, key]);
  },
  "a stored key": ({ pubkey }) => store(pubkey),
};
const BY_ACCOUNT = { "an account": ({ name }) => deny(name), "a stored account": ({ name }) => store(name) };

for (const [what, shutOut] of Object.entries({ ...BY_KEY, ...BY_ACCOUNT })) {
  test(`denying ${what} covers keys that were linked before, are linked later, or come by recovery`, async () => {
    const person = await newPerson(gateway);
    const [held, token] = [await credentialsFor(gateway, "git", person.spare), await linkFor(person)];
    await assertEach(held, IN);
    await shutOut(person);
    await assertEach(held, OUT);
    assertForbidden(await tryLogin(gateway, person.spare, { app: "git" }));

    const [later, recovered] = [await linkKey(gateway, person), newKey()];
    assertOk(await recover(gateway, token, recovered));
    assert.deepEqual(await atGit(person.key, later, recovered, newKey()), [OUT, OUT, OUT, IN]);
    assert.deepEqual(await outcomes(gateway, "blog", person.key, later, recovered), [IN, IN, IN]);
  });

  test(`denying ${what} is not shed by unlinking, deleting or recovering`, async () => {
    const person = await newPerson(gateway);
    const [token, bySpare] = [await linkFor(person), await login(gateway, person.spare)];
    await shutOut(person);
    assertForbidden(await unlinkKey(gateway, bySpare, person.key));
    assertForbidden(await unlinkKey(gateway, person, person.spare));
    assertForbidden(await deleteAccount(gateway, bySpare));
    assertForbidden(await recover(gateway, token, newKey(), { unlink_old_keys: true }));
    assert.deepEqual(await atGit(person.key, person.spare), [OUT, OUT]);
  });
}

for (const [what, shutOut] of Object.entries(BY_KEY)) {
  test(`${what} that is banned key_only spreads no denial, and its owner can unlink it`, async () => {
    const person = await newPerson(gateway);
    await shutOut(person);
    await banKey(person);
    assert.deepEqual(await atGit(person.key, person.spare), [OUT, IN]);
    assertOk(await unlinkKey(gateway, await login(gateway, person.spare), person.key));
    assert.deepEqual(await atGit(person.key, person.spare), [OUT, IN]);
  });
}

test("the denial spreads again when that ban is lifted", async () => {
  const person = await newPerson(gateway);
  await store(person.pubkey);
  await banKey(person);
  await operate(gateway, "DELETE", `/admin/bans/${person.pubkey}`);
  assert.deepEqual(await atGit(person.spare), [OUT]);
});

test("a denied account can be rid of stolen keys, and stays denied", async () => {
  const [person, fresh] = [await newPerson(gateway), newKey()];
  const email = await confirmEmail(gateway, mailbox, person);
  const replaceKeys = async () =>
    recover(gateway, await recoveryToken(gateway, mailbox, email), fresh, { unlink_old_keys: true });
  await deny(person.name);
  await banKey(person.spare);
  assertForbidden(await replaceKeys());
  assertOk(await unlinkKey(gateway, person, person.spare));
  await banKey(person.key);
  assertOk(await replaceKeys());
  assert.deepEqual(await atGit(fresh), [OUT]);
});

test("linking a denied key brings its denial, which outlasts a crash and ends when an operator unlinks it", async () => {
  const [grant, denied] = [await login(gateway), newKey()];
  await deny(denied.npub);
  assert.deepEqual(await atGit(grant.key), [IN]);
  await linkKey(gateway, grant, denied);
  assert.deepEqual(await atGit(grant.key), [OUT]);
  await gateway.restart("SIGKILL");
  assert.deepEqual(await atGit(grant.key), [OUT]);
  await operate(gateway, "DELETE", `/admin/account-keys/${denied.pubkey}`);
  assert.deepEqual(await atGit(grant.key, denied), [IN, OUT]);
});

test("an OpenID Connect client refuses the other key too", async () => {
  const [person, chat] = [await newPerson(gateway), new Client(gateway, "chat")];
  const tokens = await chat.signIn(await login(gateway, person.spare));
  const code = await chat.code(tokens.user);
  await reload({ apps: { chat: { deny: [person.pubkey] } } });
  assertDenied(await chat.answer(tokens.user, { prompt: "none" }), "access_denied");
  assertInvalidGrant(await chat.exchange(code));
  await chat.assertEnded(tokens);
});

test("an app that denies everybody holds nobody to their keys or account", async () => {
  const person = await newPerson(gateway);
  assert.deepEqual(await outcomes(gateway, "closed", person.key), [OUT]);
  assertOk(await unlinkKey(gateway, person, person.spare));
  assertOk(await deleteAccount(gateway, person));
});

test("nobody sheds a key while a denied group has not loaded", async (t) => {
  const own = await gatewayFor(t, {
    groups: { muted: { follows: author.npub, relays: [await deadRelay()] } },
    apps: { git: appFor("git", { allow: ["*"], deny: ["group:muted"] }) },
  });
  const person = await newPerson(own);
  assertRefused(await unlinkKey(own, person, person.spare), 503, "UNAVAILABLE");
  assertRefused(await deleteAccount(own, person), 503, "UNAVAILABLE");
});

test("a key that the settings allow admits no other key of its account", async () => {
  const person = await newPerson(gateway);
  for (const entry of [person.pubkey, "group:friends"]) {
    await reload({ groups: { friends: [person.pubkey] }, apps: { desk: appFor("desk", { allow: [entry] }) } });
    assert.deepEqual(await outcomes(gateway, "desk", person.key, person.spare), [IN, OUT]);
  }
});
