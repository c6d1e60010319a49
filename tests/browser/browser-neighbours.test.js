// What an app's page can do to its visitor's other sessions, in Chromium.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { openPage, seeAccount, seeApp, signIn } from "../support/browser.js";
import { btcMap, keycastChallenge, native } from "../support/dialects.js";
import { startSite } from "../support/fronts.js";
import { newKey, sign } from "../support/nostr.js";

// `SameSite` keeps the cookies of one site from no page of it. The blog is on another site.
const APPS = {
  wiki: { host: "wiki.acme.localhost" },
  shop: { host: "shop.acme.localhost" },
  blog: { host: "blog.localhost" },
};
const start = (settings) => startSite("builtin", APPS, { host: "auth.acme.localhost", settings });
const trusting = await start({ server: { isolate_apps: false } });
const isolated = await start({ apps: { wiki: { trusted_apps: ["shop"] } } });
after(() => Promise.all([trusting.stop(), isolated.stop()]));

/** Opens an app, and gives the key that it was told of. */
async function visit(page, { origin }) {
  await page.goto(origin);
  return (await seeApp(page, `${origin}/`)).headers["x-nostr-pubkey"];
}

/** A page whose user has signed in and has then opened these apps, the last of which is on show. */
async function visitor(t, site, ...names) {
  const page = await openPage(t);
  const { key } = await signIn(page, site.url);
  for (const name of names) await visit(page, site.apps[name]);
  return { page, key };
}

/** Submits a plain-text form whose body reads as this JSON, and gives the answer's status. */
async function submitForm(page, action, json) {
  const answer = page.waitForResponse(action);
  await page.evaluate(
    ([url, name]) => {
      const { document } = globalThis;
      const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
      const form = make("form", { action: url, method: "POST", enctype: "text/plain" });
      form.append(make("input", { name, value: '"}' }));
      document.body.appendChild(form).submit();
    },
    [action, `${JSON.stringify(json).slice(0, -1)},"rest":"`],
  );
  await page.waitForURL(action);
  return (await answer).status();
}

/** Opens a WebSocket from the page, and gives the key that the app was told of, or "refused". */
const openSocket = (page, { origin }) =>
  page.evaluate(
    (url) =>
      new Promise((resolve) => {
        const socket = new globalThis.WebSocket(url);
        socket.onmessage = ({ data }) => resolve(JSON.parse(data)["x-nostr-pubkey"]);
        socket.onerror = () => resolve("refused");
      }),
    origin.replace("http", "ws"),
  );

/** Fetches from the page with the visitor's cookies, and gives the JSON. */
const fetchJson = (page, url, init) =>
  page.evaluate(async (args) => (await fetch(...args)).json(), [url, { credentials: "include", ...init }]);

async function strangersEvent(site, { begin }, options) {
  const key = newKey();
  return sign(key, (await begin(site.gateway, key.pubkey, options)).template);
}

test("a form on an app's page cannot replace the gateway's cookie, in any dialect", async (t) => {
  const { page, key } = await visitor(t, trusting);
  const forms = [
    [native, "event", 403],
    [keycastChallenge, "signed_event", 403],
    [btcMap, "event", 403],
  ];
  for (const [dialect, field, status] of forms) {
    await visit(page, trusting.apps.blog);
    const json = { [field]: await strangersEvent(trusting, dialect) };
    assert.equal(await submitForm(page, trusting.url + dialect.path, json), status, dialect.name);
    await page.goto(`${trusting.url}/account`);
    await seeAccount(page, key);
  }
});

test("a form on an app's page cannot plant another app's cookie", async (t) => {
  const { page } = await visitor(t, isolated, "blog");
  const event = await strangersEvent(isolated, native, { headers: { origin: isolated.apps.shop.origin } });
  assert.equal(await submitForm(page, isolated.url + native.path, { event }), 403);
  assert.deepEqual(
    (await page.context().cookies(isolated.url)).map(({ name }) => name),
    ["turnstr"],
  );
});

test("without isolation, an app's page opens its neighbour's WebSocket as the visitor", async (t) => {
  const { page, key } = await visitor(t, trusting, "shop", "wiki");
  assert.equal(await openSocket(page, trusting.apps.shop), key.pubkey);
});

test("a page opens the WebSockets of its own app and of those that trust it", async (t) => {
  const { wiki, shop } = isolated.apps;
  const { page, key } = await visitor(t, isolated, "shop", "wiki");
  assert.deepEqual([await openSocket(page, shop), await openSocket(page, wiki)], ["refused", key.pubkey]);
  await visit(page, shop);
  assert.deepEqual([await openSocket(page, shop), await openSocket(page, wiki)], [key.pubkey, key.pubkey]);
});

test("a page neither writes to its neighbour nor uses the gateway's cookie", async (t) => {
  const { shop } = isolated.apps;
  const { page, key } = await visitor(t, isolated, "shop", "wiki");
  assert.equal((await fetchJson(page, `${isolated.url}/v1/me`)).code, "UNAUTHENTICATED");
  assert.equal((await fetchJson(page, `${isolated.url}/v1/logout`, { method: "POST" })).code, "UNAUTHENTICATED");
  assert.equal(await submitForm(page, `${shop.origin}/orders`, { item: 1 }), 403);
  assert.deepEqual(
    shop.requests.filter(({ method }) => method === "POST"),
    [],
  );
  assert.equal(await visit(page, shop), key.pubkey);
});
