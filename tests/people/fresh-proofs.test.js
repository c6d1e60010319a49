// A copied cookie cannot take an account: what would let it needs a proof newer than `login.fresh_for`.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { outcome } from "../support/check.js";
import { fakeClock, logout, operate } from "../support/cluster.js";
import { assertBlamed } from "../support/connecting.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { newAddress, setEmail, startMailbox } from "../support/mail.js";
import { bearer, login, newKey, sign } from "../support/nostr.js";
import { beginPost, newPerson, operationsOf } from "../support/people.js";
import { assertSignedIn, refresh } from "../support/sessions.js";
import { HttpClient, assertAsked, decide, hosting, pair } from "../support/signer-clients.js";
import { GIT_APP, askForToken, asUser, makeToken, revokeToken, tokensOf } from "../support/token-holders.js";

const FRESH_FOR = 20;
const CHANGES = [
  "DELETE /v1/me",
  "DELETE /v1/me/keys/{pubkey}",
  "PATCH /v1/me",
  "POST /v1/me/keys",
  "POST /v1/me/keys/challenge",
  "POST /v1/me/tokens",
];

const mailbox = await startMailbox();
after(mailbox.close);
const [owner, hosted] = [newKey(), newKey()];
const gateway = await prepareGateway({
  ...hosting(hosted, { owners: [owner.npub] }, { create_account: true }),
  mail: mailbox.settings,
  login: { fresh_for: `${FRESH_FOR}s` },
  apps: { git: GIT_APP },
});
const setClock = fakeClock(gateway);
await gateway.start();
const operations = await operationsOf(gateway);

let ahead = 0;
/** Puts the gateway's clock forward, so that no session so far is fresh. */
const outlast = () => setClock((ahead += FRESH_FOR + 1));

const inBrowser = ({ cookie }) => ({ cookie, origin: gateway.url });
const assertStale = (response) => assertRefused(response, 401, "STEP_UP");
const WISH = { app: "git", name: "slow" };

test("only a fresh session pairs a client with a hosted key or makes one, and the request stays open", async () => {
  const [old, registrar] = [await login(gateway, owner), assertOk(await gateway.get("/.well-known/nostr.json?name=_"))];
  const ask = async (answer) => assertAsked(await answer, gateway);
  const granting = [
    await ask(new HttpClient(gateway, hosted.pubkey).connect()),
    await ask(new HttpClient(gateway, registrar.names._).call("create_account", ["ann", new URL(gateway.url).host])),
  ];
  const unwanted = await ask(new HttpClient(gateway, hosted.pubkey).connect());
  const signing = await ask((await pair(gateway, new HttpClient(gateway, hosted.pubkey))).sign(7));
  outlast();
  for (const id of granting) assertStale(await decide(gateway, old, id, "once"));
  assertOk(await decide(gateway, old, unwanted, "deny"));
  assertOk(await decide(gateway, old, signing, "once"));
  for (const id of granting) assertOk(await decide(gateway, await login(gateway, owner), id, "once"));
});

test("the document names the changes that need a fresh proof", () => {
  const named = operations.filter(({ description }) => description?.includes("fresh_for"));
  assert.deepEqual(named.map(({ line }) => line).sort(), CHANGES);
});

test("an old cookie or token makes none of them, and is asked for nothing elsewhere", async () => {
  const grant = await login(gateway);
  outlast();
  const others = operations.filter(({ schemes, line }) => schemes.includes("cookie") && !line.endsWith("/logout"));
  for (const headers of [inBrowser(grant), bearer(grant.access_token)]) {
    const refused = [];
    for (const { line, call } of others) if (outcome(await call(headers)) === "401 STEP_UP") refused.push(line);
    assert.deepEqual(refused.sort(), CHANGES);
  }
  await assertSignedIn(gateway, grant);
});

test("an old session can still take access away", async () => {
  const grant = await login(gateway);
  const token = await makeToken(gateway, grant);
  assertOk(await setEmail(gateway, grant, newAddress()));
  outlast();
  assertOk(await revokeToken(gateway, grant, token));
  assertOk(await asUser(gateway, grant, "DELETE", "/v1/me/email/pending"));
  assertOk(await logout(gateway, grant, { all: true }));
});

test("neither a refresh nor the owner's next proof makes a copy fresh", async () => {
  const copy = await newPerson(gateway);
  outlast();
  const refreshed = assertOk(await refresh(gateway, copy));
  assertStale(await askForToken(gateway, refreshed));

  const renewed = await login(gateway, copy.spare, { headers: inBrowser(copy) });
  assertOk(await gateway.post("/v1/me/tokens", WISH, { headers: inBrowser(renewed) }));
  assertStale(await gateway.post("/v1/me/tokens", WISH, { headers: inBrowser(copy) }));
  for (const grant of [copy, refreshed, assertOk(await refresh(gateway, refreshed))])
    assertStale(await askForToken(gateway, grant));
});

test("the refusal does not use up a signed link", async () => {
  const grant = await login(gateway);
  const event = sign(newKey(), assertOk(await asUser(gateway, grant, "POST", "/v1/me/keys/challenge", {})).event);
  outlast();
  assertStale(await asUser(gateway, grant, "POST", "/v1/me/keys", { event }));
  assertOk(await asUser(gateway, await login(gateway, grant.key), "POST", "/v1/me/keys", { event }));
});

for (const [what, interrupt, wanted] of [
  ["nothing", () => {}, "200"],
  ["the fresh time", outlast, "401 STEP_UP"],
  ["a sign-out", (grant) => logout(gateway, grant), "401 REVOKED"],
  ["a ban", ({ account }) => operate(gateway, "PUT", `/admin/bans/${account}`, {}), "403 FORBIDDEN"],
]) {
  test(`a slow body that outlasts ${what} gets ${wanted}`, async () => {
    const grant = await login(gateway);
    const finish = await beginPost(gateway, "/v1/me/tokens", WISH, bearer(grant.access_token));
    assert.deepEqual(await tokensOf(gateway, grant), []);
    await interrupt(grant);
    assert.equal(outcome(await finish()), wanted);
    const { tokens } = await operate(gateway, "GET", `/admin/tokens?of=${grant.account}`);
    assert.equal(tokens.length, wanted === "200" ? 1 : 0);
  });
}

test("the fresh time is at least a second", () => assertBlamed({ login: { fresh_for: "0s" } }, /fresh_for/));
