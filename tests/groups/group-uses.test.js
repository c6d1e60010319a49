// A group with a source works wherever a group does.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { decodeJwt } from "jose";
import * as openid from "openid-client";
import { startApp } from "../support/app.js";
import { NAVIGATION, check, outcome } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import {
  IN,
  KIND,
  OUT,
  appFor,
  assertMembers,
  eventually,
  listOf,
  newKeys,
  originOf,
  publish,
  untilMembers,
  visit,
} from "../support/lists.js";
import { bearer, login, newKey, nip98, tryLogin } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { refresh } from "../support/sessions.js";
import { openSocket } from "../support/streams.js";
import { asUser, linkKey, makeToken, present } from "../support/token-holders.js";

const [relay, upstream, root] = [await nodeRelay(), await startApp("wiki"), newKey()];
after(() => upstream.close());
const WIKI = `${originOf("wiki")}/`;
const CLIENT = { secret: "a secret that is long enough for any client", redirect_uris: ["https://board.test/back"] };

const gateway = await startGateway({
  login: { registration: "closed" },
  groups: {
    friends: { follows: root.npub, relays: [relay.url] },
    muted: { mutes: root.npub, relays: [relay.url] },
    staff: [],
  },
  apps: {
    wiki: appFor("wiki", {
      upstream: upstream.url,
      allow: ["group:friends", "group:staff"],
      deny: ["group:muted"],
      app_tokens: true,
      headers: { "Remote-Groups": "groups" },
    }),
    blog: appFor("blog", { allow: ["*"], rules: [{ path: "/drafts", allow: ["group:friends"] }] }),
    board: { allow: ["group:friends"], oidc: CLIENT },
  },
});

/** Publishes the lists, and waits until they are in force. */
async function follow(...keys) {
  await publish(relay, listOf(root, keys));
  await untilMembers(gateway, "friends", [root, ...keys]);
}

async function mute(...keys) {
  await publish(relay, listOf(root, keys, { kind: KIND.mutes }));
  await untilMembers(gateway, "muted", keys);
}

const addToStaff = (key) => operate(gateway, "PUT", `/admin/groups/staff/${key.npub}`);
await mute();

test("a path's rule follows the list", async () => {
  const key = newKey();
  await addToStaff(key);
  const paths = () => Promise.all(["/", "/drafts/1"].map((path) => visit(gateway, "blog", key, path).then(outcome)));
  assert.deepEqual(await paths(), [IN, OUT]);
  await follow(key);
  assert.deepEqual(await paths(), [IN, IN]);
  await follow();
  assert.deepEqual(await paths(), [IN, OUT]);
});

test("being followed passes closed registration, and being muted does not", async () => {
  const [friend, pest] = newKeys(2);
  assert.match(assertRefused(await tryLogin(gateway, friend), 403, "FORBIDDEN"), /registration is closed/);
  await Promise.all([follow(friend), mute(pest)]);
  assertOk(await tryLogin(gateway, friend));
  assert.match(assertRefused(await tryLogin(gateway, pest), 403, "FORBIDDEN"), /registration is closed/);
});

test("headers and new tokens name the groups that a key is in now", async () => {
  const key = newKey();
  await addToStaff(key);
  let grant = await login(gateway, key, { app: "wiki" });
  const assertTold = async (groups) => {
    const { headers } = await check(gateway, WIKI, { headers: bearer(grant.access_token) });
    const proxied = assertOk(await request(WIKI, { port: gateway.port, headers: bearer(grant.access_token) })).headers;
    for (const told of [headers, proxied])
      assert.deepEqual([told["x-nostr-groups"], told["remote-groups"]], [groups.join(), groups.join()]);
    const renewed = assertOk(await refresh(gateway, grant));
    assert.deepEqual(decodeJwt(renewed.access_token).groups, groups);
    grant = { ...grant, refresh_token: renewed.refresh_token };
  };
  await assertTold(["staff"]);
  await follow(key);
  await assertTold(["friends", "staff"]);
  await follow();
  await assertTold(["staff"]);
});

test("an unfollow shuts out a cookie, a token, an app token and a refresh at once", async () => {
  const key = newKey();
  await follow(key);
  const grant = await login(gateway, key, { app: "wiki" });
  const appToken = await makeToken(gateway, await login(gateway, key), { app: "wiki" });
  const attempts = async () =>
    [
      await check(gateway, WIKI, { headers: { cookie: grant.cookie } }),
      await check(gateway, WIKI, { headers: bearer(grant.access_token) }),
      await present(gateway, appToken, WIKI),
    ].map(outcome);
  assert.deepEqual(await attempts(), [IN, IN, IN]);
  await follow();
  assert.deepEqual(await attempts(), [OUT, OUT, OUT]);
  assertRefused(await refresh(gateway, grant), 403, "FORBIDDEN");
});

test("an unfollow, a mute or a removal ends that key's open socket, and no other", async (t) => {
  const [unfollowed, muted, removed, staying] = newKeys(4);
  await Promise.all([follow(unfollowed, muted, staying), addToStaff(removed)]);
  const sockets = new Map();
  for (const key of [unfollowed, muted, removed, staying]) {
    const { access_token } = await login(gateway, key, { app: "wiki" });
    const opened = await openSocket(`${gateway.url}/live`, {
      headers: { host: "wiki.localhost", ...bearer(access_token) },
    });
    t.after(() => opened.socket.terminate());
    await opened.next();
    sockets.set(key, opened);
  }
  for (const [key, change] of [
    [unfollowed, () => follow(muted, staying)],
    [muted, () => mute(muted)],
    [removed, () => operate(gateway, "DELETE", `/admin/groups/staff/${removed.npub}`)],
  ]) {
    const { socket } = sockets.get(key);
    assert.equal(socket.readyState, socket.OPEN);
    await change();
    await waitFor(() => socket.readyState === socket.CLOSED, "the socket to close");
  }
  const { socket, next } = sockets.get(staying);
  socket.send("still here");
  assert.equal(String(await next()), "still here");
  await assertMembers(gateway, "friends", [root, muted, staying]);
});

test("a key that was in a group through its account loses its open socket when it is unlinked", async (t) => {
  const key = newKey();
  await addToStaff(key);
  const grant = await login(gateway, key);
  await operate(gateway, "PUT", `/admin/groups/staff/account:${grant.account}`);
  const second = await linkKey(gateway, grant);
  const headers = { host: "wiki.localhost", authorization: nip98(second, `${WIKI}live`) };
  const { socket, next } = await openSocket(`${gateway.url}/live`, { headers });
  t.after(() => socket.terminate());
  await next();
  assertOk(await asUser(gateway, grant, "DELETE", `/v1/me/keys/${second.pubkey}`));
  await waitFor(() => socket.readyState === socket.CLOSED, "the socket to close");
});

test("an OpenID Connect client is told the groups, and loses a user who is unfollowed", async () => {
  const key = newKey();
  await follow(key);
  const { cookie, account } = await login(gateway, key);
  const client = await openid.discovery(new URL(gateway.url), "board", CLIENT.secret, undefined, {
    execute: [openid.allowInsecureRequests],
  });
  const url = openid.buildAuthorizationUrl(client, { redirect_uri: CLIENT.redirect_uris[0], scope: "openid groups" });
  const { headers } = await request(url.href, { headers: { ...NAVIGATION, cookie } });
  const tokens = await openid.authorizationCodeGrant(client, new URL(headers.location));
  const userinfo = () => openid.fetchUserInfo(client, tokens.access_token, account);
  assert.deepEqual(tokens.claims().groups, ["friends"]);
  await addToStaff(key);
  assert.deepEqual((await userinfo()).groups, ["friends", "staff"]);

  await follow();
  await assert.rejects(userinfo(), ({ status }) => status === 401 || status === 403);
  await assert.rejects(openid.refreshTokenGrant(client, tokens.refresh_token), { error: "invalid_grant" });
  await eventually(() =>
    assert.ok(gateway.logs().some((line) => line.reason === "policy" && line.account === account)),
  );
});
