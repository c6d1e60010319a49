// A store that has gone back in time is noticed, with no help from the operator.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import {
  clusterFor,
  everywhere,
  fakeClock,
  freshProof,
  linkToDatabase,
  logout,
  me,
  newStores,
  operate,
  prepareReplicas,
  serving,
} from "../support/cluster.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { login } from "../support/nostr.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";
import { slowLink } from "../support/slow-link.js";
import { startPostgres } from "../support/stores.js";

const postgres = await startPostgres({ auth: "trust" });
after(() => postgres.stop());

const refusedEverywhere = (replicas, code, { cookie }) =>
  everywhere(replicas, code, (replica) => me(replica, { cookie }));

/** Puts a dump in the place of a database, as its owner would. */
async function restore(database, dump) {
  await postgres.sql("drop schema turnstr cascade", database);
  await postgres.sql(dump, database);
}

describe("PostgreSQL", { concurrency: true }, () => {
  test("a replica that slept through a failover to a standby that was behind misses nothing that follows", async (t) => {
    const primary = await startPostgres({ auth: "trust" });
    const { store } = await newStores(t, primary);
    const replicas = await prepareReplicas(t, 2, store);
    const links = await Promise.all(replicas.map((replica) => linkToDatabase(replica)));
    await serving(await Promise.all(replicas.map((replica) => replica.start())));
    const [awake, asleep] = replicas;
    const [kept, leaving, banned, pardoned] = await race(4, () => login(awake));

    const standby = await primary.startStandby();
    t.after(() => standby.stop());
    standby.fallBehind();
    const lost = await login(awake);
    for (const grant of await race(3, () => login(awake))) assertOk(await logout(awake, grant));
    await operate(awake, "PUT", `/admin/bans/${pardoned.pubkey}`, {});
    await refusedEverywhere(replicas, "FORBIDDEN", pardoned);
    await assertSignedIn(asleep, lost);

    asleep.child.signal("SIGSTOP");
    await standby.takeOver();
    for (const link of links) link.target = standby.port;
    await everywhere([awake], 200, () => logout(awake, leaving));
    await operate(awake, "PUT", `/admin/bans/${banned.pubkey}`, {});
    // The new primary gets further than the old one ever was.
    for (let round = 0; round < 12; round++) await login(awake);
    asleep.child.signal("SIGCONT");

    await refusedEverywhere(replicas, "REVOKED", leaving);
    await refusedEverywhere(replicas, "FORBIDDEN", banned);
    await refusedEverywhere(replicas, "REVOKED", lost);
    await serving(replicas);
    for (const replica of replicas) for (const grant of [kept, pardoned]) await assertSignedIn(replica, grant);
  });

  for (const state of ["stopped", "running"])
    test(`after a restore from a dump, with the replica ${state}, only the sessions in it work`, async (t) => {
      const { replicas, database } = await clusterFor(t, postgres, 1);
      const [gateway] = replicas;
      const kept = await login(gateway);
      const dump = await postgres.dump(database);
      const lost = await login(gateway);

      if (state === "stopped") await gateway.stop();
      await restore(database, dump);
      if (state === "stopped") await gateway.start();
      else await refusedEverywhere(replicas, "REVOKED", lost);
      await serving(replicas);
      await assertSignedOut(gateway, lost);
      await assertSignedIn(gateway, kept);
    });

  test("a lost session ends though the replica that began it was some seconds ahead", async (t) => {
    const { store, database } = await newStores(t, postgres);
    const [exact, fast] = await prepareReplicas(t, 2, store);
    fakeClock(fast)(25);
    await serving(await Promise.all([exact.start(), fast.start()]));
    const dump = await postgres.dump(database);
    const lost = await login(fast);

    await Promise.all([exact.stop(), fast.stop()]);
    await restore(database, dump);
    await exact.start();
    assertRefused(await me(exact, { cookie: lost.cookie }), 401, "REVOKED");
  });
});

describe("Redis", { concurrency: true }, () => {
  /** Stores whose Redis is behind a link that hides these fields of `INFO`, as some hosts do. */
  async function hiding(t, ...fields) {
    const { store, redis } = await newStores(t, postgres);
    const link = await slowLink(redis.port, { delay: 0 });
    link.rewrite = (text) =>
      fields.reduce((rest, field) => rest.replace(`${field}:`, `${"x".repeat(field.length)}:`), text);
    const [gateway] = await prepareReplicas(t, 1, { ...store, redis_url: redis.url.replace(/\d+$/, link.port) });
    return { gateway, redis };
  }

  test("a restart from an older snapshot is noticed with run_id hidden", async (t) => {
    const { gateway, redis } = await hiding(t, "run_id");
    await serving([await gateway.start()]);
    await redis.command("SAVE");
    const proof = freshProof(gateway);
    assertOk(await me(gateway, proof));
    await redis.restart();
    await serving([gateway]);
    assertRefused(await me(gateway, proof), 401, "REPLAYED");
  });

  test("a server that hides every sign of a restart is refused", async (t) => {
    const { gateway } = await hiding(t, "run_id", "master_replid");
    assert.notEqual((await gateway.spawn().exited()).code, 0);
    assert.match(gateway.output, /neither run_id nor master_replid/);
  });
});
