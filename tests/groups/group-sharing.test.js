// Which of a person's groups an app is told, wherever it is told them.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { decodeJwt } from "jose";
import { startApp } from "../support/app.js";
import { check } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { FRONTS, startSite } from "../support/fronts.js";
import { gatewayFor, prepareGateway, startGateway } from "../support/gateway.js";
import { assertOk, request } from "../support/http.js";
import { KIND, OUT, appFor, listOf, originOf, outcomes, untilSize } from "../support/lists.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import { ALL_SCOPES, clientApp, clientsOf } from "../support/oidc.js";
import { nodeRelay } from "../support/relays.js";
import { refresh } from "../support/sessions.js";
import { assertStopped } from "../support/settings.js";
import { basic, linkKey, makeToken } from "../support/token-holders.js";

const [anna, ben, moderator] = [newKey(), newKey(), newKey()];
const [relay, upstream] = [await nodeRelay(), await startApp("app")];
after(upstream.close);
relay.events.push(listOf(moderator, [anna], { kind: KIND.mutes }));

/** An app that is told its user in every way that there is. */
const curious = (name, settings) =>
  clientApp(
    name,
    {},
    appFor(name, { upstream: upstream.url, app_tokens: true, headers: { "X-Roles": "groups" }, ...settings }),
  );

const settings = {
  groups: {
    staff: [anna.npub, ben.npub],
    chess: [anna.npub],
    interns: [anna.npub],
    suspects: [anna.npub],
    muted: { mutes: moderator.npub, relays: [relay.url] },
  },
  apps: {
    wiki: curious("wiki", { allow: ["group:staff"] }),
    picky: curious("picky", { allow: ["group:staff"], share_groups: ["chess", "group:suspects", "muted"] }),
    blind: curious("blind", { allow: ["group:staff"], share_groups: [] }),
    vault: appFor("vault", { allow: ["*"], deny: ["group:suspects", "group:interns"] }),
    school: appFor("school", { allow: [], rules: [{ path: "/class", allow: ["group:interns"] }] }),
  },
};
const gateway = await startGateway(settings);
await untilSize(gateway, "muted", 1);

const split = (header = "") => header.split(",").filter(Boolean);
const groupsAtMe = async (at, headers) => assertOk(await at.get("/v1/me", headers)).groups;

/** The groups of `key` as an app hears them, by the way in which it does. */
async function heardBy(at, app, key) {
  const [user, grant, url] = [await login(at, key), await login(at, key, { app }), `${originOf(app)}/`];
  const client = clientsOf(at)[app];
  const tokens = await client.signIn(user, { scope: ALL_SCOPES });
  const heard = {
    token: decodeJwt(grant.access_token).groups,
    "refreshed token": decodeJwt(assertOk(await refresh(at, grant)).access_token).groups,
    "ID token": tokens.claims.groups,
    userinfo: assertOk(await client.userinfo(tokens)).groups,
    "refreshed ID token": decodeJwt(assertOk(await client.refresh(tokens)).id_token).groups,
  };
  const credentials = {
    cookie: { cookie: grant.cookie },
    bearer: bearer(grant.access_token),
    "app token": basic((await makeToken(at, user, { app })).token),
    "client's token": bearer(tokens.access_token),
    "NIP-98": { authorization: nip98(key, url) },
  };
  for (const [name, credential] of Object.entries(credentials)) {
    const { headers } = assertOk(await at.get("/", { host: new URL(url).host, ...credential }));
    heard[`proxy, ${name}`] = split(headers["x-nostr-groups"]);
    heard[`mapped header, ${name}`] = split(headers["x-roles"]);
  }
  // Envoy's question has the app's own host, which here belongs to the built-in proxy.
  for (const family of ["nginx", "forwarded"])
    heard[family] = split((await check(at, url, { family, headers: credentials.cookie })).headers["x-nostr-groups"]);
  return { heard, atMe: await groupsAtMe(at, credentials.bearer) };
}

async function assertTold(at, app, key, groups, atMe = groups) {
  const found = await heardBy(at, app, key);
  const heard = Object.fromEntries(Object.keys(found.heard).map((way) => [way, groups]));
  assert.deepEqual(found, { heard, atMe });
}

test("an app is told neither mute lists nor groups that are only denied, and they still deny", async () => {
  await assertTold(gateway, "wiki", anna, ["chess", "interns", "staff"]);
  await assertTold(gateway, "wiki", ben, ["staff"]);
  assert.deepEqual(await outcomes(gateway, "vault", anna), [OUT]);
});

test("nor are they in the gateway's own token, or told to the user", async () => {
  const { access_token, cookie } = await login(gateway, anna);
  const signed = { authorization: nip98(anna, `${gateway.url}/v1/me`) };
  for (const groups of [
    decodeJwt(access_token).groups,
    await groupsAtMe(gateway, { cookie }),
    await groupsAtMe(gateway, signed),
  ])
    assert.deepEqual(groups, ["chess", "interns", "staff"]);
});

test("share_groups names all that an app is told, and admits as before", async () => {
  await assertTold(gateway, "picky", anna, ["chess", "muted", "suspects"]);
  await assertTold(gateway, "picky", ben, []);
  await assertTold(gateway, "blind", anna, []);
});

test("a group that holds an account is kept from apps for each of its keys", async () => {
  const user = await login(gateway);
  const second = await linkKey(gateway, user);
  for (const group of ["staff", "suspects"])
    await operate(gateway, "PUT", `/admin/groups/${group}/account:${user.account}`, {});
  await assertTold(gateway, "wiki", second, ["staff"]);
});

test("a reload changes what is told, also for a cookie and a token from before", async (t) => {
  const own = await gatewayFor(t, settings);
  await untilSize(own, "muted", 1);
  const { cookie, access_token } = await login(own, anna, { app: "wiki" });
  async function assertAfter(apps, groups) {
    assert.ok(await own.reload({ apps }));
    for (const headers of [{ cookie }, bearer(access_token)]) {
      assert.deepEqual(
        split((await check(own, `${originOf("wiki")}/`, { headers })).headers["x-nostr-groups"]),
        groups,
      );
      assert.deepEqual(await groupsAtMe(own, headers), groups);
    }
  }
  await assertAfter({ school: undefined }, ["chess", "staff"]);
  await assertAfter({ vault: { allow: ["group:muted"] } }, ["chess", "staff"]);
  await assertAfter({ wiki: { share_groups: ["staff"] } }, ["staff"]);
});

test("share_groups must name groups", async () => {
  const apps = { wiki: appFor("wiki", { allow: ["*"], share_groups: ["staf"] }) };
  const faulty = await prepareGateway({ groups: { staff: [] }, apps });
  assertStopped(await faulty.cli(["check-config"]), /apps\.wiki\.share_groups.*`staf`/);
});

const teams = (count) => Array.from({ length: count }, (_, index) => `team-${String(index).padStart(8, "0")}`);
const holding = (names, key) => Object.fromEntries(names.map((name) => [name, [key.npub]]));
const allowing = (names) => names.map((name) => `group:${name}`);

test("a key in 1,000 groups gets tokens that work, and an app is told those that it allows", async (t) => {
  const all = teams(1000);
  const rules = [{ path: "/admin", allow: allowing([all[999]]) }];
  const apps = { wiki: curious("wiki", { allow: allowing([all[7]]), rules }) };
  const own = await gatewayFor(t, { groups: holding(all, anna), apps });
  await assertTold(own, "wiki", anna, [all[7], all[999]], all);
  const { access_token } = await login(own, anna);
  assert.deepEqual([decodeJwt(access_token).groups, await groupsAtMe(own, bearer(access_token))], [[], all]);

  assert.ok(await own.reload({ apps: { wiki: { allow: allowing(all) } } }));
  const grant = await login(own, anna, { app: "wiki" });
  assert.deepEqual(await groupsAtMe(own, bearer(grant.access_token)), all);
});

for (const front of FRONTS) {
  test(`${front} takes the longest token and header that a key's groups can make`, async (t) => {
    const all = teams(1000);
    const apps = { wiki: { allow: allowing(all) } };
    const site = await startSite(front, apps, { settings: { groups: holding(all, anna) } });
    t.after(site.stop);
    const { cookie, access_token } = await login(site.gateway, anna, { app: "wiki" });
    for (const headers of [{ cookie }, bearer(access_token)]) {
      const told = assertOk(await request(`${site.apps.wiki.origin}/`, { headers })).headers["x-nostr-groups"];
      assert.deepEqual(split(told), decodeJwt(access_token).groups);
      assert.ok(split(told).length >= 100, told);
    }
  });
}
