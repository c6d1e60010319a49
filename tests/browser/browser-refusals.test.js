// What a person sees in Chromium when a request is refused: a page, and never JSON.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import {
  PHONE,
  addExtension,
  copyWith,
  openPage,
  openSlowPage,
  press,
  seeApp,
  seeHeading,
  signIn,
} from "../support/browser.js";
import { startSite } from "../support/fronts.js";
import { login, newKey } from "../support/nostr.js";

const boss = newKey();
const CONTACT = "Ask <b>Zoë</b> at zoe@acme.test";
const APPS = {
  wiki: { title: "Team Wiki", contact: CONTACT, rules: [{ path: "/admin", allow: [boss.pubkey] }] },
  shop: { host: "shop.test" },
  scarce: { per_pubkey: "1/h" },
};
const site = await startSite("builtin", APPS, { settings: { ui: { title: "Acme" }, server: { allow_http: true } } });
const { wiki, shop, scarce } = site.apps;
after(site.stop);

const html = (text, headers) => (_incoming, outgoing) =>
  outgoing.writeHead(200, { "content-type": "text/html", ...headers }).end(`<!doctype html>${text}`);

/** A page that has the cookie of `app`, for a new key. */
async function visitor(t, app, options, { gateway } = site) {
  const [page, key] = [await openPage(t, options), newKey()];
  const [name, value] = (await login(gateway, key, { app: app.name })).cookie.split("=");
  await page.context().addCookies([{ name, value, url: app.origin }]);
  return { page, key };
}

/** Opens `url`, and asserts what every refusal's page has. */
async function seeRefusal(page, url, { status, heading, key }) {
  const response = await page.goto(url);
  assert.equal(response.status(), status);
  await seeHeading(page, heading);
  assert.equal(await page.getByRole("banner").textContent(), "Acme");
  assert.equal(await page.locator("#npub").textContent(), key.npub);
  assert.equal(await page.locator("#request-id").textContent(), await response.headerValue("x-request-id"));
  return response;
}

test("a path closed by a rule names the key and the contact, and another key can be used there", async (t) => {
  const page = await openSlowPage(t);
  const extension = await addExtension(page);
  const url = `${wiki.origin}/admin/users?q=a%26b#row-2`;
  await page.goto(wiki.origin);
  await press(page, "Sign in with extension");
  await seeApp(page, `${wiki.origin}/`);
  await seeRefusal(page, url, { status: 403, heading: "No access to Team Wiki", key: extension.key });
  assert.equal(await copyWith(page, "Copy"), extension.key.npub);
  assert.equal(await page.locator("#contact").textContent(), CONTACT);
  assert.equal(await page.getByRole("link", { name: "zoe@acme.test" }).getAttribute("href"), "mailto:zoe@acme.test");

  await press(page, "Sign out and use another key");
  await seeHeading(page, "Sign in to Team Wiki");
  extension.key = boss;
  await press(page, "Sign in with extension");
  assert.equal((await seeApp(page, url)).headers["x-nostr-pubkey"], boss.pubkey);
});

test("a key that is banned while signed in is told so, and another can be used", async (t) => {
  const page = await openPage(t);
  const extension = await signIn(page, site.url);
  await page.goto(wiki.origin);
  await seeApp(page, `${wiki.origin}/`);
  const { code, output } = await site.gateway.cli(["accounts", "ban", extension.key.npub]);
  assert.equal(code, 0, output);
  await seeRefusal(page, wiki.origin, { status: 403, heading: "No access to Team Wiki", key: extension.key });
  await page.getByText("This account is banned").waitFor();

  await press(page, "Sign out and use another key");
  extension.key = newKey();
  await press(page, "Sign in with extension");
  assert.equal((await seeApp(page, `${wiki.origin}/`)).headers["x-nostr-pubkey"], extension.key.pubkey);
});

test("the page says everything without JavaScript, fits a phone, and is small enough for a header", async (t) => {
  const { page, key } = await visitor(t, wiki, { ...PHONE, javaScriptEnabled: false });
  const response = await seeRefusal(page, `${wiki.origin}/admin`, { status: 403, heading: /No access/, key });
  assert.equal(await page.locator("#contact").textContent(), CONTACT);
  const { x, width } = await page.locator("#npub").boundingBox();
  assert.ok(x + width <= PHONE.viewport.width);
  assert.ok((await response.body()).length < 2048);
});

test("a quota and a slow app each have a page", async (t) => {
  const greedy = await visitor(t, scarce);
  await greedy.page.goto(scarce.origin);
  await seeRefusal(greedy.page, scarce.origin, { status: 429, heading: "Too many requests", key: greedy.key });

  const settings = { ui: { title: "Acme" }, proxy: { response_timeout: "1s" } };
  const own = await startSite("builtin", { hasty: { handler: () => {} } }, { settings });
  t.after(own.stop);
  const { hasty } = own.apps;
  const { page, key } = await visitor(t, hasty, {}, own);
  await seeRefusal(page, `${hasty.origin}/slow`, { status: 504, heading: "hasty took too long", key });
});

test("an app that does not answer has a page, which tries again", async (t) => {
  wiki.routes["/flaky"] = (incoming) => incoming.socket.destroy();
  const { page, key } = await visitor(t, wiki);
  await seeRefusal(page, `${wiki.origin}/flaky`, { status: 502, heading: "Team Wiki is not answering", key });
  wiki.routes["/flaky"] = html("<h1>Back</h1>");
  await press(page, "Try again");
  await seeHeading(page, "Back");
});

test("a wrong address on the gateway has a page, from which the key can be switched too", async (t) => {
  const page = await openPage(t);
  const { key } = await signIn(page, site.url);
  await seeRefusal(page, `${site.url}/no/such/page`, { status: 404, heading: "Page not found", key });
  await press(page, "Sign out and use another key");
  await seeHeading(page, "Sign in");

  await page.goto(`${site.url}/no/such/page`);
  await page.getByRole("link", { name: "Go to the start page" }).waitFor();
  assert.equal(await page.getByRole("button").count(), 0);
});

/** Sends a form from a page on plain http, where browsers send no Sec-Fetch headers, and gives the answer. */
async function submitUnder(page, policy) {
  shop.routes["/form"] = html('<form method="post" action="/buy"><button>Buy</button></form>', {
    "referrer-policy": policy,
  });
  await page.goto(`${shop.origin}/form`);
  const answer = page.waitForResponse(`${shop.origin}/buy`);
  await press(page, "Buy");
  return answer;
}

test("a form under `no-referrer` on plain http is told that cause, and its remedy works", async (t) => {
  const { page } = await visitor(t, shop);
  assert.equal((await submitUnder(page, "no-referrer")).status(), 403);
  await page.getByText(/Referrer-Policy: no-referrer/).waitFor();
  assert.doesNotMatch(await page.locator("body").textContent(), /add it to/);

  await submitUnder(page, "same-origin");
  assert.equal((await seeApp(page, `${shop.origin}/buy`)).method, "POST");
});

test("a form that is refused on plain http gets a page too", async (t) => {
  const { page } = await visitor(t, shop);
  assert.match(await (await submitUnder(page, "no-referrer")).headerValue("content-type"), /^text\/html/);
  await seeHeading(page, "No access to shop");
});

for (const [how, call, mode] of [
  ["as they are", "fetch(event.request)", "navigate"],
  ["with options of its own", 'fetch(event.request, { cache: "no-store" })', "same-origin"],
]) {
  test(`behind a service worker that passes navigations on ${how}, an ended session leads to sign-in`, async (t) => {
    wiki.routes["/worker.js"] = (_incoming, outgoing) =>
      outgoing.setHeader("content-type", "text/javascript").end(`onfetch = (event) => event.respondWith(${call});`);
    const { page, key } = await visitor(t, wiki);
    await addExtension(page, key);
    await page.goto(wiki.origin);
    await page.evaluate(async () => {
      await globalThis.navigator.serviceWorker.register("/worker.js");
      await globalThis.navigator.serviceWorker.ready;
    });
    const url = `${wiki.origin}/notes`;
    assert.ok((await page.goto(url)).fromServiceWorker());
    assert.equal((await seeApp(page, url)).headers["sec-fetch-mode"], mode);

    assert.ok(await page.evaluate(async () => (await fetch("/.turnstr/logout", { method: "POST" })).ok));
    await page.goto(url);
    await seeHeading(page, "Sign in to Team Wiki");
    await press(page, "Sign in with extension");
    assert.equal((await seeApp(page, url)).headers["x-nostr-pubkey"], key.pubkey);
    await seeRefusal(page, `${wiki.origin}/admin`, { status: 403, heading: "No access to Team Wiki", key });
  });
}
