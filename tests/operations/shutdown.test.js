// SIGTERM: not ready, then drained, then gone. And what that buys: restarts that nobody notices.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startApp } from "../support/app.js";
import { openApp } from "../support/bench.js";
import { freshProof, logout, me, newStores, startReplicas } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, race, request } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { freePort, peerBin, portIsOpen, spawnProcess, waitFor } from "../support/process.js";
import { refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

/** A gateway with one proxied request under way. The app answers it when `finish()` is called. */
async function withRequestUnderWay(t, server) {
  let finish;
  const upstream = await startApp("app", (_, outgoing) => (finish = () => outgoing.end("finished")));
  t.after(upstream.close);
  const gateway = await gatewayFor(t, (self) => ({ server, apps: { app: openApp(self, upstream) } }));
  const grant = await login(gateway, newKey(), { app: "app" });
  const answer = request(`${gateway.settings.apps.app.origins[0]}/slow`, { headers: bearer(grant.access_token) }).catch(
    (error) => error,
  );
  await waitFor(() => finish, "the request to reach the app");
  return { gateway, answer, finish };
}

test("during server.shutdown_delay it is not ready, still serves, and keeps no connection alive", async (t) => {
  const gateway = await gatewayFor(t, { server: { shutdown_delay: "10m" } });
  assert.deepEqual(assertOk(await gateway.admin("/readyz")), {
    ready: true,
    draining: false,
    stores: { database: "up" },
  });
  gateway.child.signal("SIGTERM");
  await gateway.child.until(async () => (await gateway.admin("/readyz")).status === 503, "turn red");
  assert.deepEqual((await gateway.admin("/readyz")).json, { ready: false, draining: true, stores: { database: "up" } });
  assertOk(await gateway.admin("/healthz"));
  await login(gateway);
  assert.equal((await gateway.get("/healthz", { connection: "keep-alive" })).headers.connection, "close");
});

test("a request under way is finished, new connections are refused, and the exit is clean", async (t) => {
  const { gateway, answer, finish } = await withRequestUnderWay(t, { shutdown_timeout: "10m" });
  gateway.child.signal("SIGTERM");
  await gateway.child.until(async () => !(await portIsOpen(gateway.port)), "stop listening");
  assert.equal((await gateway.admin("/readyz")).status, 503);
  finish();
  assert.equal((await answer).text, "finished");
  assert.deepEqual(await gateway.child.exited(), { code: 0, signal: null });
});

test("a request that never ends holds the exit for server.shutdown_timeout only", async (t) => {
  const { gateway, answer } = await withRequestUnderWay(t, { shutdown_timeout: "1s" });
  assert.deepEqual(await gateway.stop(), { code: 0, signal: null });
  assert.notEqual((await answer).status, 200);
});

/** Envoy, sharing requests among the replicas whose /readyz is green. It never retries, so it hides no failure. */
async function startBalancer(t, port, replicas) {
  const address = (port_value) => ({ socket_address: { address: "127.0.0.1", port_value } });
  const filter = (name, type, fields) => ({
    name,
    typed_config: { "@type": `type.googleapis.com/envoy.extensions.filters.${type}`, ...fields },
  });
  const http = filter("http", "network.http_connection_manager.v3.HttpConnectionManager", {
    stat_prefix: "in",
    route_config: {
      virtual_hosts: [
        {
          name: "all",
          domains: ["*"],
          routes: [{ match: { prefix: "/" }, route: { cluster: "turnstr", timeout: "60s" } }],
        },
      ],
    },
    http_filters: [filter("router", "http.router.v3.Router")],
  });
  const lb_endpoints = replicas.map((replica) => ({
    endpoint: { address: address(replica.port), health_check_config: { port_value: replica.adminPort } },
  }));
  const cluster = {
    name: "turnstr",
    load_assignment: { cluster_name: "turnstr", endpoints: [{ lb_endpoints }] },
    common_lb_config: { healthy_panic_threshold: { value: 0 } },
    health_checks: [
      {
        http_health_check: { path: "/readyz" },
        interval: "0.1s",
        no_traffic_interval: "0.1s",
        timeout: "30s",
        healthy_threshold: 1,
        unhealthy_threshold: 1,
      },
    ],
  };
  const settings = {
    static_resources: {
      listeners: [{ address: address(port), filter_chains: [{ filters: [http] }] }],
      clusters: [cluster],
    },
  };
  const child = spawnProcess(peerBin("envoy"), [
    "--config-yaml",
    JSON.stringify(settings),
    "--disable-hot-restart",
    "--concurrency",
    "1",
  ]);
  t.after(() => child.kill());
  // It has all that the helpers use of a gateway.
  const balancer = Object.create(replicas[0], { url: { value: `http://127.0.0.1:${port}` } });
  await child.until(async () => (await balancer.get("/healthz")).status === 200, "serve", { timeout: 60_000 });
  return balancer;
}

/** One user's visit, of seven requests. */
async function visit(gateway) {
  const grant = await login(gateway);
  for (const headers of [{ cookie: grant.cookie }, bearer(grant.access_token), freshProof(gateway, grant.key)])
    assertOk(await me(gateway, headers));
  assertOk(await logout(gateway, assertOk(await refresh(gateway, grant))));
}

test("two replicas under load restart in turn, and no request fails", async (t) => {
  const [postgres, port] = [await startPostgres(), await freePort()];
  t.after(() => postgres.stop());
  const { store } = await newStores(t, postgres);
  const server = { public_url: `http://127.0.0.1:${port}`, shutdown_delay: "3s" };
  const replicas = await startReplicas(t, 2, { ...store, timeout: "20s" }, { server });
  const balancer = await startBalancer(t, port, replicas);

  const failures = [];
  let [visits, loading] = [0, true];
  t.after(() => (loading = false));
  const load = race(8, async () => {
    for (; loading; visits++) await visit(balancer).catch((error) => failures.push(error.message));
  });
  const takesLogins = (replica) =>
    replica.child.until(
      async () => (await replica.metric("turnstr_logins_total", { result: "ok" })) >= 10,
      "take logins",
      { timeout: 60_000, interval: 200 },
    );

  await Promise.all(replicas.map(takesLogins));
  for (const replica of replicas) {
    assert.deepEqual(await replica.stop(), { code: 0, signal: null });
    await takesLogins(await replica.start());
  }
  loading = false;
  await load;
  t.diagnostic(`${7 * visits} requests`);
  assert.deepEqual(failures, []);
});
