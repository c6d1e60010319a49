// A replica of schema 1 that is still running when a new one upgrades the database. It is played by the SQL that
// it sends. upgrade-by-hand.js does the same with the released binary.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { logout, me, operate, serving } from "../support/cluster.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { fixture, restoreDump } from "../support/released.js";
import { startPostgres, startRedis } from "../support/stores.js";

const [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
const gateway = (await prepareGateway(fixture.settings)).configure({
  store: { database_url: postgres.url(), redis_url: redis.url, master_key: fixture.masterKey, timeout: "20s" },
  admin: { token: fixture.adminToken },
});
after(() => Promise.all([gateway.kill(), postgres.stop(), redis.stop()]));

const { alice, bob } = fixture.postgres.live;
const sessionOf = ({ access_token }) => JSON.parse(Buffer.from(access_token.split(".")[1], "base64url")).sid;

const BEGIN = "set role turnstr; begin; set local search_path = turnstr";
const read = (query) => postgres.sql(`${BEGIN}; ${query}; commit`);
const write = (statements) =>
  read(`do $$ begin perform pg_advisory_xact_lock(hashtext('turnstr turnstr')); end $$; ${statements}`);
const tell = (change) => `insert into changes select max(seq) + 1, 0, '${JSON.stringify(change)}' from changes`;
const endSession = (id) => `
  with ended as (delete from sessions where id = '${id}' returning id, expires_at)
  insert into revocations select * from ended;
  ${tell({ Revoked: [id, 4_000_000_000] })}`;

let cursor;

/** Whether its next poll finds a gap, upon which it loads all logouts and bans anew. */
async function findsGap() {
  const first = await read(`select seq from changes where seq >= ${cursor} order by seq limit 1`);
  const isGap = first !== cursor;
  cursor = await read("select max(seq) from changes");
  return isGap;
}

// The old replica is in the middle of a logout when the new one starts, and goes on once that waits for it.
before(async () => {
  await restoreDump(postgres, "postgres");
  cursor = await read("select max(seq) from changes");
  assert.equal(await findsGap(), false);
  const locks = (granted) => `select count(*) from pg_locks where locktype = 'advisory' and granted = ${granted}`;
  const writing = write(`
    do $$ begin while (${locks(false)}) = 0 loop perform pg_sleep(0.02); end loop; end $$;
    ${endSession(sessionOf(alice))}`);
  await waitFor(async () => (await postgres.sql(locks(true))) === "1", "the old replica to hold its lock");
  await Promise.all([writing, gateway.start()]);
  await serving([gateway]);
});

test("a logout that the old replica had begun holds on the new one", async () => {
  assertRefused(await me(gateway, { cookie: alice.cookie }), 401, "REVOKED");
});

test("the old replica loads everything at each poll, and finds the new one's logouts and bans of keys there", async () => {
  const user = await login(gateway);
  assertOk(await logout(gateway, user));
  await operate(gateway, "PUT", `/admin/bans/${user.pubkey}`, { key_only: true });
  for (let poll = 0; poll < 3; poll++) assert.ok(await findsGap());
  assert.ok((await read("select session, expires_at from revocations")).includes(sessionOf(user)));
  assert.ok((await read("select pubkey from bans")).includes(user.pubkey));
});

test("what the old replica would have to tell the others fails whole", async () => {
  await assert.rejects(write(endSession(sessionOf(bob))), /cannot insert into view "changes"/);
  assertOk(await me(gateway, bearer(bob.access_token)));
  assert.equal(await read(`select count(*) from sessions where id = '${sessionOf(bob)}'`), "1");
});

test("its sweep does no harm, and its lock holds up no login", async () => {
  await write("delete from changes where seq < (select max(seq) from changes where made_at < 4000000000)");
  assert.ok(await findsGap());
  const sessions = "(select count(*) from sessions)";
  const count = await read(`select ${sessions}`);
  const holding = write(`
    set local statement_timeout = '30s';
    do $$ begin while ${sessions} = ${count} loop perform pg_sleep(0.02); end loop; end $$`);
  const waiting = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
  await waitFor(async () => (await postgres.sql(waiting)) === "1", "the old replica to hold its lock");
  await Promise.all([login(gateway), holding]);
});

test("the schema has a version that stops an old replica from starting again", async () => {
  assert.ok(Number(await read("select value from meta where name = 'version'")) > 1);
});
