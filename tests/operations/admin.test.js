// The admin API, and the commands that call it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createLocalJWKSet, decodeProtectedHeader, jwtVerify } from "jose";
import { freshProof, me, operate } from "../support/cluster.js";
import { gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, nip98, signedChallenge, tryLogin } from "../support/nostr.js";
import { assertSignedIn, assertSignedOut, refresh, tamper } from "../support/sessions.js";

/** Runs a command, asserts that it succeeds, and gives what it printed. */
async function command(gateway, ...args) {
  const { code, stdout, output } = await gateway.cli(args);
  assert.equal(code, 0, output);
  return stdout;
}

const report = async (gateway, ...args) => JSON.parse(await command(gateway, ...args, "--json"));

async function assertFails(gateway, args, pattern, options) {
  const { code, stderr } = await gateway.cli(args, options);
  assert.notEqual(code, 0, args.join(" "));
  assert.match(stderr, pattern);
  return stderr;
}

const keyIdOf = (grant) => decodeProtectedHeader(grant.access_token).kid;
const publishedKeys = async (gateway) => assertOk(await gateway.get("/.well-known/jwks.json"));

test("every admin route needs the token, and none is on the public listener", async (t) => {
  const gateway = await gatewayFor(t);
  const grant = await login(gateway);
  const [{ id }] = (await operate(gateway, "GET", "/admin/sessions")).sessions;
  const routes = [
    ["GET", "/admin/sessions"],
    ["DELETE", `/admin/sessions/${id}`],
    ["DELETE", `/admin/sessions?of=${grant.pubkey}`],
    ["POST", "/admin/accounts", { pubkey: newKey().pubkey }],
    ["GET", `/admin/accounts/${grant.account}`],
    ["DELETE", `/admin/accounts/${grant.account}`],
    ["GET", "/admin/bans"],
    ["PUT", `/admin/bans/${grant.pubkey}`, {}],
    ["DELETE", `/admin/bans/${grant.pubkey}`],
    ["POST", "/admin/reload"],
    ["GET", "/admin/keys"],
    ["POST", "/admin/keys/rotate"],
    ["DELETE", `/admin/keys/${keyIdOf(grant)}`],
  ];
  const token = gateway.adminToken;
  const wrong = [
    {},
    bearer(""),
    bearer(tamper(token, 3)),
    bearer(token.slice(0, -1)),
    bearer(`${token}0`),
    bearer(grant.access_token),
    { cookie: grant.cookie },
  ];
  for (const [method, target, json] of routes) {
    for (const headers of wrong)
      assert.equal((await gateway.admin(target, { method, json, headers })).status, 401, `${method} ${target}`);
    assertRefused(await gateway.request(target, { method, json, headers: bearer(token) }), 404, "NOT_FOUND");
  }
  await assertSignedIn(gateway, grant);
});

test("sessions are listed, by owner and in pages, with nothing that could sign in", async (t) => {
  const gateway = await gatewayFor(t);
  const key = newKey();
  const grants = [await login(gateway, key), await login(gateway, key), await login(gateway)];
  const { sessions } = await report(gateway, "sessions", "list");
  assert.deepEqual(sessions.map(({ pubkey }) => pubkey).sort(), grants.map(({ pubkey }) => pubkey).sort());
  for (const owner of [key.pubkey, key.npub, grants[0].account])
    assert.equal((await report(gateway, "sessions", "list", "--of", owner)).sessions.length, 2);

  const page = async (query) => (await operate(gateway, "GET", `/admin/sessions?limit=2${query}`)).sessions;
  assert.deepEqual([...(await page("")), ...(await page(`&after=${sessions[1].id}`))], sessions);

  const printed = await command(gateway, "sessions", "list");
  for (const { id } of sessions) assert.ok(printed.includes(id));
  for (const { refresh_token, cookie } of grants)
    for (const secret of [refresh_token, cookie.split("=")[1]]) assert.ok(!JSON.stringify(sessions).includes(secret));
});

test("revoking ends one session, or all of one owner, and no others", async (t) => {
  const gateway = await gatewayFor(t);
  const key = newKey();
  const first = await login(gateway, key);
  const [{ id }] = (await report(gateway, "sessions", "list")).sessions;
  const [second, third, bystander] = [await login(gateway, key), await login(gateway, key), await login(gateway)];
  for (const grant of [first, second, third]) await assertSignedIn(gateway, grant);

  await command(gateway, "sessions", "revoke", id);
  await assertSignedOut(gateway, first);
  await assertSignedIn(gateway, second);

  await command(gateway, "sessions", "revoke", "--of", key.npub);
  for (const grant of [second, third]) await assertSignedOut(gateway, grant);
  for (const query of ["", "?of=", "?off=all"]) {
    assertRefused(
      await gateway.admin(`/admin/sessions${query}`, { method: "DELETE", headers: bearer(gateway.adminToken) }),
      400,
      "MALFORMED",
    );
  }
  await assertSignedIn(gateway, bystander);
});

test("a ban holds from the next request on, for every credential and after a crash, until it is lifted", async (t) => {
  const gateway = await gatewayFor(t, { apps: { wiki: { origins: ["https://wiki.example.com"], allow: ["*"] } } });
  const [grant, bystander] = [await login(gateway), await login(gateway)];
  const { key } = grant;
  await assertSignedIn(gateway, grant);
  const signedBefore = await signedChallenge(gateway, key);
  const url = "https://wiki.example.com/";
  const checkProof = () =>
    gateway.get("/v1/check/nginx", {
      "x-original-method": "GET",
      "x-original-url": url,
      authorization: nip98(key, url),
    });

  await operate(gateway, "PUT", `/admin/bans/${key.npub}`, { reason: "spam" });
  assertRefused(await me(gateway, freshProof(gateway, key)), 403, "FORBIDDEN");
  assertRefused(await gateway.post("/v1/login", { event: signedBefore }), 403, "FORBIDDEN");
  assert.equal((await checkProof()).status, 403);
  const assertShutOut = async () => {
    for (const { headers } of [
      await me(gateway, bearer(grant.access_token)),
      await me(gateway, { cookie: grant.cookie }),
      await refresh(gateway, grant),
    ]) {
      assert.match(headers["x-turnstr-error"] ?? "", /^(FORBIDDEN|REVOKED)$/);
    }
    assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN");
    await assertSignedIn(gateway, bystander);
  };
  await assertShutOut();
  await gateway.restart("SIGKILL");
  await assertShutOut();

  const { bans } = await report(gateway, "accounts", "bans");
  assert.deepEqual(
    bans.map(({ pubkey, npub, reason }) => [pubkey, npub, reason]),
    [[key.pubkey, key.npub, "spam"]],
  );
  await command(gateway, "accounts", "unban", key.pubkey);
  assert.equal((await login(gateway, key)).account, grant.account);
  assert.deepEqual((await report(gateway, "accounts", "bans")).bans, []);
});

test("a key can be banned before it has an account, and deleting an account lifts no ban", async (t) => {
  const gateway = await gatewayFor(t);
  const [stranger, member] = [newKey(), (await login(gateway)).key];
  for (const { npub } of [stranger, member]) await command(gateway, "accounts", "ban", npub, "--reason", "abuse");
  await command(gateway, "accounts", "delete", member.npub, "--yes");
  for (const key of [stranger, member]) assertRefused(await me(gateway, freshProof(gateway, key)), 403, "FORBIDDEN");
});

test("an added account passes closed registration, and a deleted one no longer does", async (t) => {
  const gateway = await gatewayFor(t, { login: { registration: "closed" } });
  const key = newKey();
  const event = await signedChallenge(gateway, key);
  assertRefused(await gateway.post("/v1/login", { event }), 403, "FORBIDDEN");
  const { account } = await report(gateway, "accounts", "add", key.npub);
  assertOk(await gateway.post("/v1/login", { event }));
  const grant = await login(gateway, key);
  assert.deepEqual([grant.account, grant.new_account], [account, false]);
  assertOk(await me(gateway, freshProof(gateway, key)));
  for (const name of [account, key.pubkey])
    assert.equal((await report(gateway, "accounts", "show", name)).account, account);
  assert.ok((await command(gateway, "accounts", "show", account)).includes(key.npub));

  await command(gateway, "accounts", "delete", account, "--yes");
  await assertSignedOut(gateway, grant);
  assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN");
  assertRefused(await me(gateway, freshProof(gateway, key)), 403, "FORBIDDEN");
  await assertFails(gateway, ["accounts", "show", account], /no .*account/i);
});

test("after a rotation a new key signs, and the old one's tokens still verify", async (t) => {
  const gateway = await gatewayFor(t);
  const before = await login(gateway);
  await command(gateway, "keys", "rotate");
  const after = await login(gateway);
  const states = Object.fromEntries((await report(gateway, "keys", "list")).keys.map(({ id, state }) => [id, state]));
  assert.deepEqual([states[keyIdOf(before)], states[keyIdOf(after)]], ["retired", "signing"]);
  for (const grant of [before, after]) {
    await assertSignedIn(gateway, grant);
    await jwtVerify(grant.access_token, createLocalJWKSet(await publishedKeys(gateway)));
  }
});

test("a withdrawn key's tokens fail at once, cached or not, and their holders can refresh", async (t) => {
  const gateway = await gatewayFor(t);
  const [used, unused] = [await login(gateway), await login(gateway)];
  await assertSignedIn(gateway, used);
  await command(gateway, "keys", "withdraw", keyIdOf(used), "--yes");
  const assertWithdrawn = async () => {
    for (const grant of [used, unused]) assertRefused(await me(gateway, bearer(grant.access_token)), 401, "BAD_TOKEN");
    assert.ok((await publishedKeys(gateway)).keys.every(({ kid }) => kid !== keyIdOf(used)));
  };
  await assertWithdrawn();
  await gateway.restart("SIGKILL");
  await assertWithdrawn();
  assertOk(await me(gateway, bearer(assertOk(await refresh(gateway, used)).access_token)));
});

test("a command says what went wrong: an unknown id, a secret key, a wrong token, no gateway", async (t) => {
  const gateway = await gatewayFor(t);
  await assertFails(gateway, ["sessions", "revoke", "0198c0de-0000-7000-8000-000000000000"], /no .*session/i);
  await assertFails(gateway, ["keys", "withdraw", "nonesuch", "--yes"], /no .*key/i);
  const { nsec } = newKey();
  for (const args of [
    ["accounts", "ban", nsec],
    ["accounts", "show", nsec],
    ["sessions", "list", "--of", nsec],
  ]) {
    assert.ok(!(await assertFails(gateway, args, /secret|nsec/i)).includes(nsec));
  }
  assert.ok(!gateway.output.includes(nsec));
  await assertFails(gateway, ["keys", "list"], /token/, { env: { TURNSTR_ADMIN__TOKEN: "w".repeat(32) } });
  const absent = await prepareGateway({ admin: { token: "t".repeat(32) } });
  await assertFails(absent, ["keys", "list"], new RegExp(`127.0.0.1:${absent.adminPort}`));
});

test("a user's text cannot steer the operator's terminal", async (t) => {
  const gateway = await gatewayFor(t);
  const key = newKey();
  await login(gateway, key, { headers: { "user-agent": Buffer.from("a\u009b2J\tb").toString("latin1") } });
  await operate(gateway, "PUT", `/admin/bans/${newKey().pubkey}`, { reason: "a\u001b[2Jb" });
  for (const args of [
    ["sessions", "list"],
    ["accounts", "show", key.npub],
    ["accounts", "bans"],
  ]) {
    assert.doesNotMatch((await command(gateway, ...args)).replaceAll("\n", ""), /\p{Cc}/u);
  }
});
