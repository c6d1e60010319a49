// `turnstr tokens`, for users and for operators, and `turnstr accounts list` and `rename`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { operate } from "../support/cluster.js";
import { cli, gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login, newKey, now } from "../support/nostr.js";
import { freePort, tempDir } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { assertStopped } from "../support/settings.js";
import { applesauceSigner, ndkSigner, scriptedSigner } from "../support/signers.js";
import {
  GIT_APP,
  derivedName,
  linkKey,
  makeToken,
  newHolder,
  present,
  tokensOf,
  usernameOf,
} from "../support/token-holders.js";

const relay = await nodeRelay();
const gateway = await startGateway({
  relays: { allow_private: true },
  apps: { git: GIT_APP, wiki: { origins: ["http://wiki.localhost"], allow: ["*"] } },
});
const CREATE = ["create", "--app", "git", "--name", "laptop"];

function printed({ code, stdout, output }) {
  assert.equal(code, 0, output);
  return stdout;
}
const json = (result) => JSON.parse(printed(result));
const idsIn = (result) => json(result).tokens.map(({ id }) => id);
const tokenIn = (result) => ({ token: /turnstr_[0-9a-f]{40}/.exec(printed(result))[0] });
const keyFile = (key) => ["--key-file", gateway.writeFile(`${key.pubkey}.key`, `${key.nsec}\n`)];

/** Runs `turnstr tokens` as on a user's own machine, which has no settings and no admin token. */
const fromHome = (args, env) => cli(["tokens", ...args, "--url", gateway.url], { cwd: tempDir(), env });

async function assertOpensAs(token, key) {
  assert.equal((await present(gateway, token)).headers["x-nostr-pubkey"], key.pubkey);
}

test("a key file makes, lists and revokes its user's tokens, and leaves no session behind", async () => {
  const [key, other] = [newKey(), await newHolder(gateway)];
  const own = (...args) => fromHome([...args, ...keyFile(key)]);
  const made = json(await own(...CREATE, "--expires-in", "90d", "--json"));
  assert.ok(Math.abs(made.expires_at - now() - 90 * 86_400) < 120);
  await assertOpensAs(made, key);

  const table = printed(await own("list"));
  for (const part of [made.id, "git", "laptop"]) assert.ok(table.includes(part), table);
  for (const part of [made.token, other.id]) assert.ok(!table.includes(part), table);

  assertStopped(await own("revoke", other.id), /no such token/);
  assert.match(printed(await own("revoke", made.id)), /Revoked/);
  assertRefused(await present(gateway, made), 401, "BAD_TOKEN");
  assertOk(await present(gateway, other));
  assert.deepEqual((await operate(gateway, "GET", `/admin/sessions?of=${key.npub}`)).sessions, []);
});

test("the key can come from the environment, and the gateway's URL from the settings", async () => {
  const key = newKey();
  const result = await gateway.cli(["tokens", ...CREATE], { env: { TURNSTR_SECRET_KEY: key.hex } });
  await assertOpensAs(tokenIn(result), key);
  assert.match(result.output, /not be shown again/);
  assert.ok(!result.output.includes(key.hex));
});

test("a bunker link makes a token with NDK's signer", async (t) => {
  const signer = await ndkSigner(t, [relay.url]);
  const result = await fromHome([...CREATE, "--bunker", signer.bunker, "--json"]);
  await assertOpensAs(json(result), signer.user);
  assert.match(result.stderr, /Approve the sign-in/);
});

test("a bunker link in the environment lists tokens with applesauce's signer", async (t) => {
  const signer = await applesauceSigner(t, [relay.url]);
  const holder = await newHolder(gateway, { key: signer.user });
  assert.deepEqual(idsIn(await fromHome(["list", "--json"], { TURNSTR_BUNKER: signer.bunker })), [holder.id]);
});

test("a signer that declines stops the command", async (t) => {
  const signer = await scriptedSigner(t, [relay.url], { script: { sign_event: () => ({ error: "not today" }) } });
  assertStopped(await fromHome([...CREATE, "--bunker", signer.bunker]), /not today|refused/);
  assert.deepEqual(await tokensOf(gateway, await login(gateway, signer.user)), []);
});

test("a token that cannot be made is explained, and none is made", async () => {
  const key = newKey();
  const create = (app, ...more) => fromHome(["create", "--app", app, "--name", "x", ...keyFile(key), ...more]);
  assertStopped(await create("wiki"), /app_tokens/);
  assertStopped(await create("nowhere"), /app/);
  assertStopped(await fromHome(CREATE), /--key-file/);
  const closed = `http://127.0.0.1:${await freePort()}`;
  assertStopped(await cli(["tokens", ...CREATE, ...keyFile(key), "--url", closed]), /cannot reach the gateway/);
  const { code, output } = await create("git", "--expires-in", "soon");
  assert.ok(code > 0 && output.includes("--expires-in"), output);
  assert.deepEqual(await tokensOf(gateway, await login(gateway, key)), []);
});

test("an operator lists everybody's tokens or one account's, a page at a time, and revokes any", async (t) => {
  const own = await gatewayFor(t, { apps: { git: GIT_APP } });
  const [first, second] = [await newHolder(own), await newHolder(own)];
  const third = await makeToken(own, first);
  const list = (...args) => own.cli(["tokens", "list", ...args]);
  assert.deepEqual(idsIn(await list("--json")), [third.id, second.id, first.id]);
  assert.deepEqual(idsIn(await list("--json", "--of", first.key.npub)), [third.id, first.id]);
  assert.ok(printed(await list("--limit", "2")).includes(`--after ${second.id}`));
  assert.deepEqual(idsIn(await list("--json", "--after", second.id)), [first.id]);
  assertStopped(await list("--of", newKey().npub), /no such account/);

  printed(await own.cli(["tokens", "revoke", second.id]));
  assertRefused(await present(own, second), 401, "BAD_TOKEN");
  assertStopped(await own.cli(["tokens", "revoke", second.id]), /no such token/);
  await own.child.until(() => own.logs().some(({ action, token }) => action === "revoke_token" && token === second.id));
});

test("accounts list shows each account as accounts show does, newest first, a page at a time", async (t) => {
  const own = await gatewayFor(t);
  const list = (...args) => own.cli(["accounts", "list", ...args]);
  assert.match(printed(await list()), /No accounts/);
  const grants = [await login(own), await login(own), await login(own)].reverse();
  await linkKey(own, grants[1]);
  const shown = await race(3, (i) => operate(own, "GET", `/admin/accounts/${grants[i].account}`));
  assert.deepEqual(json(await list("--json")).accounts, shown);
  assert.deepEqual(json(await list("--json", "--after", grants[0].account, "--limit", "1")).accounts, [shown[1]]);

  const table = printed(await list("--limit", "2"));
  for (const part of [derivedName(grants[0].account), grants[0].key.npub, " +1", `--after ${grants[1].account}`])
    assert.ok(table.includes(part), table);
  for (const query of ["after=x", "limit=-1", "page=2"])
    assertRefused(await own.admin(`/admin/accounts?${query}`, { headers: bearer(own.adminToken) }), 400, "MALFORMED");
});

test("accounts rename gives a name, and says why it cannot", async () => {
  const [alice, bob] = await race(2, () => login(gateway));
  const rename = (...args) => gateway.cli(["accounts", "rename", ...args]);
  assert.match(printed(await rename(alice.key.npub, "alice")), /username: alice/);
  assert.equal(await usernameOf(gateway, alice), "alice");
  assertStopped(await rename(bob.account, "alice"), /another account's/);
  assertStopped(await rename(bob.account, "Bob"), /a-z/);
  assertStopped(await rename(newKey().npub, "bob"), /no such account/);
});
