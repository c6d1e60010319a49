// Our own test of each demand in the OpenID Foundation's Basic and Config plans. This is no certification.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { describe, test } from "node:test";
import { decodeProtectedHeader } from "jose";
import { NAVIGATION, assertPage } from "../support/check.js";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { bearer, login, now } from "../support/nostr.js";
import {
  assertDenied,
  assertInvalidGrant,
  clientApp,
  clientsOf,
  encode,
  keysOf,
  locationOf,
  pkce,
  postForm,
  returnOf,
  unsigned,
  visit,
} from "../support/oidc.js";
import { waitFor } from "../support/process.js";

const ISSUER = "https://auth.test";
const gateway = await startGateway({
  server: { public_url: ISSUER },
  apps: { wiki: clientApp("wiki"), chat: clientApp("chat") },
});
const { wiki, chat } = clientsOf(gateway);
const user = await login(gateway);

const untilPast = (second) => waitFor(() => now() > second, "the next second");

describe("Config", () => {
  test("discovery names the issuer as written, https endpoints and what is served", async () => {
    const response = await gateway.get("/.well-known/openid-configuration");
    const document = assertOk(response);
    assert.match(response.headers["content-type"], /^application\/json/);
    const expected = {
      issuer: ISSUER,
      authorization_endpoint: `${ISSUER}/oauth/authorize`,
      token_endpoint: `${ISSUER}/oauth/token`,
      userinfo_endpoint: `${ISSUER}/oauth/userinfo`,
      jwks_uri: `${ISSUER}/oauth/jwks`,
      revocation_endpoint: `${ISSUER}/oauth/revoke`,
      introspection_endpoint: `${ISSUER}/oauth/introspect`,
      scopes_supported: ["openid", "profile", "email", "groups"],
      response_types_supported: ["code"],
      response_modes_supported: ["query", "form_post"],
      grant_types_supported: ["authorization_code", "refresh_token"],
      subject_types_supported: ["public"],
      id_token_signing_alg_values_supported: ["RS256"],
      code_challenge_methods_supported: ["S256"],
      token_endpoint_auth_methods_supported: ["client_secret_basic", "client_secret_post", "none"],
      authorization_response_iss_parameter_supported: true,
      request_parameter_supported: false,
      // Left out, this one would mean true.
      request_uri_parameter_supported: false,
    };
    assert.deepEqual(document, { ...document, ...expected });
    assert.equal(document.registration_endpoint, undefined);
    for (const claim of ["sub", "auth_time", "email", "preferred_username", "groups", "pubkey"])
      assert.ok(document.claims_supported.includes(claim), claim);
  });

  test("RFC 8414's address has the same document, and no request header changes it", async () => {
    const hostile = { host: "evil.test", "x-forwarded-host": "evil.test", "x-forwarded-proto": "http" };
    assert.deepEqual(
      assertOk(await gateway.get("/.well-known/oauth-authorization-server", hostile)),
      assertOk(await gateway.get("/.well-known/openid-configuration")),
    );
  });

  test("the key set has RSA keys of 2048 bits with ids, and nothing private", async () => {
    const [{ kid, n, ...rest }, ...others] = await keysOf(gateway);
    assert.deepEqual([rest, others], [{ kty: "RSA", alg: "RS256", use: "sig", e: "AQAB" }, []]);
    assert.match(kid + n, /^[\w-]+$/);
    const modulus = Buffer.from(n, "base64url");
    assert.ok(modulus.length === 256 && modulus[0] >= 0x80);
  });
});

describe("Basic", { concurrency: true }, () => {
  test("a user signs in, and the client gets a code, tokens and a valid ID token", async () => {
    const sent = { state: "s".repeat(128), nonce: "n-0S6_WzA2Mj" };
    const returnTo = returnOf(gateway, await wiki.authorize(undefined, sent));
    const newcomer = await login(gateway);
    const { code, ...rest } = wiki.read(await visit(gateway, newcomer, returnTo));
    assert.deepEqual(rest, { state: sent.state, iss: ISSUER });
    assert.match(code, /^[\w.-]{32,}$/);

    const response = await wiki.exchange(code);
    const tokens = assertOk(response);
    assert.match(response.headers["content-type"], /^application\/json/);
    assert.deepEqual([response.headers["cache-control"], response.headers.pragma], ["no-store", "no-cache"]);
    assert.deepEqual([tokens.token_type, tokens.scope, tokens.expires_in], ["Bearer", "openid", 900]);

    const claims = await wiki.verify(tokens.id_token);
    const hash = createHash("sha256").update(tokens.access_token).digest().subarray(0, 16).toString("base64url");
    assert.deepEqual([claims.sub, claims.nonce, claims.at_hash], [newcomer.account, sent.nonce, hash]);
    assert.ok(claims.auth_time <= now() && claims.auth_time > now() - 120);
    assert.equal(decodeProtectedHeader(tokens.id_token).kid, (await keysOf(gateway))[0].kid);
    assert.equal(assertOk(await wiki.userinfo(tokens)).sub, claims.sub);
  });

  test("the secret may be in the form", async () => {
    const code = await wiki.code(user);
    assertOk(await wiki.with({ secret: undefined }).exchange(code, { client_secret: wiki.secret }));
  });

  test("a missing response_type is an error that keeps the state", async () => {
    const answer = await wiki.answer(user, { response_type: undefined, state: "kept" });
    assertDenied(answer, "invalid_request");
    assert.deepEqual(Object.keys(answer).sort(), ["error", "error_description", "iss", "state"]);
    assert.equal(answer.state, "kept");
  });

  test("userinfo answers GET, POST with the header, and POST with the token in the form", async () => {
    const { access_token } = await wiki.signIn(user);
    for (const response of [
      await wiki.userinfo({ access_token }),
      await gateway.request("/oauth/userinfo", { method: "POST", headers: bearer(access_token) }),
      await postForm(gateway, "/oauth/userinfo", { access_token }),
    ]) {
      assert.equal(assertOk(response).sub, user.account);
      assert.match(response.headers["content-type"], /^application\/json/);
    }
  });

  test("a request needs no nonce, and its ID token then has none", async () => {
    assert.ok(!("nonce" in (await wiki.signIn(user)).claims));
  });

  for (const [scope, granted] of [
    ["openid profile", "openid profile"],
    ["openid email", "openid email"],
    ["openid address", "openid"],
    ["openid phone", "openid"],
    ["openid offline_access", "openid"],
    ["phone address email profile openid", "openid profile email"],
  ]) {
    test(`the scope "${scope}" grants "${granted}"`, async () => {
      const tokens = await wiki.signIn(user, { scope });
      const info = assertOk(await wiki.userinfo(tokens));
      assert.deepEqual(
        [tokens.scope, "preferred_username" in info, "email" in info],
        [granted, granted.includes("profile"), granted.includes("email")],
      );
    });
  }

  test("the order of parameters and the spelling of a space make no difference", async () => {
    const query = encode(wiki.asking({ scope: "email openid" })).replace("+", "%20");
    const response = await visit(gateway, user, `/oauth/authorize?${query.split("&").reverse().join("&")}`);
    assert.equal((await wiki.redeem(wiki.read(response).code)).scope, "openid email");
  });

  for (const [name, value] of [
    ["display", "page"],
    ["display", "popup"],
    ["extra", "foobar"],
    ["login_hint", "buffy@auth.test"],
    ["ui_locales", "se"],
    ["claims_locales", "se"],
    ["acr_values", "1 2"],
    ["claims", '{"userinfo":{"name":{"essential":true}}}'],
  ]) {
    test(`${name}=${value} is no error, before or after signing in`, async () => {
      const returnTo = returnOf(gateway, await wiki.authorize(undefined, { [name]: value }));
      const { claims } = await wiki.redeem(wiki.read(await visit(gateway, user, returnTo)).code);
      assert.deepEqual([claims.sub, claims.acr], [user.account, undefined]);
    });
  }

  for (const params of [{ prompt: "login" }, { max_age: 1 }]) {
    test(`${encode(params)} has the user sign in again, and gives the later auth_time`, async () => {
      const first = await wiki.signIn();
      await untilPast(first.claims.auth_time + 1);
      const returnTo = returnOf(gateway, await wiki.authorize(first.user, params));
      const renewed = await login(gateway, first.user.key);
      const { claims } = await wiki.redeem(wiki.read(await visit(gateway, renewed, returnTo)).code);
      assert.equal(claims.sub, first.claims.sub);
      assert.ok(claims.auth_time > first.claims.auth_time);
    });
  }

  test("prompt=none with nobody signed in is login_required", async () => {
    const answer = await wiki.answer(undefined, { prompt: "none", state: "kept" });
    assertDenied(answer, "login_required");
    assert.equal(answer.state, "kept");
  });

  test("prompt=none, a long max_age and id_token_hint pass in silence, with the same auth_time", async () => {
    const first = await wiki.signIn(user, { max_age: 15_000 });
    await untilPast(first.claims.auth_time);
    for (const params of [{ prompt: "none" }, { max_age: 10_000 }, { prompt: "none", id_token_hint: first.id_token }]) {
      const { claims } = await wiki.signIn(user, params);
      assert.deepEqual([claims.sub, claims.auth_time], [first.claims.sub, first.claims.auth_time]);
    }
  });

  test("a second use of a code is invalid_grant, and ends the tokens of the first", async () => {
    const code = await wiki.code(user);
    const tokens = await wiki.redeem(code);
    assertInvalidGrant(await wiki.exchange(code));
    await wiki.assertEnded(tokens);
  });

  test("a redirect_uri that is not registered gets a page, even beside a request object with one that is", async () => {
    const request = unsigned(`.${Buffer.from(JSON.stringify(wiki.asking())).toString("base64url")}.`);
    for (const params of [{}, { request }]) {
      const response = await wiki.authorize(user, { redirect_uri: `${wiki.redirectUri}/other`, ...params });
      assertPage(response, 400, "MALFORMED", ["redirect_uri"]);
      assert.equal(response.headers.location, undefined);
    }
  });

  test("a POST from another site has no cookie, and so is sent on to the GET with a 303", async () => {
    const headers = { ...NAVIGATION, origin: "https://wiki.test", "sec-fetch-site": "cross-site" };
    const sent = wiki.asking({ state: "a&b=c d", nonce: "n" });
    const response = await postForm(gateway, "/oauth/authorize", sent, { headers });
    assert.equal(response.status, 303);
    const answer = wiki.read(await visit(gateway, user, locationOf(response)));
    assert.deepEqual([answer.state, (await wiki.redeem(answer.code)).claims.nonce], [sent.state, sent.nonce]);
  });

  test("request and request_uri are refused by name", async () => {
    assertDenied(await wiki.answer(user, { request: unsigned(".e30.") }), "request_not_supported");
    const request_uri = `${gateway.url}/request.jwt`;
    assertDenied(await wiki.answer(user, { request_uri }), "request_uri_not_supported");
  });

  test("a refresh gives new tokens for the same sign-in, and only to their own client", async () => {
    const first = await wiki.signIn(user, { nonce: "n" });
    assert.match(first.refresh_token, /^[\x21-\x7e]{32,}$/);
    assertInvalidGrant(await chat.refresh(first));
    await untilPast(now());
    const second = assertOk(await wiki.refresh(first, { scope: "openid" }));
    const claims = await wiki.verify(second.id_token);
    for (const name of ["iss", "sub", "aud", "azp", "auth_time", "sid"])
      assert.equal(claims[name], first.claims[name], name);
    assert.ok(claims.iat > first.claims.iat);
    assert.notEqual(second.access_token, first.access_token);
    await wiki.assertActive(second);
  });

  test("a request with valid PKCE succeeds", async () => {
    const { asking, proving } = pkce();
    assertOk(await wiki.exchange(await wiki.code(user, asking), proving));
  });
});
