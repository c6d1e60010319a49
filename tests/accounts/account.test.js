// What users can do to their own account: sessions, linked keys and deletion.
import assert from "node:assert/strict";
import { test } from "node:test";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, tally } from "../support/http.js";
import { bearer, forge, login, newKey, nip98, sign, signedChallenge, tryLogin } from "../support/nostr.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";

const member = newKey();
const WIKI = "http://wiki.localhost";
const gateway = await startGateway({
  apps: {
    wiki: { origins: [WIKI], allow: ["*"] },
    vault: { origins: ["http://vault.localhost"], allow: [member.pubkey] },
  },
});

const as = (grant, method, target, json) =>
  gateway.request(target, { method, json, headers: bearer(grant.access_token) });
const linkTemplate = async (grant) => assertOk(await as(grant, "POST", "/v1/me/keys/challenge", {})).event;
const submit = (grant, event) => as(grant, "POST", "/v1/me/keys", { event });
const link = async (grant, key) => submit(grant, sign(key, await linkTemplate(grant)));
const keysOf = async (grant) =>
  assertOk(await as(grant, "GET", "/v1/me/keys"))
    .keys.map((key) => key.pubkey)
    .sort();
const sessionsOf = async (grant) => assertOk(await as(grant, "GET", "/v1/me/sessions")).sessions;

test("users list and revoke their own sessions, and nobody else's", async () => {
  const here = await login(gateway);
  const there = await login(gateway, here.key, { app: "wiki", headers: { "user-agent": "phone" } });
  const stranger = await login(gateway);
  const sessions = await sessionsOf(here);
  assert.deepEqual(sessions.map(({ current, app }) => [current, app]).sort(), [
    [false, "wiki"],
    [true, null],
  ]);
  const { id, user_agent } = sessions.find((session) => !session.current);
  assert.equal(user_agent, "phone");

  assertRefused(await as(stranger, "DELETE", `/v1/me/sessions/${id}`), 404, "NOT_FOUND");
  assertOk(await as(there, "GET", "/v1/me"));
  assertOk(await as(here, "DELETE", `/v1/me/sessions/${id}`));
  assertRefused(await as(there, "GET", "/v1/me"), 401, "REVOKED");
  assert.equal((await sessionsOf(here)).length, 1);
});

test("an account is out of reach of strangers, an app's token, and other sites", async () => {
  const grant = await login(gateway);
  const app = await login(gateway, grant.key, { app: "wiki" });
  const [{ id }] = await sessionsOf(grant);
  const changes = [
    ["DELETE", "/v1/me"],
    ["PATCH", "/v1/me", { email: null }],
    ["DELETE", `/v1/me/sessions/${id}`],
    ["POST", "/v1/me/keys/challenge", {}],
    ["POST", "/v1/me/keys", { event: sign(newKey(), await linkTemplate(grant)) }],
    ["DELETE", `/v1/me/keys/${grant.pubkey}`],
  ];
  for (const [method, target, json] of [
    ...changes,
    ["GET", "/v1/me/sessions"],
    ["GET", "/v1/me/keys"],
    ["GET", "/v1/me/email"],
  ]) {
    assertRefused(await gateway.request(target, { method, json }), 401, "UNAUTHENTICATED");
    assertRefused(await as(app, method, target, json), 401, "BAD_TOKEN");
  }
  for (const [method, target, json] of changes) {
    for (const origin of ["http://evil.test", WIKI]) {
      assertRefused(
        await gateway.request(target, { method, json, headers: { cookie: grant.cookie, origin } }),
        403,
        "FORBIDDEN",
      );
    }
  }
  // Any app can get a NIP-98 event signed, and signers show little of it.
  const signed = await gateway.request("/v1/me", {
    method: "DELETE",
    headers: { authorization: nip98(grant.key, `${gateway.url}/v1/me`, "DELETE") },
  });
  assert.ok([401, 403].includes(signed.status), signed.text);
  await assertSignedIn(gateway, grant);
});

test("a linked key opens the same account, and policy judges the key that signed in", async () => {
  const [grant, second] = [await login(gateway, member), newKey()];
  assertOk(await link(grant, second));
  assert.deepEqual(await keysOf(grant), [member.pubkey, second.pubkey].sort());
  const { account, new_account, pubkey } = await login(gateway, second);
  assert.deepEqual([account, new_account, pubkey], [grant.account, false, second.pubkey]);
  assertRefused(await tryLogin(gateway, second, { app: "vault" }), 403, "FORBIDDEN");
});

test("linking takes the new key's own signature, on a fresh challenge of this account", async () => {
  const [grant, other, key] = [await login(gateway), await login(gateway), newKey()];
  assertRefused(await submit(grant, forge(key, await linkTemplate(grant))), 401, "BAD_SIGNATURE");
  assertRefused(await submit(grant, sign(key, await linkTemplate(other))), 401, "BAD_CHALLENGE");

  // A challenge of the other purpose is refused even when the tags around it are right.
  const [linking, loggingIn] = [await linkTemplate(grant), await signedChallenge(gateway, key)];
  const swap = (into, from) =>
    sign(key, {
      tags: into.tags.map((tag) => (tag[0] === "challenge" ? from.tags.find(([name]) => name === "challenge") : tag)),
    });
  assertRefused(await submit(grant, swap(linking, loggingIn)), 401, "BAD_CHALLENGE");
  assertRefused(await gateway.post("/v1/login", { event: swap(loggingIn, linking) }), 401, "BAD_CHALLENGE");
  assert.deepEqual(await keysOf(grant), [grant.pubkey]);

  const event = sign(key, linking);
  assertOk(await submit(grant, event));
  assertOk(await as(grant, "DELETE", `/v1/me/keys/${key.pubkey}`));
  assertRefused(await submit(grant, event), 401, "REPLAYED");
});

test("a key belongs to one account, even when several claim it at once", async () => {
  const grants = [await login(gateway), await login(gateway), await login(gateway)];
  assertRefused(await link(grants[0], grants[1].key), 409, "CONFLICT");
  const key = newKey();
  assert.deepEqual(tally(await Promise.all(grants.map((grant) => link(grant, key)))), { 200: 1, CONFLICT: 2 });
});

test("unlinking ends that key's sessions, and spares the last key and other people's", async () => {
  const [grant, stranger, key] = [await login(gateway), await login(gateway), newKey()];
  assertOk(await link(grant, key));
  const second = await login(gateway, key);
  assertRefused(await as(grant, "DELETE", `/v1/me/keys/${stranger.pubkey}`), 404, "NOT_FOUND");
  assertOk(await as(grant, "DELETE", `/v1/me/keys/${key.npub}`));
  await assertSignedOut(gateway, second);
  assertRefused(await as(grant, "DELETE", `/v1/me/keys/${grant.pubkey}`), 409, "CONFLICT");
  await assertSignedIn(gateway, grant);
  await assertSignedIn(gateway, stranger);
});

test("deleting an account ends the sessions of all its keys, and frees them", async () => {
  const [grant, key] = [await login(gateway), newKey()];
  assertOk(await link(grant, key));
  const second = await login(gateway, key);
  assertOk(await as(grant, "DELETE", "/v1/me"));
  for (const ended of [grant, second]) {
    await assertSignedOut(gateway, ended);
    const again = await login(gateway, ended.key);
    assert.ok(again.new_account && again.account !== grant.account);
  }
});
