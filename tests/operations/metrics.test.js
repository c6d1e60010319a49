// /metrics: its form, what it counts, and that callers cannot make it grow.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { doorFor } from "../support/door.js";
import { gatewayFor } from "../support/gateway.js";
import { promtool } from "../support/grafana.js";
import { assertOk, assertRefused, race, rawRequest } from "../support/http.js";
import { connectByQr, connectTo, formatUri } from "../support/nip46.js";
import { bearer, forge, login, newKey, nip98, signedChallenge } from "../support/nostr.js";
import { ROOT, waitFor } from "../support/process.js";
import { builtinRelay, deadRelay, nodeRelay } from "../support/relays.js";
import { HttpClient, pair } from "../support/signer-clients.js";
import { randomHex, scriptedSigner } from "../support/signers.js";
import { openSocket } from "../support/streams.js";

const WIKI = {
  apps: { wiki: { origins: ["https://wiki.example.com"], allow: ["*"], rules: [{ path: "/open", public: true }] } },
};

const check = (gateway, uri, headers, host = "wiki.example.com") =>
  gateway.get("/v1/check/forwarded", {
    "x-forwarded-method": "GET",
    "x-forwarded-proto": "https",
    "x-forwarded-host": host,
    "x-forwarded-uri": uri,
    ...headers,
  });

/** Runs `action`, and asserts how much each `[name, labels, growth]` grows. */
async function assertGrowth(gateway, action, expected) {
  const read = () => Promise.all(expected.map(([name, labels]) => gateway.metric(`turnstr_${name}`, labels)));
  const before = await read();
  await action();
  const after = await read();
  assert.deepEqual(
    expected.map(([name, labels], index) => [name, labels, after[index] - before[index]]),
    expected,
  );
}

test("a gateway that has served only a relay's handshake shows exactly the families in the manual, clean under promtool", async (t) => {
  const groups = { friends: { follows: newKey().npub, relays: [await deadRelay()] } };
  const relay = { protocol: "relay", allow: [], upstream: (await nodeRelay()).url.replace("ws:", "http:") };
  const originAt = ({ port }) => `http://relay.localhost:${port}`;
  const settings = (self) => ({ groups, apps: { relay: { ...relay, origins: [originAt(self)] } } });
  const { gateway } = await doorFor(t, {}, { settings });
  const { socket, next } = await openSocket(originAt(gateway));
  await next();
  socket.terminate();
  const { text, headers } = await gateway.admin("/metrics");
  assert.match(headers["content-type"], /^text\/plain; version=0\.0\.4/);
  await promtool(["check", "metrics"], { input: text });

  const manual = readFileSync(path.join(ROOT, "docs/monitoring.md"), "utf8");
  const rows = /^## Metrics$.*?^## /ms.exec(manual)[0].match(/^\| `[^|]*/gm);
  const documented = rows.flatMap((cell) => cell.match(/(?<=`)\w+(?=[`{])/g)).map((name) => `turnstr_${name}`);
  assert.deepEqual(text.match(/(?<=^# TYPE )\w+/gm).sort(), documented.sort());
});

test("every histogram of time starts in microseconds", async (t) => {
  const buckets = (await (await gatewayFor(t)).metrics()).filter(({ name }) => name.endsWith("_seconds_bucket"));
  const fine = buckets.filter(({ labels }) => Number(labels.le) <= 50e-6);
  assert.ok(buckets.length);
  assert.deepEqual(new Set(fine.map(({ name }) => name)), new Set(buckets.map(({ name }) => name)));
});

test("the public listener shows no metrics, readiness or status page", async (t) => {
  const gateway = await gatewayFor(t);
  for (const target of ["/metrics", "/readyz", "/status"]) assertRefused(await gateway.get(target), 404, "NOT_FOUND");
});

test("logins are counted by route and result, with their verifying and their commit", async (t) => {
  const gateway = await gatewayFor(t);
  const key = newKey();
  const attempts = async () => {
    await login(gateway);
    await login(gateway);
    await gateway.post("/v1/login", { event: forge(key, await signedChallenge(gateway, key)) });
  };
  await assertGrowth(gateway, attempts, [
    ["http_requests_total", { route: "/v1/login", status: "2xx" }, 2],
    ["http_requests_total", { route: "/v1/login", status: "4xx" }, 1],
    ["http_request_duration_seconds_count", { route: "/v1/login" }, 3],
    ["logins_total", { result: "ok" }, 2],
    ["logins_total", { result: "refused" }, 1],
    ["refusals_total", { code: "BAD_SIGNATURE" }, 1],
    ["actor_wait_seconds_count", { actor: "verifier" }, 3],
  ]);
  for (const name of ["verifier_busy_seconds_total", "store_batch_size_sum", "store_duration_seconds_sum"])
    assert.ok((await gateway.metric(`turnstr_${name}`)) > 0, name);
  await waitFor(
    async () => (await gateway.metric("turnstr_map_entries", { map: "spent_proofs" })) === 2,
    "two spent proofs",
  );
  assert.equal(await gateway.metric("turnstr_verifier_workers"), 2);
  assert.equal(await gateway.metric("turnstr_actor_queue_depth", { actor: "verifier" }), 0);
});

test("decisions are counted by app, method and reason, and outlast a reload", async (t) => {
  const gateway = await gatewayFor(t, WIKI);
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const proof = { authorization: nip98(grant.key, "https://wiki.example.com/") };
  const requests = async () => {
    for (const headers of [
      bearer(grant.access_token),
      bearer(grant.access_token),
      { cookie: grant.cookie },
      proof,
      proof,
      {},
    ])
      await check(gateway, "/", headers);
    assert.ok(await gateway.reload());
    await check(gateway, "/open");
  };
  const decided = (method, reason, count) => ["decisions_total", { app: "wiki", method, reason }, count];
  await assertGrowth(gateway, requests, [
    decided("bearer", "ALLOWED", 2),
    decided("session", "ALLOWED", 1),
    decided("nip98", "ALLOWED", 1),
    decided("nip98", "REPLAYED", 1),
    decided("none", "UNAUTHENTICATED", 1),
    decided("public", "ALLOWED", 1),
  ]);
});

test("a refusal to nginx is counted under its real reason", async (t) => {
  const gateway = await gatewayFor(t, { ...WIKI, limits: { per_ip: "1/h" } });
  const url = "https://wiki.example.com/";
  const ask = () =>
    gateway.get("/v1/check/nginx", {
      "x-original-method": "GET",
      "x-original-url": url,
      authorization: nip98(newKey(), url),
    });
  await assertGrowth(gateway, () => race(3, ask), [
    ["refusals_total", { code: "RATE_LIMITED" }, 2],
    ["refusals_total", { code: "FORBIDDEN" }, 0],
    ["limiter_refusals_total", { limit: "per_ip" }, 2],
  ]);
});

test("a remote signer's login passes each stage of the funnel once, and a refusal is counted by its code", async (t) => {
  const gateway = await gatewayFor(t);
  const relays = [builtinRelay(gateway)];
  const stages = ["started", "paired", "identified", "signed", "collected"].map((stage) => [
    "connect_stages_total",
    { stage },
    1,
  ]);
  await assertGrowth(gateway, async () => connectByQr(gateway, await scriptedSigner(t, relays)), [
    ...stages,
    ["logins_total", { result: "ok" }, 1],
  ]);
  const unwilling = await scriptedSigner(t, relays, { script: { sign_event: () => ({ error: "no" }) } });
  await assertGrowth(gateway, () => connectByQr(gateway, unwilling), [
    ["connect_failures_total", { code: "SIGNER_REFUSED" }, 1],
  ]);
});

test("the signing key's age starts again when it is rotated", async (t) => {
  const gateway = await gatewayFor(t);
  const age = () => gateway.metric("turnstr_signing_key_age_seconds");
  await waitFor(async () => (await age()) >= 3, "the key to age", { interval: 200 });
  const rotated = Date.now();
  assertOk(await gateway.admin("/admin/keys/rotate", { method: "POST", headers: bearer(gateway.adminToken) }));
  await waitFor(async () => (await age()) <= (Date.now() - rotated) / 1000 + 1, "the age of the new key");
});

test("nothing that a caller sends becomes a label", async (t) => {
  const hosted = newKey();
  const gateway = await gatewayFor(t, {
    ...WIKI,
    relays: { allow_private: true, timeout: "2s" },
    signer: { keys: { team: { secret: hosted.nsec } } },
  });
  const relay = await nodeRelay();

  /** The same kinds of request each time, but with new values in every field. */
  async function stranger(number) {
    const [word, key] = [`x${randomHex()}`, newKey()];
    const from = `127.0.0.${10 + number}`;
    await login(gateway, key, { from, headers: { "user-agent": word, "x-request-id": word } });
    for (const target of [
      `/${word}`,
      `/v1/profiles/${key.pubkey}`,
      `/auth/nostr/challenge/${key.pubkey}`,
      `/assets/${word}`,
      `/v1/check/envoy/${word}`,
      `/v1/me?${word}`,
    ]) {
      await gateway.get(target, { host: `${word}.example.com`, "x-forwarded-for": `192.0.2.${number}` });
    }
    await gateway.admin(`/admin/accounts/${key.pubkey}`);
    await gateway.post("/v1/challenge", { app: word });
    await check(gateway, `/${word}`, {}, `${word}.example.com`);
    await check(gateway, `/${word}`, { authorization: `${word} ${word}`, "x-forwarded-method": word.toUpperCase() });
    await rawRequest(
      gateway.port,
      `M${word.slice(1, 9).toUpperCase()} /v1/me HTTP/1.1\r\nHost: ${word}\r\nConnection: close\r\n\r\n`,
    );
    await connectTo(gateway, (await scriptedSigner(t, [`${relay.url}/${word}`])).bunker);
    await connectTo(gateway, formatUri("bunker", { pubkey: key.pubkey, relays: [await deadRelay()] }));
    await (await pair(gateway, new HttpClient(gateway, hosted.pubkey))).call(word, []);
    return new Set((await gateway.metrics()).map(({ name, labels }) => name + JSON.stringify(labels)));
  }

  const first = await stranger(1);
  assert.deepEqual(
    [...(await stranger(2))].filter((series) => !first.has(series)),
    [],
  );
  assert.ok((await gateway.metric("turnstr_signer_requests_total", { result: "refused" })) >= 2);
  await promtool(["check", "metrics"], { input: (await gateway.admin("/metrics")).text });
});
