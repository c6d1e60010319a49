// What recovery and unlinking take from a lost key, and what the user is told beforehand.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { fakeClock } from "../support/cluster.js";
import { prepareGateway, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { confirmEmail, newAddress, setEmail, startMailbox, tokenOf } from "../support/mail.js";
import { login, newKey, now } from "../support/nostr.js";
import { command, newPerson, pubkeysOf, recover, recoveryToken, unlinkKey, unlinkings } from "../support/people.js";
import { assertSignedIn } from "../support/sessions.js";
import { HttpClient, assertAsked, assertResult, decide } from "../support/signer-clients.js";
import { GIT_APP, asUser, makeToken, present } from "../support/token-holders.js";

const mailbox = await startMailbox();
after(mailbox.close);
const gateway = await startGateway({
  mail: mailbox.settings,
  apps: { git: GIT_APP },
  signer: { per_client: "off", create_account: true, create_account_rate: "100/h" },
});

const linkFor = async (grant) => recoveryToken(gateway, mailbox, await confirmEmail(gateway, mailbox, grant));
const keysOf = async (grant) => assertOk(await asUser(gateway, grant, "GET", "/v1/me/keys")).keys;
const emailOf = async (grant, at = gateway) => assertOk(await asUser(at, grant, "GET", "/v1/me/email"));
const NOTHING_PENDING = { pending: null, pending_until: null };

test("recovery takes no key that the account has, and the link stays good", async () => {
  const person = await newPerson(gateway);
  const token = await linkFor(person);
  for (const unlink_old_keys of [true, false])
    assertRefused(await recover(gateway, token, person.key, { unlink_old_keys }), 409, "CONFLICT");
  await assertSignedIn(gateway, person);
  assert.deepEqual(pubkeysOf(await keysOf(person)), pubkeysOf([person.key, person.spare]));
  assertOk(await recover(gateway, token));
});

/** Has `owner` approve a new hosted key. Gives a function that has a user decide on a new request to that key. */
async function hostedKeyOf(owner) {
  const registrar = new HttpClient(gateway, assertOk(await gateway.get("/.well-known/nostr.json?name=_")).names._);
  const request = registrar.request("create_account", [owner.pubkey.slice(0, 12), new URL(gateway.url).host]);
  assertOk(await decide(gateway, owner, assertAsked(await registrar.send(request), gateway), "once"));
  const client = new HttpClient(gateway, assertResult(await registrar.send(request)), { key: registrar.key });
  let kind = 1000;
  return async (key) =>
    decide(gateway, await login(gateway, key), assertAsked(await client.sign(kind++), gateway), "deny");
}

test("any key of its owner's account approves for a created hosted key", async () => {
  const person = await newPerson(gateway);
  const decideAs = await hostedKeyOf(person);
  assertOk(await decideAs(person.spare));
  assertRefused(await decideAs(newKey()), 403, "FORBIDDEN");
});

for (const [who, unlink] of Object.entries(unlinkings(gateway, mailbox))) {
  test(`a hosted key stays with the account when ${who} unlinks the key that made it`, async () => {
    const person = await newPerson(gateway);
    const decideAs = await hostedKeyOf(person);
    const kept = await unlink(person);
    assertRefused(await decideAs(person.key), 403, "FORBIDDEN");
    assertOk(await decideAs(kept));
  });
}

test("each key lists the tokens that end with it, and a recovery says how many it ends", async () => {
  const person = await newPerson(gateway);
  const kept = await makeToken(gateway, person, { name: "laptop" });
  const ending = await makeToken(gateway, await login(gateway, person.spare), { name: "phone" });
  assert.deepEqual(Object.fromEntries((await keysOf(person)).map(({ pubkey, tokens }) => [pubkey, tokens])), {
    [person.pubkey]: ["laptop"],
    [person.spare.pubkey]: ["phone"],
  });
  const token = await linkFor(person);
  const preview = async () => assertOk(await gateway.post("/v1/recover/preview", { token })).tokens;
  assert.equal(await preview(), 2);

  assertOk(await unlinkKey(gateway, person, person.spare));
  assertRefused(await present(gateway, ending), 401, "BAD_TOKEN");
  assertOk(await present(gateway, kept));
  assert.equal(await preview(), 1);
  assertOk(await recover(gateway, token));
  assertRefused(await present(gateway, kept), 401, "BAD_TOKEN");
});

test("a mistyped address can be withdrawn, which voids its link and keeps the confirmed one", async () => {
  const [grant, typo] = [await login(gateway), newAddress()];
  const email = await confirmEmail(gateway, mailbox, grant);
  assertOk(await setEmail(gateway, grant, typo));
  const token = tokenOf(await mailbox.link(typo));
  const answer = assertOk(await asUser(gateway, grant, "DELETE", "/v1/me/email/pending"));
  assert.deepEqual(answer, { email, ...NOTHING_PENDING });
  assertRefused(await gateway.post("/v1/email/confirm", { token }), 401, "BAD_TOKEN");
  assert.deepEqual(await emailOf(grant), answer);
});

test("an address is pending only while its link works", async (t) => {
  const own = await prepareGateway({ mail: { ...mailbox.settings, link_ttl: "5m" } });
  t.after(() => own.kill());
  const setClock = fakeClock(own);
  const [grant, address, earliest] = [await login(await own.start()), newAddress(), now()];
  const { pending, pending_until } = assertOk(await setEmail(own, grant, address));
  assert.equal(pending, address);
  assert.ok(pending_until >= earliest + 300 && pending_until <= now() + 300, `${pending_until}`);
  const token = tokenOf(await mailbox.link(address));
  setClock(302);
  assert.deepEqual(await emailOf(grant, own), { email: null, ...NOTHING_PENDING });
  const { status, json } = await own.post("/v1/email/confirm", { token });
  assert.equal(status, 401);
  assert.match(json.message, /expired/);
  assert.doesNotMatch(json.message, /incomplete/);
});

test("nor once a new master key has voided the link", async (t) => {
  const own = await startGateway({ mail: mailbox.settings });
  t.after(() => own.kill());
  const grant = await login(own);
  assertOk(await setEmail(own, grant, newAddress()));
  await own.stop();
  await command(own, "rekey");
  assert.deepEqual(await emailOf(await login(await own.start(), grant.key), own), { email: null, ...NOTHING_PENDING });
});
