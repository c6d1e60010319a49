// `turnstr rekey`, on the data of a released binary, which has every kind of sealed key once OpenID Connect is on.
import assert from "node:assert/strict";
import { chownSync, copyFileSync, existsSync, readFileSync, readdirSync, renameSync, statSync } from "node:fs";
import path from "node:path";
import { after, describe, test } from "node:test";
import { check } from "../support/check.js";
import { everywhere, freshProof, me, newMasterKey, newStores, serving } from "../support/cluster.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { startMailbox } from "../support/mail.js";
import { bearer, login, nip98, tryLogin } from "../support/nostr.js";
import { Client, assertInvalidGrant, clientApp } from "../support/oidc.js";
import { run } from "../support/process.js";
import { fixture, keyOf, restoreDump, unpackDataFolder } from "../support/released.js";
import { refresh } from "../support/sessions.js";
import { HttpClient, assertResult, assertSigned } from "../support/signer-clients.js";
import { startPostgres } from "../support/stores.js";

const [postgres, mailbox] = await Promise.all([startPostgres(), startMailbox()]);
after(() => Promise.all([postgres.stop(), mailbox.close()]));

const WIKI = "http://wiki.localhost/";
const SQLITE = `
import sqlite3, sys
with sqlite3.connect(sys.argv[1]) as database:
    for (value,) in database.execute(sys.argv[2]): print(value)
`;

async function prepare(t) {
  const gateway = await prepareGateway(fixture.settings);
  t.after(() => gateway.kill());
  return gateway.configure({
    store: { timeout: "20s" },
    mail: mailbox.settings,
    apps: { notes: clientApp("notes"), wiki: { app_tokens: true } },
  });
}

/** An installation has a `gateway`, its `data` in the fixture, `rekey()`, `adopt()` for the settings, and `sql(text)`. */
async function onSqlite(t) {
  const gateway = await prepare(t);
  unpackDataFolder(gateway);
  async function sql(text) {
    const { code, stdout, output } = await run("python3", ["-c", SQLITE, `${gateway.dataDir}/turnstr.db`, text]);
    assert.equal(code, 0, output);
    return stdout.trim();
  }
  const keyFile = path.join(gateway.dataDir, "master.key");
  return { gateway, data: fixture.sqlite, keyFile, sql, rekey: () => gateway.cli(["rekey"]), adopt: () => gateway };
}

async function onPostgres(t) {
  const [gateway, { database, store }] = await Promise.all([prepare(t), newStores(t, postgres)]);
  await restoreDump(postgres, database);
  gateway.configure({ store: { ...store, master_key: fixture.masterKey }, admin: { token: fixture.adminToken } });
  const keyFile = path.join(gateway.dir, "new.key");
  return {
    gateway,
    data: fixture.postgres,
    keyFile,
    sql: (text) => postgres.sql(`set search_path = turnstr; ${text}`, database),
    rekey: () => gateway.cli(["rekey", "--new-key-file", keyFile]),
    adopt: () => gateway.configure({ store: { master_key: undefined, master_key_file: keyFile } }),
  };
}

function assertEnds({ code, output }, expected, words) {
  assert.equal(code, expected, output);
  assert.match(output, words);
  assert.doesNotMatch(output, /[0-9a-f]{64}\s*$/m, "a key is shown");
}

async function assertNoStart(gateway, words) {
  assertEnds({ ...(await gateway.spawn().exited()), output: gateway.child.output }, 1, words);
}

/** What the gateway is known by. */
async function publicKeys(gateway) {
  const targets = ["/.well-known/jwks.json", "/oauth/jwks", "/.well-known/nostr.json?name=_"];
  return Promise.all(targets.map(async (target) => assertOk(await gateway.get(target))));
}

async function assertHostedKeysSign(gateway, { madeKey }) {
  const clientOf = (pubkey) => new HttpClient(gateway, pubkey, { key: keyOf("client") });
  assert.equal(assertResult(await clientOf(madeKey).connect()), "ack");
  for (const pubkey of [keyOf("team").pubkey, madeKey]) assertSigned(await clientOf(pubkey).sign(1), { pubkey });
}

for (const [name, install] of [
  ["SQLite", onSqlite],
  ["PostgreSQL", onPostgres],
]) {
  describe(name, { concurrency: 2 }, () => {
    test("keys, accounts and app tokens stay, and all that rests on the old key ends", async (t) => {
      const { gateway, data, keyFile, rekey, adopt } = await install(t);
      await serving([await gateway.start()]);
      const client = new Client(gateway, "notes");
      const alice = await login(gateway, keyOf("alice"));
      const [grant, code, keys] = [await client.signIn(alice), await client.code(alice), await publicKeys(gateway)];
      const headers = bearer(alice.access_token);
      const { token } = assertOk(await gateway.post("/v1/me/tokens", { app: "wiki", name: "git" }, { headers }));
      const proof = freshProof(gateway);
      assertOk(await me(gateway, proof));

      await gateway.stop();
      assertEnds(await rekey(), 0, /Resealed \d+ key/);
      assert.notEqual(readFileSync(keyFile, "utf8").trim(), fixture.masterKey);
      assert.equal(statSync(keyFile).mode & 0o777, 0o600);
      await serving([await adopt().start()]);

      assert.deepEqual(await publicKeys(gateway), keys);
      await assertHostedKeysSign(gateway, data);
      assertOk(await check(gateway, WIKI, { headers: bearer(token) }));
      assert.equal((await client.signIn(await login(gateway, keyOf("alice")))).claims.sub, alice.account);
      assertRefused(await tryLogin(gateway, keyOf("banned")), 403, "FORBIDDEN");

      for (const session of [alice, data.live.bob]) {
        assertRefused(await me(gateway, bearer(session.access_token)), 401, "REVOKED");
        assert.equal((await me(gateway, { cookie: session.cookie })).status, 401);
        assert.equal((await refresh(gateway, session)).status, 401);
      }
      assertInvalidGrant(await client.refresh(grant));
      assertInvalidGrant(await client.exchange(code));
      assert.equal((await client.userinfo(grant)).status, 401);
      assert.equal((await gateway.post("/v1/recover/challenge", { token: data.links.recover })).status, 401);
      assertRefused(await me(gateway, proof), 401, "REPLAYED");

      await gateway.stop();
      gateway.configure({ store: { master_key: fixture.masterKey, master_key_file: undefined } });
      await assertNoStart(gateway, /another master key/);
    });

    test("a key that cannot be opened stops it, and a start, by name, and nothing is changed", async (t) => {
      const { gateway, data, rekey, sql } = await install(t);
      const name = await sql("select name from hosted_keys where length(sealed) > 0 limit 1");
      const spoil = (change) => sql(`update hosted_keys set name = ${change} where length(sealed) > 0`);
      await spoil("name || '-moved'");
      const blame = new RegExp(`\`${name}-moved\` in the table hosted_keys cannot be opened`);
      assertEnds(await rekey(), 1, blame);
      await assertNoStart(gateway, blame);

      await spoil("replace(name, '-moved', '')");
      await serving([await gateway.start()]);
      assertOk(await me(gateway, { cookie: data.live.bob.cookie }));
      await assertHostedKeysSign(gateway, data);
    });
  });
}

describe("SQLite alone", { concurrency: 2 }, () => {
  test("a second run finishes one that ended between its commit and the new key's file", async (t) => {
    const { gateway, data, keyFile, rekey } = await onSqlite(t);
    copyFileSync(keyFile, `${gateway.dir}/old.key`);
    assertEnds(await rekey(), 0, /Resealed/);
    const newKey = readFileSync(keyFile, "utf8");
    renameSync(keyFile, `${keyFile}.next`);
    renameSync(`${gateway.dir}/old.key`, keyFile);

    await assertNoStart(gateway, /another master key/);
    assertEnds(await rekey(), 0, /earlier run/);
    assert.deepEqual([readFileSync(keyFile, "utf8"), existsSync(`${keyFile}.next`)], [newKey, false]);
    await assertHostedKeysSign(await gateway.start(), data);
  });

  test("run by root, it leaves the key to the user who had the old one", async (t) => {
    const { keyFile, rekey } = await onSqlite(t);
    const owner = process.getuid() || 65_534;
    chownSync(keyFile, owner, -1);
    assertEnds(await rekey(), 0, /Resealed/);
    assert.equal(statSync(keyFile).uid, owner);
  });

  test("it refuses a running gateway, can be repeated, and leaves nothing that an old key opens", async (t) => {
    const { gateway, data, rekey, sql } = await onSqlite(t);
    const keys = await publicKeys(await gateway.start());
    assertEnds(await rekey(), 1, /another|running|in use/);
    await gateway.stop();
    const query = ["signing_keys", "oidc_keys", "hosted_keys"].map((table) => `select hex(sealed) from ${table}`);
    const sealed = (await sql(query.join(" union "))).split("\n");
    for (let round = 0; round < 2; round++) assertEnds(await rekey(), 0, /Resealed/);
    for (const file of readdirSync(gateway.dataDir)) {
      const bytes = readFileSync(path.join(gateway.dataDir, file));
      assert.ok(!sealed.some((hex) => bytes.includes(hex, 0, "hex")) && !bytes.includes(fixture.masterKey), file);
    }
    assert.deepEqual(await publicKeys(await gateway.start()), keys);
    await assertHostedKeysSign(gateway, data);
  });
});

describe("PostgreSQL alone", { concurrency: 2 }, () => {
  test("a run that is cut off changes nothing, and the next ones use the key that it made", async (t) => {
    const { gateway, data, keyFile, rekey, adopt, sql } = await onPostgres(t);
    await sql(`
      create function hang_up() returns trigger language plpgsql
        as 'begin perform pg_terminate_backend(pg_backend_pid()), pg_sleep(30); end' security definer;
      create trigger hang_up before delete on sessions execute function hang_up()`);
    const state = () => sql("select * from signing_keys, meta order by id, name");
    const earlier = await state();
    assertEnds(await rekey(), 1, /terminating connection|connection closed/);
    assert.equal(await state(), earlier);

    const newKey = readFileSync(keyFile, "utf8");
    await sql("drop trigger hang_up on sessions");
    assertEnds(await rekey(), 0, /Resealed/);
    assertEnds(await rekey(), 0, /earlier run/);
    assert.equal(readFileSync(keyFile, "utf8"), newKey);
    await serving([await adopt().start()]);
    await assertHostedKeysSign(gateway, data);
  });

  test("a replica that is still running exits, and a proof that it took stays spent", async (t) => {
    const { gateway, rekey, adopt } = await onPostgres(t);
    await serving([await gateway.start()]);
    const proof = { authorization: nip98(keyOf("bob"), WIKI) };
    assertOk(await check(gateway, WIKI, { headers: proof }));
    assertEnds(await rekey(), 0, /Resealed/);
    assertEnds({ ...(await gateway.child.exited()), output: gateway.child.output }, 1, /master key has been replaced/);
    await adopt().start();
    await everywhere([gateway], "REPLAYED", () => check(gateway, WIKI, { headers: proof }));
  });

  test("it refuses no new key, the present one, a wrong old one and an empty schema", async (t) => {
    const { gateway, rekey } = await onPostgres(t);
    assertEnds(await gateway.cli(["rekey"]), 1, /--new-key-file/);
    const same = gateway.writeFile("same.key", fixture.masterKey);
    assertEnds(await gateway.cli(["rekey", "--new-key-file", same]), 1, /the present key/);
    gateway.configure({ store: { master_key: newMasterKey() } });
    assertEnds(await rekey(), 1, /another master key/);
    gateway.configure({ store: { master_key: fixture.masterKey, schema: "typo" } });
    assertEnds(await rekey(), 1, /no installation/);
  });
});
