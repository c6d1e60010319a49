// Usernames: derived from an account's id, changed only by an operator, and never given to another account.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { lowered } from "../support/budgets.js";
import { check } from "../support/check.js";
import { freshProof, me, operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { confirmEmail, startMailbox } from "../support/mail.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import {
  GIT,
  GIT_APP,
  asUser,
  derivedName,
  linkKey,
  newHolder,
  present,
  rename,
  usernameOf,
} from "../support/token-holders.js";

const mailbox = await startMailbox();
const apps = { git: { ...GIT_APP, headers: { "X-User": "username", "X-Email": "email" } } };
const gateway = await startGateway({ apps, mail: mailbox.settings });

function told(response) {
  assertOk(response);
  return [response.headers["x-user"], response.headers["x-email"]];
}

test("a username comes from the account's id, and is the same for all its keys", async () => {
  const grant = await login(gateway);
  const username = await usernameOf(gateway, grant);
  assert.equal(username, derivedName(grant.account));
  assert.match(username, /^[a-z0-9-]{1,32}$/);
  assert.equal(await usernameOf(gateway, await login(gateway, await linkKey(gateway, grant))), username);
  assert.equal((await operate(gateway, "GET", `/admin/accounts/${grant.account}`)).username, username);
});

test("a key has no username until an app that is told one lets it in", async () => {
  const key = newKey();
  const whoAmI = async () => assertOk(await me(gateway, freshProof(gateway, key)));
  assert.equal((await whoAmI()).username, null);
  const [username] = told(await check(gateway, `${GIT}/`, { headers: { authorization: nip98(key, `${GIT}/`) } }));
  assert.equal((await whoAmI()).username, username);
  assert.equal(derivedName((await login(gateway, key)).account), username);
});

test("a user can choose neither the name nor the email that an app is told", async () => {
  const holder = await newHolder(gateway);
  await confirmEmail(gateway, mailbox, holder);
  await asUser(gateway, holder, "PATCH", "/v1/me", { username: "admin" });
  const asOperator = { method: "PATCH", json: { username: "admin" }, headers: bearer(holder.access_token) };
  assert.equal((await gateway.admin(`/admin/accounts/${holder.account}`, asOperator)).status, 401);
  const name = derivedName(holder.account);
  assert.deepEqual(told(await present(gateway, holder)), [name, `${name}@users.invalid`]);
});

test("a rename shows at once, under sessions and tokens from before it", async () => {
  const holder = await newHolder(gateway);
  const atApp = await login(gateway, holder.key, { app: "git" });
  const visits = () =>
    Promise.all([present(gateway, holder), check(gateway, `${GIT}/`, { headers: bearer(atApp.access_token) })]);
  await visits();
  assert.equal(assertOk(await rename(gateway, holder.key.npub, "alice")).username, "alice");
  for (const response of await visits()) assert.deepEqual(told(response), ["alice", "alice@users.invalid"]);
  assert.equal(await usernameOf(gateway, holder), "alice");
  await gateway.child.until(() =>
    gateway.logs().some(({ audit, account, username }) => audit && account === holder.account && username === "alice"),
  );
});

test("a name that is or was another's is refused, even after that account is deleted", async () => {
  const [first, second] = await race(2, () => login(gateway));
  async function assertTaken(...names) {
    for (const name of names) assertRefused(await rename(gateway, second.account, name), 409, "CONFLICT");
  }
  await assertTaken(derivedName(first.account), derivedName(randomUUID()));
  assertOk(await rename(gateway, first.account, "bob"));
  await assertTaken("bob", derivedName(first.account));
  assertOk(await rename(gateway, first.account, "robert"));
  await assertTaken("bob", "robert");
  assertOk(await asUser(gateway, first, "DELETE", "/v1/me"));
  await assertTaken("bob", "robert", derivedName(first.account));
  assert.equal(await usernameOf(gateway, second), derivedName(second.account));

  const again = await login(gateway, first.key);
  assert.notEqual(again.account, first.account);
  assert.equal(await usernameOf(gateway, again), derivedName(again.account));
});

test("an account can go back to a name of its own", async () => {
  const grant = await login(gateway);
  for (const name of ["carol", "carol", "c", "carol", derivedName(grant.account), `c-${"0".repeat(30)}`]) {
    assertOk(await rename(gateway, grant.account, name));
    assert.equal(await usernameOf(gateway, grant), name);
  }
});

test("of several accounts that race for a name, one gets it", async () => {
  const grants = await race(5, () => login(gateway));
  assert.deepEqual(tally(await race(5, (i) => rename(gateway, grants[i].account, "dave"))), { 200: 1, CONFLICT: 4 });
});

test("a bad name or an unknown account is refused, and changes nothing", async () => {
  const grant = await login(gateway);
  for (const name of ["", "Erin", "er in", "erin\n", "é", "e.r", "e_r", "e@r", "../e", "e".repeat(33), 7, null])
    assertRefused(await rename(gateway, grant.account, name), 400, "MALFORMED");
  assertRefused(await rename(gateway, grant.account), 400, "MALFORMED");
  for (const nobody of [randomUUID(), newKey().npub])
    assertRefused(await rename(gateway, nobody, "erin"), 404, "NOT_FOUND");
  assert.equal(await usernameOf(gateway, grant), derivedName(grant.account));
  assertOk(await rename(gateway, grant.account, "erin"));
});

test("names outlast a crash, and the email follows identity.email_domain from a restart on", async (t) => {
  const own = await gatewayFor(t, { apps });
  const [holder, other] = [await newHolder(own), await login(own)];
  for (const name of ["frank", "francis"]) assertOk(await rename(own, holder.account, name));
  assert.equal(await own.reload({ identity: { email_domain: "users.example.com" } }), true);
  await own.child.until(() => own.logs().some(({ sections }) => /identity/.test(sections)));
  assert.deepEqual(told(await present(own, holder)), ["francis", "francis@users.invalid"]);
  await own.restart("SIGKILL");
  assert.deepEqual(told(await present(own, holder)), ["francis", "francis@users.example.com"]);
  assertRefused(await rename(own, other.account, "frank"), 409, "CONFLICT");
});

test("only so many accounts can be renamed, and a deletion makes room", async (t) => {
  const own = await gatewayFor(t, {}, lowered({ usernames: 2 }));
  const [a, b, c] = await race(3, () => login(own));
  assertOk(await rename(own, a.account, "a"));
  assertOk(await rename(own, b.account, "b"));
  assertRefused(await rename(own, c.account, "c"), 409, "CONFLICT");
  assertOk(await rename(own, b.account, "bb"));
  await operate(own, "DELETE", `/admin/accounts/${a.account}`);
  assertOk(await rename(own, c.account, "c"));
});
