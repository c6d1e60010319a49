// What holds after a clean stop and after a crash.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import net from "node:net";
import path from "node:path";
import { test } from "node:test";
import { gatewayWithClock } from "../support/cluster.js";
import { DIALECTS } from "../support/dialects.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login, newKey, nip98, now, sign, signedChallenge } from "../support/nostr.js";
import { portIsOpen, waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";

const freshHeader = (gateway, options) => ({ authorization: nip98(newKey(), `${gateway.url}/v1/me`, "GET", options) });

/** Spends a NIP-98 header and a proof of every dialect, and gives a check that none is taken again. */
async function spendProofs(gateway) {
  const [key, headers] = [newKey(), freshHeader(gateway)];
  const uses = [() => gateway.get("/v1/me", headers)];
  for (const { begin } of DIALECTS) {
    const { template, send } = await begin(gateway, key.pubkey);
    const event = sign(key, template);
    uses.push(() => send(event));
  }
  for (const use of uses) assertOk(await use());
  return async () => {
    for (const use of uses) assert.match((await use()).json.code ?? "accepted", /^(REPLAYED|BAD_CHALLENGE)$/);
  };
}

/** After a crash, proofs dated in the second of the restart are refused too. */
async function nextSecond() {
  const second = now();
  await waitFor(() => now() > second);
}

for (const signal of ["SIGTERM", "SIGKILL"]) {
  test(`after ${signal}, logins still work, logouts still hold, and spent proofs stay spent`, async (t) => {
    const gateway = await gatewayFor(t);
    const [kept, ended, everywhere] = await race(3, () => login(gateway));
    const sibling = await login(gateway, everywhere.key);
    const assertStillSpent = await spendProofs(gateway);
    assertOk(await gateway.post("/v1/logout", { all: true }, { headers: bearer(everywhere.access_token) }));
    assertOk(await gateway.post("/v1/logout", {}, { headers: { cookie: ended.cookie } }));

    await gateway.restart(signal);
    await assertStillSpent();
    await assertSignedIn(gateway, kept);
    assertOk(await refresh(gateway, kept));
    for (const grant of [ended, everywhere, sibling]) await assertSignedOut(gateway, grant);
    await nextSecond();
    assert.equal((await login(gateway, kept.key)).account, kept.account);
    assertOk(await gateway.get("/v1/me", freshHeader(gateway)));
  });

  test(`every login acknowledged while ${signal} strikes is kept`, async (t) => {
    const gateway = await gatewayFor(t);
    const events = await race(80, () => signedChallenge(gateway, newKey()));
    const grants = [];
    const redeem = async (event) => {
      const response = await gateway.post("/v1/login", { event });
      if (response.status === 200 && grants.push(response.json) === 10) gateway.child.signal(signal);
    };
    await Promise.allSettled(events.map(redeem));
    await gateway.child.exited();
    await gateway.start();
    assert.ok(grants.length >= 10);
    for (const grant of grants) assert.equal(assertOk(await refresh(gateway, grant)).account, grant.account);
  });

  test(`a refresh token used before ${signal} is known as used after it`, async (t) => {
    const gateway = await gatewayWithClock(t, { tokens: { refresh_grace: "1s" } });
    const first = await login(gateway);
    const second = assertOk(await refresh(gateway, first));
    await gateway.restart(signal);
    gateway.pass(2);
    assertRefused(await refresh(gateway, first), 401, "REVOKED");
    await assertSignedOut(gateway, { ...first, ...second });
  });
}

for (const signals of [
  ["SIGTERM", "SIGKILL"],
  ["SIGKILL", "SIGTERM"],
  ["SIGTERM", "SIGTERM"],
]) {
  test(`proofs stay spent through ${signals.join(" and then ")}`, async (t) => {
    const gateway = await gatewayFor(t);
    const checks = [];
    for (const signal of signals) {
      await nextSecond();
      checks.push(await spendProofs(gateway));
      await gateway.restart(signal);
    }
    for (const assertStillSpent of checks) await assertStillSpent();
  });
}

test("a clean restart refuses nothing that was still unused, and remembers a header dated ahead", async (t) => {
  const gateway = await gatewayFor(t);
  const [event, unused] = [await signedChallenge(gateway, newKey()), freshHeader(gateway)];
  const ahead = freshHeader(gateway, { created_at: now() + 50 });
  assertOk(await gateway.get("/v1/me", ahead));
  await gateway.restart();
  assertOk(await gateway.post("/v1/login", { event }));
  assertOk(await gateway.get("/v1/me", unused));
  assertRefused(await gateway.get("/v1/me", ahead), 401, "REPLAYED");
});

test("a saved list of spent proofs that was cut short counts as a crash", async (t) => {
  const gateway = await gatewayFor(t);
  const assertStillSpent = await spendProofs(gateway);
  await gateway.stop();
  const file = path.join(gateway.dataDir, "spent.bin");
  const saved = readFileSync(file);
  writeFileSync(file, saved.subarray(0, saved.length / 2));
  await gateway.start();
  await assertStillSpent();
});

test("widening the NIP-98 window does not revive a spent header", async (t) => {
  const gateway = await gatewayWithClock(t, { nip98: { window: "1m" } });
  const headers = freshHeader(gateway);
  assertOk(await gateway.get("/v1/me", headers));
  gateway.pass(62);
  await gateway.configure({ nip98: { window: "5m" } }).restart();
  assertRefused(await gateway.get("/v1/me", headers), 401, "REPLAYED");
});

test("SIGTERM lets a request under way finish, then exits with 0", async (t) => {
  const gateway = await gatewayFor(t);
  const body = JSON.stringify({ event: await signedChallenge(gateway, newKey()) });
  const socket = net.connect(gateway.port, "127.0.0.1").setEncoding("utf8");
  t.after(() => socket.destroy());
  socket.write(
    `POST /v1/login HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\nExpect: 100-continue\r\nContent-Length: ${body.length}\r\n\r\n`,
  );
  assert.match((await once(socket, "data"))[0], /^HTTP\/1.1 100/);
  socket.pause();

  gateway.child.signal("SIGTERM");
  await waitFor(async () => !(await portIsOpen(gateway.port)), "the listener to close");
  socket.write(body);
  assert.match((await socket.toArray()).join(""), /^HTTP\/1.1 200/);
  assert.deepEqual(await gateway.child.exited(), { code: 0, signal: null });
});
