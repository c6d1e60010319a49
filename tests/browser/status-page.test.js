// The admin listener's status page, in Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Samples } from "../../src/web/status/metrics.js";
import { benchArgs } from "../support/bench.js";
import { hear, seeHeading } from "../support/browser.js";
import { clusterFor, freshProof, me } from "../support/cluster.js";
import { BINARY, gatewayFor } from "../support/gateway.js";
import { race } from "../support/http.js";
import { spawnProcess } from "../support/process.js";
import { deadRelay } from "../support/relays.js";
import { openStatus, seeRow } from "../support/status-page.js";
import { startPostgres } from "../support/stores.js";

test("growth and quantiles are worked out as Prometheus does", () => {
  const reading = (requests, ...counts) =>
    Samples.parse(
      [
        `turnstr_requests_total{route="/a/{id}",app="a \\"b\\""} ${requests}`,
        ...["0.001", "0.002", "0.01", "+Inf"].map((le, index) => `turnstr_time_bucket{le="${le}"} ${counts[index]}`),
      ].join("\n"),
    );
  const growth = reading(30, 5, 55, 95, 105).since(reading(10, 5, 5, 5, 5));
  assert.deepEqual([...growth.sumBy("requests_total", "route")], [["/a/{id}", 20]]);
  assert.deepEqual(
    [0.25, 0.7, 0.99].map((rank) => growth.quantile(rank, "time").toFixed(4)),
    ["0.0015", "0.0060", "0.0100"],
  );
  assert.equal(growth.since(growth).quantile(0.5, "time"), NaN);
});

test("under load it plots traffic and latency, and counts refusals by reason", async (t) => {
  const gateway = await gatewayFor(t);
  const page = await openStatus(t, gateway);
  await seeHeading(page, "Healthy");
  await race(7, () => gateway.get("/nowhere"));
  await seeRow(page, "#reasons", "NOT_FOUND", 7);

  const load = spawnProcess(BINARY, benchArgs(gateway.url, { scenario: "login", rate: 20, duration: "2m" }));
  t.after(() => load.kill());
  await page
    .locator("#traffic")
    .getByText(/^logins [1-9]/)
    .waitFor();
  await page
    .locator("#latency")
    .getByText(/^p99 [\d.]+ (µs|ms|s)$/)
    .waitFor();
  for (const plot of ["#traffic", "#latency", "#refusals"])
    await page.locator(`${plot} path.line-0[d*="L"]`).waitFor({ state: "attached" });
  await seeRow(page, "#routes", "/v1/login", "\\d+", "[\\d.]+");
  await seeRow(page, "#links", "database", "up", "[\\d.]+");
  await seeHeading(page, "Healthy");
});

test("it names what is wrong, follows a stop, and picks up after a restart", async (t) => {
  const relay = await deadRelay();
  const gateway = await gatewayFor(t, { relays: { urls: [relay] }, server: { shutdown_delay: "10m" } });
  await gateway.reload({ login: { registration: "maybe" } });
  const page = await openStatus(t, gateway);
  await seeHeading(page, "Degraded");
  for (const reason of [relay, "reload failed"]) await hear(page, reason, "status");

  gateway.child.signal("SIGTERM");
  await seeHeading(page, "Draining");
  await gateway.kill();
  await seeHeading(page, "Not answering");
  await gateway.configure({ relays: undefined, login: undefined }).start();
  await seeHeading(page, "Healthy");
});

test("it names the store that is down, and counts the requests that this fails", async (t) => {
  const postgres = await startPostgres();
  t.after(() => postgres.stop());
  const {
    redis,
    replicas: [gateway],
  } = await clusterFor(t, postgres, 1);
  const page = await openStatus(t, gateway);
  await seeRow(page, "#links", "redis", "up");
  await redis.stop();
  await me(gateway, freshProof(gateway));
  await seeHeading(page, "Not ready");
  for (const reason of ["The redis store does not answer", "failed on our side"]) await hear(page, reason, "status");
});
