// openid-client, taken through all that a relying party does.
import assert from "node:assert/strict";
import { createLocalJWKSet, jwtVerify } from "jose";
import * as openid from "openid-client";
import { login } from "./nostr.js";
import { ALL_SCOPES, callbackOf, farewellOf, keysOf, locationOf, returnOf, secretOf, visit } from "./oidc.js";

/**
 * Signs in to the client `name`, refreshes, introspects, revokes and signs out both ways. `next()` gives the
 * gateway for each step, `inbox` takes the client's logouts, and `method` names how it shows its secret.
 */
export async function liveWholeLife(next, inbox, name, method) {
  const issuer = next().publicUrl;
  const config = await openid.discovery(new URL(issuer), name, undefined, openid[method](secretOf(name)), {
    execute: [openid.allowInsecureRequests, openid.enableNonRepudiationChecks],
    [openid.customFetch]: (url, options) => fetch(url.replace(issuer, next().url), options),
  });
  const isActive = async (token) => (await openid.tokenIntrospection(config, token)).active;

  let user;
  async function signIn() {
    const checks = {
      pkceCodeVerifier: openid.randomPKCECodeVerifier(),
      expectedState: openid.randomState(),
      expectedNonce: openid.randomNonce(),
      maxAge: 600,
    };
    let link = openid.buildAuthorizationUrl(config, {
      redirect_uri: callbackOf(name),
      scope: ALL_SCOPES,
      code_challenge: await openid.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
      code_challenge_method: "S256",
      state: checks.expectedState,
      nonce: checks.expectedNonce,
      max_age: checks.maxAge,
    });
    if (!user) link = returnOf(next(), await visit(next(), undefined, link));
    user ??= await login(next());
    return openid.authorizationCodeGrant(config, new URL(locationOf(await visit(next(), user, link))), checks);
  }

  const first = await signIn();
  const claims = first.claims();
  assert.deepEqual([claims.sub, claims.pubkey], [user.account, user.pubkey]);
  assert.equal((await openid.fetchUserInfo(config, first.access_token, claims.sub)).email, claims.email);

  const renewed = await openid.refreshTokenGrant(config, first.refresh_token);
  assert.equal(renewed.claims().sub, claims.sub);
  assert.deepEqual(
    [await isActive(renewed.access_token), await isActive(renewed.refresh_token), await isActive(first.refresh_token)],
    [true, true, false],
  );

  await openid.tokenRevocation(config, renewed.refresh_token);
  assert.equal(await isActive(renewed.access_token), false);
  await assert.rejects(openid.refreshTokenGrant(config, renewed.refresh_token), { error: "invalid_grant" });
  await assert.rejects(
    openid.fetchUserInfo(config, renewed.access_token, claims.sub),
    ({ cause: [challenge] }) => challenge.parameters.error === "invalid_token",
  );

  const last = await signIn();
  const leaving = { id_token_hint: last.id_token, post_logout_redirect_uri: farewellOf(name), state: "bye" };
  const response = await visit(next(), user, openid.buildEndSessionUrl(config, leaving));
  assert.equal(locationOf(response), `${farewellOf(name)}?state=bye`);
  assert.equal(await isActive(last.access_token), false);

  // The library leaves a logout token to its own JOSE package.
  const keys = createLocalJWKSet({ keys: await keysOf(next()) });
  const expected = {
    issuer,
    audience: name,
    subject: claims.sub,
    typ: "logout+jwt",
    requiredClaims: ["exp", "events"],
  };
  await jwtVerify((await inbox.told(claims)).token, keys, expected);
}
