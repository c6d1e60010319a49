// An OpenID Connect client that sends exactly what a test tells it to. A user is what `login` gives.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { createLocalJWKSet, decodeJwt, jwtVerify } from "jose";
import { NAVIGATION } from "./check.js";
import { assertOk } from "./http.js";
import { bearer, login } from "./nostr.js";
import { basic } from "./token-holders.js";

export const ALL_SCOPES = "openid profile email groups";
/** What RFC 6749 allows in `error_description`. */
const DESCRIPTION = /^[\x20\x21\x23-\x5b\x5d-\x7e]+$/;

/** It has the characters on whose encoding libraries disagree. */
export const secretOf = (name) => `${name}-secret+with a:%41/é~`;
export const callbackOf = (name) => `https://${name}.test/callback`;
export const farewellOf = (name) => `https://${name}.test/bye`;

/** The settings of an app that is a client with a secret, and admits anyone. `oidc` and `app` add to them. */
export const clientApp = (name, oidc = {}, app = {}) => ({
  allow: ["*"],
  ...app,
  oidc: {
    secret: secretOf(name),
    redirect_uris: [callbackOf(name)],
    post_logout_redirect_uris: [farewellOf(name)],
    ...oidc,
  },
});

/** Fields as a query or a form. An `undefined` is left out, and a list repeats its name. */
export function encode(fields) {
  const pairs = Object.entries(fields).flatMap(([name, values]) => [values ?? []].flat().map((value) => [name, value]));
  return String(new URLSearchParams(pairs));
}

export const postForm = (gateway, target, fields, { headers, ...options } = {}) =>
  gateway.request(target, {
    body: encode(fields),
    headers: { "content-type": "application/x-www-form-urlencoded", ...headers },
    ...options,
  });

/** `asking` goes in the authorization request, and `proving` in the token request. */
export function pkce(verifier = randomBytes(32).toString("base64url")) {
  const code_challenge = createHash("sha256").update(verifier).digest("base64url");
  return { asking: { code_challenge, code_challenge_method: "S256" }, proving: { code_verifier: verifier } };
}

/** Has the browser of `user`, or one with no cookie, follow a link to the gateway. */
export function visit(gateway, user, link, options) {
  const target = String(link).replace(gateway.publicUrl, "");
  assert.match(target, /^\//, "the link leads to the gateway");
  return gateway.get(target, { ...NAVIGATION, "sec-fetch-site": "cross-site", cookie: user?.cookie }, options);
}

export function locationOf({ status, headers, text }) {
  assert.ok([302, 303].includes(status), `expected a redirect, got ${status} ${text}`);
  return headers.location;
}

/** Asserts a redirect to the sign-in page, and gives where that page would return to. */
export function returnOf(gateway, response) {
  const { origin, pathname, searchParams } = new URL(locationOf(response));
  assert.equal(origin + pathname, `${gateway.publicUrl}/login`);
  return searchParams.get("return_to");
}

const unescaped = (html) => html.replace(/&#(\d+);/g, (_, point) => String.fromCodePoint(point));

/** The attributes of each element of a page that has this tag. */
export function elementsOf({ status, text }, tag) {
  assert.equal(status, 200, text);
  const attributes = (element) =>
    Object.fromEntries([...element.matchAll(/([\w-]+)="([^"]*)"/g)].map(([, name, value]) => [name, unescaped(value)]));
  return (text.match(new RegExp(`<${tag}\\b[^>]*>`, "g")) ?? []).map(attributes);
}

export const wordsOf = ({ text }) => unescaped(text.replace(/<[^>]*>/g, ""));

/** Where a page's button leads: `allow` or `deny` on the consent page, and `confirm` on the sign-out page. */
export function buttonOf(page, id) {
  const button = elementsOf(page, "button").find((found) => found.id === id);
  assert.ok(button, `no button ${id} in ${page.text}`);
  return button["data-url"];
}

/** Asserts an error in OAuth's shape, and gives its description. */
export function assertOauthError({ status, json, text, headers }, expectedStatus, error) {
  assert.equal(`${status} ${json?.error}`, `${expectedStatus} ${error}`, `${status} ${text}`);
  assert.deepEqual(Object.keys(json).sort(), ["error", "error_description"]);
  assert.match(json.error_description, DESCRIPTION);
  assert.match(headers["content-type"], /^application\/json/);
  assert.equal(headers["cache-control"], "no-store");
  return json.error_description;
}

export const assertInvalidGrant = (response) => assertOauthError(response, 400, "invalid_grant");

/** Asserts that an answer to an authorization request is this error, with no code. */
export function assertDenied(answer, error) {
  assert.deepEqual([answer.error, answer.code], [error, undefined], JSON.stringify(answer));
  assert.match(answer.error_description, DESCRIPTION);
}

/** `token` with some claims replaced, and its old signature. */
export function withClaims(token, changes) {
  const payload = Buffer.from(JSON.stringify({ ...decodeJwt(token), ...changes })).toString("base64url");
  return token.split(".").with(1, payload).join(".");
}

/** `token` with the algorithm `none`. */
export const unsigned = (token) => `${Buffer.from('{"alg":"none"}').toString("base64url")}.${token.split(".")[1]}.`;

export const keysOf = async (gateway) => assertOk(await gateway.get("/oauth/jwks")).keys;

export class Client {
  /** Its secret and redirect URI are those in the gateway's settings, unless `own` has others. */
  constructor(gateway, id, own = {}) {
    const { secret, redirect_uris } = gateway.settings.apps?.[id]?.oidc ?? {};
    Object.assign(this, { gateway, id, secret, redirectUri: redirect_uris?.[0] }, own);
  }

  /** The same client, with another `gateway`, `secret`, `redirectUri` or source address (`from`). */
  with(changes) {
    return new Client(this.gateway, this.id, { ...this, ...changes });
  }

  /** The parameters of an authorization request. */
  asking(params) {
    return { response_type: "code", client_id: this.id, redirect_uri: this.redirectUri, scope: "openid", ...params };
  }

  authorize(user, params) {
    return visit(this.gateway, user, `/oauth/authorize?${encode(this.asking(params))}`, { from: this.from });
  }

  /** Asserts a redirect to this client that names the issuer, and gives its parameters. */
  read(response) {
    const location = locationOf(response);
    const start = this.redirectUri + (this.redirectUri.includes("?") ? "&" : "?");
    assert.ok(location.startsWith(start), `expected a redirect to ${this.redirectUri}, got ${location}`);
    const answer = Object.fromEntries(new URLSearchParams(location.slice(start.length)));
    assert.equal(answer.iss, this.gateway.publicUrl);
    return answer;
  }

  async answer(user, params) {
    return this.read(await this.authorize(user, params));
  }

  /** Presses a button of the consent page, and gives the answer. */
  async consent(user, params, button = "allow") {
    return this.read(await visit(this.gateway, user, buttonOf(await this.authorize(user, params), button)));
  }

  async code(user, params) {
    const answer = await this.answer(user, params);
    assert.ok(answer.code, JSON.stringify(answer));
    return answer.code;
  }

  /** Posts to `/oauth/ENDPOINT`, with the secret in Basic and encoded as RFC 6749 says. */
  call(endpoint, fields, { headers, ...options } = {}) {
    const credentials = this.secret ? basic(encodeURIComponent(this.secret), this.id) : {};
    const form = { client_id: this.secret ? undefined : this.id, ...fields };
    const sent = { headers: { ...credentials, ...headers }, from: this.from, ...options };
    return postForm(this.gateway, `/oauth/${endpoint}`, form, sent);
  }

  exchange(code, fields, options) {
    const form = { grant_type: "authorization_code", code, redirect_uri: this.redirectUri, ...fields };
    return this.call("token", form, options);
  }

  /** Trades a code, and gives the tokens with the ID token's `claims`. */
  async redeem(code, fields) {
    const tokens = assertOk(await this.exchange(code, fields));
    return { ...tokens, claims: decodeJwt(tokens.id_token) };
  }

  /** The whole flow. Gives what `redeem` does, and `user`, who is a new one unless given. */
  async signIn(user, params) {
    user ??= await login(this.gateway);
    if (this.secret) return { ...(await this.redeem(await this.code(user, params))), user };
    const { asking, proving } = pkce();
    return { ...(await this.redeem((await this.consent(user, { ...asking, ...params })).code, proving)), user };
  }

  refresh({ refresh_token }, fields) {
    return this.call("token", { grant_type: "refresh_token", refresh_token, ...fields });
  }

  revoke(token, fields) {
    return this.call("revoke", { token, ...fields });
  }

  async introspect(token) {
    return assertOk(await this.call("introspect", { token }));
  }

  userinfo({ access_token }) {
    return this.gateway.get("/oauth/userinfo", bearer(access_token));
  }

  /** Sends the browser of `user` to sign out. */
  logOut(user, params = {}) {
    return visit(this.gateway, user, `/oauth/logout?${encode(params)}`, { from: this.from });
  }

  /** Checks a token's signature, issuer, audience, time and type, and gives its claims. */
  async verify(token, typ = "JWT") {
    const keys = createLocalJWKSet({ keys: await keysOf(this.gateway) });
    const expected = { issuer: this.gateway.publicUrl, audience: this.id, algorithms: ["RS256"], typ };
    return (await jwtVerify(token, keys, expected)).payload;
  }

  /** Asserts that the access token and the refresh token are both good. Uses up neither. */
  async assertActive(tokens) {
    assertOk(await this.userinfo(tokens));
    for (const token of [tokens.access_token, tokens.refresh_token])
      assert.equal((await this.introspect(token)).active, true);
  }

  /** Asserts that no endpoint takes the access token or the refresh token. */
  async assertEnded(tokens) {
    for (const token of this.secret ? [tokens.access_token, tokens.refresh_token] : [])
      assert.deepEqual(await this.introspect(token), { active: false });
    assertOauthError(await this.userinfo(tokens), 401, "invalid_token");
    assertInvalidGrant(await this.refresh(tokens));
  }
}

/** A `Client` for each app that is one, by name. */
export function clientsOf(gateway) {
  const names = Object.keys(gateway.settings.apps).filter((name) => gateway.settings.apps[name]?.oidc);
  return Object.fromEntries(names.map((name) => [name, new Client(gateway, name)]));
}
