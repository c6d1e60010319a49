// A browser whose cookie came from a login that named no site is asked to sign in, once, wherever it goes.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { addExtension, openPage, press, recordRequests, seeAccount, seeApp, seeHeading } from "../support/browser.js";
import { keycastSiteless } from "../support/dialects.js";
import { startSite } from "../support/fronts.js";
import { invite } from "../support/lists.js";
import { clientApp, clientsOf, encode } from "../support/oidc.js";

const client = await startApp("client");
const BACK = `http://client.localhost:${client.port}/back`;
const site = await startSite(
  "builtin",
  { wiki: {}, old: { compat_logins: true }, club: { allow: ["group:club"] } },
  { settings: { groups: { club: [] }, apps: { chat: clientApp("chat", { redirect_uris: [BACK] }) } } },
);
const { gateway, apps } = site;
after(() => Promise.all([site.stop(), client.close()]));

/** A page with an extension, and with the cookie of that key's siteless login to the gateway, or to `app`. */
async function visitor(t, app) {
  const page = await openPage(t);
  const extension = await addExtension(page);
  const options = { headers: { origin: app?.origin } };
  const [{ name, value }] = (await keycastSiteless.attempt(gateway, extension.key, options)).cookies;
  await page.context().addCookies([{ name, value, url: app?.origin ?? site.url, httpOnly: true, sameSite: "Lax" }]);
  return { page, extension, requests: recordRequests(page) };
}

/** Opens `url`, and signs in on the page that this leads to. No address may come up twice before it. */
async function signInAt({ page, requests }, url, heading) {
  await page.goto(url);
  await seeHeading(page, heading);
  await page.getByRole("button", { name: /with extension/ }).waitFor();
  const visited = requests.filter((request) => request.isNavigationRequest()).map((request) => request.url());
  assert.deepEqual(visited, [...new Set(visited)]);
  await press(page, /with extension/);
}

async function assertEnters({ page, extension }, url) {
  assert.equal((await seeApp(page, url)).headers["x-nostr-pubkey"], extension.key.pubkey);
  assert.equal(extension.signed.length, 1);
}

test("an app", async (t) => {
  const [user, url] = [await visitor(t), `${apps.wiki.origin}/notes?page=2`];
  await signInAt(user, url, "Sign in to wiki");
  await assertEnters(user, url);
});

test("an app's own link into single sign-on, which says why", async (t) => {
  const [user, url] = [await visitor(t), `${apps.wiki.origin}/`];
  await user.page.goto(`${apps.wiki.origin}/.turnstr/start?${new URLSearchParams({ return_to: url })}`);
  await user.page.getByText("Please sign in again").waitFor();
  await press(user.page, "Sign in with extension");
  await assertEnters(user, url);
});

test("an app that no longer takes the cookie that it gave", async (t) => {
  const [user, url] = [await visitor(t, apps.old), `${apps.old.origin}/`];
  await user.page.goto(url);
  await seeApp(user.page, url);
  assert.ok(await gateway.reload({ apps: { old: { compat_logins: undefined } } }));
  user.requests.length = 0;
  await signInAt(user, url, "Sign in to old");
  await assertEnters(user, url);
});

test("the account page", async (t) => {
  const user = await visitor(t);
  await signInAt(user, `${site.url}/account`, "Sign in");
  await seeAccount(user.page, user.extension.key);
});

test("an invitation", async (t) => {
  const [user, { url }] = [await visitor(t), await invite(gateway, "club")];
  await signInAt(user, url, /invited/);
  await user.page.getByRole("list", { name: "Your apps" }).getByRole("link", { name: /club/ }).click();
  await assertEnters(user, `${apps.club.origin}/`);
});

test("an OpenID Connect client", async (t) => {
  const [user, { chat }] = [await visitor(t), clientsOf(gateway)];
  await signInAt(user, `${site.url}/oauth/authorize?${encode(chat.asking())}`, "Sign in to chat");
  await user.page.waitForURL((url) => url.href.startsWith(BACK));
  const { claims } = await chat.redeem(new URL(user.page.url()).searchParams.get("code"));
  assert.deepEqual([claims.pubkey, user.extension.signed.length], [user.extension.key.pubkey, 1]);
});
