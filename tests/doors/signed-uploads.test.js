// An upload with a NIP-98 `payload` tag: its proof is spent before the body is read, and its key judged again after.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { outcome } from "../support/check.js";
import { ban, clusterFor, everywhere, freshProof, gatewayWithClock, me, operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { login, newKey, nip98 } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";
import { open } from "../support/streams.js";

const HOST = "wiki.localhost";
const BODY = "x".repeat(10_000);
const app = await startApp("wiki");
after(() => app.close());

const rules = [{ path: "/public", public: true }];
const wiki = { origins: [`http://${HOST}`], upstream: app.url, allow: ["*"], rules };
const SETTINGS = { apps: { wiki }, server: { request_timeout: "1m" } };
const start = (t, settings) => gatewayFor(t, { ...SETTINGS, ...settings });

/** A PUT to a path of its own, signed over `BODY`. */
function signedPut(key, folder = "/files") {
  const path = `${folder}/${randomUUID()}`;
  const headers = { host: HOST, authorization: nip98(key, `http://${HOST}${path}`, "PUT", { body: BODY }) };
  return { path, method: "PUT", headers };
}

const send = (gateway, { path, ...options }, body = BODY) => gateway.request(path, { ...options, body });
const arrivals = ({ path }) => app.requests.filter(({ url }) => url === path).length;

/** Sends all of the body but its last byte. `finish()` sends that, and gives the outcome. */
function hold(t, gateway, { path, method, headers }) {
  const request = open(gateway.url + path, { method, headers: { ...headers, "content-length": BODY.length } });
  const upload = { request, outcome: undefined };
  request.on("response", ({ statusCode: status, headers }) => (upload.outcome = outcome({ status, headers })));
  request.on("error", () => {}).write(BODY.slice(1));
  t.after(() => request.destroy());
  upload.finish = () => {
    request.end(BODY[0]);
    return waitFor(() => upload.outcome, "an answer");
  };
  return upload;
}

/** Like `hold`, but waits until the gateway has checked the proof. */
async function begin(t, gateway, put) {
  const verified = () => gateway.metric("turnstr_actor_wait_seconds_count", { actor: "verifier" });
  const before = await verified();
  const upload = hold(t, gateway, put);
  await waitFor(async () => (await verified()) > before, "the proof to be checked");
  // A login and a whole upload take more steps than the judgement of this one has left.
  assertOk(await send(gateway, signedPut((await login(gateway)).key)));
  assert.equal(upload.outcome, undefined);
  return upload;
}

test("of many uploads on one proof, all but one are refused before their bodies end", async (t) => {
  const gateway = await start(t);
  const put = signedPut(newKey());
  const uploads = Array.from({ length: 8 }, () => hold(t, gateway, put));
  const waiting = () => uploads.filter((upload) => upload.outcome !== "401 REPLAYED");
  await waitFor(() => waiting().length === 1, "seven refusals", { timeout: 15_000 });
  assert.equal(await waiting()[0].finish(), "200");
  assert.equal(arrivals(put), 1);
});

test("a copy of an upload that is under way cannot overtake it", async (t) => {
  const gateway = await start(t);
  const put = signedPut(newKey());
  const upload = await begin(t, gateway, put);
  assertRefused(await send(gateway, put), 401, "REPLAYED");
  assert.equal(await upload.finish(), "200");
});

test("a changed body uses up the proof", async (t) => {
  const gateway = await start(t);
  const put = signedPut(newKey());
  assertRefused(await send(gateway, put, "changed"), 401, "PAYLOAD_MISMATCH");
  assertRefused(await send(gateway, put), 401, "REPLAYED");
  assert.equal(arrivals(put), 0);
});

test("an upload that is broken off uses up the proof", async (t) => {
  const gateway = await start(t);
  const put = signedPut(newKey());
  const { request } = await begin(t, gateway, put);
  await once(request.socket.destroy(), "close");
  assertRefused(await send(gateway, put), 401, "REPLAYED");
});

test("a key over its quota is refused before its body ends", async (t) => {
  const gateway = await start(t, { apps: { wiki: { ...wiki, per_pubkey: "1/h" } } });
  const key = newKey();
  assertOk(await send(gateway, signedPut(key)));
  const upload = hold(t, gateway, signedPut(key));
  assert.equal(await waitFor(() => upload.outcome, "a refusal", { timeout: 15_000 }), "429 RATE_LIMITED");
});

test("an upload is charged to its key's quota once", async (t) => {
  const gateway = await start(t, { apps: { wiki: { ...wiki, per_pubkey: "2/h" } } });
  const key = newKey();
  assert.equal(await (await begin(t, gateway, signedPut(key))).finish(), "200");
  assertOk(await send(gateway, signedPut(key)));
  assertRefused(await send(gateway, signedPut(key)), 429, "RATE_LIMITED");
});

test("an upload may outlast nip98.window, and the memory of its proof", async (t) => {
  // With so little room, the sweep follows a clock that leaps.
  const gateway = await gatewayWithClock(t, { ...SETTINGS, nip98: { window: "1m" }, limits: { spent_proofs: 7 } });
  const put = signedPut(newKey());
  const upload = await begin(t, gateway, put);
  gateway.pass(62);
  const remembered = () => gateway.metric("turnstr_map_entries", { map: "spent_proofs" });
  await waitFor(async () => (await remembered()) === 1, "all but the login to be forgotten", { interval: 200 });
  assertRefused(await send(gateway, put), 401, "STALE_EVENT");
  assert.equal(await upload.finish(), "200");
  assert.equal(arrivals(put), 1);
});

const deleteAccount = (gateway, { pubkey }) => operate(gateway, "DELETE", `/admin/accounts/${pubkey}`);
const reloadWiki = async (gateway, patch) => assert.ok(await gateway.reload({ apps: { wiki: patch } }), gateway.output);

for (const [change, act, expected, folder] of [
  ["its key is banned", ban, "403 FORBIDDEN"],
  ["its key is banned, on a public path", ban, "403 FORBIDDEN", "/public"],
  ["its key is denied", (gateway, key) => reloadWiki(gateway, { deny: [key.npub] }), "403 FORBIDDEN"],
  ["a rule closes its path", (gateway) => reloadWiki(gateway, { rules: [{ path: "/", allow: [] }] }), "403 FORBIDDEN"],
  ["its app is removed", (gateway) => reloadWiki(gateway, undefined), "403 UNKNOWN_APP"],
  ["its account is deleted", deleteAccount, "401 REVOKED"],
]) {
  test(`an upload never reaches the app if meanwhile ${change}`, async (t) => {
    const gateway = await start(t);
    const { key } = await login(gateway);
    const put = signedPut(key, folder);
    const upload = await begin(t, gateway, put);
    await act(gateway, key);
    assert.equal(await upload.finish(), expected);
    assert.equal(arrivals(put), 0);
  });
}

test("an upload whose key is revoked does not pass as anonymous on a path that has stopped being public", async (t) => {
  const gateway = await start(t);
  const { key } = await login(gateway);
  const put = signedPut(key, "/public");
  const upload = await begin(t, gateway, put);
  await reloadWiki(gateway, { rules: [] });
  await deleteAccount(gateway, key);
  assert.match(await upload.finish(), /^401/);
  assert.equal(arrivals(put), 0);
});

test("the app is told the groups that the key has when the body ends", async (t) => {
  const key = newKey();
  const gateway = await start(t, { groups: { admins: [key.npub], staff: [key.npub] } });
  const put = signedPut(key);
  const upload = await begin(t, gateway, put);
  assert.ok(await gateway.reload({ groups: { admins: [] } }));
  assert.equal(await upload.finish(), "200");
  assert.equal(app.requests.find(({ url }) => url === put.path).headers["x-nostr-groups"], "staff");
});

test("an upload under way on one replica has spent its proof on the other, and hears of a ban there", async (t) => {
  const postgres = await startPostgres();
  t.after(() => postgres.stop());
  const {
    replicas: [first, second],
  } = await clusterFor(t, postgres, 2, { apps: { wiki } });
  const key = newKey();
  const put = signedPut(key);
  const upload = await begin(t, first, put);
  assertRefused(await send(second, put), 401, "REPLAYED");

  await ban(second, key);
  await everywhere([first], "FORBIDDEN", () => me(first, freshProof(first, key)));
  assert.equal(await upload.finish(), "403 FORBIDDEN");
  assert.equal(arrivals(put), 0);
});
