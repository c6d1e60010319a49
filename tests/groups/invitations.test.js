// Links that put whoever accepts them into a group, while registration is closed.
import assert from "node:assert/strict";
import { test } from "node:test";
import { lowered } from "../support/budgets.js";
import { operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, request, tally } from "../support/http.js";
import {
  IN,
  OUT,
  appFor,
  asOperator,
  guarding,
  invite,
  joinAs,
  originOf,
  outcomes,
  storedBytes,
} from "../support/lists.js";
import { bearer, forge, login, newKey, nip98, now, signedChallenge, tryLogin } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";
import { slowLink } from "../support/slow-link.js";
import { asUser, linkKey } from "../support/token-holders.js";

const apps = {
  desk: appFor("desk", { title: "A desk", allow: [], rules: [{ path: "/tickets", allow: ["group:staff"] }] }),
  blog: appFor("blog", { allow: ["*"], deny: ["group:pests"] }),
};
const SETTINGS = guarding({ staff: [], crew: [] }, { apps, login: { registration: "closed" } });
SETTINGS.groups.pests = [];
const gateway = await startGateway(SETTINGS);

const show = ({ token }, at = gateway) => at.post("/v1/invites/show", { token });
const accept = (grant, { token }) => asUser(gateway, grant, "POST", "/v1/invites/accept", { token });
const usesOf = async ({ id }, at = gateway) =>
  (await operate(at, "GET", "/admin/invites")).invites.find((entry) => entry.id === id)?.used;
const assertGone = (response) => assertRefused(response, 404, "NOT_FOUND");
const assertHasNoAccount = async (key, at = gateway) =>
  assertGone(await asOperator(at, "GET", `/admin/accounts/${key.npub}`));

/** A signed-in user who is in no group. */
async function outsider() {
  const key = newKey();
  await operate(gateway, "POST", "/admin/accounts", { pubkey: key.pubkey });
  return login(gateway, key);
}

test("a link says what is being joined, lasts a week, and is not used up by looking", async () => {
  const invitation = await invite(gateway, "staff");
  assert.equal(invitation.url, `${gateway.url}/invite#${invitation.token}`);
  assert.ok(Math.abs(invitation.expires_at - now() - 7 * 86_400) < 120);
  assert.match((await gateway.get("/invite")).headers["content-type"], /^text\/html/);
  const { expires_at } = invitation;
  assert.deepEqual(assertOk(await show(invitation)), { group: "staff", apps: ["A desk", "staff"], expires_at });
  assert.equal(await usesOf(invitation), 0);
});

test("a newcomer passes closed registration once, and joins as an account", async () => {
  const [invitation, key, late] = [await invite(gateway, "staff"), newKey(), newKey()];
  assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN");
  const response = await joinAs(gateway, key, invitation);
  const grant = { ...assertOk(response), cookie: response.cookies[0].pair };
  assert.equal(grant.new_account, true);
  await assertSignedIn(gateway, grant);
  assert.deepEqual(await outcomes(gateway, "staff", key, await linkKey(gateway, grant)), [IN, IN]);
  assert.deepEqual(await outcomes(gateway, "crew", key), [OUT]);

  assert.match(assertGone(await joinAs(gateway, late, invitation)), /used up/);
  assertGone(await show(invitation));
  await assertHasNoAccount(late);
});

test("a signed-in user accepts with the account, and a member uses nothing up", async () => {
  const [invitation, grant] = [await invite(gateway, "staff", { uses: 2 }), await outsider()];
  assert.deepEqual(tally(await race(4, () => accept(grant, invitation))), { 200: 4 });
  assert.deepEqual(await outcomes(gateway, "staff", grant.key), [IN]);
  assert.equal(assertOk(await joinAs(gateway, await linkKey(gateway, grant), invitation)).account, grant.account);
  assert.equal(await usesOf(invitation), 1);
});

test("of many who accept at once, only as many join as there are uses", async () => {
  const [invitation, grants] = [await invite(gateway, "crew", { uses: 3 }), await race(5, outsider)];
  const keys = Array.from({ length: 7 }, () => newKey());
  const events = await Promise.all(keys.map((key) => signedChallenge(gateway, key)));
  const answers = await Promise.all([
    ...events.map((event) => gateway.post("/v1/invites/login", { token: invitation.token, event })),
    ...grants.map((grant) => accept(grant, invitation)),
  ]);
  assert.deepEqual(tally(answers), { 200: 3, NOT_FOUND: 9 });
  assert.deepEqual(
    await outcomes(gateway, "crew", ...keys, ...grants.map(({ key }) => key)),
    answers.map(({ status }) => (status === 200 ? IN : OUT)),
  );
  for (const [index, key] of keys.entries()) if (answers[index].status !== 200) await assertHasNoAccount(key);
});

test("a newcomer whose answer is lost can try again, though the link is used up", async (t) => {
  const [invitation, key, link] = [await invite(gateway, "staff"), newKey(), await slowLink(gateway.port)];
  t.after(link.close);
  const json = { token: invitation.token, event: await signedChallenge(gateway, key) };
  link.drop();
  await assert.rejects(request(`${gateway.url}/v1/invites/login`, { json, port: link.port }));
  assertRefused(await gateway.post("/v1/invites/login", json), 401, "REPLAYED");
  assertOk(await joinAs(gateway, key, invitation));
  assert.equal(await usesOf(invitation), 1);
});

test("a link that has expired, was withdrawn or is guessed does nothing; who has joined stays", async () => {
  const [brief, withdrawn] = [
    await invite(gateway, "staff", { expires_in: 1 }),
    await invite(gateway, "staff", { uses: 5 }),
  ];
  const [early, late, grant] = [newKey(), newKey(), await outsider()];
  assertOk(await joinAs(gateway, early, withdrawn));
  await operate(gateway, "DELETE", `/admin/invites/${withdrawn.id}`);
  assertGone(await asOperator(gateway, "DELETE", `/admin/invites/${withdrawn.id}`));
  await waitFor(() => now() >= brief.expires_at);
  const good = await invite(gateway, "staff");
  for (const dead of [brief, withdrawn, { token: good.token.replace(/.$/, (last) => (last === "0" ? "1" : "0")) }]) {
    for (const response of [await show(dead), await accept(grant, dead), await joinAs(gateway, late, dead)])
      assertGone(response);
    assert.equal(await usesOf(dead), undefined);
  }
  assertRefused(await joinAs(gateway, late, { token: good.id }), 400, "MALFORMED");
  assert.deepEqual(await outcomes(gateway, "staff", early, late, grant.key), [IN, OUT, OUT]);
  await assertHasNoAccount(late);
});

test("a removed member cannot come back by the link that they have used", async () => {
  const [invitation, grant] = [await invite(gateway, "staff"), await outsider()];
  assertOk(await accept(grant, invitation));
  await operate(gateway, "DELETE", `/admin/groups/staff/account:${grant.account}`);
  assertRefused(await accept(grant, invitation), 403, "FORBIDDEN");
  assert.deepEqual(await outcomes(gateway, "staff", grant.key), [OUT]);
});

test("a forged proof, a banned key or another site's page neither joins nor uses the link up", async () => {
  const [invitation, victim, banned] = [await invite(gateway, "staff"), newKey(), newKey()];
  const { token } = invitation;
  const { event } = assertOk(await gateway.post("/v1/challenge", {}));
  assertRefused(await gateway.post("/v1/invites/login", { token, event: forge(victim, event) }), 401, "BAD_SIGNATURE");
  await operate(gateway, "PUT", `/admin/bans/${banned.pubkey}`, {});
  assert.match(assertRefused(await joinAs(gateway, banned, invitation), 403, "FORBIDDEN"), /banned/);
  for (const origin of ["https://elsewhere.test", originOf("blog")]) {
    const json = { token, event: await signedChallenge(gateway, victim) };
    assertRefused(await gateway.post("/v1/invites/login", json, { headers: { origin } }), 403, "FORBIDDEN");
  }
  assert.equal(await usesOf(invitation), 0);
  await assertHasNoAccount(victim);
});

test("only the gateway's own session accepts: no app's token, signed request or other site", async () => {
  const [invitation, grant] = [await invite(gateway, "staff"), await outsider()];
  const forApp = await login(gateway, grant.key, { app: "blog" });
  const [target, json] = ["/v1/invites/accept", { token: invitation.token }];
  for (const headers of [
    {},
    bearer(forApp.access_token),
    { authorization: nip98(grant.key, gateway.url + target, "POST", { body: JSON.stringify(json) }) },
    { cookie: grant.cookie, origin: "https://elsewhere.test" },
    { cookie: grant.cookie, origin: originOf("blog") },
  ]) {
    const { status, text } = await gateway.post(target, json, { headers });
    assert.ok(status === 401 || status === 403, text);
  }
  assert.equal(await usesOf(invitation), 0);
  assertOk(await gateway.post(target, json, { headers: { cookie: grant.cookie, origin: gateway.url } }));
});

test("an invitation needs a known group that is not just denied, and sane uses and life", async () => {
  const make = (wish) => asOperator(gateway, "POST", "/admin/invites", { group: "staff", ...wish });
  assertGone(await make({ group: "nobody" }));
  assert.match(assertRefused(await make({ group: "pests" }), 409, "CONFLICT"), /only deny/);
  for (const wish of [
    { uses: 0 },
    { uses: -1 },
    { uses: 100_001 },
    { expires_in: 0 },
    { expires_in: 367 * 86_400 },
    { expires_in: "2d" },
    { expires: 60 },
  ])
    assertRefused(await make(wish), 400, "MALFORMED");
});

test("a token is in no list, log or file", async () => {
  const invitation = await invite(gateway, "staff", { uses: 2 });
  assertOk(await joinAs(gateway, newKey(), invitation));
  const stored = storedBytes(gateway);
  assert.ok(stored.includes("staff"));
  for (const place of [stored, gateway.output, (await asOperator(gateway, "GET", "/admin/invites")).text])
    assert.ok(!place.includes(invitation.token));
});

test("invitations are bounded, outlast a crash, and do nothing once their group is gone or full", async (t) => {
  const own = await gatewayFor(t, SETTINGS, lowered({ invites: 2, stored_members: 1 }));
  const [staff, crew] = [await invite(own, "staff", { uses: 5 }), await invite(own, "crew")];
  assertRefused(await asOperator(own, "POST", "/admin/invites", { group: "staff" }), 409, "CONFLICT");
  await own.configure({ groups: { crew: undefined }, apps: { crew: undefined } }).restart("SIGKILL");
  assertGone(await show(crew, own));
  assertGone(await joinAs(own, newKey(), crew));

  assertOk(await joinAs(own, newKey(), staff));
  const late = newKey();
  assertRefused(await joinAs(own, late, staff), 409, "CONFLICT");
  await assertHasNoAccount(late, own);
  assert.equal(await usesOf(staff, own), 1);
  await operate(own, "DELETE", `/admin/invites/${crew.id}`);
  await invite(own, "staff");
});

test("guessing at tokens counts against the address's quota", async (t) => {
  const own = await gatewayFor(t, { ...SETTINGS, limits: { per_ip: "3/h" } });
  assert.deepEqual(tally(await race(6, () => show({ token: "0".repeat(40) }, own))), { NOT_FOUND: 3, RATE_LIMITED: 3 });
});
