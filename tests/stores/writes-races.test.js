// Replicas write side by side. Their links to the database are slow here, so that transactions overlap.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { everywhere, freshProof, linkToDatabase, me, newStores, prepareReplicas, serving } from "../support/cluster.js";
import { assertOk, race, tally } from "../support/http.js";
import { asOperator, guarding, invite } from "../support/lists.js";
import { confirmEmail, startMailbox, tokenOf } from "../support/mail.js";
import { login, newKey, sign, signedChallenge } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";
import { GIT_APP, asUser, askForToken, linkKey, newHolder, present, revokeToken } from "../support/token-holders.js";

const file = { after };
const [postgres, mailbox] = await Promise.all([startPostgres({ auth: "trust" }), startMailbox()]);
const { store, database } = await newStores(file, postgres);
const replicas = await prepareReplicas(
  file,
  2,
  { ...store, timeout: "20s", connections: 24 },
  guarding({ staff: [] }, { apps: { git: GIT_APP }, mail: mailbox.settings }),
);
const links = await Promise.all(replicas.map((replica) => linkToDatabase(replica)));
await serving(await Promise.all(replicas.map((replica) => replica.start())));
after(() => postgres.stop());
const [one, other] = replicas;

const count = async (rows) => Number(await postgres.sql(`select count(*) from turnstr.${rows}`, database));
const pubkeyIs = ({ pubkey }) => `pubkey = '\\x${pubkey}'`;

/** Runs `action` while each link delays by so many milliseconds. */
async function slowly(delays, action) {
  for (const [index, link] of links.entries()) link.delay = delays[index];
  try {
    return await action();
  } finally {
    for (const link of links) link.delay = 0;
  }
}
const together = (...actions) => slowly([15, 15], () => Promise.all(actions.map((action) => action())));

/** Has `key` log in at the other replica, before, during and after `change`. Gives the cookies of `account` that it got. */
async function loginsAround(key, account, change) {
  const events = await race(12, () => signedChallenge(other, key));
  const logIn = async (event, index) => {
    await sleep(index * 15);
    return other.post("/v1/login", { event });
  };
  const [changed, ...responses] = await slowly([5, 40], () =>
    Promise.all([sleep(30).then(change), ...events.map(logIn)]),
  );
  assertOk(changed);
  return responses.filter((response) => assertOk(response).account === account).map(({ cookies }) => cookies[0].pair);
}

async function assertAllEnded(key, account, cookies) {
  assert.equal(await count(`sessions where account = '${account}' and ${pubkeyIs(key)}`), 0);
  for (const cookie of cookies) await everywhere(replicas, "REVOKED", (replica) => me(replica, { cookie }));
}

test("no login that races an unlinking keeps the account", async () => {
  const owner = await login(one);
  const key = await linkKey(one, owner);
  const unlink = () => asUser(one, owner, "DELETE", `/v1/me/keys/${key.pubkey}`);
  await assertAllEnded(key, owner.account, await loginsAround(key, owner.account, unlink));
});

test("a key that logs in without pause can still be unlinked", async () => {
  const owner = await login(one);
  const key = await linkKey(one, owner);
  const events = await race(200, () => signedChallenge(other, key));
  await slowly([0, 60], async () => {
    let [answered, unlinked] = [0, false];
    const logins = race(16, async (index) => {
      await sleep(index * 17);
      while (events.length && !unlinked) {
        assertOk(await other.post("/v1/login", { event: events.pop() }));
        answered++;
      }
    });
    await waitFor(() => answered >= 32, "the logins to be under way");
    assertOk(await asUser(one, owner, "DELETE", `/v1/me/keys/${key.pubkey}`));
    unlinked = true;
    await logins;
  });
  assert.ok(events.length > 0, "the unlinking had to wait until the logins stopped");
});

test("no login that races a deletion keeps the account", async () => {
  const owner = await login(one);
  const cookies = await loginsAround(owner.key, owner.account, () => asUser(one, owner, "DELETE", "/v1/me"));
  await assertAllEnded(owner.key, owner.account, cookies);
});

test("no login that races a recovery keeps the account for a key that was unlinked", async () => {
  const owner = await login(one);
  const email = await confirmEmail(one, mailbox, owner);
  assertOk(await one.post("/v1/recover", { email }));
  const token = tokenOf(await mailbox.link(email, 2));
  const event = sign(newKey(), assertOk(await one.post("/v1/recover/challenge", { token })).event);
  const recover = () => one.post("/v1/recover/complete", { token, event, unlink_old_keys: true });
  await assertAllEnded(owner.key, owner.account, await loginsAround(owner.key, owner.account, recover));
});

test("a key's first login at two replicas makes one account, and leaves no other behind", async () => {
  const [key, before] = [newKey(), await count("accounts")];
  const events = await race(4, () => signedChallenge(one, key));
  const responses = await together(
    ...events.map((event, index) => () => replicas[index % 2].post("/v1/login", { event })),
  );
  assert.equal(new Set(responses.map((response) => assertOk(response).account)).size, 1);
  assert.equal(await count("accounts"), before + 1);
});

/** Gives what sends the link, so that only that is in the race. */
async function readyToLink(replica, grant, key) {
  const { event } = assertOk(await asUser(replica, grant, "POST", "/v1/me/keys/challenge", {}));
  const json = { event: sign(key, event) };
  return () => asUser(replica, grant, "POST", "/v1/me/keys", json);
}

test("of two accounts that link one key, one gets it and the other is told why not", async () => {
  const [key, grants] = [newKey(), await race(2, () => login(one))];
  const responses = await together(...(await race(2, (index) => readyToLink(replicas[index], grants[index], key))));
  assert.equal((await login(one, key)).account, grants[responses.findIndex(({ status }) => status === 200)].account);
  assert.deepEqual(tally(responses), { 200: 1, CONFLICT: 1 });
});

test("two keys that unlink each other leave the account one", async () => {
  const first = await login(one);
  const second = await login(other, await linkKey(one, first));
  const responses = await together(
    () => asUser(one, first, "DELETE", `/v1/me/keys/${second.pubkey}`),
    () => asUser(other, second, "DELETE", `/v1/me/keys/${first.pubkey}`),
  );
  assert.deepEqual(tally(responses), { 200: 1, REVOKED: 1 });
  assert.equal(await count(`account_keys where account = '${first.account}'`), 1);
});

test("the last use of an invitation goes to one key", async () => {
  const { token } = await invite(one, "staff", { uses: 1 });
  const events = await race(4, () => signedChallenge(one, newKey()));
  const join = (event, index) => () => replicas[index % 2].post("/v1/invites/login", { token, event });
  assert.deepEqual(tally(await together(...events.map(join))), { 200: 1, NOT_FOUND: 3 });
  assert.equal(await count("group_members"), 1);
});

test("the last token that an account may have goes to one of its sessions", async () => {
  const first = await login(one);
  const grants = [first, await login(other, first.key)];
  await race(49, async () => assertOk(await askForToken(one, first)));
  const ask = (index) => () => askForToken(replicas[index % 2], grants[index % 2]);
  assert.deepEqual(tally(await together(...[0, 1, 2, 3].map(ask))), { 200: 1, CONFLICT: 3 });
});

test("no token outlives the key that was making it", async () => {
  const owner = await login(one);
  const leaving = await login(other, await linkKey(one, owner));
  const make = (ms) => () => sleep(ms).then(() => askForToken(other, leaving));
  const unlink = () => asUser(one, owner, "DELETE", `/v1/me/keys/${leaving.pubkey}`);
  assertOk((await together(unlink, make(0), make(30), make(90)))[0]);
  assert.equal(await count(`app_tokens where ${pubkeyIs(leaving)}`), 0);
});

test("after bans have raced unbans, every replica agrees with the database", async () => {
  const grants = await race(6, () => login(one));
  const change = (replica, method, { pubkey }) => asOperator(replica, method, `/admin/bans/${pubkey}`, {});
  for (const grant of grants) assertOk(await change(one, "PUT", grant));
  // The slow replica commits first or last, and always hears last.
  const contend = (grant, index) => {
    const [slow, fast] = index % 2 ? ["PUT", "DELETE"] : ["DELETE", "PUT"];
    return [change(other, slow, grant), sleep(index * 60).then(() => change(one, fast, grant))];
  };
  for (const response of await slowly([0, 25], () => Promise.all(grants.flatMap(contend)))) assertOk(response);

  const last = await login(one);
  assertOk(await change(one, "PUT", last));
  await everywhere(replicas, "FORBIDDEN", (replica) => me(replica, { cookie: last.cookie }));
  for (const grant of grants) {
    const wanted = (await count(`account_bans where ${pubkeyIs(grant)}`)) ? 403 : 200;
    for (const replica of replicas) assert.equal((await me(replica, { cookie: grant.cookie })).status, wanted);
  }
});

/** Has the other replica look up a row with the word "overtaken", and `change` it while the answer is on its way. */
async function overtake(lookUp, change) {
  const answer = links[1].hold(/overtaken/);
  const asked = lookUp();
  await answer.happened();
  assertOk(await change());
  // Once it knows of a later logout, it has read the change too.
  const later = await login(one);
  assertOk(await asUser(one, later, "POST", "/v1/logout", {}));
  await everywhere([other], "REVOKED", () => me(other, { cookie: later.cookie }));
  answer.release();
  await asked;
}

test("a token that is revoked while a replica looks it up is not cached there", async () => {
  const holder = await newHolder(one, { name: "overtaken" });
  await overtake(
    () => present(other, holder),
    () => revokeToken(one, holder, holder),
  );
  assert.equal((await present(other, holder)).status, 401);
});

test("a key that is unlinked while a replica looks it up is not cached there", async () => {
  const owner = await login(one);
  const key = await linkKey(one, owner);
  await postgres.sql(`update turnstr.account_keys set about = 'overtaken' where ${pubkeyIs(key)}`, database);
  const ask = () => me(other, freshProof(other, key));
  await overtake(ask, () => asUser(one, owner, "DELETE", `/v1/me/keys/${key.pubkey}`));
  assert.notEqual(assertOk(await ask()).account, owner.account);
});
