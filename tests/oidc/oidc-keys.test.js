// The provider's keys: when the first is made, and `turnstr keys --oidc`.
import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { decodeProtectedHeader } from "jose";
import { operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login } from "../support/nostr.js";
import { assertOauthError, clientApp, clientsOf, keysOf } from "../support/oidc.js";
import { run } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";

const gateway = await startGateway({ apps: { wiki: clientApp("wiki") } });
const { wiki } = clientsOf(gateway);

const signerOf = ({ id_token }) => decodeProtectedHeader(id_token).kid;
const published = async () => (await keysOf(gateway)).map(({ kid }) => kid).sort();

async function keys(...args) {
  const { code, stdout, output } = await gateway.cli(["keys", ...args, "--oidc", "--json"]);
  assert.equal(code, 0, output);
  return JSON.parse(stdout).keys;
}

test("with no client the routes are 404 and no key is made; a reload brings both", async (t) => {
  const own = await gatewayFor(t, { apps: { plain: { origins: ["http://plain.localhost"], allow: ["*"] } } });
  await login(own);
  for (const route of [
    "GET /.well-known/openid-configuration",
    "GET /.well-known/oauth-authorization-server",
    ...["jwks", "authorize", "userinfo", "logout"].map((name) => `GET /oauth/${name}`),
    ...["authorize", "token", "userinfo", "revoke", "introspect", "logout"].map((name) => `POST /oauth/${name}`),
  ]) {
    const [method, target] = route.split(" ");
    assertRefused(await own.request(target, { method }), 404, "NOT_FOUND");
  }
  assert.match((await own.cli(["keys", "rotate", "--oidc"])).output, /no app has `oidc`/);

  await own.stop();
  const file = readdirSync(own.dataDir).find((name) => /\.(db|sqlite3?)$/.test(name));
  const script = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute(sys.argv[2]).fetchone())";
  const { output } = await run("python3", [
    "-c",
    script,
    path.join(own.dataDir, file),
    "select count(*) from oidc_keys",
  ]);
  assert.equal(output, "0\n");

  await own.start();
  assert.ok(await own.reload({ apps: { wiki: clientApp("wiki") } }));
  const sets = await race(8, () => keysOf(own));
  assert.equal(new Set(sets.flat().map(({ kid }) => kid)).size, 1, "racing first requests share one key");
});

test("the key is sealed at rest, and outlasts a restart", async () => {
  const [key, tokens] = [(await keysOf(gateway))[0], await wiki.signIn()];
  await gateway.restart("SIGKILL");
  const stored = Buffer.concat(
    readdirSync(gateway.dataDir).map((name) => readFileSync(path.join(gateway.dataDir, name))),
  );
  // A private key holds its modulus.
  assert.ok(stored.includes("RS256") && !stored.includes(Buffer.from(key.n, "base64url").subarray(0, 24)));
  assert.deepEqual(await keysOf(gateway), [key]);
  await wiki.assertActive(tokens);
});

test("each set rotates without the other", async () => {
  const before = await published();
  await operate(gateway, "POST", "/admin/keys/rotate");
  assert.deepEqual(await published(), before);
  const own = assertOk(await gateway.get("/.well-known/jwks.json"));
  const withdrawal = { method: "DELETE", headers: bearer(gateway.adminToken) };
  assertRefused(await gateway.admin(`/admin/oidc/keys/${own.keys[0].kid}`, withdrawal), 404, "NOT_FOUND");
  await keys("rotate", "--now");
  assert.deepEqual(assertOk(await gateway.get("/.well-known/jwks.json")), own);
});

test("`rotate` publishes a key that does not sign yet, and only one at a time", async () => {
  const [next, signing] = await keys("rotate");
  assert.deepEqual([next.state, next.algorithm, signing.state], ["next", "RS256", "signing"]);
  assert.ok(next.signs_from - signing.signs_from >= 86_400);
  assert.ok((await published()).includes(next.id));
  assert.equal(signerOf(await wiki.signIn()), signing.id);
  const { code, output } = await gateway.cli(["keys", "rotate", "--oidc"]);
  assert.deepEqual([code, /--now/.test(output)], [1, true], output);
});

test("`rotate --now` signs at once, and the old key's tokens and hints stay good", async () => {
  const old = await wiki.signIn();
  const [signing, retired] = await keys("rotate", "--now");
  assert.deepEqual([signing.state, retired.state, retired.id], ["signing", "retired", signerOf(old)]);
  await wiki.verify(old.id_token);
  await wiki.assertActive(old);
  assert.ok(await wiki.code(old.user, { id_token_hint: old.id_token }));
  assert.equal(signerOf(assertOk(await wiki.refresh(old))), signing.id);
});

test("`withdraw` ends a key's tokens at once, another key takes over, and a refresh recovers", async () => {
  const tokens = await wiki.signIn();
  assertOk(await wiki.userinfo(tokens));
  await keys("withdraw", signerOf(tokens), "--yes");
  assert.ok(!(await published()).includes(signerOf(tokens)));
  assertOauthError(await wiki.userinfo(tokens), 401, "invalid_token");
  const renewed = assertOk(await wiki.refresh(tokens));
  await wiki.verify(renewed.id_token);
  await assertSignedIn(gateway, tokens.user);
  assert.deepEqual((await keys("list")).map(({ id }) => id).sort(), await published());
});

test("the keys' routes need the admin token", async () => {
  const [id] = await published();
  for (const [method, target] of [
    ["GET", ""],
    ["POST", "/rotate"],
    ["DELETE", `/${id}`],
  ])
    assert.equal((await gateway.admin(`/admin/oidc/keys${target}`, { method })).status, 401);
});
