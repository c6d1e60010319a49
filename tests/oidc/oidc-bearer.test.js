// A client's access token opens that app behind the gateway, and nothing else. An ID token opens nothing.
import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { FAMILIES, check, identity, outcome } from "../support/check.js";
import { logout, operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { clientApp, clientsOf, unsigned, withClaims } from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";
import { openSocket } from "../support/streams.js";
import { asUser } from "../support/token-holders.js";

const upstream = await startApp("wiki");
after(upstream.close);
const gateway = await startGateway(({ port }) => ({
  apps: {
    wiki: clientApp(
      "wiki",
      {},
      {
        origins: [`http://wiki.localhost:${port}`],
        upstream: upstream.url,
        rules: [{ path: "/admin", allow: [newKey().npub] }],
      },
    ),
    // Sharing an audience must not share tokens.
    chat: clientApp("chat", {}, { origins: ["http://chat.localhost"], audience: "wiki" }),
    plain: { origins: ["http://plain.localhost"], allow: ["*"] },
  },
}));
const { wiki, chat } = clientsOf(gateway);
const WIKI = `http://wiki.localhost:${gateway.port}`;

/** Through the built-in proxy for the wiki, and by a check for the others. */
async function present(token, url = `${WIKI}/`) {
  const options = { headers: bearer(token) };
  return outcome(await (url.startsWith(WIKI) ? request(url, options) : check(gateway, url, options)));
}

test("an access token opens its app at each door, under the app's rules", async () => {
  const { access_token, user } = await wiki.signIn();
  const told = [assertOk(await request(`${WIKI}/`, { headers: bearer(access_token) })).headers];
  const headers = bearer((await chat.signIn(user)).access_token);
  for (const family of Object.keys(FAMILIES))
    told.push((await check(gateway, "http://chat.localhost/", { family, headers })).headers);
  for (const { pubkey, account, method } of told.map(identity))
    assert.deepEqual([pubkey, account, method], [user.pubkey, user.account, "bearer"]);
  assert.equal(await present(access_token, `${WIKI}/admin`), "403 FORBIDDEN");
});

test("it opens no other app", async () => {
  const [ofWiki, ofChat] = [await wiki.signIn(), await chat.signIn()];
  assert.equal(await present(ofChat.access_token, "http://chat.localhost/"), "200");
  assert.equal(await present(ofChat.access_token), "401 BAD_TOKEN");
  for (const url of ["http://chat.localhost/", "http://plain.localhost/"])
    assert.equal(await present(ofWiki.access_token, url), "401 BAD_TOKEN");
  for (const forged of [withClaims(ofChat.access_token, { client_id: "wiki" }), unsigned(ofWiki.access_token)])
    assert.equal(await present(forged), "401 BAD_TOKEN");
});

test("neither token opens a route of the gateway's own", async () => {
  const tokens = await wiki.signIn();
  for (const access_token of [tokens.access_token, tokens.id_token]) {
    for (const route of ["GET /v1/me", "GET /v1/me/sessions", "DELETE /v1/me"])
      assertRefused(await asUser(gateway, { access_token }, ...route.split(" ")), 401, "BAD_TOKEN");
    for (const target of ["/v1/me/keys/challenge", "/v1/logout"])
      assertRefused(await asUser(gateway, { access_token }, "POST", target, {}), 401, "BAD_TOKEN");
    assert.equal((await gateway.admin("/admin/sessions", { headers: bearer(access_token) })).status, 401);
  }
  await assertSignedIn(gateway, tokens.user);
});

test("an ID token or a refresh token does not open the app", async () => {
  const { id_token, refresh_token, access_token } = await wiki.signIn();
  const retyped = id_token.split(".").with(0, access_token.split(".")[0]).join(".");
  for (const token of [id_token, retyped, refresh_token]) assert.match(await present(token), /^401 /);
});

test("an ID token that the app's page sends to its own server does not hide the cookie", async () => {
  const { id_token, user } = await wiki.signIn();
  const { cookie } = await login(gateway, user.key, { app: "wiki" });
  const { headers } = assertOk(await request(`${WIKI}/`, { headers: { cookie, ...bearer(id_token) } }));
  assert.deepEqual([identity(headers).method, headers.authorization], ["session", `Bearer ${id_token}`]);
});

const ENDINGS = {
  revocation: ({ refresh_token }) => wiki.revoke(refresh_token),
  "a logout": ({ user }) => logout(gateway, user),
  "leaving the app": ({ user }) => asUser(gateway, user, "DELETE", "/v1/me/grants/wiki"),
  "a ban": ({ user }) => operate(gateway, "PUT", `/admin/bans/${user.pubkey}`, {}),
};
for (const [ending, end] of Object.entries(ENDINGS)) {
  test(`${ending} ends it, and closes a socket that it opened`, { timeout: 60_000 }, async () => {
    const tokens = await wiki.signIn();
    const { socket, next } = await openSocket(`${WIKI}/`, { headers: bearer(tokens.access_token) });
    await next();
    const closed = once(socket, "close");
    await end(tokens);
    assert.match(await present(tokens.access_token), /^(401 REVOKED|403 FORBIDDEN)$/);
    await closed;
  });
}

test("a revoked token stays so after a restart, and a live one stays live", async () => {
  const [live, revoked] = [await wiki.signIn(), await wiki.signIn()];
  assertOk(await wiki.revoke(revoked.access_token));
  await gateway.restart("SIGKILL");
  assert.deepEqual([await present(live.access_token), await present(revoked.access_token)], ["200", "401 REVOKED"]);
});

test("an app that is a client no longer takes its tokens no longer", async () => {
  const { access_token } = await chat.signIn();
  assert.ok(await gateway.reload({ apps: { chat: { oidc: undefined } } }));
  assert.equal(await present(access_token, "http://chat.localhost/"), "401 BAD_TOKEN");
});

test("a reload that takes an app's oidc away closes a socket that its token opened, and not a cookie's", async (t) => {
  const { access_token, user } = await wiki.signIn();
  const { cookie } = await login(gateway, user.key, { app: "wiki" });
  const kept = await openSocket(`${WIKI}/`, { headers: { cookie } });
  const cut = await openSocket(`${WIKI}/`, { headers: bearer(access_token) });
  for (const { socket, next } of [kept, cut]) {
    t.after(() => socket.terminate());
    await next();
  }
  assert.ok(await gateway.reload({ apps: { wiki: { oidc: undefined } } }));
  await waitFor(() => cut.socket.readyState === cut.socket.CLOSED, "the socket to close");
  kept.socket.send("still here");
  assert.equal(String(await kept.next()), "still here");
});
