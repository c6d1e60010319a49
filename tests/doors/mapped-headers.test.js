// Whom an app's `headers` name, and what that costs. The cases for each front are in support/front-cases.js.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { check } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, request, tally } from "../support/http.js";
import { nip05Domain } from "../support/nip05.js";
import { bearer, login, newKey, nip98, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { loopbackCertificate, nodeRelay } from "../support/relays.js";
import { GIT, GIT_APP, derivedName, newHolder, present } from "../support/token-holders.js";

const [CLUB, KEYED, PLAIN] = ["http://club.localhost", "http://keyed.localhost", "http://plain.localhost"];
const [app, relay, ca, member] = [await startApp("plain"), await nodeRelay(), await loopbackCertificate(), newKey()];
after(() => app.close());

const headers = { "X-User": "username", "X-Key": "pubkey", "X-Name": "name", "X-Nip05": "nip05" };
const gateway = await startGateway(
  {
    relays: { urls: [relay.url], allow_private: true },
    apps: {
      git: { ...GIT_APP, headers },
      club: { origins: [CLUB], allow: [member.npub], headers, rules: [{ path: "/public", public: true }] },
      keyed: { origins: [KEYED], allow: ["*"], headers: { "X-Key": "pubkey" } },
      plain: { origins: [PLAIN], allow: ["*"], upstream: app.url },
    },
  },
  { SSL_CERT_FILE: ca.file },
);

const signed = (key, url, { at = gateway, ...options } = {}) =>
  check(at, url, { headers: { authorization: nip98(key, url) }, ...options });
const askAbout = (key, at = gateway) => at.admin(`/admin/accounts/${key.npub}`, { headers: bearer(at.adminToken) });
const assertNoAccount = async (...args) => assertRefused(await askAbout(...args), 404, "NOT_FOUND");

test("first requests of one key that race give it one account", async () => {
  const key = newKey();
  const answers = await race(12, (i) => signed(key, `${GIT}/${i}`));
  assert.deepEqual(tally(answers), { 200: 12 });
  const { account } = assertOk(await askAbout(key));
  for (const { headers } of answers)
    assert.deepEqual([headers["x-nostr-account"], headers["x-user"]], [account, derivedName(account)]);
  const isNew = (record) => record.new_account && record.account === account;
  await login(gateway, key);
  await gateway.child.until(() => gateway.logs().some((record) => record.account === account && record.session));
  assert.equal(gateway.logs().filter(isNew).length, 1, "the audit log has one new account");
});

test("a key that only a public path lets by is no user, and gets no account", async () => {
  const key = newKey();
  const passed = await signed(key, `${CLUB}/public`);
  assertOk(passed);
  assert.deepEqual(
    ["x-nostr-pubkey", "x-user", "x-key"].map((name) => passed.headers[name]),
    [key.pubkey, "", ""],
  );
  await assertNoAccount(key);
  assert.equal((await signed(member, `${CLUB}/public`)).headers["x-key"], member.pubkey);
});

test("a key gets no account where it is refused or banned, or where the app needs none", async () => {
  const [key, banned] = [newKey(), newKey()];
  await operate(gateway, "PUT", `/admin/bans/${banned.pubkey}`, {});
  assertRefused(await signed(key, `${CLUB}/`), 403, "FORBIDDEN");
  assertRefused(await signed(banned, `${GIT}/`), 403, "FORBIDDEN");
  assert.equal((await signed(key, `${KEYED}/`)).headers["x-key"], key.pubkey);
  for (const one of [key, banned]) await assertNoAccount(one);
});

test("a mapped username does not open a closed registration", async (t) => {
  const [at, key] = [await gatewayFor(t, { apps: { git: GIT_APP }, login: { registration: "closed" } }), newKey()];
  assertRefused(await signed(key, `${GIT}/`, { at }), 403, "FORBIDDEN");
  await assertNoAccount(key, at);
});

test("nginx is told the same user when it asks again with a receipt", async () => {
  const authorization = nip98(newKey(), `${GIT}/`);
  const ask = (more) => check(gateway, `${GIT}/`, { family: "nginx", headers: { authorization, ...more } });
  const first = (await ask()).headers;
  const again = (await ask({ "x-turnstr-receipt": first["x-turnstr-receipt"] })).headers;
  assert.deepEqual([first["x-user"], again["x-user"]], Array(2).fill(derivedName(first["x-nostr-account"])));
});

test("nip05 is told only for the key that its domain names", async () => {
  const [domain, owner, impostor] = [await nip05Domain(ca), newKey(), newKey()];
  const nip05 = `boss@${domain.host}`;
  domain.documents.boss = { names: { boss: owner.pubkey } };
  const told = async (key) => {
    relay.events.push(sign(key, { kind: 0, content: JSON.stringify({ name: "Boss", nip05 }) }));
    const holder = await newHolder(gateway, { key });
    const ask = () => present(gateway, holder).then(({ headers }) => headers["x-name"] === "Boss" && headers);
    return (await waitFor(ask, "the profile"))["x-nip05"];
  };
  assert.deepEqual(await Promise.all([told(owner), told(impostor)]), [nip05, ""]);
});

test("a warm check with a token and mapped headers asks no store", async (t) => {
  const own = await gatewayFor(t, { apps: { git: { ...GIT_APP, headers } } });
  const holder = await newHolder(own);
  assertOk(await present(own, holder));
  const transactions = () => own.metric("turnstr_store_duration_seconds_count");
  const earlier = await transactions();
  for (let i = 0; i < 200; i++) assertOk(await present(own, holder));
  // Sweeps and the note of the token's use go on meanwhile.
  const asked = (await transactions()) - earlier;
  assert.ok(earlier > 0 && asked < 100, `${asked} transactions for 200 checks`);
});

test("the built-in proxy drops well-known user headers that nobody maps, in any spelling", async () => {
  const names = [
    ...["Remote-User", "Remote-Groups", "X-Remote-User", "X-Remote-Extra-Scopes", "X-WebAuth-User", "X-WebAuth-Role"],
    ...["X-Auth-Request-Preferred-Username", "X-Forwarded-Email", "X-Authentik-Username", "OIDC-Claim-Sub"],
    ...["Cf-Access-Authenticated-User-Email", "Tailscale-User-Login", "X-Ms-Client-Principal"],
  ];
  for (const dash of ["-", "_", "."]) {
    const claims = Object.fromEntries(names.map((name) => [name.replaceAll("-", dash), "spoofed"]));
    const headers = { ...claims, "x-auth-token": "the app's own", authorization: nip98(newKey(), `${PLAIN}/`) };
    const seen = assertOk(await request(`${PLAIN}/`, { port: gateway.port, headers })).headers;
    assert.deepEqual(
      Object.keys(seen).filter((name) => seen[name] === "spoofed"),
      [],
    );
    assert.equal(seen["x-auth-token"], "the app's own");
  }
});
