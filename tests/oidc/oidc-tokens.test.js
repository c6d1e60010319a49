// The endpoints that clients call: who they are, codes, refresh, revocation, introspection and userinfo.
import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { logout, operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login, now } from "../support/nostr.js";
import {
  ALL_SCOPES,
  assertInvalidGrant,
  assertOauthError,
  buttonOf,
  clientApp,
  clientsOf,
  encode,
  pkce,
  postForm,
  unsigned,
  withClaims,
} from "../support/oidc.js";
import { assertSignedIn, refresh, tamper } from "../support/sessions.js";
import { slowLink } from "../support/slow-link.js";
import { basic } from "../support/token-holders.js";

const gateway = await startGateway({
  tokens: { refresh_grace: "1m" },
  groups: { staff: [] },
  apps: {
    wiki: clientApp("wiki", { redirect_uris: ["https://wiki.test/a", "https://wiki.test/b"] }),
    twin: clientApp("twin", { redirect_uris: ["https://wiki.test/a"] }),
    desk: clientApp("desk", {}, { allow: ["group:staff"] }),
    native: clientApp("native", { secret: undefined, redirect_uris: ["http://127.0.0.1/back"] }),
  },
});
const { wiki, twin, desk, native } = clientsOf(gateway);
const user = await login(gateway);

test("a Basic secret may be raw, or have every sign encoded", async () => {
  const encodeAll = (text) => Buffer.from(text).toString("hex").replace(/../g, "%$&");
  const asForm = encode({ "": wiki.secret }).slice(1);
  for (const headers of [
    basic(wiki.secret, "wiki"),
    basic(asForm, "wiki"),
    basic(...[wiki.secret, "wiki"].map(encodeAll)),
  ])
    assertOk(await wiki.exchange(await wiki.code(user), {}, { headers }));
  assertOk(await wiki.exchange(await wiki.code(user), { client_id: "wiki", client_secret: wiki.secret }));
});

test("a client with a secret must show it at each endpoint, and a refusal uses up nothing", async () => {
  const [code, tokens] = [await wiki.code(user), await wiki.signIn(user)];
  const wrong = [undefined, twin.secret, wiki.secret.slice(0, -1), `${wiki.secret}x`, wiki.secret.toUpperCase()];
  for (const [index, secret] of wrong.entries()) {
    const impostor = wiki.with({ secret, from: `127.0.1.${index + 1}` });
    for (const response of [
      await impostor.exchange(code),
      await impostor.refresh(tokens),
      await impostor.revoke(tokens.access_token),
      await impostor.call("introspect", { token: tokens.access_token }),
    ]) {
      assertOauthError(response, 401, "invalid_client");
      assert.equal(response.headers["www-authenticate"], secret && 'Basic realm="turnstr"');
    }
  }
  assertOk(await wiki.exchange(code));
  await wiki.assertActive(tokens);
});

test("credentials that are missing, unreadable or at odds are refused", async () => {
  const code = await wiki.code(user);
  for (const headers of [
    { authorization: undefined },
    { authorization: "Basic !" },
    basic("", "wiki"),
    basic(wiki.secret, 'Zoë"\\'),
    basic("any", "native"),
    bearer(user.access_token),
  ])
    assertOauthError(await wiki.exchange(code, {}, { headers, from: "127.0.2.1" }), 401, "invalid_client");
  for (const fields of [{ client_id: "twin" }, { client_secret: twin.secret }])
    assertOauthError(await wiki.exchange(code, fields), 400, "invalid_request");
  const inQuery = `/oauth/introspect?${encode({ client_secret: wiki.secret })}`;
  assertOauthError(await postForm(gateway, inQuery, { client_id: "wiki", token: "t" }), 401, "invalid_client");
});

test("a malformed request has OAuth's error", async () => {
  const code = await wiki.code(user);
  for (const grant_type of ["password", "client_credentials", "urn:ietf:params:oauth:grant-type:device_code"])
    assertOauthError(await wiki.exchange(code, { grant_type }), 400, "unsupported_grant_type");
  for (const response of [
    await wiki.exchange(code, { grant_type: undefined }),
    await wiki.exchange(undefined),
    await wiki.exchange([code, code]),
    await wiki.exchange("c".repeat(1 << 17)),
    await wiki.refresh({}),
    await wiki.revoke(undefined),
    await wiki.call("introspect", {}),
    await gateway.post("/oauth/token", { grant_type: "authorization_code", code }),
  ])
    assertOauthError(response, 400, "invalid_request");
});

test("a code works only for its client and its redirect_uri, and only unchanged", async () => {
  const code = await wiki.code(user);
  const step = new URL(buttonOf(await native.authorize(user, pkce().asking), "allow")).searchParams.get("turnstr_step");
  assertInvalidGrant(await twin.exchange(code));
  for (const redirect_uri of [undefined, "https://wiki.test/b"])
    assertInvalidGrant(await wiki.exchange(code, { redirect_uri }));
  for (const other of [tamper(code, 40), code.slice(0, -1), step, user.refresh_token])
    assertInvalidGrant(await wiki.exchange(other));
  const tokens = await wiki.redeem(code);
  // Nor can another client end the grant by replaying it.
  assertInvalidGrant(await twin.exchange(code));
  await wiki.assertActive(tokens);
});

test("PKCE binds a code to its verifier, and cannot be added or dropped later", async () => {
  const { asking, proving } = pkce();
  const codes = [await wiki.code(user, asking), (await native.consent(user, asking)).code];
  for (const [index, client] of [wiki, native].entries()) {
    for (const code_verifier of [undefined, pkce().proving.code_verifier, asking.code_challenge])
      assertInvalidGrant(await client.exchange(codes[index], { code_verifier }));
    assertOk(await client.exchange(codes[index], proving));
  }
  assertInvalidGrant(await wiki.exchange(await wiki.code(user), proving));
  for (const unfit of [pkce("v".repeat(42)), pkce("v".repeat(129))])
    assertInvalidGrant(await wiki.exchange(await wiki.code(user, unfit.asking), unfit.proving));
});

test("racing exchanges of a code give tokens once, and its reuse ends that grant alone", async () => {
  const [code, earlier] = [await wiki.code(user), await wiki.signIn(user)];
  const responses = await race(12, () => wiki.exchange(code));
  const [won, ...lost] = responses.sort((one, other) => one.status - other.status);
  lost.forEach(assertInvalidGrant);
  await wiki.assertEnded(assertOk(won));
  await wiki.assertActive(earlier);
  await assertSignedIn(gateway, user);
});

test("a code stays used after its grant has gone, and after a crash", async () => {
  const own = await login(gateway);
  const [left, kept] = [await wiki.code(own), await twin.code(own)];
  assertOk(await wiki.exchange(left));
  assertOk(await twin.exchange(kept));
  assertOk(await gateway.request("/v1/me/grants/wiki", { method: "DELETE", headers: bearer(own.access_token) }));
  await gateway.restart("SIGKILL");
  assertInvalidGrant(await wiki.exchange(left));
  assertInvalidGrant(await twin.exchange(kept));
});

const LOSSES = {
  "a logout": async (own) => assertOk(await logout(gateway, own)),
  "a ban": (own) => operate(gateway, "PUT", `/admin/bans/${own.pubkey}`, {}),
  "leaving the group": (own) => operate(gateway, "DELETE", `/admin/groups/staff/${own.pubkey}`),
};
for (const [loss, happen] of Object.entries(LOSSES)) {
  test(`${loss} stops a code, a refresh, userinfo and introspection at once`, async () => {
    const own = await login(gateway);
    await operate(gateway, "PUT", `/admin/groups/staff/${own.pubkey}`);
    const [code, tokens] = [await desk.code(own), await desk.signIn(own)];
    await desk.assertActive(tokens);
    await happen(own);
    await desk.assertEnded(tokens);
    assertInvalidGrant(await desk.exchange(code));
  });
}

test("a refresh token is replaced at each use, for a public client too", async () => {
  for (const client of [wiki, native]) {
    const first = await client.signIn(user);
    const second = assertOk(await client.refresh(first));
    const third = assertOk(await client.refresh(second));
    assert.equal(new Set([first, second, third].map((tokens) => tokens.refresh_token)).size, 3);
    assertOk(await client.userinfo(third));
  }
});

test("parallel refreshes all succeed, and any of their tokens goes on", async () => {
  const tokens = await wiki.signIn(user);
  for (const renewed of (await race(8, () => wiki.refresh(tokens))).map(assertOk)) await wiki.assertActive(renewed);
});

test("a refresh whose answer is lost can be sent again", async (t) => {
  const [tokens, link] = [await wiki.signIn(user), await slowLink(gateway.port, { delay: 10 })];
  t.after(link.close);
  link.drop(/refresh_token/);
  const form = { grant_type: "refresh_token", refresh_token: tokens.refresh_token };
  await assert.rejects(wiki.call("token", form, { port: link.port }));
  await wiki.assertActive(assertOk(await wiki.refresh(tokens)));
});

test("a refresh can narrow the scope for one answer, and never widen it", async () => {
  const tokens = await wiki.signIn(user, { scope: "openid profile email" });
  assertOauthError(await wiki.refresh(tokens, { scope: ALL_SCOPES }), 400, "invalid_scope");
  const narrow = assertOk(await wiki.refresh(tokens, { scope: "openid profile" }));
  assert.equal(assertOk(await wiki.userinfo(narrow)).email, undefined);
  assert.equal(decodeJwt(narrow.id_token).email, undefined);
  assert.equal(assertOk(await wiki.refresh(narrow)).scope, "openid profile email");
});

test("a client's refresh token and the gateway's own cannot pass for each other", async () => {
  const tokens = await wiki.signIn(user);
  assertRefused(await refresh(gateway, tokens), 401, "BAD_TOKEN");
  for (const refresh_token of [user.refresh_token, tokens.access_token, tamper(tokens.refresh_token, 33)])
    assertInvalidGrant(await wiki.refresh({ refresh_token }));
  assertInvalidGrant(await native.refresh(tokens));
  await wiki.assertActive(tokens);
});

test("revoking either token ends its grant and no other, whatever the hint says", async () => {
  const kept = await wiki.signIn(user);
  for (const client of [wiki, native]) {
    for (const kind of ["access_token", "refresh_token"]) {
      const first = await client.signIn(user);
      const second = assertOk(await client.refresh(first));
      assertOk(await client.revoke(first[kind], { token_type_hint: "refresh_token" }));
      for (const tokens of [first, second]) await client.assertEnded(tokens);
      assertOk(await client.revoke(first[kind]));
    }
  }
  await wiki.assertActive(kept);
  await assertSignedIn(gateway, user);
});

test("a client revokes only its own tokens, and what is no token is no error", async () => {
  const tokens = await wiki.signIn(user);
  for (const other of [twin, native]) {
    for (const token of [tokens.access_token, tokens.refresh_token])
      assertOauthError(await other.revoke(token), 400, "unauthorized_client");
  }
  for (const token of ["nonsense", tokens.id_token, user.access_token, user.refresh_token])
    assertOk(await wiki.revoke(token));
  await wiki.assertActive(tokens);
  await assertSignedIn(gateway, user);
});

test("introspection describes a client's own tokens", async () => {
  const { access_token, refresh_token, claims } = await wiki.signIn(user, { scope: "openid profile" });
  const expected = {
    active: true,
    iss: gateway.url,
    client_id: "wiki",
    sub: user.account,
    username: claims.preferred_username,
    pubkey: user.pubkey,
    scope: "openid profile",
    sid: claims.sid,
  };
  const { aud, iat, exp, jti } = decodeJwt(access_token);
  assert.deepEqual(await wiki.introspect(access_token), { ...expected, token_type: "Bearer", aud, iat, exp, jti });
  const { exp: end, ...rest } = await wiki.introspect(refresh_token);
  assert.deepEqual(rest, expected);
  assert.ok(end > now() + 29 * 86_400);
});

test("introspection tells nothing of any other token, and nothing to a public client", async () => {
  const [own, other] = [await wiki.signIn(user), await twin.signIn(user)];
  assertOk(await wiki.refresh(own));
  for (const token of [
    other.access_token,
    other.refresh_token,
    withClaims(other.access_token, { client_id: "wiki", aud: "wiki" }),
    own.id_token,
    own.refresh_token,
    user.access_token,
    user.refresh_token,
  ])
    assert.deepEqual(await wiki.introspect(token), { active: false });
  const token = (await native.signIn(user)).access_token;
  assertOauthError(await native.call("introspect", { token }), 401, "invalid_client");
});

test("userinfo takes a client's access token and nothing else, with RFC 6750's challenges", async () => {
  const { access_token, id_token, refresh_token } = await wiki.signIn(user);
  const widened = withClaims(access_token, { scope: ALL_SCOPES });
  for (const token of [id_token, refresh_token, user.access_token, widened, unsigned(access_token)]) {
    const response = await wiki.userinfo({ access_token: token });
    assertOauthError(response, 401, "invalid_token");
    assert.match(response.headers["www-authenticate"], /^Bearer .*error="invalid_token"/);
  }
  const { status, headers } = await gateway.get(`/oauth/userinfo?access_token=${access_token}`, {
    cookie: user.cookie,
  });
  assert.deepEqual([status, headers["www-authenticate"]], [401, 'Bearer realm="turnstr"']);
  const twice = await postForm(gateway, "/oauth/userinfo", { access_token }, { headers: bearer(access_token) });
  assertOauthError(twice, 400, "invalid_request");
});

test("a page of any origin may call what a public client needs, but with no cookie", async () => {
  const origin = "https://spa.test";
  for (const [method, target] of [
    ["GET", "/.well-known/openid-configuration"],
    ["GET", "/oauth/jwks"],
    ["GET", "/oauth/userinfo"],
    ["POST", "/oauth/token"],
    ["POST", "/oauth/revoke"],
  ]) {
    const asking = { "access-control-request-method": method, "access-control-request-headers": "authorization" };
    const preflight = await gateway.request(target, { method: "OPTIONS", headers: { origin, ...asking } });
    assert.match(preflight.headers["access-control-allow-headers"] ?? "", /authorization/i, target);
    for (const { headers } of [preflight, await gateway.request(target, { method, headers: { origin } })]) {
      const allowed = [headers["access-control-allow-origin"], headers["access-control-allow-credentials"]];
      assert.deepEqual(allowed, ["*", undefined], target);
    }
  }
});

test("a session has at most 50 grants at a client, and the oldest gives way", async () => {
  const oldest = await wiki.signIn();
  const [second, ofTwin] = [await wiki.signIn(oldest.user), await twin.signIn(oldest.user)];
  await race(48, () => wiki.signIn(oldest.user));
  await wiki.assertActive(oldest);
  await wiki.signIn(oldest.user);
  await wiki.assertEnded(oldest);
  await wiki.assertActive(second);
  await twin.assertActive(ofTwin);
});
