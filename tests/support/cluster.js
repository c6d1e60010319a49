// Several gateways on shared stores, and ways to tell that they serve.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { renameSync } from "node:fs";
import path from "node:path";
import { prepareGateway } from "./gateway.js";
import { assertOk, race } from "./http.js";
import { bearer, newKey, nip98, now, tryLogin } from "./nostr.js";
import { waitFor } from "./process.js";
import { slowLink } from "./slow-link.js";
import { startRedis } from "./stores.js";

export const newMasterKey = () => randomBytes(32).toString("hex");
const ADMIN_TOKEN = randomBytes(32).toString("hex");

/** Settings for a new, empty installation: a database in `postgres`, a Redis that ends with `t`, and a master key. */
export async function newStores(t, postgres) {
  const [database, redis] = await Promise.all([postgres.newDatabase(), startRedis()]);
  t.after(() => redis.stop());
  return {
    database,
    redis,
    store: { database_url: postgres.url(database), redis_url: redis.url, master_key: newMasterKey() },
  };
}

/** Replicas that are set up but not started, and end with `t`. The first one's address is the public URL of all. */
export async function prepareReplicas(t, count, store, settings = {}, env = {}) {
  const replicas = await race(count, () => prepareGateway({ store, admin: { token: ADMIN_TOKEN } }, env));
  t.after(() => Promise.all(replicas.map((replica) => replica.kill())));
  return replicas.map((replica) => replica.configure({ server: { public_url: replicas[0].url } }).configure(settings));
}

/** Like `prepareReplicas`, but starts them all together and waits until they serve. */
export async function startReplicas(...args) {
  const replicas = await prepareReplicas(...args);
  await Promise.all(replicas.map((replica) => replica.start()));
  await serving(replicas);
  return replicas;
}

/** Replicas on stores of their own. Gives what `newStores` does, and `replicas`. */
export async function clusterFor(t, postgres, count, settings) {
  const stores = await newStores(t, postgres);
  return { ...stores, replicas: await startReplicas(t, count, stores.store, settings) };
}

/** Has a gateway reach its database through a slow link of its own from its next start, and gives that link. */
export async function linkToDatabase(gateway, { delay = 0 } = {}) {
  const url = new URL(gateway.settings.store.database_url);
  const link = await slowLink(Number(url.port), { delay });
  url.port = link.port;
  gateway.configure({ store: { database_url: url.href } });
  return link;
}

/**
 * Puts the wall clock of a gateway or a store under libfaketime from its next start. Gives `set(seconds)`,
 * which puts that clock so far ahead of the true time, at once.
 */
export function fakeClock(owner) {
  const file = path.join(owner.dir, "clock");
  const write = (owner.writeFile ?? owner.write).bind(owner);
  const set = (seconds) => renameSync(write("clock.new", seconds < 0 ? `${seconds}` : `+${seconds}`), file);
  const holder = owner.options ?? owner;
  holder.env = {
    ...holder.env,
    // Redis's own allocator reads the clock while libfaketime is still loading, so the C library's goes first.
    LD_PRELOAD: "/usr/$LIB/faketime/libfaketimeMT.so.1 libc.so.6",
    FAKETIME_TIMESTAMP_FILE: file,
    FAKETIME_NO_CACHE: "1",
    FAKETIME_DONT_FAKE_MONOTONIC: "1",
  };
  set(0);
  return set;
}

/**
 * Like `gatewayFor`, but `pass(seconds)` moves its wall clock on, and `now()` reads it. So a lifetime can be too long for
 * a slow machine to use up, and still end at once. The clock begins so many seconds `ahead`.
 */
export async function gatewayWithClock(t, settings, ahead = 0) {
  const gateway = await prepareGateway(settings);
  const setClock = fakeClock(gateway);
  setClock(ahead);
  t.after(() => gateway.kill());
  await gateway.start();
  assert.doesNotMatch(gateway.output, /LD_PRELOAD/, "tests/install brings libfaketime");
  return Object.assign(gateway, { pass: (seconds) => setClock((ahead += seconds)), now: () => now() + ahead });
}

/** The id of the session that a login began. */
export const sessionOf = (grant) => JSON.parse(Buffer.from(grant.access_token.split(".")[1], "base64url")).sid;

/** Request headers with a new NIP-98 proof for `me`. */
export const freshProof = (gateway, key = newKey()) => ({ authorization: nip98(key, `${gateway.publicUrl}/v1/me`) });

export const me = (gateway, headers) => gateway.get("/v1/me", headers);
export const logout = (gateway, grant, body = {}) =>
  gateway.post("/v1/logout", body, { headers: bearer(grant.access_token) });

/** Calls the admin API with the token, asserts a 200 and gives its JSON. */
export async function operate(gateway, method, target, json) {
  return assertOk(await gateway.admin(target, { method, json, headers: bearer(gateway.adminToken) }));
}

export const ban = (gateway, { pubkey }) => operate(gateway, "PUT", `/admin/bans/${pubkey}`, {});

/** Waits until `ask(gateway)` gets this status or error code from each gateway. */
export function everywhere(gateways, outcome, ask) {
  const reached = async (gateway) => {
    const { status, headers, text } = await ask(gateway);
    if ((headers["x-turnstr-error"] ?? status) !== outcome) throw new Error(`the last answer was ${status} ${text}`);
    return true;
  };
  return Promise.all(
    gateways.map((gateway) =>
      gateway.child.until(() => reached(gateway), `answer ${outcome}`, { timeout: 60_000, interval: 100 }),
    ),
  );
}

const PROBE_KEY = newKey();

/** Waits until each gateway is ready and takes a fresh proof and a login. */
export async function serving(gateways) {
  await everywhere(gateways, 200, (gateway) => gateway.admin("/readyz"));
  await everywhere(gateways, 200, (gateway) => me(gateway, freshProof(gateway, PROBE_KEY)));
  await everywhere(gateways, 200, (gateway) => tryLogin(gateway, PROBE_KEY));
}

/** Waits until /readyz is 503 and names `store` as down, and gives its JSON. */
export function reportsDown(gateway, store) {
  return waitFor(async () => {
    const { status, json } = await gateway.admin("/readyz");
    return status === 503 && json.stores[store] === "down" && json;
  }, `/readyz to name ${store}`);
}

/** Adds `count` sessions to the account of `grant`, by SQL. They end at `expiresAt`, or with that grant's. */
export function addSessions(postgres, database, grant, count, expiresAt = "expires_at") {
  const id = "(left(replace(id::text, '-', ''), 13) || left(md5(gen_random_uuid()::text), 19))::uuid";
  return postgres.sql(
    `insert into turnstr.sessions (id, account, pubkey, method, created_at, expires_at)
     select ${id}, account, pubkey, method, created_at, ${expiresAt}
     from turnstr.sessions, generate_series(1, ${count}) where id = '${sessionOf(grant)}'`,
    database,
  );
}

/** Repeats `action` until the function that this gives is called, which then gives all the results. */
export function keepDoing(action) {
  const results = [];
  let going = true;
  const done = (async () => {
    do results.push(await action());
    while (going);
    return results;
  })();
  done.catch(() => {});
  return () => {
    going = false;
    return done;
  };
}
