// One address can make only so many accounts through open registration.
import assert from "node:assert/strict";
import { test } from "node:test";
import { bench, benchArgs } from "../support/bench.js";
import { GREEDY, MODEST, stopwatch, untilUsed } from "../support/budgets.js";
import { check, outcome } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { cli, gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { invite } from "../support/lists.js";
import { login, newKey, nip98, signedChallenge, tryLogin } from "../support/nostr.js";
import { assertStopped } from "../support/settings.js";

const WIKI = "https://wiki.example";
const limits = { new_accounts: "3/h" };
const from = GREEDY;

const register = async (gateway, count, options) =>
  tally(await race(count, () => tryLogin(gateway, newKey(), { from, ...options })));

test("an address gets its share, is told the setting, and leaves a second address served", async (t) => {
  const gateway = await gatewayFor(t, { limits });
  assert.deepEqual(await register(gateway, 6), { 200: 3, RATE_LIMITED: 3 });
  const key = newKey();
  const event = await signedChallenge(gateway, key, { from });
  assert.match(
    assertRefused(await gateway.post("/v1/login", { event }, { from }), 429, "RATE_LIMITED"),
    /new_accounts/,
  );
  await untilUsed(gateway, "limiter_new_accounts", 1);
  assert.equal(await gateway.metric("turnstr_limiter_refusals_total", { limit: "new_accounts" }), 4);
  // The refusal has not spent the proof.
  assert.ok(assertOk(await gateway.post("/v1/login", { event }, { from: MODEST })).access_token);
});

test("the share is a thousand an hour unless it is set", async (t) => {
  const gateway = await gatewayFor(t, { limits: { new_accounts: undefined } });
  const elapsed = stopwatch();
  // It signs each key in before it begins.
  assertStopped(await cli(benchArgs(gateway.url, { keys: 1100 }), { timeout: 180_000 }), /limits\.new_accounts/);
  const accounts = await gateway.metric("turnstr_logins_total", { result: "ok" });
  // Logins that are under way at the first refusal may never end.
  assert.ok(accounts >= 990 && accounts <= 1001 + elapsed() / 3.6, `${accounts} accounts`);
});

test("keys that have an account, or are listed, neither count nor are held back", async (t) => {
  const [known, added, listed, grouped] = [newKey(), newKey(), newKey(), newKey()];
  const wiki = { origins: [WIKI], allow: ["*", listed.npub, "group:staff"] };
  const gateway = await gatewayFor(t, { limits, groups: { staff: [grouped.npub] }, apps: { wiki } });
  await login(gateway, known, { from: MODEST });
  await operate(gateway, "POST", "/admin/accounts", { pubkey: added.pubkey });
  for (const key of [known, listed]) await login(gateway, key, { from });
  assert.deepEqual(await register(gateway, 4), { 200: 3, RATE_LIMITED: 1 });
  for (const key of [known, added, grouped]) await login(gateway, key, { from });
});

test("nor is a key that comes with an invitation", async (t) => {
  const gateway = await gatewayFor(t, { limits, groups: { guests: [] } });
  await register(gateway, 3);
  const [{ token }, event] = [await invite(gateway, "guests"), await signedChallenge(gateway, newKey(), { from })];
  assertOk(await gateway.post("/v1/invites/login", { token, event }, { from }));
});

test("the accounts that NIP-98 makes for an app count too", async (t) => {
  const wiki = { origins: [WIKI], allow: ["*"], headers: { "Remote-User": "account" } };
  const gateway = await gatewayFor(t, { limits, apps: { wiki } });
  const ask = async (key, address = "192.0.2.1") =>
    outcome(
      await check(gateway, `${WIKI}/`, {
        headers: { authorization: nip98(key, `${WIKI}/`), "x-forwarded-for": address },
      }),
    );
  const keys = [newKey(), newKey(), newKey()];
  for (const key of keys) assert.equal(await ask(key), "200");
  assert.equal(await ask(newKey()), "429 RATE_LIMITED");
  assert.equal(await ask(keys[0]), "200");
  assert.equal(await ask(newKey(), "192.0.2.2"), "200");
});

test("a reload keeps what an address has used, and takes a new rate", async (t) => {
  const gateway = await gatewayFor(t, { limits });
  await register(gateway, 3);
  assert.ok(await gateway.reload({ limits: { per_ip: "1000/s" } }));
  assert.deepEqual(await register(gateway, 1), { RATE_LIMITED: 1 });
  const { code, output } = await gateway.configure({ limits: { new_accounts: "off" } }).cli(["reload"]);
  assert.equal(code, 0, output);
  assert.doesNotMatch(output, /restart/);
  assert.deepEqual(await register(gateway, 2), { 200: 2 });
});

test("`turnstr bench` names the limit when it meets it", async (t) => {
  const gateway = await gatewayFor(t, { limits });
  const { answers, bottleneck } = await bench(gateway.url, { scenario: "login", duration: "500ms" });
  assert.ok(answers["limits.new_accounts"] > 0, JSON.stringify(answers));
  assert.equal(bottleneck, "rate limits");
});
