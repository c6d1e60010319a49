// Three replicas are one provider, whichever of them each step reaches.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { decodeProtectedHeader } from "jose";
import { check } from "../support/check.js";
import { clusterFor, everywhere, logout, operate, prepareReplicas, serving } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, race } from "../support/http.js";
import { bearer, login } from "../support/nostr.js";
import { prepareInbox, startInbox } from "../support/oidc-inbox.js";
import { liveWholeLife } from "../support/oidc-library.js";
import {
  assertInvalidGrant,
  assertOauthError,
  buttonOf,
  clientApp,
  clientsOf,
  keysOf,
  returnOf,
  visit,
} from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";
import { asUser } from "../support/token-holders.js";

const [postgres, inbox] = await Promise.all([startPostgres(), startInbox()]);
const { replicas, database, store } = await clusterFor({ after }, postgres, 3, {
  store: { timeout: "20s" },
  tokens: { refresh_grace: "1m" },
  groups: { staff: [] },
  apps: {
    wiki: clientApp("wiki", inbox.settings("wiki"), { origins: ["http://wiki.localhost"] }),
    shop: clientApp("shop", { consent: true }),
    desk: clientApp("desk", inbox.settings("desk"), { allow: ["group:staff"] }),
  },
});
after(() => postgres.stop());
const [a, b, c] = replicas;
const wikis = replicas.map((replica) => clientsOf(replica).wiki);
const [atA, atB, atC] = wikis;

const spread = (count, action) => race(count, (index) => action(wikis[index % wikis.length]));
const open =
  ({ access_token }) =>
  (replica) =>
    check(replica, "http://wiki.localhost/", { headers: bearer(access_token) });

test("replicas that start together share one key, which the database holds sealed", async () => {
  const [keys, ...others] = await Promise.all(replicas.map(keysOf));
  assert.deepEqual([keys.length, ...others], [1, keys, keys]);
  const dump = await postgres.dump(database);
  assert.ok(dump.includes(keys[0].kid) && !dump.includes(Buffer.from(keys[0].n, "base64url").toString("hex", 0, 24)));
});

test("openid-client does all that it does with each step on another replica", async () => {
  for (let turn of [0, 1, 2]) await liveWholeLife(() => replicas[turn++ % 3], inbox, "wiki", "ClientSecretBasic");
});

test("a code gives tokens once in all, and its reuse ends them everywhere", async () => {
  const code = await atA.code(await login(a));
  const [won, ...lost] = (await spread(18, (wiki) => wiki.exchange(code))).sort((x, y) => x.status - y.status);
  lost.forEach(assertInvalidGrant);
  for (const wiki of wikis) await wiki.assertEnded(assertOk(won));
  await everywhere(replicas, "REVOKED", open(won.json));
});

test("a token is good everywhere at once, and parallel refreshes all succeed", async () => {
  const tokens = await atA.signIn();
  for (const replica of replicas) assert.equal((await open(tokens)(replica)).status, 200);
  for (const renewed of await spread(9, (wiki) => wiki.refresh(tokens))) await atC.assertActive(assertOk(renewed));
});

test("a logout or a ban on one replica is seen at once by the next, and told once", async () => {
  const told = [];
  for (const end of [
    async (user) => assertOk(await logout(a, user)),
    (user) => operate(a, "PUT", `/admin/bans/${user.pubkey}`, {}),
  ]) {
    const tokens = await atB.signIn();
    const code = await atB.code(tokens.user);
    await atB.assertActive(tokens);
    await end(tokens.user);
    await Promise.all([atB.assertEnded(tokens), atC.exchange(code).then(assertInvalidGrant)]);
    await inbox.told(tokens.claims);
    told.push(tokens.claims);
  }
  const waiting = () => postgres.rows("select * from turnstr.oidc_logouts", database);
  await waitFor(async () => (await waiting()).length === 0, "the queue to empty");
  for (const claims of told) assert.equal(inbox.about(claims).length, 1);
});

test("consent and a second sign-in carry over from replica to replica", async () => {
  const [shopA, shopB, shopC] = replicas.map((replica) => clientsOf(replica).shop);
  const old = await login(a);
  const returnTo = returnOf(a, await shopA.authorize(old, { prompt: "login" }));
  const user = await login(b, old.key, { headers: { cookie: old.cookie } });
  const allow = buttonOf(await visit(c, user, returnTo), "allow");
  assertOk(await shopB.exchange(shopA.read(await visit(a, user, allow)).code));
  const ofOld = await shopC.signIn(old);
  assert.equal(assertOk(await asUser(b, user, "GET", "/v1/me/grants")).grants[0].app, "shop");
  assertOk(await logout(b, user));
  await shopA.assertEnded(ofOld);
});

test("a member who is removed on one replica is signed out, and one who is added stays in", async () => {
  const desk = clientsOf(a).desk;
  const join = async () => {
    const user = await login(a);
    await operate(a, "PUT", `/admin/groups/staff/${user.pubkey}`);
    return desk.signIn(user);
  };
  // Each change has every replica go over the grants, some of which are newer than its own copy of the group.
  const [removed, kept] = [await join(), []];
  while (kept.length < 50) kept.push(await join());
  await operate(b, "DELETE", `/admin/groups/staff/${removed.user.pubkey}`);
  await inbox.told(removed.claims);
  for (const tokens of kept) assertOk(await desk.userinfo(tokens));
});

test("a key that one replica brings in is known to all before it signs", async () => {
  const { keys } = await operate(b, "POST", "/admin/oidc/keys/rotate", { now: true });
  const tokens = await atC.signIn();
  assert.equal(decodeProtectedHeader(tokens.id_token).kid, keys[0].id);
  await atA.verify(tokens.id_token);
  await atA.assertActive(tokens);
});

test("migrate brings along keys, grants, used codes, consent and waiting logouts", async (t) => {
  const late = await prepareInbox();
  const settings = {
    server: { public_url: "http://auth.localhost" },
    apps: { shop: clientApp("shop", { consent: true, ...late.settings("shop") }) },
  };
  const source = await gatewayFor(t, settings);
  const [before, user] = [clientsOf(source).shop, await login(source)];
  const { code } = await before.consent(user);
  assertOk(await before.exchange(code));
  const [kept, ended] = [await before.signIn(user), await before.signIn(await login(source, user.key))];
  assertOk(await logout(source, ended.user));
  await source.stop();

  const master_key = readFileSync(path.join(source.dataDir, "master.key"), "utf8").trim();
  const database_url = postgres.url(await postgres.newDatabase());
  const [target] = await prepareReplicas(t, 1, { ...store, database_url, master_key }, settings);
  const migration = await target.configure({ server: { data_dir: source.dataDir } }).cli(["migrate"]);
  assert.equal(migration.code, 0, migration.output);
  await late.start();
  await serving([await target.start()]);
  const shop = clientsOf(target).shop;
  await shop.assertActive(kept);
  await shop.signIn(user);
  assertInvalidGrant(await shop.exchange(code));
  await late.told(ended.claims);
});

test("another replica finishes the delivery of one that has died", async () => {
  const { user, claims } = await atA.signIn();
  for (const replica of [b, c]) replica.child.signal("SIGSTOP");
  inbox.answers.wiki = (response) => response.writeHead(503).end();
  assertOk(await logout(a, user));
  await inbox.told(claims);
  await a.kill();
  const failed = inbox.about(claims).length;
  delete inbox.answers.wiki;
  for (const replica of [b, c]) replica.child.signal("SIGCONT");
  await inbox.told(claims, failed + 1);
});

test("while the database is down, a client is told to try again, and loses nothing", async () => {
  const tokens = await atB.signIn();
  const code = await atB.code(tokens.user);
  await postgres.stop();
  for (const response of await Promise.all([
    atB.exchange(code),
    atB.refresh(tokens),
    atB.revoke(tokens.access_token),
    atB.call("introspect", { token: tokens.access_token }),
  ]))
    assertOauthError(response, 503, "temporarily_unavailable");
  assert.equal((await open(tokens)(b)).status, 200);
  assert.ok((await keysOf(b)).length);
  await postgres.start();
  await serving([b]);
  assertOk(await atB.exchange(code));
  await atB.assertActive(tokens);
});
