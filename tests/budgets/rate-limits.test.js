// Quotas per address and per key, and what happens when the gateway's own bounds are reached.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayWithClock } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import {
  bearer,
  forge,
  login,
  newKey,
  nip98,
  nip98Event,
  nostrHeader,
  signedChallenge,
  tryLogin,
} from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";
import { hosting } from "../support/signer-clients.js";

const perAddress = await startGateway({ limits: { per_ip: "3/h" } });
const perKey = await startGateway({ limits: { per_pubkey: "3/h" } });

const ask = (from, forwardedFor) =>
  perAddress.post("/v1/challenge", {}, { from, headers: { "x-forwarded-for": forwardedFor } });
const headerFor = (gateway, key) => ({ authorization: nip98(key, `${gateway.url}/v1/me`) });
const me = (gateway, key, options) => gateway.get("/v1/me", headerFor(gateway, key), options);
const THREE_OF_TEN = { 200: 3, RATE_LIMITED: 7 };

test("an address gets its burst over all workers, and then learns how long to wait", async () => {
  assert.deepEqual(tally(await race(10, () => ask("127.0.1.1"))), THREE_OF_TEN);
  const response = await ask("127.0.1.1");
  assertRefused(response, 429, "RATE_LIMITED");
  assert.ok(response.headers["retry-after"] > 1000 && response.headers["retry-after"] <= 1200);
  assertOk(await ask("127.0.1.2"));
});

test("every kind of challenge, and NIP-98, draw on the address's one quota", async () => {
  const [from, key] = ["127.0.1.3", newKey()];
  await race(3, () => ask(from));
  const paths = ["/auth/nostr/challenge", `/auth/nostr/challenge/${key.pubkey}`, "/api/auth/nip07/challenge"];
  for (const path of paths)
    assertRefused(await perAddress.post(path, { pubkey: key.pubkey }, { from }), 429, "RATE_LIMITED");
  assertRefused(await me(perAddress, key, { from }), 429, "RATE_LIMITED");
});

test("the address's limit comes before parsing, so junk counts", async () => {
  const junk = [
    (options) => perAddress.request("/v1/login", { body: "{", ...options }),
    (options) => perAddress.get("/v1/me", { authorization: "Nostr !" }, options),
  ];
  for (const [index, send] of junk.entries()) {
    assert.deepEqual(tally(await race(5, () => send({ from: `127.0.2.${index + 1}` }))), {
      MALFORMED: 3,
      RATE_LIMITED: 2,
    });
  }
});

test("an account's routes, and guesses at the admin token, draw on the address's quota", async (t) => {
  const gateway = await gatewayFor(t, { ...hosting(newKey()), limits: { per_ip: "3/h" } });
  const { access_token } = await login(gateway);
  const tried = async (target, token, from) =>
    tally(await race(10, () => gateway.get(target, bearer(token), { from })));
  assert.deepEqual(await tried("/v1/me/sessions", access_token, "127.0.2.3"), THREE_OF_TEN);
  assert.deepEqual(await tried("/nip46/bunker-uri", "a.guess", "127.0.2.4"), { BAD_TOKEN: 3, RATE_LIMITED: 7 });
});

test("cookie and bearer checks draw on neither quota", async () => {
  for (const gateway of [perAddress, perKey]) {
    const grant = await login(gateway, newKey(), { from: "127.0.1.4" });
    await race(10, () => assertSignedIn(gateway, grant));
  }
});

test("X-Forwarded-For from an untrusted peer buys nothing", async () => {
  assert.deepEqual(tally(await race(10, (i) => ask("127.0.1.5", `192.0.2.${i}`))), THREE_OF_TEN);
});

test("behind a trusted proxy, the right-most untrusted hop is the one counted", async () => {
  assert.deepEqual(
    tally(await race(10, (i) => ask("127.0.0.1", `198.51.100.${i}, 203.0.113.1, 127.0.0.1`))),
    THREE_OF_TEN,
  );
  assertOk(await ask("127.0.0.1", "203.0.113.1, 203.0.113.2"));
});

test("IPv6 is counted by /64", async () => {
  assert.deepEqual(tally(await race(10, (i) => ask("127.0.0.1", `2001:db8:0:1:${i}::1`))), THREE_OF_TEN);
  assertOk(await ask("127.0.0.1", "2001:db8:0:2::1"));
});

test("a key has one quota, wherever it calls from", async () => {
  const key = newKey();
  assert.deepEqual(tally(await race(10, (i) => me(perKey, key, { from: `127.0.3.${i + 1}` }))), THREE_OF_TEN);
  assertOk(await me(perKey, newKey()));
});

test("logins draw on the key's quota, and replays of one do not", async () => {
  const key = newKey();
  const event = await signedChallenge(perKey, key);
  assertOk(await perKey.post("/v1/login", { event }));
  assert.deepEqual(tally(await race(10, () => perKey.post("/v1/login", { event }))), { REPLAYED: 10 });
  assert.deepEqual(tally(await race(5, () => tryLogin(perKey, key))), { 200: 2, RATE_LIMITED: 3 });
});

test("forged headers and challenges asked in a key's name do not drain its quota", async () => {
  const victim = newKey();
  const forged = () => ({ authorization: nostrHeader(forge(victim, nip98Event(victim, `${perKey.url}/v1/me`))) });
  assert.deepEqual(tally(await race(10, () => perKey.get("/v1/me", forged()))), { BAD_SIGNATURE: 10 });
  assert.deepEqual(tally(await race(10, () => perKey.get(`/auth/nostr/challenge/${victim.pubkey}`))), { 200: 10 });
  assert.deepEqual(tally(await race(3, () => me(perKey, victim))), { 200: 3 });
});

test("replaying a key's spent header does not drain its quota", async () => {
  const victim = newKey();
  const seen = headerFor(perKey, victim);
  assertOk(await perKey.get("/v1/me", seen));
  for (let i = 0; i < 10; i++) assertRefused(await perKey.get("/v1/me", seen), 401, "REPLAYED");
  assertOk(await me(perKey, victim));
});

test("a proof refused for its rate is not spent, and passes after Retry-After", async (t) => {
  const [gateway, key] = [await gatewayFor(t, { limits: { per_pubkey: "1/s" } }), newKey()];
  const { headers, wait } = await waitFor(async () => {
    const headers = headerFor(gateway, key);
    const response = await gateway.get("/v1/me", headers);
    return response.status === 429 && { headers, wait: response.headers["retry-after"] };
  }, "the limit");
  await sleep(wait * 1000);
  assertOk(await gateway.get("/v1/me", headers));
});

test("a full set of spent proofs refuses new ones and forgets none", async (t) => {
  const gateway = await gatewayFor(t, { limits: { spent_proofs: 4 } });
  const grant = await login(gateway);
  const spent = [1, 2, 3].map(() => headerFor(gateway, grant.key));
  for (const headers of spent) assertOk(await gateway.get("/v1/me", headers));
  assertRefused(await me(gateway, newKey()), 503, "OVERLOADED");
  for (const headers of spent)
    assert.match((await gateway.get("/v1/me", headers)).json.code, /^(REPLAYED|OVERLOADED)$/);
  await assertSignedIn(gateway, grant);
});

test("spent proofs make room as they expire", async (t) => {
  const gateway = await gatewayWithClock(t, { limits: { spent_proofs: 1 }, nip98: { window: "1m" } });
  const key = newKey();
  const prove = () =>
    gateway.get("/v1/me", { authorization: nip98(key, `${gateway.url}/v1/me`, "GET", { created_at: gateway.now() }) });
  assertOk(await prove());
  gateway.pass(62);
  await waitFor(async () => (await prove()).status === 200, "a sweep", { interval: 250 });
});

test("a full verifier queue sheds requests without spending their proofs", async (t) => {
  const gateway = await gatewayFor(t, { server: { workers: 4, verifiers: 1 }, limits: { verify_queue: 1 } });
  const key = newKey();
  // The long content makes each verification slow enough for the next request to find the queue full.
  const slowHeader = () => ({
    authorization: nip98(key, `${gateway.url}/v1/me`, "GET", { content: "\n".repeat(5000) }),
  });
  const shed = await waitFor(async () => {
    const all = Array.from({ length: 40 }, slowHeader);
    const responses = await Promise.all(all.map((headers) => gateway.get("/v1/me", headers)));
    const index = responses.findIndex((response) => response.status !== 200);
    return index >= 0 && { headers: all[index], response: responses[index] };
  }, "the queue to fill");
  assertRefused(shed.response, 503, "OVERLOADED");
  assertOk(await gateway.get("/v1/me", shed.headers));
});
