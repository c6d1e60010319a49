// A store with no room left gives 503, never a success that it cannot keep.
import assert from "node:assert/strict";
import { statSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { clusterFor, everywhere, freshProof, logout, me, reportsDown, serving } from "../support/cluster.js";
import { BINARY, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { login, newKey, tryLogin } from "../support/nostr.js";
import { run, spawnProcess } from "../support/process.js";
import { refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

const postgres = await startPostgres();
after(() => postgres.stop());

/** A gateway on SQLite, and `limitFiles(bytes)`, past which its writes fail as on a full disk. */
async function limitedGateway(t) {
  const gateway = await prepareGateway();
  t.after(() => gateway.kill());
  // Unless SIGXFSZ is ignored, the limit ends the process instead of failing the write.
  gateway.child = spawnProcess("sh", [
    "-c",
    'trap "" XFSZ; exec "$@"',
    "sh",
    BINARY,
    "serve",
    "--config",
    gateway.configFile,
  ]);
  await serving([gateway]);
  const limitFiles = async (bytes) =>
    assert.equal((await run("prlimit", ["--pid", gateway.child.pid, `--fsize=${bytes}:`])).code, 0);
  return { gateway, limitFiles };
}

/** Fills a store with `fill` and asserts that no write succeeds; then that all do again after `free`. */
async function assertRidesOut(gateway, fill, free) {
  const [kept, leaving] = [await login(gateway), await login(gateway)];
  await fill();
  assertRefused(await tryLogin(gateway, newKey()), 503, "UNAVAILABLE");
  assertRefused(await refresh(gateway, kept), 503, "UNAVAILABLE");
  // The second try must not be told that the first one worked.
  for (let attempt = 0; attempt < 2; attempt++) assertRefused(await logout(gateway, leaving), 503, "UNAVAILABLE");
  assertOk(await me(gateway, { cookie: kept.cookie }));

  await free();
  await serving([gateway]);
  assertOk(await refresh(gateway, kept));
  assertOk(await logout(gateway, leaving));
}

test("SQLite refuses writes on a full disk, and takes them again when there is room", async (t) => {
  const { gateway, limitFiles } = await limitedGateway(t);
  await assertRidesOut(
    gateway,
    () => limitFiles(0),
    () => limitFiles("unlimited"),
  );
});

test("every login acknowledged while the disk filled up survives a crash", async (t) => {
  const { gateway, limitFiles } = await limitedGateway(t);
  await limitFiles(statSync(path.join(gateway.dataDir, "turnstr.db-wal")).size + 150_001);
  const responses = [];
  while (responses.every(({ status }) => status === 200) && responses.length < 400)
    responses.push(...(await race(4, () => tryLogin(gateway, newKey()))));
  assert.deepEqual(new Set(responses.map(({ status }) => status)), new Set([200, 503]));

  await gateway.restart("SIGKILL");
  for (const { json } of responses.filter(({ status }) => status === 200)) assertOk(await refresh(gateway, json));
});

test("spent proofs stay spent when there is no room to save them at a stop", async (t) => {
  const { gateway, limitFiles } = await limitedGateway(t);
  const headers = freshProof(gateway);
  assertOk(await me(gateway, headers));
  await limitFiles(8);
  await gateway.restart();
  assertRefused(await me(gateway, headers), 401, "REPLAYED");
});

test("a PostgreSQL that runs out of room at COMMIT acknowledges nothing", async (t) => {
  const { replicas, database } = await clusterFor(t, postgres, 1);
  const failCommits = `
    create function fail() returns trigger language plpgsql as 'begin raise disk_full; end';
    select format('create constraint trigger fail after insert or update or delete on turnstr.%I initially deferred for each row execute function fail()', tablename)
      from pg_tables where schemaname = 'turnstr' \\gexec`;
  await assertRidesOut(
    replicas[0],
    () => postgres.sql(failCommits, database),
    () => postgres.sql("drop function fail cascade", database),
  );
});

test("a PostgreSQL that its host has made read-only acknowledges nothing", async (t) => {
  const { replicas, database } = await clusterFor(t, postgres, 1);
  const readOnly = (setting) =>
    postgres.sql(`alter database ${database} set default_transaction_read_only = ${setting};
      select pg_terminate_backend(pid, 30000) from pg_stat_activity where datname = '${database}'`);
  await assertRidesOut(
    replicas[0],
    () => readOnly("on"),
    async () => {
      // Connections that are open stay read-only, so the gateway must make new ones.
      await postgres.sql(`alter database ${database} reset default_transaction_read_only`);
    },
  );
});

test("a Redis that is out of memory refuses proofs and forgets none", async (t) => {
  const { replicas, redis } = await clusterFor(t, postgres, 1);
  const [gateway] = replicas;
  const spent = freshProof(gateway);
  assertOk(await me(gateway, spent));

  await redis.command("CONFIG", "SET", "maxmemory", 1);
  assertRefused(await me(gateway, freshProof(gateway)), 503, "UNAVAILABLE");
  assertRefused(await tryLogin(gateway, newKey()), 503, "UNAVAILABLE");
  await reportsDown(gateway, "redis");

  await redis.command("CONFIG", "SET", "maxmemory", 0);
  await everywhere(replicas, 200, () => me(gateway, freshProof(gateway)));
  assertRefused(await me(gateway, spent), 401, "REPLAYED");
});
