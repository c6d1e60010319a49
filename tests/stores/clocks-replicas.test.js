// One wrong clock in a cluster, a replica's or a store's, is outvoted. libfaketime moves it.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import {
  everywhere,
  fakeClock,
  freshProof,
  logout,
  me,
  newStores,
  prepareReplicas,
  serving,
  startReplicas,
} from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, now, signedChallenge } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

const HOUR = 3600;
const postgres = await startPostgres({ auth: "trust" });
after(() => postgres.stop());

const isNear = (seconds, wanted) => Math.abs(seconds - wanted) < 10;

/** Waits until /readyz and the metric both say that our clock is so far ahead of a store's. Gives /readyz's answer. */
const reportsSkew = (gateway, store, seconds) =>
  waitFor(async () => {
    const response = await gateway.admin("/readyz");
    const measured = await gateway.metric("turnstr_clock_skew_seconds", { against: store });
    return isNear(response.json.clock[`ahead_of_${store}`], seconds) && isNear(measured, seconds) && response;
  }, `a skew of ${seconds} s against ${store}`);

/** A 401 would make a client drop a credential that is good. */
async function assertAllUnavailable(gateway, grant, event) {
  const responses = {
    cookie: await me(gateway, { cookie: grant.cookie }),
    token: await me(gateway, bearer(grant.access_token)),
    refresh: await refresh(gateway, grant),
    logout: await logout(gateway, grant),
    login: await gateway.post("/v1/login", { event }),
    proof: await me(gateway, freshProof(gateway)),
  };
  const outcomes = Object.entries(responses).map(([name, { json }]) => [name, json.code]);
  assert.deepEqual(
    outcomes.filter(([, code]) => code !== "UNAVAILABLE"),
    [],
  );
  assert.match(responses.cookie.json.message, /clock/);
}

/** Two replicas that are not started. `setClock` moves the second one's. */
async function twoReplicas(t) {
  const stores = await newStores(t, postgres);
  const [right, wrong] = await prepareReplicas(t, 2, stores.store);
  return { ...stores, right, wrong, setClock: fakeClock(wrong) };
}

describe("a replica's clock", { concurrency: true }, () => {
  test("that is hours out stops that replica alone, spends nothing, and is named", async (t) => {
    const { right, wrong, setClock } = await twoReplicas(t);
    await serving(await Promise.all([right.start(), wrong.start()]));
    for (const seconds of [2 * HOUR, -2 * HOUR]) {
      const [grant, event] = [await login(right), await signedChallenge(right, newKey())];
      setClock(seconds);
      for (const store of ["database", "redis"]) {
        const { status, json } = await reportsSkew(wrong, store, seconds);
        assert.deepEqual([status, json.clock.wrong], [503, true]);
      }
      assert.equal((await wrong.admin("/readyz/checks")).status, 503);

      await assertAllUnavailable(wrong, grant, event);
      assert.equal(assertOk(await right.admin("/readyz")).clock, undefined);
      assertOk(await right.post("/v1/login", { event }));

      setClock(0);
      await serving([wrong]);
      await assertSignedIn(wrong, grant);
    }
  });

  test("that is 2 h ahead shuts nobody out when it is the first to find Redis empty", async (t) => {
    const { right, wrong, setClock } = await twoReplicas(t);
    setClock(2 * HOUR);
    await wrong.start();
    await reportsSkew(wrong, "redis", 2 * HOUR);
    await serving([await right.start()]);
    await assertSignedIn(right, await login(right));
  });

  test("that is 31 days ahead at a start does not make new sessions depend on the database", async (t) => {
    const { right, wrong, setClock, database } = await twoReplicas(t);
    await (await right.start()).stop();
    // This is what a crash leaves of an unlogged table.
    await postgres.sql("truncate turnstr.epoch", database);
    setClock(31 * 24 * HOUR);
    await wrong.start();
    await serving([await right.start()]);
    const horizon = await postgres.sql("select value from turnstr.meta where name = 'horizon_ms'", database);
    assert.ok(horizon / 1000 < now() + 60, `the horizon is ${Math.round(horizon / 1000 - now())} s ahead`);
  });

  test("that is 20 s ahead is named, and still serves, each proof once", async (t) => {
    const { right, wrong, setClock } = await twoReplicas(t);
    setClock(20);
    await serving(await Promise.all([right.start(), wrong.start()]));
    assert.equal(assertOk(await reportsSkew(wrong, "database", 20)).clock.wrong, false);
    await assertSignedIn(right, await login(wrong));
    await assertSignedIn(wrong, await login(right));
    const proof = freshProof(right);
    assertOk(await me(wrong, proof));
    assertRefused(await me(right, proof), 401, "REPLAYED");
  });
});

describe("a store's clock", { concurrency: true }, () => {
  test("PostgreSQL's may be a day out: it is named, and logouts still spread", async (t) => {
    const own = await startPostgres({ auth: "trust" });
    t.after(() => own.stop());
    const setClock = fakeClock(own);
    await own.restart();
    const replicas = await startReplicas(t, 2, (await newStores(t, own)).store);
    for (const seconds of [24 * HOUR, -24 * HOUR]) {
      const [kept, leaving] = [await login(replicas[0]), await login(replicas[0])];
      setClock(seconds);
      assert.equal(assertOk(await reportsSkew(replicas[0], "database", -seconds)).clock.wrong, false);
      assertOk(await logout(replicas[0], leaving));
      await everywhere(replicas, "REVOKED", (replica) => me(replica, { cookie: leaving.cookie }));
      await assertSignedOut(replicas[1], leaving);
      assertOk(await refresh(replicas[1], kept));
    }
  });

  test("both may be hours out, as on one host: no good credential is then called expired", async (t) => {
    const own = await startPostgres({ auth: "trust" });
    t.after(() => own.stop());
    const { store, redis } = await newStores(t, own);
    const setClocks = [fakeClock(own), fakeClock(redis)];
    await Promise.all([own.restart(), redis.restart()]);
    const [gateway] = await startReplicas(t, 1, store, { tokens: { session_ttl: "1h" } });
    const [grant, event] = [await login(gateway), await signedChallenge(gateway, newKey())];
    for (const setClock of setClocks) setClock(2 * HOUR);
    for (const name of ["database", "redis"]) await reportsSkew(gateway, name, -2 * HOUR);
    await assertAllUnavailable(gateway, grant, event);
  });

  async function fakedRedis(t) {
    const { store, redis } = await newStores(t, postgres);
    const setClock = fakeClock(redis);
    await redis.restart();
    const [gateway] = await startReplicas(t, 1, store);
    return { gateway, redis, setClock };
  }

  test("Redis's may be hours out when it is emptied: used proofs stay used, and new ones pass", async (t) => {
    const { gateway, redis, setClock } = await fakedRedis(t);
    for (const seconds of [-2 * HOUR, 2 * HOUR]) {
      setClock(seconds);
      await reportsSkew(gateway, "redis", -seconds);
      await serving([gateway]);
      const proof = freshProof(gateway);
      assertOk(await me(gateway, proof));
      await redis.command("FLUSHALL");
      assert.notEqual((await me(gateway, proof)).status, 200);
      await serving([gateway]);
      assertRefused(await me(gateway, proof), 401, "REPLAYED");
    }
  });

  test("Redis's may jump ahead, which expires its keys: used proofs stay used", async (t) => {
    const { gateway, setClock } = await fakedRedis(t);
    const proof = freshProof(gateway);
    assertOk(await me(gateway, proof));
    setClock(HOUR);
    assert.notEqual((await me(gateway, proof)).status, 200);
    await serving([gateway]);
    assertRefused(await me(gateway, proof), 401, "REPLAYED");
  });
});

test("reset-proofs takes back a cutoff that lies hours ahead, for all replicas, and revives no proof", async (t) => {
  const { store, redis } = await newStores(t, postgres);
  const replicas = await startReplicas(t, 2, store);
  const [one, other] = replicas;
  const [proof, event] = [freshProof(one), await signedChallenge(one, newKey())];
  assertOk(await me(one, proof));
  assertOk(await one.post("/v1/login", { event }));

  const key = await redis.command("KEYS", "*epoch");
  await redis.command("EVAL", "for _, key in ipairs(redis.call('KEYS', '*spent*')) do redis.call('DEL', key) end", 0);
  await redis.command("HSET", key, "floor", now() + 2 * HOUR);
  await waitFor(async () => {
    const { status, json } = await other.admin("/readyz");
    return status === 503 && json.clock.proofs_refused_for > HOUR;
  }, "/readyz to tell how long proofs are refused");
  await waitFor(async () => (await one.metric("turnstr_clock_skew_seconds", { against: "proofs" })) < -HOUR);

  const { code, output } = await one.cli(["reset-proofs"]);
  assert.equal(code, 0, output);
  await serving(replicas);
  assertRefused(await me(other, proof), 401, "REPLAYED");
  assert.equal((await other.post("/v1/login", { event })).status, 401);
});
