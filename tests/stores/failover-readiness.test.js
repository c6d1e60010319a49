// What load balancers are told while a store is away, and how soon a dropped connection is replaced.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import {
  clusterFor,
  everywhere,
  freshProof,
  linkToDatabase,
  logout,
  me,
  newStores,
  prepareReplicas,
  reportsDown,
  serving,
} from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { login } from "../support/nostr.js";
import { freePort, waitFor } from "../support/process.js";
import { assertSignedIn, refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

const postgres = await startPostgres({ auth: "trust" });
after(() => postgres.stop());

const forChecks = (gateway) => gateway.admin("/readyz/checks");

/** A replica with a signed-in user. `part()` takes its database away, and gives what brings it back. */
async function partable(t, settings) {
  const { store, redis } = await newStores(t, postgres);
  const [gateway] = await prepareReplicas(t, 1, store, settings);
  const [link, nowhere] = [await linkToDatabase(gateway), await freePort()];
  await serving([await gateway.start()]);
  const part = () => {
    link.target = nowhere;
    link.cut();
    return () => (link.target = postgres.port);
  };
  return { gateway, redis, part, grant: await login(gateway) };
}

describe("a replica", { concurrency: true }, () => {
  test("stays ready for checks with both stores down, and names them", async (t) => {
    const { gateway, redis, part, grant } = await partable(t);
    assert.deepEqual(assertOk(await forChecks(gateway)).stores, { database: "up", redis: "up" });
    part();
    await redis.stop();
    for (const store of ["database", "redis"]) await reportsDown(gateway, store);
    const stores = { database: "down", redis: "down" };
    assert.deepEqual(assertOk(await forChecks(gateway)), { ready: true, draining: false, stores });
    await assertSignedIn(gateway, grant);
    assert.equal((await gateway.get("/readyz/checks")).status, 404, "it is on the admin listener alone");
  });

  test("is unready for checks once they are refused, and until the database is back", async (t) => {
    const { gateway, part, grant } = await partable(t, { store: { max_staleness: "2s" } });
    const mend = part();
    await everywhere([gateway], 503, forChecks);
    assertRefused(await me(gateway, { cookie: grant.cookie }), 503, "UNAVAILABLE");
    mend();
    await everywhere([gateway], 200, forChecks);
    await everywhere([gateway], 200, () => me(gateway, { cookie: grant.cookie }));
  });

  test("is unready for checks while it drains", async (t) => {
    const [gateway] = (await clusterFor(t, postgres, 1, { server: { shutdown_delay: "1m" } })).replicas;
    gateway.child.signal("SIGTERM");
    await everywhere([gateway], 503, forChecks);
    assert.equal((await forChecks(gateway)).json.draining, true);
  });

  test("fails no request when PostgreSQL has dropped its idle connections", async (t) => {
    const { replicas, database } = await clusterFor(t, postgres, 1, { store: { connections: 3, timeout: "20s" } });
    const [gateway] = replicas;
    const [kept, leaving, gone] = [await login(gateway), await login(gateway), await login(gateway)];
    assertOk(await logout(gateway, gone));

    // It is paused between two transactions, so that none is cut short.
    const sessions = `from pg_stat_activity where datname = '${database}' and usename = 'turnstr'`;
    await waitFor(async () => {
      gateway.child.signal("SIGSTOP");
      if ((await postgres.sql(`select bool_and(state = 'idle') ${sessions}`)) === "t") return true;
      gateway.child.signal("SIGCONT");
    }, "all connections to be idle");
    assert.equal(await postgres.sql(`select count(pg_terminate_backend(pid, 10000)) ${sessions}`), "3");
    gateway.child.signal("SIGCONT");

    for (const response of await Promise.all([refresh(gateway, kept), logout(gateway, leaving)])) assertOk(response);
    assert.equal(await gateway.metric("turnstr_store_errors_total", { store: "database" }), 0);
  });

  test("dials Redis again after a dropped connection, and voids no proof over it", async (t) => {
    const { replicas, redis } = await clusterFor(t, postgres, 1);
    const [gateway] = replicas;
    const [used, unused] = [freshProof(gateway), freshProof(gateway)];
    assertOk(await me(gateway, used));
    for (const type of ["normal", "pubsub"]) await redis.command("CLIENT", "KILL", "TYPE", type);
    await serving(replicas);
    assertOk(await me(gateway, unused));
    assertRefused(await me(gateway, used), 401, "REPLAYED");
  });
});
