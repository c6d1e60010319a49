// Starting replicas: what is refused, and how the stores are reached.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import {
  everywhere,
  logout,
  me,
  newMasterKey,
  newStores,
  prepareReplicas,
  serving,
  startReplicas,
} from "../support/cluster.js";
import { assertOk, race } from "../support/http.js";
import { login } from "../support/nostr.js";
import { freePort } from "../support/process.js";
import { loopbackCertificate } from "../support/relays.js";
import { assertSignedIn, refresh } from "../support/sessions.js";
import { PASSWORD, startPgBouncer, startPostgres, startRedis, startSentinel } from "../support/stores.js";

const [postgres, tls] = await Promise.all([startPostgres(), loopbackCertificate()]);
after(() => postgres.stop());

/** Asserts that a replica with these stores stops with a message that matches, and gives away no secret. */
async function assertRefusesToStart(t, store, pattern, env) {
  const [replica] = await prepareReplicas(t, 1, store, {}, env);
  const { code } = await replica.spawn().exited(60_000);
  assert.ok(code > 0, replica.output);
  assert.match(replica.output, pattern);
  for (const secret of [PASSWORD, encodeURIComponent(PASSWORD), store.master_key])
    assert.ok(!secret || !replica.output.includes(secret), replica.output);
}

/** Asserts that sessions begin, renew and end across these replicas. */
async function assertActAsOne(replicas) {
  const at = (index) => replicas[index % replicas.length];
  await race(6, async (index) => {
    const grant = await login(at(index));
    assertOk(await logout(at(index + 2), assertOk(await refresh(at(index + 1), grant))));
    await everywhere(replicas, "REVOKED", (replica) => me(replica, { cookie: grant.cookie }));
  });
}

test("half a cluster set-up is refused, naming what is missing", async (t) => {
  const { store } = await newStores(t, postgres);
  for (const key of Object.keys(store)) await assertRefusesToStart(t, { ...store, [key]: undefined }, new RegExp(key));
});

test("a master key other than the database's is refused", async (t) => {
  const { store } = await newStores(t, postgres);
  const [first] = await startReplicas(t, 1, store);
  const grant = await login(first);
  await assertRefusesToStart(t, { ...store, master_key: newMasterKey() }, /master.key/);
  assertOk(await refresh(first, grant));
});

test("of two replicas that start together with different master keys, one is refused", async (t) => {
  const { store } = await newStores(t, postgres);
  const rivals = await prepareReplicas(t, 2, store);
  rivals[1].configure({ store: { master_key: newMasterKey() } });
  const starts = await Promise.allSettled(rivals.map((replica) => replica.start()));
  assert.deepEqual(starts.map(({ status }) => status).sort(), ["fulfilled", "rejected"]);
});

test("a wrong password or an address that is no store's is refused, naming the store", async (t) => {
  const { store } = await newStores(t, postgres);
  const withPassword = (url) => url.replace("@127", "x@127");
  await assertRefusesToStart(t, { ...store, database_url: withPassword(store.database_url) }, /password/i);
  await assertRefusesToStart(t, { ...store, redis_url: withPassword(store.redis_url) }, /redis/i);
  await assertRefusesToStart(t, { ...store, database_url: store.redis_url }, /database_url/);
  await assertRefusesToStart(t, { ...store, redis_url: store.database_url }, /redis_url/);
  await assertRefusesToStart(t, { ...store, schema: 'x"; drop schema public; --' }, /schema/);
});

test("a Redis that may evict keys is refused", async (t) => {
  const { store, redis } = await newStores(t, postgres);
  await redis.command("CONFIG", "SET", "maxmemory-policy", "volatile-lru", "maxmemory", "1gb");
  await assertRefusesToStart(t, store, /noeviction/);
});

test("replicas that start together on an empty database agree on one signing key", async (t) => {
  const { store } = await newStores(t, postgres);
  const replicas = await startReplicas(t, 5, store);
  const published = await Promise.all(
    replicas.map(async (replica) => (await replica.get("/.well-known/jwks.json")).text),
  );
  assert.equal(new Set(published).size, 1);
  await assertActAsOne(replicas);
});

test("two installations share a database and a Redis, each in its own schema", async (t) => {
  const { store, database } = await newStores(t, postgres);
  const [[one], [other]] = await Promise.all([
    startReplicas(t, 1, store),
    startReplicas(t, 1, { ...store, schema: "other", master_key: newMasterKey() }),
  ]);
  const grant = await login(other);
  const holds = async (schema) =>
    (await postgres.rows(`select id from ${schema}.profiles`, database)).some(({ id }) => id === grant.account);
  assert.deepEqual([await holds("turnstr"), await holds("other")], [false, true]);
  assert.equal((await me(one, { cookie: grant.cookie })).status, 401);
});

test("replicas migrate and serve through PgBouncer in transaction mode, and outlast its restart", async (t) => {
  const [{ store, database }, pooler] = await Promise.all([newStores(t, postgres), startPgBouncer(postgres, { tls })]);
  t.after(() => pooler.stop());
  const replicas = await startReplicas(t, 3, {
    ...store,
    database_url: `${pooler.url(database)}?sslmode=verify-full&sslrootcert=${tls.file}`,
    timeout: "20s",
  });
  await assertActAsOne(replicas);

  const grant = await login(replicas[0]);
  await pooler.restart();
  await serving(replicas);
  await assertSignedIn(replicas[1], grant);
  await everywhere(replicas, 200, (replica) => refresh(replica, grant));
});

test("TLS", async (t) => {
  const [secure, redis, sentinel] = await Promise.all([
    startPostgres({ tls }),
    startRedis({ tls }),
    startSentinel({ tls }),
  ]);
  t.after(() => Promise.all([secure.stop(), redis.stop(), sentinel.stopAll()]));
  const { store: plain } = await newStores(t, postgres);
  const store = {
    database_url: `${secure.url()}?sslmode=verify-full`,
    redis_url: redis.url,
    master_key: newMasterKey(),
    timeout: "20s",
  };
  const trusting = { SSL_CERT_FILE: tls.file };

  await t.test("reaches PostgreSQL and Redis", async (t) => {
    await assertActAsOne(await startReplicas(t, 2, store, {}, trusting));
  });

  await t.test("reaches Redis through the first Sentinel that answers", async (t) => {
    const redis_url = sentinel.url.replace("@", `@127.0.0.1:${await freePort()},`);
    await assertActAsOne(await startReplicas(t, 2, { ...store, redis_url }, {}, trusting));
  });

  await t.test("is used when the database offers it and the URL says nothing", async (t) => {
    await startReplicas(t, 1, { ...store, database_url: secure.url(), redis_url: plain.redis_url });
  });

  await t.test("refuses a certificate that nobody vouches for", async (t) => {
    for (const mode of ["require", "verify-full"])
      await assertRefusesToStart(t, { ...plain, database_url: `${secure.url()}?sslmode=${mode}` }, /certificate/i);
    for (const { url } of [redis, sentinel])
      await assertRefusesToStart(t, { ...plain, redis_url: url }, /certificate/i);
  });

  await t.test("never falls back to plain text when it is required", async (t) => {
    await assertRefusesToStart(
      t,
      { ...plain, database_url: `${plain.database_url}?sslmode=require` },
      /TLS/i,
      trusting,
    );
  });
});
