// Several gateways on shared stores, and ways to tell that they serve.
import { randomBytes } from "node:crypto";
import { prepareGateway } from "./gateway.js";
import { assertOk, race } from "./http.js";
import { bearer, newKey, nip98, tryLogin } from "./nostr.js";
import { waitFor } from "./process.js";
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

/** Request headers with a new NIP-98 proof for `me`. */
export const freshProof = (gateway, key = newKey()) => ({ authorization: nip98(key, `${gateway.publicUrl}/v1/me`) });

export const me = (gateway, headers) => gateway.get("/v1/me", headers);
export const logout = (gateway, grant, body = {}) =>
  gateway.post("/v1/logout", body, { headers: bearer(grant.access_token) });

/** Calls the admin API with the token, asserts a 200 and gives its JSON. */
export async function operate(gateway, method, target, json) {
  return assertOk(await gateway.admin(target, { method, json, headers: bearer(gateway.adminToken) }));
}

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
