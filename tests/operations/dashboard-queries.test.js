// A real Prometheus scrapes a gateway under `turnstr bench`, and runs every query that grafana/ holds.
import assert from "node:assert/strict";
import http from "node:http";
import { test } from "node:test";
import { startApp } from "../support/app.js";
import { SCENARIOS, bench, openApp } from "../support/bench.js";
import { call, originOf, token } from "../support/blossom.js";
import { PUBLIC } from "../support/door.js";
import { gatewayFor } from "../support/gateway.js";
import { DASHBOARDS, panelsOf, rulesIn, startPrometheus } from "../support/grafana.js";
import { assertOk, request } from "../support/http.js";
import { bearer, newKey, now, sign } from "../support/nostr.js";
import { freePort, waitFor } from "../support/process.js";
import { deadRelay, listen, nodeRelay } from "../support/relays.js";
import { nowhere } from "../support/upstreams.js";

/** Each variable's "All", found as Grafana finds it. */
async function variablesOf(dashboard, prometheus) {
  const values = { __rate_interval: "10m", __range: "1h" };
  for (const { name, query, allValue } of dashboard.templating.list.filter(({ type }) => type === "query")) {
    const [, selector, label] = /^label_values\((.*), (\w+)\)$/.exec(query);
    const offered = await prometheus.api(`label/${label}/values`, { "match[]": fillIn(selector, values) });
    assert.ok(offered.length, `$${name} offers nothing`);
    values[name] = allValue ?? offered.join("|");
  }
  return values;
}

const fillIn = (expression, values) => expression.replace(/\$(\w+)/g, (_, name) => values[name]);

/** The client of the bench's `oidc` scenario, with the redirect URI that it expects. */
const CLIENT = { secret: "the secret of the bench", redirect_uris: ["http://app.localhost/callback"] };

/** Settings under which the app "secure" gets no certificate, and no answer to its probes. */
async function brokenDoor() {
  const [port, { url }] = [await freePort(), await nowhere()];
  const acme = { directory: url.replace("http:", "https:"), accept_terms: true };
  return {
    tls: { listen: `127.0.0.1:${port}`, acme },
    secure: { origins: [`https://secure.test:${port}`], allow: ["*"], upstream: url, health_path: "/" },
  };
}

test("Prometheus, after a run of every scenario", async (t) => {
  const upstream = await startApp("app");
  const groups = { friends: { follows: newKey().npub, relays: [await deadRelay()] } };
  const relayUrl = (await nodeRelay()).url.replace("ws:", "http:");
  const { tls, secure } = await brokenDoor();
  const gateway = await gatewayFor(t, (self) => ({
    groups,
    tls,
    apps: {
      secure,
      app: { ...openApp(self, upstream), oidc: CLIENT },
      media: { ...openApp(self, upstream), protocol: "blossom", origins: [originOf(self, "media")] },
      relay: { ...openApp(self, { url: relayUrl }), protocol: "relay", origins: [originOf(self, "relay")] },
    },
  }));
  const prometheus = await startPrometheus(t, [gateway]);
  const [appUrl] = gateway.settings.apps.app.origins;
  // A rate needs two samples of a series, so each scenario runs for several scrapes.
  for (const scenario of new Set([...SCENARIOS, "oidc", "relay"])) {
    const url = scenario === "relay" ? originOf(gateway, "relay") : appUrl;
    await bench(gateway.url, {
      scenario,
      "app-url": url,
      "client-secret": CLIENT.secret,
      rate: scenario === "nip46" ? 5 : 40,
    });
    const key = newKey();
    assertOk(await call(originOf(gateway, "media"), `GET /list/${key.pubkey}`, token(key, "list")));
  }
  const hasData = (expression) =>
    waitFor(async () => (await prometheus.query(expression)).length, `data from ${expression}`, { interval: 250 });

  for (const dashboard of DASHBOARDS) {
    await t.test(`has data for every panel of ${dashboard.title}, with the labels of its legend`, async () => {
      const values = await variablesOf(dashboard, prometheus);
      for (const { expr, legendFormat } of panelsOf(dashboard).flatMap(({ targets }) => targets)) {
        await hasData(fillIn(expr, values));
        const [{ metric }] = await prometheus.query(fillIn(expr, values));
        for (const [, label] of legendFormat.matchAll(/\{\{(\w+)\}\}/g))
          assert.ok(label in metric, `${expr} has no ${label}`);
      }
    });
  }

  await t.test("has data for every recording rule, for both objectives", async () => {
    for (const { record } of rulesIn("recording.yml")) {
      for (const labels of record.startsWith("job_slo:") ? ['{slo="requests"}', '{slo="logins"}'] : [""])
        await hasData(record + labels);
    }
  });

  await t.test("finds every series that a rule or a panel selects", async () => {
    const panels = DASHBOARDS.flatMap(panelsOf).flatMap(({ targets }) => targets);
    const text = [...rulesIn("recording.yml"), ...rulesIn("alerts.yml"), ...panels].map(({ expr }) => expr).join("\n");
    // The next test covers configured relays, of which this gateway has none.
    const selectors = new Set(text.replace('relay!="builtin"', "").match(/(?<![\w:])turnstr_\w+(\{[^}]*\})?/g));
    for (const selector of selectors) await hasData(selector.replace(/\$\w+/g, ".+"));
  });
});

test("real faults raise their alerts", async (t) => {
  const [relay, owner, port] = [await nodeRelay(), newKey(), await freePort()];
  const follow = (count, created_at) => {
    const tags = Array.from({ length: count }, () => ["p", newKey().pubkey]);
    relay.events.push(sign(owner, { kind: 3, tags, content: "", created_at }));
  };
  follow(5, now() - 10);
  const brokenApp = http.createServer((_, response) => response.writeHead(500).end());
  t.after(await listen(brokenApp, port));
  const { tls, secure } = await brokenDoor();
  const half = {
    ...secure,
    origins: ["http://half.localhost"],
    upstream: [(await startApp("half")).url, secure.upstream],
  };
  const erring = {
    origins: ["http://erring.localhost"],
    allow: ["*"],
    upstream: `http://127.0.0.1:${port}`,
    ...PUBLIC,
  };
  const gateway = await gatewayFor(t, {
    tls,
    relays: { urls: [await deadRelay()] },
    groups: { friends: { follows: owner.npub, relays: [relay.url], refresh: "1s" }, muted: { mutes: owner.npub } },
    apps: {
      secure,
      half,
      erring,
      app: { allow: ["*"], oidc: { ...CLIENT, backchannel_logout_uri: `http://127.0.0.1:${port}/` } },
    },
  });
  await waitFor(() => gateway.metric("turnstr_group_loaded", { group: "friends" }), "the follow list");
  assert.equal(await gateway.reload({ login: { registration: "maybe" } }), false);
  const prometheus = await startPrometheus(t, [gateway]);
  // Whether a failed order shows as growth depends on when the first scrape fell.
  const raised = async () =>
    (await prometheus.api("alerts")).alerts
      .map(({ labels }) => labels.alertname)
      .filter((name) => name !== "TurnstrAcmeFailing")
      .sort();
  const expect = (...names) =>
    waitFor(async () => String(await raised()) === String(names.sort()), `the alerts ${names}`, { interval: 250 });
  const standing = [
    "TurnstrGroupNotLoaded",
    "TurnstrRelaysDown",
    "TurnstrReloadFailed",
    "TurnstrAppDown",
    "TurnstrUpstreamDown",
    "TurnstrNoCertificate",
  ];
  await expect(...standing);

  follow(0, now());
  await bench(gateway.url, { scenario: "oidc", "client-secret": CLIENT.secret, rate: 5 });
  const headers = bearer(gateway.adminToken);
  for (const { id } of assertOk(await gateway.admin("/admin/sessions", { headers })).sessions)
    assertOk(await gateway.admin(`/admin/sessions/${id}`, { method: "DELETE", headers }));
  for (let sent = 0; sent < 15; sent++) {
    await request("http://erring.localhost/", { port: gateway.port });
    await gateway.get("/v1/check/error/502");
  }
  const lasting = ["TurnstrGroupDropped", "TurnstrLogoutsFailing", "TurnstrAppFailing", "TurnstrProxyFailing"];
  await expect(...standing, ...lasting);

  await gateway.kill();
  await expect("TurnstrDown", ...lasting);
});
