// However Redis loses spent proofs, they do not pass again, and fresh ones do.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import {
  clusterFor,
  everywhere,
  freshProof,
  me,
  newMasterKey,
  reportsDown,
  serving,
  startReplicas,
} from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { newKey, signedChallenge } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { PASSWORD, startPostgres, startSentinel } from "../support/stores.js";

const postgres = await startPostgres();
after(() => postgres.stop());

/** Spends a NIP-98 proof and a challenge, and gives the two ways to send them again. */
async function spend(gateway) {
  const [headers, event] = [freshProof(gateway), await signedChallenge(gateway, newKey())];
  const senders = [(replica) => me(replica, headers), (replica) => replica.post("/v1/login", { event })];
  for (const send of senders) assertOk(await send(gateway));
  return senders;
}

/** Replays on every replica, at once and again after the recovery. */
async function assertStaySpent(replicas, senders) {
  const replay = () => Promise.all(replicas.flatMap((replica) => senders.map((send) => send(replica))));
  for (const { status, text } of await replay()) assert.ok([401, 503].includes(status), `${status} ${text}`);
  await serving(replicas);
  for (const response of await replay()) assertRefused(response, 401, "REPLAYED");
}

test("spent proofs stay spent", async (t) => {
  const { replicas, redis } = await clusterFor(t, postgres, 2);
  const survive = (name, lose) =>
    t.test(name, async () => {
      const senders = await spend(replicas[0]);
      await lose();
      await assertStaySpent(replicas, senders);
    });

  await survive("after FLUSHALL", () => redis.command("FLUSHALL"));

  await survive("after Redis and every replica restart with nothing", async () => {
    await Promise.all(replicas.map((replica) => replica.kill()));
    await redis.restart();
    await Promise.all(replicas.map((replica) => replica.start()));
  });

  await redis.command("SAVE");
  await survive("after Redis restarts from an older snapshot", () => redis.restart());

  await survive("after Redis evicts them for lack of memory", async () => {
    await redis.command("CONFIG", "SET", "maxmemory-policy", "volatile-ttl", "maxmemory", 1);
    await waitFor(async () => /evicted_keys:[1-9]/.test(await redis.command("INFO", "stats")), "an eviction");
    await Promise.all(replicas.map((replica) => reportsDown(replica, "redis")));
    await redis.command("CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", 0);
  });
});

test("under Sentinel", async (t) => {
  const sentinel = await startSentinel();
  t.after(() => sentinel.stopAll());
  const store = {
    database_url: postgres.url(await postgres.newDatabase()),
    redis_url: sentinel.url,
    master_key: newMasterKey(),
  };
  const replicas = await startReplicas(t, 2, store);

  await t.test("proofs that the promoted replica never received stay spent", async () => {
    let senders;
    await sentinel.failOver("kill", async (master, follower) => {
      // With a wrong password the follower cannot reconnect, and falls behind.
      await follower.command("CONFIG", "SET", "masterauth", "wrong");
      await master.command("CLIENT", "KILL", "TYPE", "replica");
      senders = await spend(replicas[0]);
    });
    await (await sentinel.leader()).command("CONFIG", "SET", "masterauth", PASSWORD);
    await assertStaySpent(replicas, senders);
  });

  await t.test("a proof passes at most once while two servers think they are the master", async () => {
    const [stale, fresh] = replicas;
    await sentinel.settled();
    // One replica sleeps through the failover, and wakes with its connection to the old master intact.
    stale.child.signal("SIGSTOP");
    await sentinel.command("SENTINEL", "DEBUG", "publish-period", 60_000);
    const old = await sentinel.failOver("planned");
    await fresh.restart();
    await serving([fresh]);
    const senders = await spend(fresh);
    assert.match(await old.command("ROLE"), /^master/);

    stale.child.signal("SIGCONT");
    await assertStaySpent(replicas, senders);
    const headers = freshProof(stale);
    await everywhere([stale], 200, () => me(stale, headers));
    assertRefused(await me(fresh, headers), 401, "REPLAYED");
  });
});
