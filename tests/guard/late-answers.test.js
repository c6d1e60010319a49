// What the database is slow to tell, or has lost, lets nobody in who has been shut out meanwhile.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { capped } from "../support/budgets.js";
import { check, outcome } from "../support/check.js";
import { logout, me, newStores, operate, startReplicas } from "../support/cluster.js";
import { dial, recordingRelay, relayApp } from "../support/guarded.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login, newKey, nip98, tryLogin } from "../support/nostr.js";
import { clientApp, clientsOf } from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";
import { openSocket } from "../support/streams.js";
import { newHolder, revokeToken } from "../support/token-holders.js";

const [postgres, app, relay] = await Promise.all([startPostgres(), startApp("wiki"), recordingRelay()]);
after(() => Promise.all([postgres.stop(), app.close()]));
const WIKI = "http://wiki.localhost";
const SETTINGS = {
  server: { workers: 1, allow_http: true },
  apps: {
    wiki: { origins: [WIKI], upstream: app.url, allow: ["*"], app_tokens: true },
    club: relayApp("club", relay, { allow: ["*"] }),
    chat: clientApp("chat", {}, { origins: ["http://chat.localhost"] }),
  },
};

/** One replica, and a way into its database. */
async function replicaFor(t) {
  const { store, database } = await newStores(t, postgres);
  const [gateway] = await startReplicas(t, 1, { ...store, timeout: "60s" }, SETTINGS);
  return { gateway, sql: (text) => postgres.sql(text, database) };
}

/** Locks a table. Gives `blocks()`, which waits until someone waits for it, and `release()`. */
async function lock(sql, table) {
  const locks = (which) => `from pg_locks where relation = 'turnstr.${table}'::regclass and ${which}`;
  const until = (which) => waitFor(async () => Number(await sql(`select count(*) ${locks(which)}`)), which);
  const held = "granted and mode = 'AccessExclusiveLock'";
  const holding = sql(`begin; lock table turnstr.${table}; select pg_sleep(100)`).catch(() => {});
  await until(held);
  return {
    blocks: () => until("not granted"),
    release: () => Promise.all([sql(`select pg_terminate_backend(pid) ${locks(held)}`), holding]),
  };
}

const socketBy = async (gateway, headers) =>
  (await openSocket(`${gateway.url}/`, { headers: { host: "wiki.localhost", ...headers } })).socket;
const proofOf = (key) => ({ authorization: nip98(key, `${WIKI}/`) });
const closed = (socket) => waitFor(() => socket.readyState === socket.CLOSED, "a socket to close");

/** Denies a key while the database keeps its look-up waiting, and gives what `begin` gave. */
async function denyMeanwhile({ gateway, sql }, key, begin) {
  const witness = await login(gateway, newKey(), { app: "wiki" });
  const witnessed = await socketBy(gateway, { cookie: witness.cookie });
  const keys = await lock(sql, "account_keys");
  const begun = begin();
  await keys.blocks();
  const deny = [key.npub, witness.key.npub];
  assert.ok(await gateway.reload({ apps: { wiki: { deny }, club: { deny } } }));
  await closed(witnessed);
  await keys.release();
  return begun;
}

test("a socket that was being judged during a reload is ended by it", async (t) => {
  const [replica, key] = [await replicaFor(t), newKey()];
  // The gateway may judge it again before the app has answered the handshake, and then refuses that.
  await denyMeanwhile(replica, key, () =>
    socketBy(replica.gateway, proofOf(key)).then(closed, ({ message }) =>
      assert.equal(message, "Unexpected server response: 403"),
    ),
  );
});

test("a subscription that was being judged during a reload is ended by it", async (t) => {
  const [replica, key] = [await replicaFor(t), newKey()];
  const client = await dial(replica.gateway, "club", { keys: [key] });
  await denyMeanwhile(replica, key, () => client.send(["REQ", "a", { kinds: [1] }]));
  assert.match((await client.heard("CLOSED", "a"))[2], /^restricted: /);
});

test("a stream is asked about in its turn while the answer on another is slow", async (t) => {
  const { gateway, sql } = await replicaFor(t);
  const [holder, witness] = [
    await newHolder(gateway, { app: "wiki" }),
    await login(gateway, newKey(), { app: "wiki" }),
  ];
  const [byToken, witnessed] = [
    await socketBy(gateway, bearer(holder.token)),
    await socketBy(gateway, { cookie: witness.cookie }),
  ];
  const stranger = newKey();
  await socketBy(gateway, proofOf(stranger));

  // News of a key has it looked up anew.
  const keys = await lock(sql, "account_keys");
  await sql(`insert into turnstr.feed (changes) values ('[{"Key":"${stranger.pubkey}"}]')`);
  await keys.blocks();
  assertOk(await revokeToken(gateway, holder, holder));
  assertOk(await logout(gateway, witness));
  await closed(witnessed);
  await keys.release();
  await closed(byToken);
});

test("streams that the database has no room to answer on are asked about again", async (t) => {
  const gateway = await capped(SETTINGS, t, { store_jobs: 2 });
  const { key, account } = await login(gateway);
  const sockets = [await socketBy(gateway, proofOf(key)), ...(await race(40, () => socketBy(gateway, proofOf(key))))];
  await operate(gateway, "DELETE", `/admin/accounts/${account}`);
  await Promise.all(sockets.map(closed));
});

test("under closed registration, a key whose account has gone unnoticed gets no new one", async (t) => {
  const { gateway, sql } = await replicaFor(t);
  const { key, cookie } = await login(gateway);
  assert.ok(await gateway.reload({ login: { registration: "closed" } }));
  assertOk(await me(gateway, { cookie }));
  assertOk(await tryLogin(gateway, key));
  await sql(`delete from turnstr.account_keys where pubkey = '\\x${key.pubkey}'`);
  assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN");
});

test("a client's token ends with its session, though the database has lost its grant", async (t) => {
  const { gateway, sql } = await replicaFor(t);
  const { access_token, user } = await clientsOf(gateway).chat.signIn();
  const present = async () =>
    outcome(await check(gateway, "http://chat.localhost/", { headers: bearer(access_token) }));
  await sql("delete from turnstr.oidc_grants");
  assert.equal(await present(), "200");
  assertOk(await logout(gateway, user));
  assert.equal(await present(), "401 REVOKED");
});
