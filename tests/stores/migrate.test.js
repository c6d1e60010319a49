// `turnstr migrate` and `turnstr backup`: copies of a SQLite installation that lose nothing.
import assert from "node:assert/strict";
import { existsSync, readFileSync, readdirSync, statSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { logout, newMasterKey, newStores, operate, prepareReplicas, serving } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { login, newKey, tryLogin } from "../support/nostr.js";
import { tempDir, waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";
import { HttpClient, assertSigned, pair } from "../support/signer-clients.js";
import { startPostgres } from "../support/stores.js";

const team = newKey();
const SETTINGS = {
  server: { public_url: "http://auth.localhost" },
  tokens: { refresh_grace: "1s" },
  signer: { keys: { team: { secret: team.hex, permissions: ["sign_event:1"] } } },
};

const postgres = await startPostgres();
after(() => postgres.stop());

const inventory = (gateway) =>
  Promise.all(["sessions", "bans", "keys", "pairings"].map((name) => operate(gateway, "GET", `/admin/${name}`)));

/** Gives a gateway something of every kind to keep. Gives a check that another gateway has it all. */
async function populate(gateway) {
  const [kept, gone, banned] = [await login(gateway), await login(gateway), newKey()];
  const renewed = assertOk(await refresh(gateway, kept));
  assertOk(await logout(gateway, gone));
  await operate(gateway, "PUT", `/admin/bans/${banned.pubkey}`, { reason: "it's \\ «spam»" });
  await operate(gateway, "POST", "/admin/keys/rotate");
  const client = await pair(gateway, new HttpClient(gateway, team.pubkey));
  const before = await inventory(gateway);

  return async (copy) => {
    assert.deepEqual(await inventory(copy), before);
    await serving([copy]);
    await assertSignedIn(copy, kept);
    await assertSignedOut(copy, gone);
    assertOk(await refresh(copy, renewed));
    const again = await login(copy, kept.key);
    assert.deepEqual([again.account, again.new_account], [kept.account, false]);
    assertRefused(await tryLogin(copy, banned), 403, "FORBIDDEN");
    assertSigned(await new HttpClient(copy, team.pubkey, { key: client.key }).sign(1), team);

    // What happens after the copy must not collide with what came before.
    assertOk(await logout(copy, again));
    await assertSignedOut(copy, again);
  };
}

/** A replica, not yet started, on empty stores and with the data folder and master key of `source`. */
async function targetFor(t, source) {
  const { store, database } = await newStores(t, postgres);
  const master_key = readFileSync(path.join(source.dataDir, "master.key"), "utf8").trim();
  const [target] = await prepareReplicas(t, 1, { ...store, master_key, timeout: "20s" }, SETTINGS);
  return Object.assign(target.configure({ server: { data_dir: source.dataDir } }), { database });
}

async function assertRuns(gateway, ...args) {
  const { code, output } = await gateway.cli(args);
  assert.equal(code, 0, output);
}

async function assertFails(gateway, args, pattern) {
  const { code, output } = await gateway.cli(args);
  assert.ok(code > 0, output);
  assert.match(output, pattern);
}

test("migrate copies accounts, sessions, logouts, bans, signing keys and pairings", async (t) => {
  const source = await gatewayFor(t, SETTINGS);
  const assertHasEverything = await populate(source);
  await source.kill();
  const target = await targetFor(t, source);
  await assertRuns(target, "migrate");
  await assertHasEverything(await target.configure({ server: { data_dir: tempDir() } }).start());
});

test("migrate refuses a running source, another master key, a missing source and a database in use", async (t) => {
  const source = await gatewayFor(t, SETTINGS);
  const grant = await login(source);
  const target = await targetFor(t, source);
  const { store, server } = target.settings;

  await assertFails(target, ["migrate"], /in use|running/);
  await source.stop();
  await assertFails(source, ["migrate"], /database_url/);
  await assertFails(target.configure({ store: { master_key: newMasterKey() } }), ["migrate"], /master.key/);
  await assertFails(target.configure({ store, server: { data_dir: tempDir() } }), ["migrate"], /turnstr\.db/);

  await assertRuns(target.configure({ server }), "migrate");
  await assertFails(target, ["migrate"], /not empty|already/);
  assert.deepEqual(await postgres.rows("select id from turnstr.profiles", target.database), [{ id: grant.account }]);
});

test("a backup of a running gateway is a private data folder that has everything", async (t) => {
  const source = await gatewayFor(t, SETTINGS);
  const assertHasEverything = await populate(source);
  const folder = path.join(tempDir(), "backup");
  await assertRuns(source, "backup", folder);

  for (const name of readdirSync(folder))
    assert.equal(statSync(path.join(folder, name)).mode & 0o077, 0, `${name} is private`);
  await assertFails(source, ["backup", folder], /exists|not empty/);
  await assertHasEverything(await gatewayFor(t, { ...SETTINGS, server: { ...SETTINGS.server, data_dir: folder } }));
});

test("a backup taken during logins holds all that came before it, and disturbs none", async (t) => {
  const source = await gatewayFor(t, SETTINGS);
  const folder = path.join(tempDir(), "backup");
  const grants = [];
  let copying = true;
  const crowd = race(4, async () => {
    while (copying) grants.push(await login(source));
  });
  await waitFor(() => grants.length >= 20);
  const earlier = [...grants];
  await assertRuns(source, "backup", folder).finally(() => (copying = false));
  await crowd;

  const restored = await gatewayFor(t, { server: { ...SETTINGS.server, data_dir: folder } });
  for (const grant of earlier) assertOk(await refresh(restored, grant));
});

test("backup refuses a replica, whose state is not in its data folder", async (t) => {
  const [replica] = await prepareReplicas(t, 1, (await newStores(t, postgres)).store);
  const folder = path.join(tempDir(), "backup");
  await assertFails(replica, ["backup", folder], /pg_dump|PostgreSQL/);
  assert.ok(!existsSync(folder));
});
