// Writes by the thousand, over slow links, hold nobody else up, and a refresh that got 503 can be sent again.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { lowered } from "../support/budgets.js";
import {
  addSessions,
  clusterFor,
  everywhere,
  keepDoing,
  linkToDatabase,
  logout,
  me,
  newStores,
  prepareReplicas,
  reportsDown,
  serving,
  sessionOf,
  startReplicas,
} from "../support/cluster.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { login, newKey, tryLogin } from "../support/nostr.js";
import { sleep, spawnProcess, waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

const postgres = await startPostgres({ auth: "trust" });
after(() => postgres.stop());

const GRACE_MS = 1000;
const pastGrace = () => sleep(GRACE_MS + 100);

async function behindLink(t, settings) {
  const { store, database } = await newStores(t, postgres);
  const [gateway] = await prepareReplicas(t, 1, store, { tokens: { refresh_grace: "1s" }, ...settings });
  const link = await linkToDatabase(gateway);
  await serving([await gateway.start()]);
  return { gateway, link, database };
}

const generationOf = (grant, database) =>
  postgres.sql(`select generation from turnstr.sessions where id = '${sessionOf(grant)}'`, database);

/** Waits until only the lost refresh is on record as unanswered. Until then, a reuse would be forgiven. */
const answersNoted = (database) =>
  waitFor(
    async () => (await postgres.sql("select count(*) from turnstr.unanswered", database)) <= 1,
    "the answers to be noted",
  );

test("400 refreshes at once all pass, though each round trip takes 40 ms", async (t) => {
  const { gateway, link } = await behindLink(t, { store: { timeout: "8s" } });
  const key = newKey();
  const grants = [];
  while (grants.length < 400) grants.push(...(await race(20, () => login(gateway, key))));
  // One after another, they would take far longer than `store.timeout`.
  link.delay = 20;
  const responses = await Promise.all(grants.map((grant) => refresh(gateway, grant)));
  assert.deepEqual(tally(responses), { 200: 400 });
});

describe("a refresh whose COMMIT is not answered", { concurrency: true }, () => {
  for (const [how, lose] of [
    ["a reset", "drop"],
    ["silence", "swallow"],
  ])
    test(`but for ${how} gets 503, and works after the grace time, until its successor is used`, async (t) => {
      const { gateway, link, database } = await behindLink(t);
      const grant = await login(gateway);
      link[lose](/COMMIT/, { after: /UPDATE 1/ });
      assertRefused(await refresh(gateway, grant), 503, "UNAVAILABLE");
      assert.equal(await generationOf(grant, database), "1", "it was committed");

      await Promise.all([pastGrace(), serving([gateway])]);
      const next = assertOk(await refresh(gateway, grant));
      assertOk(await refresh(gateway, next));
      await assertSignedIn(gateway, grant);

      await Promise.all([pastGrace(), answersNoted(database)]);
      assertRefused(await refresh(gateway, grant), 401, "REVOKED");
      await assertSignedOut(gateway, grant);
    });

  test("is forgiven once: after the retry is answered, the old token is theft again", async (t) => {
    const { gateway, link, database } = await behindLink(t);
    const grant = await login(gateway);
    link.drop(/COMMIT/, { after: /UPDATE 1/ });
    assertRefused(await refresh(gateway, grant), 503, "UNAVAILABLE");
    await Promise.all([pastGrace(), serving([gateway])]);
    assertOk(await refresh(gateway, grant));
    await Promise.all([pastGrace(), answersNoted(database)]);
    assertRefused(await refresh(gateway, grant), 401, "REVOKED");
  });
});

test("an account with 20,000 sessions is signed out while logins go on at another replica", async (t) => {
  const { replicas, database } = await clusterFor(t, postgres, 2, { store: { timeout: "10s" } });
  const [one, other] = replicas;
  const [grant, bystander] = [await login(one), newKey()];
  await addSessions(postgres, database, grant, 19_999);

  const logins = keepDoing(() => tryLogin(other, bystander));
  const { code, output } = await one.cli(["sessions", "revoke", "--of", grant.account]);
  assert.equal(code, 0, output);
  await assertSignedOut(one, grant);
  await everywhere(replicas, "REVOKED", (replica) => me(replica, { cookie: grant.cookie }));
  assert.deepEqual(Object.keys(tally(await logins())), ["200"]);

  const counts = `select (select count(*) from turnstr.sessions where account = '${grant.account}'), count(*) from turnstr.revocations`;
  assert.equal(await postgres.sql(counts, database), "0|20000");
  await waitFor(async () => (await other.metric("turnstr_map_entries", { map: "revocations" })) === 20_000);
});

/** Runs SQL in a transaction that stays open until the function that this gives is called. */
async function holding(t, database, statement) {
  const psql = spawnProcess("psql", ["-XqAt", postgres.url(database)]);
  t.after(() => psql.kill());
  psql.process.stdin.write(`begin; ${statement}; select 'held';\n`);
  await psql.until(() => psql.stdout.includes("held"), "take its locks");
  return () => psql.kill();
}

test("others write while one account is locked, and while a replica is stuck in its cold start", async (t) => {
  const { replicas, database, store } = await clusterFor(t, postgres, 1, { store: { timeout: "5s" } });
  const [writer] = replicas;
  const [busy, free] = [await login(writer), await login(writer)];
  const [cold] = await prepareReplicas(t, 1, store, { server: { public_url: writer.url } });

  // A start reads the usernames after the revocations, and a session's own writes never do.
  const release = await holding(
    t,
    database,
    `lock turnstr.usernames; select from turnstr.accounts where id = '${busy.account}' for update`,
  );
  const started = cold.start();
  const waiting = `select count(*) from pg_stat_activity where datname = '${database}' and wait_event_type = 'Lock'`;
  await waitFor(async () => (await postgres.sql(waiting)) === "1", "the start to be stuck");

  await login(writer);
  await login(writer, busy.key);
  assertOk(await refresh(writer, busy));
  assertOk(await logout(writer, free));
  assert.equal(await postgres.sql(waiting), "1", "the start is still stuck");

  await release();
  await started;
  await everywhere([cold], "REVOKED", () => me(cold, { cookie: free.cookie }));
  await assertSignedIn(cold, busy);
});

test("sessions that are older than all the logouts in memory are checked without the database", async (t) => {
  const { store, database } = await newStores(t, postgres);
  const [gateway] = await prepareReplicas(t, 1, store, {}, lowered({ revocations: 100 }));
  const link = await linkToDatabase(gateway);
  await serving([await gateway.start()]);
  const [gone, ...old] = await race(6, () => login(gateway));
  assertOk(await logout(gateway, gone));
  await addSessions(postgres, database, old[0], 12_000);

  const restless = await login(gateway);
  await addSessions(postgres, database, restless, 1000);
  assertOk(await logout(gateway, restless, { all: true }));
  const held = (map) => gateway.metric("turnstr_map_entries", { map });
  await waitFor(async () => (await held("old_sessions")) >= 12_005, "the old sessions to be read");
  assert.ok((await held("revocations")) <= 100);
  await assertSignedOut(gateway, gone);
  await assertSignedOut(gateway, restless);

  const [leaving, ...staying] = old;
  const [other] = await startReplicas(t, 1, store, { server: { public_url: gateway.url } });
  assertOk(await logout(other, leaving));
  await everywhere([gateway], "REVOKED", () => me(gateway, { cookie: leaving.cookie }));

  link.close();
  await reportsDown(gateway, "database");
  for (const grant of staying) await assertSignedIn(gateway, grant);
  assertRefused(await me(gateway, { cookie: gone.cookie }), 503, "UNAVAILABLE");
});
