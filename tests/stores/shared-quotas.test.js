// `limits.shared`. Counts are compared with what the time that has passed allows, so a slow machine changes nothing.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { check } from "../support/check.js";
import { freshProof, me, newStores, reportsDown, startReplicas } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { race, tally } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";

const postgres = await startPostgres();
after(() => postgres.stop());

const [BURST, PERIOD_MS] = [120, 3_600_000];
/** Between bursts, so that replicas on a busy machine hear of one before the next. */
const PAUSE_MS = 150;
const RATE = `${BURST}/h`;
const settings = (shared) => ({
  store: { timeout: "20s" },
  limits: { shared, per_ip: RATE },
  apps: { wiki: { origins: ["http://wiki.localhost"], allow: ["*"], per_pubkey: RATE } },
});

async function cluster(t, count, more) {
  const { store, redis } = await newStores(t, postgres);
  return { redis, replicas: await startReplicas(t, count, store, more) };
}

let host = 1;
const newAddress = () => `127.0.0.${++host}`;

const challengeFrom = (from) => (replica) => replica.post("/v1/challenge", {}, { from });
const visitAs = (user) => (replica) => check(replica, "http://wiki.localhost/", { headers: bearer(user.access_token) });
const visitor = async (replica) => visitAs(await login(replica, newKey(), { app: "wiki", from: newAddress() }));

/** Asks each replica until it names a long wait, as it does when the quota is gone. Gives how many passed. */
async function drain(replicas, ask) {
  let passed = 0;
  async function isGone(replica) {
    const responses = await race(20, () => ask(replica));
    const { 200: ok = 0, RATE_LIMITED = 0 } = tally(responses);
    assert.equal(ok + RATE_LIMITED, responses.length, JSON.stringify(tally(responses)));
    passed += ok;
    return responses.some(({ headers }) => headers["retry-after"] > 1);
  }
  await Promise.all(
    replicas.map(async (replica) => {
      while (!(await isGone(replica))) await sleep(PAUSE_MS);
    }),
  );
  return passed;
}

/** Asserts that the replicas together let through `quotas` times one quota, to within a fifth. */
async function assertQuotas(quotas, replicas, ask, burst = BURST) {
  const start = performance.now();
  const passed = await drain(replicas, ask);
  const most = burst * (1 + (performance.now() - start) / PERIOD_MS);
  assert.ok(passed >= 0.8 * quotas * burst && passed <= 1.2 * quotas * most, `${passed} passed of ${quotas * burst}`);
}

/** Waits until what each replica lets through is taken from the count of the one before it. */
const acquainted = (replicas) =>
  waitFor(async () => {
    for (const [index, replica] of replicas.entries()) {
      const ask = challengeFrom(newAddress());
      await drain([replica], ask);
      await waitFor(async () => (await ask(replicas.at(index - 1))).status === 429, "a count", { timeout: 2000 });
    }
    return true;
  }, "the replicas to hear of each other");

describe("shared quotas", { concurrency: 2 }, () => {
  test("three replicas keep to one quota for an address, and for a key at an app or anywhere", async (t) => {
    const { replicas } = await cluster(t, 3, settings(true));
    await acquainted(replicas);
    await assertQuotas(1, replicas, challengeFrom(newAddress()));
    await assertQuotas(1, replicas, await visitor(replicas[0]));
    await assertQuotas(1, [replicas[1]], await visitor(replicas[0]));

    for (const replica of replicas) await replica.reload({ limits: { per_ip: "off", per_pubkey: "30/h" } });
    const key = newKey();
    await assertQuotas(1, replicas, (replica) => me(replica, freshProof(replica, key)), 30);
  });

  test("while Redis is frozen or gone each counts for itself, and afterwards they share again", async (t) => {
    const { replicas, redis } = await cluster(t, 2, settings(true));
    const visitors = [await visitor(replicas[0]), await visitor(replicas[0])];
    await acquainted(replicas);
    redis.freeze();
    await assertQuotas(2, replicas, visitors[0]);
    await redis.stop();
    await Promise.all(replicas.map((replica) => reportsDown(replica, "redis")));
    await assertQuotas(2, replicas, visitors[1]);
    await redis.start();
    await acquainted(replicas);
    await assertQuotas(1, replicas, challengeFrom(newAddress()));
  });

  test("without the setting each replica counts for itself", async (t) => {
    const { replicas } = await cluster(t, 2, settings(false));
    await assertQuotas(2, replicas, challengeFrom(newAddress()));
  });

  test("a lone gateway with the setting lets a whole burst through at once", async (t) => {
    const [gateway, ask] = [await gatewayFor(t, settings(true)), challengeFrom(newAddress())];
    assert.deepEqual(tally(await race(BURST, () => ask(gateway))), { 200: BURST });
    await assertQuotas(1, [gateway], challengeFrom(newAddress()));
  });
});
