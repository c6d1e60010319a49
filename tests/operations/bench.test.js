// `turnstr bench`: that it counts truly and says what held it back. Speed is not tested.
import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { startApp } from "../support/app.js";
import { SCENARIOS, bench, benchArgs, openApp } from "../support/bench.js";
import { BINARY, cli, gatewayFor } from "../support/gateway.js";
import { serve } from "../support/http.js";
import { freePort, spawnProcess, tempDir, waitFor } from "../support/process.js";

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** Asserts that a report's figures agree with each other. */
function assertConsistent({ succeeded, failed, answers, seconds, throughput, latency_us, histogram }) {
  assert.equal(answers.OK ?? 0, succeeded);
  assert.equal(sum(Object.values(answers)), succeeded + failed);
  assert.ok(Math.abs(throughput * seconds - succeeded) <= 1 + succeeded / 100, "throughput counts successes only");
  const { p50, p99, p999, max } = latency_us;
  assert.ok(p50 <= p99 && p99 <= p999 && p999 <= max);
  if (!failed) assert.equal(sum(histogram.map(({ count }) => count)), succeeded);
}

/** A gateway with an open app behind its built-in proxy. `run(flags)` benches that app. */
async function siteFor(t, { handler, app, ...settings } = {}) {
  const upstream = await startApp("app", handler);
  t.after(upstream.close);
  const gateway = await gatewayFor(t, (self) => ({
    ...settings,
    apps: { app: { ...openApp(self, upstream), ...app } },
  }));
  return {
    gateway,
    upstream,
    run: (flags) => bench(gateway.url, { "app-url": gateway.settings.apps.app.origins[0], ...flags }),
  };
}

for (const scenario of [...SCENARIOS.filter((name) => name !== "flood"), "oidc", "relay"]) {
  test(`${scenario} succeeds against a gateway of its own`, async () => {
    const report = await bench(undefined, { scenario });
    assertConsistent(report);
    assert.equal(report.scenario, scenario);
    assert.deepEqual(Object.keys(report.answers), ["OK"]);
    assert.notEqual(report.bottleneck, "rate limits");
  });
}

test("its successes are those that the gateway counted", async (t) => {
  const { gateway, run } = await siteFor(t);
  for (const [scenario, name, labels] of [
    ["session", "http_requests_total", { route: "/v1/check/forwarded", status: "2xx" }],
    ["nip98", "decisions_total", { app: "app", method: "nip98", reason: "ALLOWED" }],
    ["login", "logins_total", { result: "ok" }],
    ["refresh", "http_requests_total", { route: "/v1/refresh", status: "2xx" }],
    ["nip46", "connect_stages_total", { stage: "collected" }],
    ["proxy", "http_requests_total", { route: "proxy", status: "2xx" }],
  ]) {
    const before = await gateway.metric(`turnstr_${name}`, labels);
    const { succeeded, failed } = await run({ scenario, duration: "500ms" });
    const counted = (await gateway.metric(`turnstr_${name}`, labels)) - before;
    assert.ok(succeeded > 0 && failed === 0, scenario);
    // Each connection may have one request under way at the end.
    assert.ok(
      counted >= succeeded && counted <= succeeded + 4,
      `${scenario}: the gateway counted ${counted}, the report ${succeeded}`,
    );
  }
});

test("it signs in with as many keys as it is told", async (t) => {
  const { upstream, run } = await siteFor(t);
  await run({ scenario: "proxy", keys: 5, connections: 1, rate: 40 });
  assert.equal(new Set(upstream.requests.map(({ headers }) => headers["x-nostr-pubkey"])).size, 5);
});

test("without --app-url, it checks sessions and proofs at /v1/me", async (t) => {
  const gateway = await gatewayFor(t);
  let succeeded = 0;
  for (const scenario of ["session", "nip98"])
    succeeded += (await bench(gateway.url, { scenario, duration: "500ms" })).succeeded;
  assert.ok(
    succeeded > 0 &&
      (await gateway.metric("turnstr_http_requests_total", { route: "/v1/me", status: "2xx" })) >= succeeded,
  );
});

test("a flood of bad signatures reaches the verifier and has no success", async (t) => {
  const gateway = await gatewayFor(t);
  const report = await bench(gateway.url, { scenario: "flood" });
  assertConsistent(report);
  assert.deepEqual([report.succeeded, report.throughput, Object.keys(report.answers)], [0, 0, ["BAD_SIGNATURE"]]);
  assert.ok((await gateway.metric("turnstr_actor_wait_seconds_count", { actor: "verifier" })) >= report.failed);
});

test("neither a policy's refusal nor an app's error is a success", async (t) => {
  const closed = await (await siteFor(t, { app: { allow: [] } })).run({ scenario: "nip98" });
  assert.deepEqual([closed.succeeded, Object.keys(closed.answers)], [0, ["FORBIDDEN"]]);
  const broken = await (
    await siteFor(t, { handler: (_, outgoing) => outgoing.writeHead(500).end() })
  ).run({ scenario: "proxy" });
  assertConsistent(broken);
  assert.ok(broken.succeeded === 0 && broken.failed > 0);
});

test("it names rate limits as the bottleneck when they are", async (t) => {
  const report = await (await siteFor(t, { limits: { per_ip: "3/h" } })).run({ scenario: "nip98", rate: 40 });
  assertConsistent(report);
  assert.deepEqual(
    [report.succeeded, Object.keys(report.answers).sort(), report.bottleneck],
    [3, ["OK", "RATE_LIMITED"], "rate limits"],
  );
});

test("it does not blame the generator for signing ahead, when the gateway is what is slow", async (t) => {
  const slow = await serve((_, outgoing) =>
    setTimeout(() => outgoing.end(JSON.stringify({ public_url: slow.url })), 200),
  );
  t.after(slow.close);
  assert.equal((await bench(slow.url, { scenario: "nip98", connections: 1, duration: "2s" })).bottleneck, null);
});

test("a connection that waits long for its first turn is no failure", async (t) => {
  const gateway = await gatewayFor(t, { server: { request_timeout: "1s" } });
  const { answers } = await bench(gateway.url, { scenario: "nip98", rate: 2, connections: 6, duration: "3s" });
  assert.deepEqual(Object.keys(answers), ["OK"]);
});

test("a run that outlasts its tokens renews them", async (t) => {
  const gateway = await gatewayFor(t, { tokens: { access_ttl: "4s" } });
  const { answers } = await bench(gateway.url, {
    credential: "bearer",
    rate: 10,
    connections: 1,
    keys: 1,
    duration: "5s",
  });
  assert.deepEqual(Object.keys(answers), ["OK"]);
});

test("its own gateway ends with it, and leaves no folder, when it is interrupted or its terminal closes", async () => {
  for (const signal of ["SIGINT", "SIGHUP"]) {
    const folder = tempDir();
    const child = spawnProcess(BINARY, benchArgs(undefined, { scenario: "login", rate: 10, duration: "2m" }), {
      env: { TMPDIR: folder },
    });
    await child.until(
      () => readFileSync(path.join(folder, readdirSync(folder)[0], "log"), "utf8").includes('"audit":"login"'),
      "begin",
    );
    await child.stop(signal);
    assert.deepEqual(readdirSync(folder), [], signal);
  }
});

test("at a fixed rate it sends no more than that", async (t) => {
  const { upstream, run } = await siteFor(t);
  const { succeeded } = await run({ scenario: "proxy", rate: 20 });
  assert.ok(succeeded > 0 && upstream.requests.length <= 21, `${upstream.requests.length} requests`);
});

test("at a fixed rate a stall counts against every request that had to wait for it", async (t) => {
  // One connection, and only the first answer is slow: timed from the real send, only one request would be.
  let delay = 2000;
  const handler = (_, outgoing) => {
    setTimeout(() => outgoing.end(), delay);
    delay = 0;
  };
  const { latency_us, succeeded } = await (
    await siteFor(t, { handler })
  ).run({ scenario: "proxy", rate: 10, connections: 1, duration: "3s" });
  assert.ok(succeeded > 10 && latency_us.p50 >= 400_000, `${succeeded} requests, p50 ${latency_us.p50} µs`);
});

test("a gateway that dies in mid-run gives failures, and still a report", async (t) => {
  const { gateway, upstream, run } = await siteFor(t);
  const running = run({ scenario: "proxy", rate: 20, duration: "5s" });
  await waitFor(() => upstream.requests.length, "the run to begin", { timeout: 90_000 });
  await gateway.kill();
  const report = await running;
  assertConsistent(report);
  assert.ok(report.failed > 0 && report.succeeded <= upstream.requests.length);
});

test("the report for people has throughput, percentiles and answers", async () => {
  const { code, stdout, output } = await cli(benchArgs(undefined, { scenario: "flood" }));
  assert.equal(code, 0, output);
  for (const part of [/throughput/i, /p50/, /p99\b/, /p99\.9/, /BAD_SIGNATURE/]) assert.match(stdout, part);
});

test("it says so when nothing listens, or an option makes no sense", async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const absent = await cli(benchArgs(`http://${address}`, {}));
  assert.ok(absent.code !== 0 && absent.stderr.includes(address), absent.output);
  for (const [name, value] of [
    ["scenario", "nonesuch"],
    ["connections", 0],
    ["keys", 0],
    ["rate", 0],
    ["duration", "soon"],
  ]) {
    const { code, stderr } = await cli(benchArgs(undefined, { [name]: value }));
    assert.ok(code !== 0 && stderr.includes(`--${name}`), `--${name} ${value}: ${stderr}`);
  }
});
