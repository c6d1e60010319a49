// Two replicas that share one certificate from Pebble. It passes a validation only if both answer it alike.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { newStores, prepareReplicas } from "../support/cluster.js";
import { measured } from "../support/door.js";
import { assertOk } from "../support/http.js";
import { assertSealed, certified, startPebble } from "../support/pebble.js";
import { freePort, waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";
import { secureRequest } from "../support/tls.js";

const postgres = await startPostgres();
after(() => postgres.stop());

test("two replicas order once, both answer the challenge, and both serve the renewal before the expiry", async (t) => {
  const [pebble, { store, database }] = await Promise.all([startPebble(t, { lifetime: 21 }), newStores(t, postgres)]);
  const settings = { server: { public_url: "https://auth.test" }, tls: { acme: pebble.acme } };
  const replicas = await prepareReplicas(t, 2, { ...store, timeout: "20s" }, settings);
  const ports = [await freePort(), await freePort()];
  const urls = ports.map((port) => `https://auth.test:${port}`);
  replicas.forEach((replica, index) => replica.configure({ tls: { listen: `127.0.0.1:${ports[index]}` } }));
  pebble.gateways.push(...replicas);
  const started = Promise.all(replicas.map((replica) => replica.start()));
  pebble.reaches = () => started;
  await started;

  const shownByAll = () => Promise.all(urls.map((url) => certified(pebble, url)));
  const [first, same] = await shownByAll();
  assert.deepEqual([same.serialNumber, pebble.orders(), pebble.accounts()], [first.serialNumber, 1, 1]);
  assertSealed(Buffer.from(await postgres.dump(database)), first.publicKey);

  const visit = (url) => secureRequest(`${url}/healthz`, { ca: pebble.ca });
  const renewed = await waitFor(
    async () => {
      const [one, other] = await shownByAll();
      return one.serialNumber !== first.serialNumber && one.serialNumber === other.serialNumber && one;
    },
    "both to serve a new certificate",
    { interval: 200 },
  );
  assert.ok(Date.now() < Date.parse(first.validTo) + 1000, "the first had expired");
  assert.ok(Date.parse(renewed.validFrom) - Date.parse(first.validFrom) >= 12_000, "the renewal came too early");
  assert.deepEqual([pebble.orders(), pebble.accounts()], [2, 1]);
  for (const { statuses } of pebble.validations) assert.deepEqual(statuses, [200, 200]);
  for (const replica of replicas)
    await measured(
      replica,
      "turnstr_certificate_expires_at_seconds",
      { host: "auth.test" },
      Date.parse(renewed.validTo) / 1000,
    );
  for (const url of urls) assertOk(await visit(url));
});
