// /v1/client.js, imported by an app on another origin that has its own buttons.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { addExtension, failRequests, openPage, openSlowPage, recordRequests } from "../support/browser.js";
import { fakeClock } from "../support/cluster.js";
import { startSite } from "../support/fronts.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, sha256, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { applesauceSigner } from "../support/signers.js";

const blank = (_incoming, outgoing) =>
  outgoing.setHeader("content-type", "text/html").end("<!doctype html><title>app</title>");
const relay = await nodeRelay();
const site = await startSite(
  "builtin",
  { notes: { rules: [{ path: "/home", public: true }] } },
  { host: "127.0.0.1", settings: { relays: { urls: [relay.url] } } },
);
const {
  gateway,
  apps: { notes },
} = site;
notes.routes["/home"] = blank;
after(site.stop);

/** Opens the app, and gives a handle on a client made there. */
async function openClient(page, options = {}, origin = notes.origin) {
  await page.goto(`${origin}/home`);
  return page.evaluateHandle(
    async ([url, given]) => new (await import(`${url}/v1/client.js`)).Turnstr(given),
    [options.url ?? site.url, options],
  );
}

async function signedIn(t, options) {
  const page = await openPage(t);
  const { key } = await addExtension(page);
  const client = await openClient(page, options);
  return { page, key, client, grant: await client.evaluate((turnstr) => turnstr.loginWithExtension()) };
}

const callApp = (client) =>
  client.evaluate(async (turnstr) => (await turnstr.fetch("/api", { method: "POST", body: "hello" })).json());
const refreshes = (requests) =>
  requests.filter((request) => request.method() === "POST" && request.url().endsWith("/v1/refresh")).length;

test("an extension login gives tokens for the app, fetch sends them, and logout ends them", async (t) => {
  const { client, key, grant } = await signedIn(t);
  const { headers } = await callApp(client);
  assert.deepEqual([headers["x-nostr-pubkey"], headers["x-nostr-method"]], [key.pubkey, "bearer"]);
  assert.equal((await client.evaluate((turnstr) => turnstr.me())).app, "notes");

  const after = await client.evaluate(async (turnstr) => {
    let changes = 0;
    turnstr.addEventListener("change", () => changes++);
    await turnstr.logout();
    const { entries, activePubkey } = turnstr.savedProfiles.read();
    return [changes, turnstr.pubkey, await turnstr.me(), entries.length, activePubkey];
  });
  assert.deepEqual(after, [1, null, null, 1, null]);
  assertRefused(await gateway.get("/v1/me", bearer(grant.access_token)), 401, "REVOKED");
});

test("profile() gives the user's own profile, and a blank one for any other key", async (t) => {
  const known = newKey();
  relay.events.push(sign(known, { kind: 0, content: '{"name":"Other"}' }));
  const other = await login(gateway, known);
  const page = await openPage(t);
  const { key } = await addExtension(page);
  relay.events.push(sign(key, { kind: 0, content: '{"name":"Own"}' }));
  const client = await openClient(page);
  const profileOf = ({ npub }) => client.evaluate((turnstr, asked) => turnstr.profile(asked), npub);
  await client.evaluate((turnstr) => turnstr.loginWithExtension());
  await waitFor(async () => (await profileOf(key)).name === "Own");
  await waitFor(async () => (await gateway.get("/v1/me", { cookie: other.cookie })).json.profile.name);
  for (const { pubkey, npub } of [other, newKey()])
    assert.deepEqual(await profileOf({ npub }), { pubkey, name: null, about: null, picture: null, nip05: null });
});

test("an app's logout({all: true}) is refused, and leaves the user signed in", async (t) => {
  const { client, key } = await signedIn(t);
  const elsewhere = await login(gateway, key);
  assert.equal(
    await client.evaluate((turnstr) => turnstr.logout({ all: true }).catch(({ code }) => code)),
    "FORBIDDEN",
  );
  assert.equal((await callApp(client)).headers["x-nostr-pubkey"], key.pubkey);
  assertOk(await gateway.get("/v1/me", { cookie: elsewhere.cookie }));
});

test("a remote signer logs in through the code that onProgress is given", async (t) => {
  const signer = await applesauceSigner(t, [builtinRelay(gateway)]);
  const page = await openPage(t);
  await page.exposeFunction("scan", (uri) => signer.scan(uri));
  const client = await openClient(page);
  await client.evaluate((turnstr) =>
    turnstr.loginWithSigner({ onProgress: ({ stage, uri }) => stage === "scan" && globalThis.scan(uri) }),
  );
  assert.equal((await callApp(client)).headers["x-nostr-pubkey"], signer.user.pubkey);
});

test("a secret key given as the bunker link is refused before any request", async (t) => {
  const page = await openPage(t);
  const client = await openClient(page);
  const requests = recordRequests(page);
  assert.equal(
    await client.evaluate(
      (turnstr, bunker) => turnstr.loginWithSigner({ bunker }).catch((error) => error.code),
      newKey().nsec,
    ),
    "SECRET_KEY",
  );
  assert.deepEqual(
    requests.filter((request) => request.url().includes("/v1/")),
    [],
  );
});

test("a token near its end is refreshed once, however many requests wait", async (t) => {
  const { page, client, key, grant } = await signedIn(t);
  const requests = recordRequests(page);
  await page.clock.setFixedTime(Date.now() + grant.expires_in * 1000);
  const tokens = await client.evaluate((turnstr) => Promise.all([1, 2, 3].map(() => turnstr.accessToken())));
  assert.equal(refreshes(requests), 1);
  assert.equal(new Set([...tokens, grant.access_token]).size, 2);
  assert.equal(assertOk(await gateway.get("/v1/me", bearer(tokens[0]))).pubkey, key.pubkey);
});

test("after a 401, fetch refreshes and sends the body again", async (t) => {
  const { page, client } = await signedIn(t);
  const requests = recordRequests(page);
  notes.routes["/api"] = (incoming, outgoing) => {
    delete notes.routes["/api"];
    incoming.resume().on("end", () => outgoing.writeHead(401).end());
  };
  assert.equal((await callApp(client)).body, "hello");
  assert.equal(refreshes(requests), 1);
});

test("a token that has expired at an app on another origin is refreshed, since its refusal can be read", async (t) => {
  const apps = {
    spa: { handler: blank, rules: [{ path: "/", public: true }] },
    api: { rules: [{ path: "/", methods: ["OPTIONS"], public: true }], trusted_apps: ["spa"] },
  };
  const own = await startSite("builtin", apps, { settings: { tokens: { access_ttl: "5m" } } });
  t.after(own.stop);
  const setClock = fakeClock(own.gateway);
  await own.gateway.restart();
  const { spa, api } = own.apps;
  const cors = { "access-control-allow-origin": spa.origin, "access-control-allow-headers": "authorization" };
  api.routes["/me"] = (incoming, outgoing) => outgoing.writeHead(200, cors).end(incoming.headers["x-nostr-pubkey"]);
  const page = await openSlowPage(t);
  const { key } = await addExtension(page);
  // As on a device whose clock is behind, the module cannot see the end coming.
  await page.clock.setFixedTime(Date.now());
  const client = await openClient(page, { url: own.url, app: "api" }, spa.origin);
  const grant = await client.evaluate((turnstr) => turnstr.loginWithExtension());
  setClock(300);
  await waitFor(async () => (await own.gateway.get("/v1/me", bearer(grant.access_token))).status === 401);

  const requests = recordRequests(page);
  const ask = async (turnstr, url) => (await turnstr.fetch(url)).text();
  assert.equal(await client.evaluate(ask, `${api.origin}/me`), key.pubkey);
  assert.equal(refreshes(requests), 1);
});

test("from another origin, a lost grant is fetched again, and an aborted login is cancelled", async (t) => {
  const signer = await applesauceSigner(t, [builtinRelay(gateway)]);
  const page = await openSlowPage(t);
  await page.exposeFunction("scan", (uri) => signer.scan(uri));
  const client = await openClient(page);
  const cancelled = page.waitForResponse("**/v1/connect/cancel");
  const outcome = await client.evaluate((turnstr) => {
    const attempt = new AbortController();
    return turnstr
      .loginWithSigner({ signal: attempt.signal, onProgress: () => attempt.abort() })
      .catch((error) => error.name);
  });
  assert.deepEqual([outcome, (await cancelled).status()], ["AbortError", 200]);

  const loss = page.link.drop(/access_token/);
  await client.evaluate((turnstr) =>
    turnstr.loginWithSigner({ onProgress: ({ stage, uri }) => stage === "scan" && globalThis.scan(uri) }),
  );
  await loss.happened();
  assert.equal((await callApp(client)).headers["x-nostr-pubkey"], signer.user.pubkey);
});

test("a failed connection keeps the session, and a revoked one signs the client out", async (t) => {
  const { page, client, key, grant } = await signedIn(t);
  await page.clock.setFixedTime(Date.now() + grant.expires_in * 1000);
  await failRequests(page, "**/v1/refresh", 1);
  const attempt = () =>
    client.evaluate(async (turnstr) => [await turnstr.accessToken().catch((error) => error.code), turnstr.pubkey]);
  assert.deepEqual(await attempt(), ["NETWORK", key.pubkey]);
  assertOk(await gateway.post("/v1/logout", {}, { headers: bearer(grant.access_token) }));
  assert.deepEqual(await attempt(), [null, null]);
});

test("tokens outlive a reload only with `persist`", async (t) => {
  for (const persist of [false, true]) {
    const { page, key } = await signedIn(t, { persist });
    const reloaded = await openClient(page, { persist: true });
    assert.equal(
      await reloaded.evaluate(async (turnstr) => (await turnstr.me())?.pubkey),
      persist ? key.pubkey : undefined,
    );
  }
});

test("nip98Fetch signs the URL, the method and the body's bytes, with no login", async (t) => {
  const page = await openPage(t);
  const { key } = await addExtension(page);
  const client = await openClient(page);
  const body = '{"text": "naïve ✓"}';
  const send = (init) =>
    client.evaluate(async (turnstr, given) => (await turnstr.nip98Fetch("/api/é?q=a b#frag", given)).json(), init);
  const [put, get] = [await send({ method: "PUT", body }), await send({})];
  assert.deepEqual(
    [put.body, put.headers["x-nostr-payload"], put.headers["x-nostr-method"]],
    [body, sha256(body), "nip98"],
  );
  assert.equal(get.headers["x-nostr-pubkey"], key.pubkey);
});

test("a page on an origin that is not configured cannot log anyone in", async (t) => {
  const stranger = await startApp("stranger", blank);
  t.after(stranger.close);
  const page = await openPage(t);
  const extension = await addExtension(page);
  const client = await openClient(page, { app: "notes" }, stranger.url);
  assert.equal(
    await client.evaluate((turnstr) =>
      turnstr.loginWithExtension().then(
        () => "in",
        () => "refused",
      ),
    ),
    "refused",
  );
  assert.equal(extension.signed.length, 0);
});
