// Usernames and app tokens on replicas, through an outage, in a migration and for a release's accounts.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import {
  clusterFor,
  everywhere,
  newStores,
  operate,
  prepareReplicas,
  reportsDown,
  serving,
} from "../support/cluster.js";
import { gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { login } from "../support/nostr.js";
import { ROOT, tempDir, waitFor } from "../support/process.js";
import { keyOf } from "../support/released.js";
import { startPostgres } from "../support/stores.js";
import { openSocket } from "../support/streams.js";
import {
  GIT_APP,
  askForToken,
  basic,
  derivedName,
  makeToken,
  newHolder,
  present,
  rename,
  revokeToken,
  tokensOf,
  usernameOf,
} from "../support/token-holders.js";

const [postgres, app] = await Promise.all([startPostgres(), startApp("git")]);
const apps = { git: { ...GIT_APP, upstream: app.url } };
const { replicas, database } = await clusterFor({ after }, postgres, 2, { apps, store: { timeout: "20s" } });
after(() => Promise.all([postgres.stop(), app.close()]));
const [a, b] = replicas;

const toldName = async (gateway, holder) => (await present(gateway, holder)).headers["x-user"];

test("a token from one replica works on another at once, and its revocation reaches that one's socket", async (t) => {
  const holder = await newHolder(a);
  const { socket } = await openSocket(`${b.url}/`, { headers: { host: "git.localhost", ...basic(holder.token) } });
  t.after(() => socket.terminate());
  await waitFor(async () => (await tokensOf(a, holder))[0].last_used_at);
  const dump = await postgres.dump(database);
  assert.deepEqual([dump.includes(holder.id), dump.includes(holder.token.slice("turnstr_".length))], [true, false]);

  assertOk(await revokeToken(a, holder, holder));
  await everywhere(replicas, "BAD_TOKEN", (replica) => present(replica, holder));
  await waitFor(() => socket.readyState === socket.CLOSED, "the socket to close");
});

test("a rename and a deletion reach every replica", async () => {
  const holder = await newHolder(a);
  assert.equal(await toldName(b, holder), derivedName(holder.account));
  assertOk(await rename(a, holder.account, "alice"));
  await waitFor(async () => (await toldName(b, holder)) === "alice");
  await operate(a, "DELETE", `/admin/accounts/${holder.account}`);
  await everywhere(replicas, "BAD_TOKEN", (replica) => present(replica, holder));
  assertRefused(await rename(b, (await login(b)).account, "alice"), 409, "CONFLICT");
});

test("replicas that race give a name to one account, and an account no more than 50 tokens", async () => {
  const grants = await race(2, () => login(a));
  for (let round = 0; round < 10; round++) {
    const answers = await race(2, (i) => rename(replicas[i], grants[i].account, `name-${round}`));
    assert.deepEqual(tally(answers), { 200: 1, CONFLICT: 1 });
  }
  assert.deepEqual(tally(await race(56, (i) => askForToken(replicas[i % 2], grants[0]))), { 200: 50, CONFLICT: 6 });
});

test("a replica that was frozen learns of the revocations and renames it missed", async () => {
  const holder = await newHolder(a);
  const ended = await makeToken(a, holder);
  for (const token of [holder, ended]) assertOk(await present(b, token));
  b.child.signal("SIGSTOP");
  try {
    await everywhere([a], 200, () => revokeToken(a, holder, ended));
    await everywhere([a], 200, () => rename(a, holder.account, "bob"));
  } finally {
    b.child.signal("SIGCONT");
  }
  await everywhere([b], "BAD_TOKEN", () => present(b, ended));
  await waitFor(async () => (await toldName(b, holder)) === "bob");
});

test("with the database down, a token in use goes on under its name, and all else gets 503", async () => {
  await serving(replicas);
  const holder = await newHolder(a);
  const unused = await makeToken(a, holder);
  assertOk(await rename(a, holder.account, "carol"));
  assertOk(await present(a, holder));

  await postgres.stop();
  try {
    await reportsDown(a, "database");
    assert.equal(await toldName(a, holder), "carol");
    const needy = [present(b, unused), askForToken(a, holder), revokeToken(a, holder, holder)];
    for (const response of await Promise.all([...needy, rename(a, holder.account, "caroline")]))
      assertRefused(response, 503, "UNAVAILABLE");
  } finally {
    await postgres.start();
  }
  await everywhere(replicas, 200, (replica) => present(replica, unused));
  assert.equal(await toldName(a, holder), "carol");
});

test("migrate copies tokens, their last use, and names past and present", async (t) => {
  const settings = { apps, server: { public_url: "http://auth.localhost" } };
  const source = await gatewayFor(t, settings);
  const holder = await newHolder(source, { expires_in: 3600 });
  const ended = await makeToken(source, holder);
  assertOk(await revokeToken(source, holder, ended));
  for (const name of ["dave", "david"]) assertOk(await rename(source, holder.account, name));
  assertOk(await present(source, holder));
  await waitFor(async () => (await tokensOf(source, holder))[0].last_used_at);
  const before = await tokensOf(source, holder);
  await source.stop();

  const master_key = readFileSync(path.join(source.dataDir, "master.key"), "utf8").trim();
  const [target] = await prepareReplicas(t, 1, { ...(await newStores(t, postgres)).store, master_key }, settings);
  const { code, output } = await target.configure({ server: { data_dir: source.dataDir } }).cli(["migrate"]);
  assert.equal(code, 0, output);
  await serving([await target.configure({ server: { data_dir: tempDir() } }).start()]);

  assert.deepEqual(await tokensOf(target, holder), before);
  assert.equal(await toldName(target, holder), "david");
  assertRefused(await present(target, ended), 401, "BAD_TOKEN");
  assertRefused(await rename(target, (await login(target)).account, "dave"), 409, "CONFLICT");
});

const released = (name) => path.join(ROOT, "tests/fixtures/schema-1", name);
const fixture = JSON.parse(readFileSync(released("fixture.json"), "utf8"));

const RELEASED = {
  sqlite(t, gateway) {
    execFileSync("tar", ["-C", gateway.dir, "-xzf", released("sqlite.tar.gz")]);
  },
  async postgres(t, gateway) {
    const { store, database } = await newStores(t, postgres);
    await postgres.sql(readFileSync(released("postgres.sql"), "utf8"), database);
    gateway.configure({ store: { ...store, master_key: fixture.masterKey }, admin: { token: fixture.adminToken } });
  },
};

for (const [kind, restore] of Object.entries(RELEASED)) {
  test(`a release's accounts in ${kind} have usernames, and can be renamed and make tokens`, async (t) => {
    const gateway = (await prepareGateway(fixture.settings)).configure({ apps });
    t.after(() => gateway.kill());
    await restore(t, gateway);
    await gateway.start();
    const { live } = fixture[kind];
    const { accounts } = await operate(gateway, "GET", "/admin/accounts");
    for (const { account } of Object.values(live))
      assert.equal(accounts.find((listed) => listed.account === account).username, derivedName(account));
    assert.equal(await usernameOf(gateway, live.alice), derivedName(live.alice.account));
    assertOk(await rename(gateway, live.alice.account, "alice"));
    await serving([gateway]);
    const renewed = await login(gateway, keyOf(live.alice.key));
    assert.equal(await toldName(gateway, await makeToken(gateway, renewed)), "alice");
  });
}
