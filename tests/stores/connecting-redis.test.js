// Redis over TLS, with a certificate that no public authority has signed.
import { after, test } from "node:test";
import { AUTHORITY, certificate } from "../support/certificates.js";
import { newMasterKey, startReplicas } from "../support/cluster.js";
import { assertBlamed, assertStarts, assertStops } from "../support/connecting.js";
import { assertOk } from "../support/http.js";
import { bearer, login } from "../support/nostr.js";
import { startPostgres, startRedis, startSentinel } from "../support/stores.js";

const selfSigned = (options) => certificate("redis", { extensions: AUTHORITY, ...options });
const [own, other, expired] = await Promise.all([selfSigned(), selfSigned(), selfSigned({ days: -1 })]);
const [postgres, redis] = await Promise.all([startPostgres(), startRedis({ tls: own })]);
after(() => Promise.all([postgres.stop(), redis.stop()]));

const master_key = newMasterKey();
const storeAt = (redis_url) => ({ database_url: postgres.url(), redis_url, master_key });

test("ca_file makes a self-signed server trusted, whatever its name", async (t) => {
  const [replica] = await startReplicas(t, 1, storeAt(`${redis.url}/2?ca_file=${own.file}`));
  assertOk(await replica.get("/v1/me", bearer((await login(replica)).access_token)));
});

test("it holds for Sentinels and for their master", async (t) => {
  const sentinel = await startSentinel({ tls: own });
  t.after(() => sentinel.stopAll());
  await assertStarts(storeAt(`${sentinel.url}&ca_file=${own.file}`));
});

test("a server that the file does not vouch for is refused, as is an expired one", async (t) => {
  await assertStops(storeAt(redis.url), /invalid peer certificate/);
  await assertStops(storeAt(`${redis.url}?ca_file=${other.file}`), /invalid peer certificate/);
  const lapsed = await startRedis({ tls: own });
  t.after(() => lapsed.stop());
  const [cert, key] = ["cert", "key"].map((part) => lapsed.write(`expired-${part}.pem`, expired[part]));
  await lapsed.command("CONFIG", "SET", "tls-cert-file", cert, "tls-key-file", key);
  await assertStops(storeAt(`${lapsed.url}?ca_file=${expired.file}`), /Expired/);
});

const plain = redis.url.replace("rediss", "redis");
for (const [name, url, reason] of [
  ["a ca_file with no certificate", `${redis.url}?ca_file=${own.keyFile}`, /ca_file.*no certificate/],
  ["a ca_file without TLS", `${plain}?ca_file=${own.file}`, /`ca_file` needs rediss/],
  ["an unknown option, which would leave the password in the clear", `${plain}?ssl=true`, /`ssl`/],
]) {
  test(`check-config refuses ${name}`, () => assertBlamed({ store: storeAt(url) }, reason));
}
