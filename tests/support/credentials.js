// One of each credential that a user can hold, and each door at which one can be shown.
import assert from "node:assert/strict";
import { decodeJwt } from "jose";
import { startApp } from "./app.js";
import { tokenTemplate } from "./blossom.js";
import { check, outcome } from "./check.js";
import { startGateway } from "./gateway.js";
import { SOON, authEvent, dial, recordingRelay } from "./guarded.js";
import { assertOk, request } from "./http.js";
import { invite } from "./lists.js";
import { confirmEmail, startMailbox, tokenOf } from "./mail.js";
import { bearer, login, nip98Event, nostrHeader, sha256, sign, signedChallenge } from "./nostr.js";
import { Client, callbackOf, clientApp, locationOf, secretOf } from "./oidc.js";
import { waitFor } from "./process.js";
import { basic, makeToken } from "./token-holders.js";

const APPS = ["wiki", "desk", "relay", "blobs"];
/** An app with the same members, audience, redirect URI and server. Only its name, host and secret differ. */
export const twinOf = (app) => `${app}-twin`;

const BLOB = "a blob";
const hostOf = (app) => `${app}.localhost`;
const originOf = (app) => `http://${hostOf(app)}`;
const encoded = (event) => nostrHeader(event).slice("Nostr ".length);
const decoded = (text) => JSON.parse(Buffer.from(text, "base64"));

/** Starts a gateway whose apps admit the group `staff`, which begins with the keys `listed`. Gives `{gateway, mailbox, stop}`. */
export async function startWorld(listed) {
  const [server, relay, mailbox] = await Promise.all([startApp("server"), recordingRelay(), startMailbox()]);
  relay.page = ({ headers }, outgoing) => outgoing.end(JSON.stringify({ headers }));
  const kinds = {
    wiki: { upstream: server.url },
    desk: {},
    relay: {
      upstream: `http://127.0.0.1:${relay.port}`,
      protocol: "relay",
      rules: [{ path: "/", methods: ["GET"], allow: ["group:staff"] }],
    },
    blobs: { upstream: server.url, protocol: "blossom" },
  };
  const apps = {};
  for (const app of APPS) {
    const shared = { ...kinds[app], allow: ["group:staff"], audience: app, app_tokens: true };
    for (const name of [app, twinOf(app)])
      apps[name] = clientApp(name, { redirect_uris: [callbackOf(app)] }, { ...shared, origins: [originOf(name)] });
  }
  const gateway = await startGateway({
    apps,
    groups: { staff: listed.map((key) => key.npub), guests: [] },
    mail: mailbox.settings,
    proxy: { relay_per_ip: "off", relay_max_connections_per_ip: 10_000 },
  });
  const stop = () => Promise.all([gateway.kill(), server.close(), relay.stop(), mailbox.close()]);
  return { gateway, mailbox, stop };
}

const atApp = (gateway, app, target, options) => request(originOf(app) + target, { port: gateway.port, ...options });
const parameterOf = (response, name) => new URL(locationOf(response)).searchParams.get(name);

/** The cookie that marks a browser during single sign-on, and its hash. */
const MARK = "0123456789abcdef".repeat(2);
const askSignOn = (gateway, app, headers) =>
  gateway.get(`/v1/sso?${new URLSearchParams({ return_to: `${originOf(app)}/`, browser: sha256(MARK) })}`, headers);
const redeemSignOn = (gateway, app, code) =>
  atApp(gateway, app, `/.turnstr/callback?${new URLSearchParams({ code })}`, {
    headers: { cookie: `turnstr.sso-0=${MARK}` },
  });

/** All that a member gets for one app: by single sign-on and OpenID Connect from `session`, and by a login of its own. */
async function gatherFor(gateway, app, session) {
  const client = new Client(gateway, app);
  const signOnCode = async () => parameterOf(await askSignOn(gateway, app, { cookie: session.cookie }), "code");
  const { cookies } = await redeemSignOn(gateway, app, await signOnCode());
  return {
    cookie: cookies.find(({ name }) => name === `turnstr-${app}`).value,
    signOnCode: await signOnCode(),
    grant: await login(gateway, session.key, { app }),
    appToken: (await makeToken(gateway, session, { app })).token,
    oidc: await client.signIn(session),
    oidcCode: await client.code(session),
  };
}

/**
 * Gets every credential for the member who is signed in to the gateway as `session`.
 * Each is a function that gives its text for one attempt at a door: `{app, method, url, challenge}`.
 */
export async function gather({ gateway, mailbox }, session) {
  const { key } = session;
  const of = {};
  for (const app of APPS) of[app] = await gatherFor(gateway, app, session);
  const email = await confirmEmail(gateway, mailbox, session);
  assertOk(await gateway.post("/v1/recover", { email }));
  const recovery = tokenOf(await mailbox.link(email, 2));
  const invitation = await invite(gateway, "guests");
  const answer = encoded(await signedChallenge(gateway, key));
  const elsewhere = encoded(nip98Event(key, "http://elsewhere.test/"));
  const blossom = (verb, server) => encoded(sign(key, tokenTemplate(verb, { x: sha256(BLOB), server })));
  const [get, upload] = ["get", "upload"].map((verb) => blossom(verb, hostOf("blobs")));
  const anywhere = blossom("upload");
  const unasked = encoded(authEvent(key, `ws://${hostOf("relay")}`, "another connection's"));
  return {
    "gateway cookie": () => session.cookie.split("=")[1],
    "gateway access token": () => session.access_token,
    "gateway refresh token": () => session.refresh_token,
    "sign-on code": ({ app }) => of[app].signOnCode,
    "app cookie": ({ app }) => of[app].cookie,
    "app access token": ({ app }) => of[app].grant.access_token,
    "app refresh token": ({ app }) => of[app].grant.refresh_token,
    "app token": ({ app }) => of[app].appToken,
    "OIDC code": ({ app }) => of[app].oidcCode,
    "OIDC access token": ({ app }) => of[app].oidc.access_token,
    "OIDC refresh token": ({ app }) => of[app].oidc.refresh_token,
    "OIDC ID token": ({ app }) => of[app].oidc.id_token,
    "OIDC client secret": ({ app }) => secretOf(app),
    "login event": () => answer,
    "NIP-98": ({ method, url }) => encoded(nip98Event(key, url, method)),
    "NIP-98 for elsewhere": () => elsewhere,
    "NIP-42 AUTH": ({ challenge }) =>
      challenge ? encoded(authEvent(key, `ws://${hostOf("relay")}`, challenge)) : unasked,
    "Blossom get": () => get,
    "Blossom upload": () => upload,
    "Blossom, no server": () => anywhere,
    invitation: () => invitation.token,
    "recovery link": () => recovery,
    "admin token": () => gateway.adminToken,
  };
}

const printable = (text) => text.replace(/[^!-~]/g, encodeURIComponent);

/** The headers that carry a text in each way. A cookie goes by every name that the door could look for. */
export const CARRIERS = {
  cookie: (text, app) => ({
    cookie: ["turnstr", `turnstr-${app}`].map((name) => `${name}=${printable(text)}`).join("; "),
  }),
  bearer: (text) => bearer(printable(text)),
  basic: (text) => basic(text),
  nostr: (text) => ({ authorization: `Nostr ${printable(text)}` }),
};

/** True for a 200, and false for one of the `refusals`. Anything else, such as a 404 or a 500, is no verdict. */
function verdictOf(response, refusals = /^40[13]\b/) {
  if (response.status === 200) return true;
  assert.match(outcome(response), refusals, `${outcome(response)} ${response.text}`);
  return false;
}

/** Like `verdictOf`, and whoever is let in must be taken for `key`. `read(response)` gives the pubkey. */
function verdictOn(key, response, read, refusals) {
  const isIn = verdictOf(response, refusals);
  if (isIn) assert.equal(read(response), key.pubkey);
  return isIn;
}

const toldApp = ({ json }) => json.headers["x-nostr-pubkey"];
const toldProxy = ({ headers }) => headers["x-nostr-pubkey"];
const toldCaller = ({ json }) => json.pubkey;
const toldClient = ({ json }) => decodeJwt(json.id_token).pubkey;

/** The event in a text, or else one of `key`'s that quotes the text. */
function eventOf(text, key) {
  try {
    return decoded(text);
  } catch {
    return sign(key, { kind: 1, content: text });
  }
}

/** A door that reads a request's headers. `url` is a path at the app, or else `url(gateway)` gives it whole. */
const byHeader = (app, method, url, send) => ({
  app,
  readsHeaders: true,
  hasTwin: typeof url === "string",
  knock({ gateway, key, credential, carrier, at }) {
    const signed = typeof url === "string" ? originOf(app) + url : url(gateway);
    const headers = CARRIERS[carrier](credential({ app, method, url: signed }), at);
    return send({ gateway, key, at, url: signed, method, headers });
  },
});

const proxied = (app, method, target, body) =>
  byHeader(app, method, target, async ({ gateway, key, at, headers }) =>
    verdictOn(key, await atApp(gateway, at, target, { method, headers, body }), toldApp),
  );

const checked = (app, family, method, target) =>
  byHeader(app, method, target, async ({ gateway, key, at, headers }) =>
    verdictOn(key, await check(gateway, originOf(at) + target, { family, method, headers }), toldProxy),
  );

/** Opens a socket and gives what `use(client)` does, or false if the handshake is refused. */
async function onSocket(gateway, app, headers, use) {
  const client = await dial(gateway, app, { headers }).catch((error) => {
    if (![401, 403].includes(error.status)) throw error;
  });
  return client ? use(client).finally(() => client.close()) : false;
}

async function mayRead(client) {
  const answer = await client.subscribe("a");
  assert.match(answer, /^(ok$|auth-required: |restricted: )/);
  return answer === "ok";
}

/** One of the gateway's own routes. */
const route = (method, target, read) =>
  byHeader(
    "wiki",
    method,
    (gateway) => gateway.url + target,
    async ({ key, url, headers }) => {
      const response = await request(url, { method, headers, json: method === "POST" ? {} : undefined });
      return read ? verdictOn(key, response, read) : verdictOf(response);
    },
  );

/** A step of a browser's way into an app, which ends in a redirect with a code. */
const handingOver = (target, send) => ({
  ...byHeader(
    "wiki",
    "GET",
    (gateway) => gateway.url + target,
    async (attempt) => {
      const response = await send(attempt);
      return response.status !== 403 && parameterOf(response, "code") !== null;
    },
  ),
  hasTwin: true,
});

/** A door that takes the credential in a body or a query. `send` gets its `text`. */
const byField = (target, send, hasTwin = false) => ({
  app: "wiki",
  hasTwin,
  knock: ({ credential, ...attempt }) =>
    send({
      ...attempt,
      target,
      text: credential({ app: "wiki", method: "POST", url: attempt.gateway.url + target }),
    }),
});

const asClient = (target, send) =>
  byField(target, (attempt) => send({ ...attempt, client: new Client(attempt.gateway, attempt.at) }), true);

let guesses = 0;
/** One address may try only a few wrong secrets. */
const newAddress = () => `127.0.1.${(guesses++ % 250) + 1}`;

function tokensVerdict(key, response) {
  if (response.status !== 200) assert.equal(response.json.error, "invalid_grant", response.text);
  return verdictOn(key, response, toldClient, /^400\b/);
}

/**
 * `knock({gateway, key, credential, carrier, at})` shows the credential that was made for `app` to the app `at`, and
 * gives whether it was let in.
 */
export const DOORS = {
  proxy: proxied("wiki", "GET", "/"),
  socket: byHeader("wiki", "GET", "/", ({ gateway, key, at, headers }) =>
    onSocket(gateway, at, headers, async (client) => {
      const told = await waitFor(() => client.messages[0], "the app's first message", SOON);
      assert.equal(told["x-nostr-pubkey"], key.pubkey);
      return true;
    }),
  ),
  nginx: checked("desk", "nginx", "GET", "/"),
  forward: checked("desk", "forwarded", "GET", "/"),
  envoy: checked("desk", "envoy", "GET", "/"),

  page: proxied("relay", "GET", "/"),
  handshake: byHeader("relay", "GET", "/", ({ gateway, at, headers }) => onSocket(gateway, at, headers, mayRead)),
  auth: {
    app: "relay",
    hasTwin: true,
    knock: ({ gateway, key, credential, at }) =>
      onSocket(gateway, at, {}, async (client) => {
        const attempt = { app: "relay", method: "GET", url: `${originOf("relay")}/` };
        await client.publish(eventOf(credential({ ...attempt, challenge: await client.challenge() }), key), "AUTH");
        return mayRead(client);
      }),
  },
  get: proxied("blobs", "GET", `/${sha256(BLOB)}`),
  put: proxied("blobs", "PUT", "/upload", BLOB),
  "get-check": checked("blobs", "forwarded", "GET", `/${sha256(BLOB)}`),
  "put-check": checked("blobs", "forwarded", "PUT", "/upload"),

  me: route("GET", "/v1/me", toldCaller),
  sessions: route("GET", "/v1/me/sessions"),
  link: route("POST", "/v1/me/keys/challenge"),
  sso: handingOver("/v1/sso", ({ gateway, at, headers }) => askSignOn(gateway, at, headers)),
  authorize: handingOver("/oauth/authorize", ({ gateway, at, headers }) =>
    gateway.get(`/oauth/authorize?${new URLSearchParams(new Client(gateway, at).asking())}`, headers),
  ),
  userinfo: route("GET", "/oauth/userinfo", toldCaller),
  admin: byHeader(
    "wiki",
    "GET",
    (gateway) => `${gateway.adminUrl}/admin/bans`,
    async ({ url, headers }) => verdictOf(await request(url, { headers })),
  ),

  login: byField("/v1/login", async ({ gateway, key, target, text }) =>
    verdictOn(key, await gateway.post(target, { event: eventOf(text, key) }), toldCaller),
  ),
  compat: {
    app: "wiki",
    async knock({ gateway, key, credential }) {
      const { challenge } = assertOk(await gateway.get(`/auth/nostr/challenge/${key.pubkey}`));
      const url = `${gateway.url}/auth/nostr/verify`;
      const event = eventOf(credential({ app: "wiki", method: "POST", url, challenge }), key);
      return verdictOf(await request(url, { json: { event } }));
    },
  },
  refresh: byField("/v1/refresh", async ({ gateway, key, target, text }) =>
    verdictOn(key, await gateway.post(target, { refresh_token: text }), toldCaller),
  ),
  callback: byField(
    "/.turnstr/callback",
    async ({ gateway, at, text }) => {
      const response = await redeemSignOn(gateway, at, text);
      const isIn = response.cookies.some(({ name }) => name === `turnstr-${at}`);
      assert.equal(parameterOf(response, "error") === null, isIn);
      return isIn;
    },
    true,
  ),
  client: asClient("/oauth/introspect", async ({ client, text }) =>
    verdictOf(await client.with({ secret: text, from: newAddress() }).call("introspect", { token: "none" })),
  ),
  inspect: asClient("/oauth/introspect", async ({ client, text }) => (await client.introspect(text)).active),
  code: asClient("/oauth/token", async ({ client, key, text }) => tokensVerdict(key, await client.exchange(text))),
  renew: asClient("/oauth/token", async ({ client, key, text }) =>
    tokensVerdict(key, await client.refresh({ refresh_token: text })),
  ),
  join: byField("/v1/invites/login", async ({ gateway, key, target, text }) => {
    const response = await gateway.post(target, { token: text, event: await signedChallenge(gateway, key) });
    return verdictOn(key, response, toldCaller, /^40[034]\b/);
  }),
  recover: byField("/v1/recover/challenge", async ({ gateway, target, text }) =>
    verdictOf(await gateway.post(target, { token: text })),
  ),
};
