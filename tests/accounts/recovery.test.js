// Recovery by email, with a real SMTP server on loopback.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { confirmEmail, newAddress, setEmail, startMailbox, tokenOf } from "../support/mail.js";
import { bearer, forge, login, newKey, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut, tamper } from "../support/sessions.js";

const mailbox = await startMailbox();
const gateway = await startGateway({ mail: mailbox.settings });

const confirm = (token) => gateway.post("/v1/email/confirm", { token });
const challenge = (token, at = gateway) => at.post("/v1/recover/challenge", { token });
const complete = (token, event) => gateway.post("/v1/recover/complete", { token, event });
const templateFor = async (token) => assertOk(await challenge(token)).event;
const assertDead = (response) => assert.equal(response.status, 401, response.text);

async function emailOf(grant, at = gateway) {
  const { email, pending } = assertOk(await at.get("/v1/me/email", bearer(grant.access_token)));
  return { email, pending };
}

async function recoveryToken(email, at = gateway) {
  const nth = mailbox.links(email).length + 1;
  assertOk(await at.post("/v1/recover", { email }));
  return tokenOf(await mailbox.link(email, nth));
}

/** A signed-in user with a confirmed address, and a recovery link's token. */
async function lockedOut(at = gateway) {
  const grant = await login(at);
  const email = await confirmEmail(at, mailbox, grant);
  return { grant, email, token: await recoveryToken(email, at) };
}

test("the link and a new key's signature give the account back, and end the old sessions", async () => {
  const { grant, email, token } = await lockedOut();
  assert.equal(await mailbox.link(email, 2), `${gateway.url}/recover#${token}`);
  await assertSignedIn(gateway, grant);
  const key = newKey();
  const response = await complete(token, sign(key, await templateFor(token)));
  const recovered = { ...assertOk(response), cookie: response.cookies[0].pair };
  assert.deepEqual([recovered.account, recovered.pubkey], [grant.account, key.pubkey]);
  await assertSignedIn(gateway, recovered);
  await assertSignedOut(gateway, grant);
  assert.ok(!gateway.output.includes(token), "no token is logged");
});

test("a link works once, even for several keys at once", async () => {
  const { token } = await lockedOut();
  const events = await race(5, async () => sign(newKey(), await templateFor(token)));
  assert.equal(tally(await Promise.all(events.map((event) => complete(token, event))))[200], 1);
  assertDead(await challenge(token));
});

test("a bad signature, another link's challenge or a taken key is refused, and leaves the link good", async () => {
  const [{ token }, other] = [await lockedOut(), await lockedOut()];
  assertDead(await challenge(tamper(token, 10)));
  assertRefused(await complete(token, forge(newKey(), await templateFor(token))), 401, "BAD_SIGNATURE");
  assertRefused(await complete(token, sign(newKey(), await templateFor(other.token))), 401, "BAD_CHALLENGE");
  assertRefused(await complete(token, sign(other.grant.key, await templateFor(token))), 409, "CONFLICT");
  assertOk(await complete(token, sign(newKey(), await templateFor(token))));
});

test("a link expires", async (t) => {
  const brief = await gatewayFor(t, { mail: mailbox.settings });
  const email = await confirmEmail(brief, mailbox, await login(brief));
  await brief.configure({ mail: { link_ttl: "1s" } }).restart();
  const token = await recoveryToken(email, brief);
  await waitFor(async () => (await challenge(token, brief)).status === 401);
});

test("a link dies with the address that it went to", async () => {
  const [removed, changed] = [await lockedOut(), await lockedOut()];
  assertOk(await setEmail(gateway, removed.grant, null));
  await confirmEmail(gateway, mailbox, changed.grant);
  for (const { token } of [removed, changed]) assertDead(await challenge(token));
});

test("an address counts only once confirmed, by its own latest link, used once", async () => {
  const [grant, first, second] = [await login(gateway), newAddress(), newAddress()];
  assertOk(await setEmail(gateway, grant, first));
  assertOk(await setEmail(gateway, grant, second));
  assert.deepEqual(await emailOf(grant), { email: null, pending: second });
  const token = tokenOf(await mailbox.link(second));
  assertDead(await confirm(tokenOf(await mailbox.link(first))));
  assertDead(await challenge(token));
  assertOk(await confirm(token));
  assert.deepEqual(await emailOf(grant), { email: second, pending: null });
  assertDead(await confirm(await recoveryToken(second)));

  assertOk(await setEmail(gateway, grant, null));
  assertDead(await confirm(token));
});

test("known, unconfirmed and unknown addresses get the same answer, and only the first gets mail", async () => {
  const [known, pending, unknown] = [
    await confirmEmail(gateway, mailbox, await login(gateway)),
    newAddress(),
    newAddress(),
  ];
  assertOk(await setEmail(gateway, await login(gateway), pending));
  await mailbox.link(pending);
  for (const email of [unknown, pending, known.toUpperCase()])
    assert.deepEqual(assertOk(await gateway.post("/v1/recover", { email })), { success: true });
  await mailbox.link(known, 2);
  assert.deepEqual([mailbox.to(pending).length, mailbox.to(unknown).length], [1, 0]);
  assertOk(await setEmail(gateway, await login(gateway), known));
});

test("the limits treat known and unknown addresses alike, and so does a dead mail server", async (t) => {
  const own = await startMailbox();
  const limited = await gatewayFor(t, { mail: { ...own.settings, per_address: "3/h", per_ip: "6/h" } });
  const known = await confirmEmail(limited, own, await login(limited));
  const statuses = async (emails, from) => {
    const seen = [];
    for (const email of emails) seen.push((await limited.post("/v1/recover", { email }, { from })).status);
    return seen;
  };
  assert.deepEqual(
    await statuses(Array(5).fill(known), "127.0.0.2"),
    await statuses(Array(5).fill(newAddress()), "127.0.0.3"),
  );
  const last = await confirmEmail(limited, own, await login(limited));
  await own.link(known, 3);
  assert.ok(own.to(known).length <= 4, "one confirmation, and three links at most");
  assert.deepEqual(
    await statuses(Array.from({ length: 7 }, newAddress), "127.0.0.4"),
    [200, 200, 200, 200, 200, 200, 429],
  );

  own.close();
  assert.deepEqual(await statuses([last, newAddress()], "127.0.0.5"), [200, 200]);
});

test("an address whose confirmation cannot be mailed is not shown as pending", async (t) => {
  const own = await startMailbox();
  const at = await gatewayFor(t, { mail: own.settings });
  const grant = await login(at);
  const email = await confirmEmail(at, own, grant);
  own.close();
  assertRefused(await setEmail(at, grant, newAddress()), 503, "UNAVAILABLE");
  assert.deepEqual(await emailOf(grant, at), { email, pending: null });
});

test("a mail names the account that it is for, since several may share an address", async () => {
  const [grants, email] = [[await login(gateway), await login(gateway)], newAddress()];
  for (const grant of grants) await confirmEmail(gateway, mailbox, grant, email);
  assertOk(await gateway.post("/v1/recover", { email }));
  await mailbox.link(email, 4);
  for (const { npub } of grants) assert.equal(mailbox.to(email).filter(({ text }) => text.includes(npub)).length, 2);
});

test("an account with as many keys as it may link can still be recovered", async () => {
  const { grant, token } = await lockedOut();
  const post = (target, json) => gateway.post(target, json, { headers: bearer(grant.access_token) });
  const link = async () =>
    post("/v1/me/keys", { event: sign(newKey(), assertOk(await post("/v1/me/keys/challenge", {})).event) });
  assert.deepEqual(tally(await race(20, link)), { 200: 19, CONFLICT: 1 });
  assertOk(await complete(token, sign(newKey(), await templateFor(token))));
});

test("an address cannot carry a header or a second recipient", async () => {
  const grant = await login(gateway);
  for (const email of [
    "a@example.test\r\nBcc: b@example.test",
    "a@example.test, b@example.test",
    "A <a@example.test>",
    "nobody",
    `${"a".repeat(300)}@example.test`,
  ]) {
    assertRefused(await setEmail(gateway, grant, email), 400, "MALFORMED");
  }
});

test("without [mail] there is no recovery", async (t) => {
  const plain = await gatewayFor(t);
  assert.equal(assertOk(await plain.get("/v1/site")).mail, false);
  assertRefused(await plain.post("/v1/recover", { email: newAddress() }), 404, "NOT_FOUND");
  assertRefused(await setEmail(plain, await login(plain), newAddress()), 404, "NOT_FOUND");
});
