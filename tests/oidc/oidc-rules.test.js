// An ID token opens all of a client, so `allow` alone says who gets one. A rule opens only its own path.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertPage, check, outcome } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { assertDenied, assertInvalidGrant, clientApp, clientsOf, encode } from "../support/oidc.js";
import { linkKey } from "../support/token-holders.js";

const WIKI = "https://wiki.test";
const [inbox, member, guest] = [await startInbox(), newKey(), newKey()];
const rules = [
  { path: "/docs", allow: ["*"] },
  { path: "/lobby", allow: [guest.npub] },
  { path: "/admin", allow: [] },
];

async function setUp(t, allow = [member.npub]) {
  const wiki = clientApp("wiki", inbox.settings("wiki"), { origins: [WIKI], allow, rules });
  const gateway = await gatewayFor(t, { groups: { staff: [] }, apps: { wiki } });
  return { gateway, ...clientsOf(gateway) };
}

test("a key that only a rule admits opens that path, and gets no code", async (t) => {
  const { gateway, wiki } = await setUp(t);
  for (const key of [newKey(), guest]) {
    const user = await login(gateway, key);
    assertPage(await wiki.authorize(user), 403, "FORBIDDEN");
    assertDenied(await wiki.answer(user, { prompt: "none" }), "access_denied");
    const { cookie } = await login(gateway, key, { app: "wiki" });
    assert.equal(outcome(await check(gateway, `${WIKI}/docs`, { headers: { cookie } })), "200");
  }
  await wiki.assertActive(await wiki.signIn(await login(gateway, member)));
});

test("a second key of a listed key's account gets no code by a rule", async (t) => {
  const { gateway, wiki } = await setUp(t);
  const second = await linkKey(gateway, await login(gateway, member));
  assertPage(await wiki.authorize(await login(gateway, second)), 403, "FORBIDDEN");
});

test("the sign-in page is told whether the client admits the key, and not whether some path does", async (t) => {
  const { gateway, wiki } = await setUp(t);
  async function admitted(key, return_to) {
    const { cookie } = await login(gateway, key);
    return assertOk(await gateway.get(`/v1/site?${encode({ return_to })}`, { cookie })).app.admitted;
  }
  const asking = `${gateway.url}/oauth/authorize?${encode(wiki.asking())}`;
  assert.deepEqual(
    [await admitted(guest, asking), await admitted(member, asking), await admitted(guest, `${WIKI}/docs`)],
    [false, true, true],
  );
});

test("a key that leaves `allow` loses its code and tokens at once, and its client is told", async (t) => {
  const { gateway, wiki } = await setUp(t, [member.npub, guest.npub]);
  const [staying, leaving] = [await login(gateway, member), await login(gateway, guest)];
  const [kept, lost, code] = [await wiki.signIn(staying), await wiki.signIn(leaving), await wiki.code(leaving)];
  assert.ok(await gateway.reload({ apps: { wiki: { allow: [member.npub] } } }));
  assertInvalidGrant(await wiki.exchange(code));
  await wiki.assertEnded(lost);
  await inbox.told(lost.claims);
  await wiki.assertActive(kept);
});

test("so does one that leaves a group, or `allow` while the gateway is stopped", async (t) => {
  const { gateway, wiki } = await setUp(t, [member.npub, "group:staff"]);
  await operate(gateway, "PUT", `/admin/groups/staff/${guest.pubkey}`, {});
  const [listed, grouped] = await Promise.all(
    [member, guest].map(async (key) => wiki.signIn(await login(gateway, key))),
  );
  await operate(gateway, "DELETE", `/admin/groups/staff/${guest.pubkey}`);
  await wiki.assertEnded(grouped);
  await wiki.assertActive(listed);
  await gateway.configure({ apps: { wiki: { allow: [] } } }).restart();
  await wiki.assertEnded(listed);
});
