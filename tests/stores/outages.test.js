// A store that is down or frozen: 503 for what needs it, checks go on for a time, and recovery needs no help.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { clusterFor, everywhere, freshProof, logout, me, reportsDown, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, signedChallenge, tryLogin } from "../support/nostr.js";
import { freePort } from "../support/process.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";
import { PASSWORD, startPostgres } from "../support/stores.js";

const postgres = await startPostgres();
after(() => postgres.stop());

const OUTAGES = {
  down: { begin: (server) => server.stop(), end: (server) => server.start() },
  frozen: { begin: (server) => server.freeze(), end: (server) => server.thaw() },
};

/** Runs `action` during an outage of `server`. */
async function during({ begin, end }, server, action) {
  await begin(server);
  try {
    await action();
  } finally {
    await end(server);
  }
}

async function assertUnavailable(...requests) {
  for (const response of await Promise.all(requests)) assertRefused(response, 503, "UNAVAILABLE");
}

for (const [state, outage] of Object.entries(OUTAGES)) {
  test(`with PostgreSQL ${state}, writes get 503 and checks pass, until it returns`, async (t) => {
    const { replicas } = await clusterFor(t, postgres, 1);
    const [gateway] = replicas;
    const [kept, leaving, gone] = [await login(gateway), await login(gateway), await login(gateway)];
    assertOk(await logout(gateway, gone));
    const event = await signedChallenge(gateway, kept.key);

    await during(outage, postgres, async () => {
      await assertUnavailable(tryLogin(gateway, newKey()), refresh(gateway, kept), logout(gateway, leaving));
      const { ready, stores } = await reportsDown(gateway, "database");
      assert.deepEqual({ ready, stores }, { ready: false, stores: { database: "down", redis: "up" } });
      assert.equal(await gateway.metric("turnstr_store_up", { store: "database" }), 0);
      assert.equal((await gateway.get("/healthz")).status, 200);
      await assertUnavailable(gateway.post("/v1/login", { event }));
      await assertSignedIn(gateway, kept);
      assertRefused(await me(gateway, { cookie: gone.cookie }), 401, "REVOKED");
    });

    await serving(replicas);
    assertOk(await gateway.post("/v1/login", { event }));
    await assertSignedIn(gateway, kept);
    assert.equal(await gateway.metric("turnstr_store_up", { store: "database" }), 1);
    assert.ok(
      ![PASSWORD, encodeURIComponent(PASSWORD)].some((secret) => gateway.output.includes(secret)),
      "the log holds no password",
    );
  });

  test(`with Redis ${state}, proofs get 503 and sessions work, until it returns`, async (t) => {
    const { replicas, redis } = await clusterFor(t, postgres, 2);
    const [gateway] = replicas;
    const [kept, leaving] = [await login(gateway), await login(gateway)];

    await during(outage, redis, async () => {
      await assertUnavailable(
        tryLogin(gateway, newKey()),
        me(gateway, freshProof(gateway)),
        gateway.post("/v1/connect", {}),
      );
      assert.deepEqual((await reportsDown(gateway, "redis")).stores, { database: "up", redis: "down" });
      await assertSignedIn(gateway, kept);
      assertOk(await refresh(gateway, kept));
      assertOk(await logout(gateway, leaving));
      await everywhere(replicas, "REVOKED", (replica) => me(replica, { cookie: leaving.cookie }));
    });

    await serving(replicas);
    assert.ok(
      ![PASSWORD, encodeURIComponent(PASSWORD)].some((secret) => gateway.output.includes(secret)),
      "the log holds no password",
    );
  });
}

test("checks stop passing once the database has been silent for max_staleness", async (t) => {
  const { replicas } = await clusterFor(t, postgres, 1, { store: { max_staleness: "2s" } });
  const [gateway] = replicas;
  const grant = await login(gateway);

  await during(OUTAGES.frozen, postgres, async () => {
    await everywhere(replicas, "UNAVAILABLE", () => me(gateway, { cookie: grant.cookie }));
    await assertUnavailable(me(gateway, bearer(grant.access_token)), me(gateway, freshProof(gateway)));
  });
  await everywhere(replicas, 200, () => me(gateway, { cookie: grant.cookie }));
});

test("a replica that was frozen learns of the logouts it missed", async (t) => {
  const { replicas } = await clusterFor(t, postgres, 2);
  const [awake, asleep] = replicas;
  const grant = await login(awake);
  await assertSignedIn(asleep, grant);

  asleep.child.signal("SIGSTOP");
  await everywhere([awake], 200, () => logout(awake, grant));
  asleep.child.signal("SIGCONT");
  await everywhere([asleep], "REVOKED", () => me(asleep, bearer(grant.access_token)));
});

test("a Redis that is demoted with its connections open counts as down", async (t) => {
  const { replicas, redis } = await clusterFor(t, postgres, 1);
  const [gateway] = replicas;
  await redis.command("REPLICAOF", "127.0.0.1", await freePort());
  await assertUnavailable(me(gateway, freshProof(gateway)));
  await reportsDown(gateway, "redis");
  await redis.command("REPLICAOF", "NO", "ONE");
  await serving(replicas);
});

test("a session that the database has lost ends at a logout", async (t) => {
  const { replicas, database } = await clusterFor(t, postgres, 1);
  const [gateway] = replicas;
  const [leaving, kept] = [await login(gateway), await login(gateway)];
  await postgres.sql(`delete from turnstr.sessions where account <> '${kept.account}'`, database);
  assertOk(await logout(gateway, leaving));
  await assertSignedOut(gateway, leaving);
  await assertSignedIn(gateway, kept);
});
