// What the status page says of dead apps and of certificates, in Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Streaks, certificateRows, upstreamRows } from "../../src/web/status/door.js";
import { Samples } from "../../src/web/status/metrics.js";
import { PHONE, assertFits, hear, seeHeading } from "../support/browser.js";
import { doorFor } from "../support/door.js";
import { gatewayFor } from "../support/gateway.js";
import { race, tally } from "../support/http.js";
import { freePort } from "../support/process.js";
import { openStatus, seeRow } from "../support/status-page.js";
import { secureRequest } from "../support/tls.js";
import { appFor, balancerFor, nowhere } from "../support/upstreams.js";

const DAY = 86_400;
const samples = (...lines) => Samples.parse(lines.map((line) => `turnstr_${line}`).join("\n"));

test("a certificate is overdue in its last quarter, but for no more than 21 days", () => {
  const state = (left, lifetime) => {
    const now = samples(
      `certificate_expires_at_seconds{host="a",source="file"} ${(1000 + left) * DAY}`,
      `certificate_lifetime_seconds{host="a",source="file"} ${lifetime * DAY}`,
    );
    return certificateRows(now, 1000 * DAY)[0].problem?.state;
  };
  assert.deepEqual([state(22, 365), state(20, 365)], [undefined, "warn"]);
  assert.deepEqual([state(2, 6), state(1, 6), state(0, 6)], [undefined, "warn", "bad"]);
});

test("an app is judged by its latest requests, however long ago they were", () => {
  const streaks = new Streaks();
  const reading = (ok, failed, slow = 0) =>
    samples(
      'upstream_up{app="a",upstream="u"} 1',
      `upstream_requests_total{app="a",result="ok"} ${ok}`,
      `upstream_requests_total{app="a",result="5xx"} ${failed}`,
      ...Object.entries({ 2.5: 0, 10: slow, "+Inf": slow }).map(
        ([le, count]) => `upstream_duration_seconds_bucket{app="a",le="${le}"} ${count}`,
      ),
    );
  const state = (now, aMinuteAgo = now) => upstreamRows(now, now.since(aMinuteAgo), streaks)[0].problem?.state;
  assert.equal(state(reading(0, 15)), "bad");
  assert.equal(state(reading(100, 15)), undefined);
  assert.equal(state(reading(100, 18)), "bad");
  assert.equal(state(reading(110, 19), reading(100, 18)), "warn");
  assert.equal(state(reading(210, 20), reading(110, 19)), undefined);
  assert.equal(state(reading(220, 20, 10), reading(210, 20)), "warn");
});

test("it follows an app that loses one upstream, then the other, and comes back", async (t) => {
  const servers = [await appFor(t, "one"), await appFor(t, "two")];
  const { gateway, send } = await balancerFor(t, servers, { health_path: "/" });
  const page = await openStatus(t, gateway, PHONE);
  await seeHeading(page, "Healthy");
  await race(4, () => send());
  await seeRow(page, "#upstreams", "wiki", "2/2", 4, 0, "[\\d.]+");
  assert.ok(await page.locator("#certificates").isHidden());

  servers[0].close();
  await hear(page, `The app wiki runs without ${servers[0].url}`, "status");
  await seeHeading(page, "Degraded");
  servers[1].close();
  await hear(page, "The app wiki is down", "status");
  await seeHeading(page, "Failing");
  await assertFits(page);

  for (const server of servers) await server.reopen();
  await seeHeading(page, "Healthy");
});

test("opened after an app has failed every request, it never says Healthy", async (t) => {
  const erring = await appFor(t, "erring", (_, outgoing) => outgoing.writeHead(500).end());
  const cases = [
    [await nowhere(), { BAD_GATEWAY: 15 }, "The app wiki is down"],
    [erring, { 500: 15 }, "The last 15 requests to the app wiki all failed"],
  ];
  for (const [server, outcomes, words] of cases) {
    const { gateway, send } = await balancerFor(t, [server]);
    assert.deepEqual(tally(await race(15, () => send())), outcomes);
    const page = await openStatus(t, gateway);
    const verdict = page.locator("#verdict[class]");
    assert.match(await verdict.textContent(), new RegExp(`^Failing${words}`));
  }
});

test("it tells of an app that does not answer another proxy", async (t) => {
  const gateway = await gatewayFor(t);
  const page = await openStatus(t, gateway);
  await seeHeading(page, "Healthy");
  await gateway.get("/v1/check/error/502");
  await hear(page, "behind another proxy did not answer in the last minute: 1", "status");
});

test("it shows a certificate's time by the gateway's clock, and counts handshakes", async (t) => {
  const door = await doorFor(t);
  const page = await openStatus(t, door.gateway);
  await seeRow(page, "#certificates", "auth.test", "file", "2 d");
  await page.clock.setFixedTime(Date.now() + 1000 * 10 * DAY);
  await secureRequest(`${door.url}/healthz`);
  await assert.rejects(secureRequest(door.origin("unknown.test")));
  await seeRow(page, "#tls", "Handshakes, last minute", 1, 1);
  await seeHeading(page, "Healthy");

  await page.route("**/metrics", async (route) => {
    const response = await route.fetch();
    const date = new Date(Date.now() + 1000 * 1.75 * DAY).toUTCString();
    await route.fulfill({ response, headers: { ...response.headers(), date } });
  });
  await hear(page, /The certificate for auth\.test expires in [\d.]+ h/, "status");
  await seeHeading(page, "Degraded");
  await page.unrouteAll({ behavior: "ignoreErrors" });
});

test("it names a host that ACME has brought no certificate", async (t) => {
  const acme = { directory: `https://127.0.0.1:${await freePort()}/dir`, accept_terms: true };
  const { gateway } = await doorFor(t, {}, { settings: { tls: { certificates: undefined, acme } } });
  const page = await openStatus(t, gateway);
  await seeHeading(page, "Failing");
  await hear(page, "auth.test has no certificate yet", "status");
  await seeRow(page, "#tls", "ACME orders, since the start", 0, "[1-9]");
});
