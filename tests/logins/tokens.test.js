// Access tokens and their signing keys, judged by jose.
import assert from "node:assert/strict";
import { test } from "node:test";
import * as jose from "jose";
import { gatewayWithClock } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, now } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { refresh } from "../support/sessions.js";

const SECRET = "a shared secret of more than thirty-two bytes";
const bytes = (text) => new TextEncoder().encode(text);
const member = newKey();
const gateway = await startGateway({
  groups: { staff: [member.npub], others: [newKey().npub] },
  apps: {
    wiki: { origins: ["https://wiki.example"], allow: ["*"] },
    db: {
      origins: ["https://db.example"],
      allow: ["*"],
      audience: "authenticated",
      claims: { role: "authenticated", appMeta: { Tier: 2 } },
    },
  },
});
const shared = await startGateway({ tokens: { algorithm: "HS256", secret: SECRET } });

const jwks = async (server) => assertOk(await server.get("/.well-known/jwks.json"));
const published = async (server) => (await jwks(server)).keys.map((key) => key.kid);
const kidOf = (grant) => jose.decodeProtectedHeader(grant.access_token).kid;
const use = (server, token) => server.get("/v1/me", bearer(token));
const verify = (server, token, options) =>
  jose.jwtVerify(token, jose.createRemoteJWKSet(new URL(`${server.url}/.well-known/jwks.json`)), {
    issuer: server.url,
    ...options,
  });

test("jose verifies an EdDSA token from the JWKS, and finds every claim", async () => {
  const grant = await login(gateway, member);
  const { payload } = await verify(gateway, grant.access_token, {
    algorithms: ["EdDSA"],
    audience: gateway.url,
    requiredClaims: ["sid", "jti"],
  });
  assert.deepEqual([payload.sub, payload.pubkey, payload.groups], [grant.account, member.pubkey, ["staff"]]);
  assert.equal(payload.exp - payload.iat, 900);
  const { method, groups } = assertOk(await use(gateway, grant.access_token));
  assert.deepEqual([method, groups], ["bearer", ["staff"]]);
});

test("a change to ES256 signs new tokens that way, keeps old ones good, and publishes no private part", async (t) => {
  const server = await gatewayFor(t);
  const old = await login(server);
  await server.configure({ tokens: { algorithm: "ES256" } }).restart();
  for (const [grant, algorithm] of [
    [old, "EdDSA"],
    [await login(server), "ES256"],
  ]) {
    await verify(server, grant.access_token, { algorithms: [algorithm] });
    assertOk(await use(server, grant.access_token));
  }
  for (const key of (await jwks(server)).keys) assert.equal(key.d, undefined);
});

test("an HS256 token verifies with the shared secret, which is not published", async () => {
  const grant = await login(shared);
  const { payload } = await jose.jwtVerify(grant.access_token, bytes(SECRET), { algorithms: ["HS256"] });
  assert.equal(payload.pubkey, grant.pubkey);
  assertOk(await use(shared, grant.access_token));
  assert.deepEqual(await jwks(shared), { keys: [] });
});

test("the audience is the app named, else the app that owns Origin, else the gateway", async () => {
  const audience = async (options) => jose.decodeJwt((await login(gateway, newKey(), options)).access_token).aud;
  assert.equal(await audience({ app: "wiki" }), "wiki");
  assert.equal(await audience({ headers: { origin: "https://wiki.example" } }), "wiki");
  assert.equal(await audience({ app: "wiki", headers: { origin: gateway.url } }), "wiki");
  assert.equal(await audience({ headers: { origin: gateway.url } }), gateway.url);
});

test("an app's own audience and claims go into its tokens as written, and outlast a refresh", async () => {
  const grant = await login(gateway, newKey(), { app: "db" });
  for (const { access_token } of [grant, assertOk(await refresh(gateway, grant))]) {
    const { payload } = await verify(gateway, access_token, { audience: "authenticated" });
    assert.deepEqual([payload.azp, payload.role, payload.appMeta], ["db", "authenticated", { Tier: 2 }]);
  }
});

test("a token that was changed, left unsigned or signed by anyone else is refused", async () => {
  const { access_token: token } = await login(gateway);
  assertOk(await use(gateway, token));
  const [header, claims] = [jose.decodeProtectedHeader(token), jose.decodeJwt(token)];
  const [head, body, signature] = token.split(".");
  const signed = (fields, key) => new jose.SignJWT(claims).setProtectedHeader({ ...header, ...fields }).sign(key);
  const own = await jose.generateKeyPair("EdDSA");
  const { x } = (await jwks(gateway)).keys.find((key) => key.kid === header.kid);
  const forgeries = [
    `${head}.${jose.base64url.encode(JSON.stringify({ ...claims, pubkey: member.pubkey }))}.${signature}`,
    `${head}.${body}.`,
    new jose.UnsecuredJWT(claims).encode(),
    await signed({}, own.privateKey),
    await signed({ jwk: await jose.exportJWK(own.publicKey) }, own.privateKey),
    await signed({ alg: "HS256" }, jose.base64url.decode(x)),
    (await login(shared)).access_token,
  ];
  for (const forgery of forgeries) assertRefused(await use(gateway, forgery), 401, "BAD_TOKEN");
});

test("an HS256 token needs the right secret, issuer and audience", async () => {
  const { access_token: token } = await login(shared);
  const signed = (fields, secret = SECRET) =>
    new jose.SignJWT({ ...jose.decodeJwt(token), ...fields })
      .setProtectedHeader(jose.decodeProtectedHeader(token))
      .sign(bytes(secret));
  assertOk(await use(shared, await signed({})));
  for (const forgery of [
    signed({}, `${SECRET}!`),
    signed({ iss: "https://other.example" }),
    signed({ aud: "https://other.example" }),
  ]) {
    assertRefused(await use(shared, await forgery), 401, "BAD_TOKEN");
  }
});

test("a token that has been in use still expires, and a refresh replaces it", async (t) => {
  const server = await gatewayWithClock(t, { tokens: { access_ttl: "3m" } });
  const grant = await login(server);
  assertOk(await use(server, grant.access_token));
  server.pass(180);
  assertRefused(await use(server, grant.access_token), 401, "TOKEN_EXPIRED");
  assertOk(await use(server, assertOk(await refresh(server, grant)).access_token));
});

test("keys rotate on schedule, and a retired key still verifies its tokens", async (t) => {
  const server = await gatewayFor(t, { tokens: { rotate_every: "1s" } });
  const grants = [await login(server)];
  while (grants.length < 3) {
    grants.push(
      await waitFor(() => login(server).then((grant) => kidOf(grant) !== kidOf(grants.at(-1)) && grant), "a new key", {
        interval: 250,
      }),
    );
  }
  await server.restart();
  for (const { access_token } of grants) {
    await verify(server, access_token);
    assertOk(await use(server, access_token));
  }
});

test("a retired key is withdrawn once its tokens have expired, and no sooner", async (t) => {
  const server = await gatewayFor(t, { tokens: { rotate_every: "1s", access_ttl: "3s" }, compat: { token_ttl: "3s" } });
  const grant = await login(server);
  await waitFor(async () => !(await published(server)).includes(kidOf(grant)), "the key to go", { interval: 100 });
  assert.ok(now() >= jose.decodeJwt(grant.access_token).exp);
});
