// Relying parties that we did not write: openid-client and Auth.js.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Auth } from "@auth/core";
import * as openid from "openid-client";
import { startGateway } from "../support/gateway.js";
import { login } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { liveWholeLife } from "../support/oidc-library.js";
import { buttonOf, callbackOf, clientApp, elementsOf, locationOf, secretOf, visit } from "../support/oidc.js";
import { derivedName } from "../support/token-holders.js";

const SITE = "http://site.localhost";
const SITE_SECRET = "a-secret-for_the.site";

const inbox = await startInbox();
const gateway = await startGateway({
  apps: {
    "my-wiki": clientApp("my-wiki", inbox.settings("my-wiki")),
    native: clientApp("native", { secret: undefined }),
    site: clientApp("site", { secret: SITE_SECRET, redirect_uris: [`${SITE}/auth/callback/nostr`] }),
  },
});

const discover = (name, authentication, options) =>
  openid.discovery(new URL(gateway.url), name, undefined, authentication, {
    execute: [openid.allowInsecureRequests, openid.enableNonRepudiationChecks],
    ...options,
  });

for (const method of ["ClientSecretBasic", "ClientSecretPost"]) {
  test(`openid-client with ${method} signs in, refreshes, introspects, revokes and signs out both ways`, () =>
    liveWholeLife(() => gateway, inbox, "my-wiki", method));
}

test("openid-client as a public client finds the gateway by RFC 8414, and reads a refusal", async () => {
  const [config, user] = [await discover("native", openid.None(), { algorithm: "oauth2" }), await login(gateway)];
  const pkceCodeVerifier = openid.randomPKCECodeVerifier();
  const link = openid.buildAuthorizationUrl(config, {
    redirect_uri: callbackOf("native"),
    scope: "openid",
    code_challenge: await openid.calculatePKCECodeChallenge(pkceCodeVerifier),
    code_challenge_method: "S256",
  });
  const page = await visit(gateway, user, link);
  const press = async (button) => {
    const answer = new URL(locationOf(await visit(gateway, user, buttonOf(page, button))));
    return openid.authorizationCodeGrant(config, answer, { pkceCodeVerifier });
  };
  await assert.rejects(press("deny"), { error: "access_denied" });
  const renewed = await openid.refreshTokenGrant(config, (await press("allow")).refresh_token);
  assert.equal(renewed.claims().sub, user.account);
});

test("openid-client takes an answer by form_post", async () => {
  const config = await discover("my-wiki", openid.ClientSecretBasic(secretOf("my-wiki")));
  const asking = { redirect_uri: callbackOf("my-wiki"), scope: "openid", response_mode: "form_post", state: "s" };
  const user = await login(gateway);
  const page = await visit(gateway, user, openid.buildAuthorizationUrl(config, asking));
  const body = new URLSearchParams(elementsOf(page, "input").map(({ name, value }) => [name, value]));
  const posted = new Request(elementsOf(page, "form")[0].action, { method: "POST", body });
  const tokens = await openid.authorizationCodeGrant(config, posted, { expectedState: "s" });
  assert.equal(tokens.claims().sub, user.account);
});

test("Auth.js, which sends no state or nonce and reads only the ID token, signs a user in", async () => {
  const provider = { id: "nostr", name: "Nostr", type: "oidc", issuer: gateway.url };
  const config = {
    basePath: "/auth",
    trustHost: true,
    secret: "what seals the cookies of Auth.js",
    providers: [{ ...provider, clientId: "site", clientSecret: SITE_SECRET }],
  };
  const cookies = new Map();
  async function open(url, options) {
    const headers = { cookie: [...cookies.values()].join("; ") };
    const response = await Auth(new Request(url, { headers, ...options }), config);
    for (const line of response.headers.getSetCookie()) cookies.set(line.split("=")[0], line.split(";")[0]);
    return response;
  }

  const body = new URLSearchParams(await (await open(`${SITE}/auth/csrf`)).json());
  const link = new URL((await open(`${SITE}/auth/signin/nostr`, { method: "POST", body })).headers.get("location"));
  assert.deepEqual([link.searchParams.get("state"), link.searchParams.get("nonce")], [null, null]);
  const user = await login(gateway);
  await open(locationOf(await visit(gateway, user, link)));
  const session = await (await open(`${SITE}/auth/session`)).json();
  const name = derivedName(user.account);
  assert.deepEqual(session.user, { name, email: `${name}@users.invalid` });
});
