// The audit log, and the request id that ties a line to a request.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { existsSync, readFileSync, renameSync, statSync } from "node:fs";
import net from "node:net";
import path from "node:path";
import { test } from "node:test";
import { me, operate } from "../support/cluster.js";
import { gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, race, rawRequest } from "../support/http.js";
import { bearer, forge, login, newKey, nip98, signedChallenge } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { refresh, tamper } from "../support/sessions.js";
import { HttpClient, pair, template } from "../support/signer-clients.js";

const auditOf = (gateway) => gateway.logs().filter(({ audit }) => audit);
const readLines = (file) =>
  readFileSync(file, "utf8")
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));
const dropped = (gateway, reason) => gateway.metric("turnstr_log_dropped_total", { reason });

/** Calls `send` with a request id among its options, and gives that request's line of this kind. */
async function lineFor(gateway, kind, send, headers = {}) {
  const id = randomUUID();
  await send({ headers: { ...headers, "x-request-id": id } });
  return gateway.child.until(
    () => auditOf(gateway).find(({ audit, request_id }) => audit === kind && request_id === id),
    `log a ${kind}`,
  );
}

function assertHas(line, fields) {
  assert.deepEqual(line, { ...line, ...fields });
}

/** Sends `count` requests that are refused. */
async function refuse(gateway, count, headers) {
  for (let sent = 0; sent < count; sent += 20)
    await race(20, () => me(gateway, { ...bearer("not-a-token"), ...headers }));
}

test("every answer carries a request id: the caller's if it is plain, else a new one", async (t) => {
  const gateway = await gatewayFor(t);
  const idOf = async (target, id) => (await gateway.get(target, { "x-request-id": id })).headers["x-request-id"];
  for (const target of ["/v1/me", "/login", "/nowhere", "/v1/check/nginx"])
    assert.equal(await idOf(target, "req-1_a.B"), "req-1_a.B", target);
  assert.equal(
    (await gateway.admin("/admin/keys", { headers: { "x-request-id": "req-2" } })).headers["x-request-id"],
    "req-2",
  );
  const made = await Promise.all(
    [undefined, undefined, "", 'a","audit":"login', "x".repeat(2000), "é"].map((id) => idOf("/v1/me", id)),
  );
  for (const id of made) assert.match(id, /^[\w-]{16,64}$/);
  assert.equal(new Set(made).size, made.length);
});

test("a login is logged with who, where from and when", async (t) => {
  const gateway = await gatewayFor(t, { apps: { wiki: { origins: ["https://wiki.example.com"], allow: ["*"] } } });
  let grant;
  const signIn = async (options) => (grant = await login(gateway, newKey(), { app: "wiki", ...options }));
  const line = await lineFor(gateway, "login", signIn, { "x-forwarded-for": "192.0.2.7" });
  assertHas(line, { pubkey: grant.pubkey, account: grant.account, app: "wiki", ip: "192.0.2.7" });
  assert.ok(Math.abs(Date.parse(line.time) - Date.now()) < 120_000, line.time);
});

test("a refusal is logged with its code, under the id in the answer, and blames no key that did not sign", async (t) => {
  const gateway = await gatewayFor(t);
  const victim = newKey();
  const { headers } = await gateway.post("/v1/login", { event: forge(victim, await signedChallenge(gateway, victim)) });
  const line = await waitFor(() => auditOf(gateway).find(({ request_id }) => request_id === headers["x-request-id"]));
  assertHas(line, { audit: "refusal", code: "BAD_SIGNATURE", route: "/v1/login", ip: "127.0.0.1" });
  assert.notEqual(line.pubkey, victim.pubkey);
});

test("a key that the policy refuses is named, with the app", async (t) => {
  const gateway = await gatewayFor(t, {
    apps: { wiki: { origins: ["https://wiki.example.com"], allow: [newKey().pubkey] } },
  });
  const [key, url] = [newKey(), "https://wiki.example.com/"];
  const headers = { "x-original-method": "GET", "x-original-url": url, authorization: nip98(key, url) };
  assertHas(await lineFor(gateway, "refusal", (options) => gateway.request("/v1/check/nginx", options), headers), {
    code: "FORBIDDEN",
    pubkey: key.pubkey,
    app: "wiki",
  });
});

test("a logout and a reused refresh token are logged as revocations", async (t) => {
  const gateway = await gatewayFor(t, { tokens: { refresh_grace: "0s" } });
  const [leaving, robbed] = [await login(gateway), await login(gateway)];
  assertHas(
    await lineFor(
      gateway,
      "revocation",
      (options) => gateway.post("/v1/logout", {}, options),
      bearer(leaving.access_token),
    ),
    { account: leaving.account },
  );
  assertOk(await refresh(gateway, assertOk(await refresh(gateway, robbed))));
  assertHas(
    await lineFor(gateway, "revocation", (options) =>
      gateway.post("/v1/refresh", { refresh_token: robbed.refresh_token }, options),
    ),
    { account: robbed.account },
  );
});

test("every change through the admin API is logged with its subject, and so is a wrong token", async (t) => {
  const gateway = await gatewayFor(t);
  const [{ pubkey, account }, added] = [await login(gateway), newKey().pubkey];
  const [{ id }] = (await operate(gateway, "GET", "/admin/sessions")).sessions;
  const [{ id: keyId }] = (await operate(gateway, "GET", "/admin/keys")).keys;
  for (const [method, target, subject, json] of [
    ["DELETE", `/admin/sessions/${id}`, id],
    ["PUT", `/admin/bans/${pubkey}`, pubkey, {}],
    ["DELETE", `/admin/bans/${pubkey}`, pubkey],
    ["POST", "/admin/accounts", added, { pubkey: added }],
    ["DELETE", `/admin/accounts/${account}`, account],
    ["POST", "/admin/keys/rotate", "rotate"],
    ["DELETE", `/admin/keys/${keyId}`, keyId],
  ]) {
    const line = await lineFor(
      gateway,
      "admin",
      async (options) => assertOk(await gateway.admin(target, { method, json, ...options })),
      bearer(gateway.adminToken),
    );
    assert.ok(JSON.stringify(line).includes(subject), JSON.stringify(line));
  }
  assertHas(await lineFor(gateway, "refusal", (options) => gateway.admin("/admin/keys", options), bearer("wrong")), {
    route: "/admin/keys",
  });
});

/** Sends a request with no body, and closes the connection `wait` milliseconds later. */
async function hangUp(port, line, token, wait) {
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  await new Promise((resolve) =>
    socket.write(
      `${line} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\nAuthorization: Bearer ${token}\r\nContent-Length: 0\r\n\r\n`,
      resolve,
    ),
  );
  await sleep(wait);
  socket.destroy();
}

test("a change is logged even if its caller hangs up", async (t) => {
  const gateway = await gatewayFor(t);
  const grants = await race(12, () => login(gateway));
  for (const [index, grant] of grants.entries()) {
    await hangUp(gateway.adminPort, `PUT /admin/bans/${newKey().pubkey}`, gateway.adminToken, index % 4);
    await hangUp(gateway.port, "POST /v1/logout", grant.access_token, index % 4);
  }
  // Writes commit in order, so this one follows theirs.
  await lineFor(gateway, "login", (options) => login(gateway, newKey(), options));
  const lines = (kind) => auditOf(gateway).filter(({ audit }) => audit === kind).length;
  await waitFor(async () => {
    const [{ bans }, { sessions }] = [
      await operate(gateway, "GET", "/admin/bans"),
      await operate(gateway, "GET", "/admin/sessions"),
    ];
    assert.deepEqual([lines("admin"), lines("revocation")], [bans.length, grants.length + 1 - sessions.length]);
    return true;
  }, "a line for each change");
});

test("the hosted signer logs what it signs and refuses, but not the content", async (t) => {
  const hosted = newKey();
  const gateway = await gatewayFor(t, {
    signer: { keys: { team: { secret: hosted.nsec, permissions: ["sign_event:1"] } } },
  });
  const client = await pair(gateway, new HttpClient(gateway, hosted.pubkey));
  for (const kind of [1, 4]) await client.call("sign_event", [template(kind, { content: "private words" })]);
  const signings = () => auditOf(gateway).filter(({ audit, method }) => audit === "signer" && method === "sign_event");
  await waitFor(() => signings().length === 2, "two signer lines");
  assert.deepEqual(
    signings().map(({ key, client, result }) => [key, client, result]),
    ["ok", "refused"].map((result) => ["team", client.key.pubkey, result]),
  );
  for (const secret of ["private words", hosted.nsec, hosted.hex]) assert.ok(!gateway.output.includes(secret));
});

test("no credential reaches the log, even at its most verbose", async (t) => {
  const gateway = await gatewayFor(t, { log: { level: "trace" } });
  const grant = await login(gateway);
  const proof = nip98(grant.key, `${gateway.url}/v1/me`);
  for (const authorization of [proof, proof, `Bearer ${tamper(grant.access_token, 5)}`])
    await me(gateway, { authorization });
  await gateway.get(`/nowhere?token=${grant.refresh_token}`, { cookie: grant.cookie });
  await gateway.admin("/admin/keys", { headers: bearer(`${gateway.adminToken}x`) });
  await operate(gateway, "POST", "/admin/keys/rotate");
  await gateway.stop();
  assert.ok(auditOf(gateway).length >= 5);
  for (const secret of [
    grant.access_token.split(".")[2],
    grant.refresh_token,
    grant.cookie.split("=")[1],
    proof.slice(-60),
    gateway.adminToken,
  ]) {
    assert.ok(!gateway.output.includes(secret), secret);
  }
});

test("a quiet log level does not silence the audit log", async (t) => {
  const gateway = await gatewayFor(t, { log: { level: "error" } });
  await lineFor(gateway, "login", (options) => login(gateway, newKey(), options));
});

test("audit.file is private, keeps text on one line, is reopened on SIGHUP and is complete after a stop", async (t) => {
  const gateway = await gatewayFor(t, { audit: { file: "audit.log" } });
  const file = path.join(gateway.dir, "audit.log");
  const reason = 'x"}\n{"audit":"login"}';
  await operate(gateway, "PUT", `/admin/bans/${newKey().pubkey}`, { reason });
  await waitFor(() => readLines(file).length, "a line");
  assert.equal(statSync(file).mode & 0o007, 0);

  renameSync(file, `${file}.1`);
  await gateway.reload();
  await waitFor(() => existsSync(file), "a new file");
  const { pubkey } = await login(gateway);
  await gateway.stop();
  const logins = (name) => readLines(name).filter(({ audit }) => audit === "login");
  assert.deepEqual(logins(`${file}.1`), []);
  assert.deepEqual(
    logins(file).map((line) => line.pubkey),
    [pubkey],
  );
  assert.deepEqual(auditOf(gateway), []);
});

test("an audit file that cannot be opened stops the start", async () => {
  const gateway = await prepareGateway({ audit: { file: "no/such/folder/audit.log" } });
  assert.notEqual((await gateway.spawn().exited()).code, 0);
  assert.match(gateway.output, /no\/such\/folder\/audit\.log/);
});

test("a flood of refusals is sampled, every drop is counted, and it hides no login or admin action", async (t) => {
  const gateway = await gatewayFor(t, { audit: { sample_above: "5/h" } });
  await refuse(gateway, 200);
  await lineFor(gateway, "login", (options) => login(gateway, newKey(), options));
  for (let count = 0; count < 8; count++) {
    await lineFor(
      gateway,
      "admin",
      (options) => gateway.admin(`/admin/bans/${newKey().pubkey}`, { method: "PUT", json: {}, ...options }),
      bearer(gateway.adminToken),
    );
  }
  const written = auditOf(gateway).filter(({ audit }) => audit === "refusal").length;
  assert.ok(written >= 5 && written < 50, `${written} lines`);
  assert.equal(written + (await dropped(gateway, "sampled")), 200);
});

test("a log that nobody reads holds up neither requests nor the exit, and its losses are counted", async (t) => {
  const gateway = await gatewayFor(t, { audit: { sample_above: "off" } });
  const { process: child } = gateway.child;
  child.stderr.pause();
  child.once("exit", () => child.stderr.resume());
  const refused = (connection) =>
    `GET /v1/me HTTP/1.1\r\nHost: x\r\nX-Request-Id: ${"x".repeat(128)}\r\nConnection: ${connection}\r\n\r\n`;
  await waitFor(
    async () => {
      await rawRequest(gateway.port, refused("keep-alive").repeat(2000) + refused("close"));
      return dropped(gateway, "overflow");
    },
    "the log's buffer to fill",
    { timeout: 120_000 },
  );
  await login(gateway);
  assert.deepEqual(await gateway.stop(), { code: 0, signal: null });
});
