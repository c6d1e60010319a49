// The native challenge login. What it shares with the other dialects is in dialects.test.js.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayWithClock } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { login, newKey, nip98, now, sign, signedChallenge, tryLogin } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { tamper } from "../support/sessions.js";

const gateway = await startGateway();
const ask = async (body) => assertOk(await gateway.post("/v1/challenge", body));
const redeem = (event) => gateway.post("/v1/login", { event });
const withTag = (template, name, value) => ({
  ...template,
  tags: template.tags.map((tag) => (tag[0] === name ? [name, value] : tag)),
});

test("a challenge needs no body, and comes with the event to sign", async () => {
  const asked = now();
  const { challenge, expires_at, event } = await ask();
  assert.ok(expires_at >= asked + 300 && expires_at <= now() + 300);
  assert.equal(event.kind, 27235);
  assert.deepEqual(Object.fromEntries(event.tags), { u: `${gateway.url}/v1/login`, method: "POST", challenge });
  assert.notEqual((await ask()).challenge, challenge);
});

test("the first login creates the account, and the next one finds it", async () => {
  const key = newKey();
  const response = await tryLogin(gateway, key);
  const first = assertOk(response);
  assert.equal(response.headers["cache-control"], "no-store");
  assert.deepEqual([first.pubkey, first.npub, first.new_account], [key.pubkey, key.npub, true]);
  assert.deepEqual([first.token_type, first.expires_in, first.profile.pubkey], ["Bearer", 900, key.pubkey]);
  assert.match(first.account, /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/);

  const second = await login(gateway, key);
  assert.deepEqual([second.account, second.new_account], [first.account, false]);
  assert.notEqual((await login(gateway)).account, first.account);
});

test("racing first logins of one key give one account", async () => {
  const key = newKey();
  const events = await race(40, () => signedChallenge(gateway, key));
  const grants = (await Promise.all(events.map(redeem))).map(assertOk);
  assert.equal(new Set(grants.map((grant) => grant.account)).size, 1);
  assert.equal(grants.filter((grant) => grant.new_account).length, 1);
});

test("40 keys racing for one challenge give one login", async () => {
  const { event } = await ask();
  const events = Array.from({ length: 40 }, () => sign(newKey(), event));
  assert.deepEqual(tally(await Promise.all(events.map(redeem))), { 200: 1, REPLAYED: 39 });
});

test("issuing challenges stores nothing, so a flood displaces none", async (t) => {
  const small = await gatewayFor(t, { limits: { spent_proofs: 8 } });
  const honest = await signedChallenge(small, newKey());
  // The flood's connections take a moment to close.
  const entries = async () =>
    (await small.metrics()).filter(({ name, labels }) => name === "turnstr_map_entries" && labels.map !== "open_files");
  const stored = await entries();
  for (let round = 0; round < 10; round++)
    assert.deepEqual(tally(await race(30, () => small.post("/v1/challenge"))), { 200: 30 });
  assert.deepEqual(await entries(), stored);
  assertOk(await small.post("/v1/login", { event: honest }));
});

test("a challenge that names a pubkey serves that key alone", async () => {
  const owner = newKey();
  const { event } = await ask({ pubkey: owner.pubkey });
  assertRefused(await redeem(sign(newKey(), event)), 401, "BAD_CHALLENGE");
  assertOk(await redeem(sign(owner, event)));
});

test("a challenge that is changed, made up, missing or another gateway's is refused", async (t) => {
  const { event, challenge } = await ask();
  const foreign = assertOk(await (await gatewayFor(t)).post("/v1/challenge")).challenge;
  const changed = [0, 25, 40, challenge.length - 2].map((index) => tamper(challenge, index));
  const key = newKey();
  for (const text of [...changed, challenge.slice(0, -4), `${challenge}=`, "", "é".repeat(50), foreign]) {
    assertRefused(await redeem(sign(key, withTag(event, "challenge", text))), 401, "BAD_CHALLENGE");
  }
  assertRefused(
    await redeem(sign(key, { tags: event.tags.filter(([name]) => name !== "challenge") })),
    401,
    "BAD_CHALLENGE",
  );
  assert.equal(assertOk(await redeem(sign(key, event))).new_account, true);
});

test("an event for another URL or method is refused", async () => {
  const [{ event }, key] = [await ask(), newKey()];
  assertRefused(await redeem(sign(key, withTag(event, "u", "https://other.example/v1/login"))), 401, "URL_MISMATCH");
  assertRefused(await redeem(sign(key, withTag(event, "u", `${gateway.url}/v1/me`))), 401, "URL_MISMATCH");
  assertRefused(await redeem(sign(key, withTag(event, "method", "GET"))), 401, "METHOD_MISMATCH");
});

test("the login URL comes from the settings, whatever the request's headers say", async () => {
  const headers = {
    host: "evil.example",
    "x-forwarded-host": "evil.example",
    forwarded: "host=evil.example;proto=https",
  };
  const { event } = assertOk(await gateway.post("/v1/challenge", {}, { headers }));
  assert.equal(Object.fromEntries(event.tags).u, `${gateway.url}/v1/login`);
});

test("the challenge's lifetime governs a login, not the NIP-98 window", async (t) => {
  const strict = await gatewayWithClock(t, { nip98: { window: "1s" } });
  const event = await signedChallenge(strict, newKey());
  strict.pass(3);
  assertOk(await strict.post("/v1/login", { event }));
});

test("an expired challenge is refused, however fresh the event", async (t) => {
  const hasty = await gatewayFor(t, { login: { challenge_ttl: "1s" } });
  const { event, expires_at } = assertOk(await hasty.post("/v1/challenge"));
  await waitFor(() => now() > expires_at);
  assertRefused(
    await hasty.post("/v1/login", { event: sign(newKey(), { ...event, created_at: now() }) }),
    401,
    "CHALLENGE_EXPIRED",
  );
});

test("closed registration admits known accounts and listed keys, and nobody else", async (t) => {
  const [known, grouped, allowed, stranger] = [newKey(), newKey(), newKey(), newKey()];
  const closed = await gatewayFor(t, {
    groups: { staff: [grouped.npub] },
    apps: { wiki: { origins: ["https://wiki.example"], allow: ["*", allowed.npub], deny: [stranger.npub] } },
  });
  await login(closed, known);
  await closed.configure({ login: { registration: "closed" } }).restart();

  const me = (key) => closed.get("/v1/me", { authorization: nip98(key, `${closed.url}/v1/me`) });
  for (const key of [known, grouped, allowed]) {
    assertOk(await me(key));
    assertOk(await tryLogin(closed, key));
  }
  assert.match(assertRefused(await tryLogin(closed, stranger), 403, "FORBIDDEN"), /registration/i);
  assertRefused(await tryLogin(closed, newKey(), { app: "wiki" }), 403, "FORBIDDEN");
  assertRefused(await me(stranger), 403, "FORBIDDEN");
});

test("a challenge for an unknown app or a bad pubkey is refused", async () => {
  assert.match(assertRefused(await gateway.post("/v1/challenge", { app: "nowhere" }), 403, "UNKNOWN_APP"), /nowhere/);
  assert.match(assertRefused(await gateway.post("/v1/challenge", { pubkey: "abc" }), 400, "MALFORMED"), /pubkey/);
});

test("a body that is no login request is MALFORMED, and spends nothing", async () => {
  const event = await signedChallenge(gateway, newKey());
  const broken = [{ sig: undefined }, { pubkey: "zz" }, { tags: "none" }, { created_at: -1 }, { kind: "27235" }];
  const bodies = [
    null,
    { event: null },
    { event: "text" },
    ...broken.map((fields) => ({ event: { ...event, ...fields } })),
  ];
  for (const body of ["", "{", Buffer.from([0xff, 0xfe]), ...bodies.map((json) => JSON.stringify(json))]) {
    const response = await gateway.request("/v1/login", { body, headers: { "content-type": "application/json" } });
    assertRefused(response, 400, "MALFORMED");
  }
  assert.match(assertRefused(await gateway.post("/v1/login", {}), 400, "MALFORMED"), /event/);
  assertOk(await redeem(event));
});

test("an event signed with a kind that only wraps around to the right one is refused", async () => {
  const event = sign(newKey(), { ...(await ask()).event, kind: 27235 + 65536 });
  assertRefused(await redeem(event), 400, "MALFORMED");
});

test("an unknown route gets the usual error format", async () => {
  assertRefused(await gateway.get("/v1/nothing"), 404, "NOT_FOUND");
});
