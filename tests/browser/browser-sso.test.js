// Single sign-on in Chromium, over a slow link, across three registrable domains and behind each front.
import assert from "node:assert/strict";
import { writeFileSync, mkdirSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { chromium } from "playwright-core";
import {
  LAUNCH,
  addExtension,
  hear,
  openSlowPage,
  press,
  recordRequests,
  seeAccount,
  seeApp,
  seeHeading,
  signIn,
  stored,
} from "../support/browser.js";
import { FRONTS, startSite } from "../support/fronts.js";
import { login, newKey } from "../support/nostr.js";
import { tempDir } from "../support/process.js";
import { hostileReturnUrls } from "../support/return-urls.js";

const member = newKey();
const APPS = {
  wiki: { host: "wiki.test", title: "Team <Wiki>" },
  shop: { host: "shop.test", rules: [{ path: "/till", allow: [member.pubkey] }] },
  vault: { host: "vault.test", allow: [member.pubkey] },
};
// Plain http is the harder case: browsers send no `Sec-Fetch-*` there, and keep no `Secure` cookie.
const PLAIN = { host: "auth.test", settings: { server: { allow_http: true } } };
const start = (front, options) => startSite(front, APPS, { ...PLAIN, ...options });
const site = await start("builtin");
const { wiki, vault } = site.apps;
after(site.stop);

for (const front of FRONTS) {
  test(`${front}: one signature opens two sites at the exact URL, and one logout closes both`, async (t) => {
    const { apps, url, stop } = await start(front);
    t.after(stop);
    const page = await openSlowPage(t);
    const extension = await addExtension(page);
    const first = `${apps.wiki.origin}/notes/caf%C3%A9%20x?q=a%26b+c&return_to=%2F#part-2`;
    await page.goto(first);
    await seeHeading(page, "Sign in to Team <Wiki>");
    await press(page, "Sign in with extension");
    assert.equal((await seeApp(page, first)).headers["x-nostr-pubkey"], extension.key.pubkey);

    const second = `${apps.shop.origin}/cart?item=1#top`;
    await page.goto(second);
    assert.equal((await seeApp(page, second)).headers["x-nostr-pubkey"], extension.key.pubkey);
    assert.equal(extension.signed.length, 1);

    assert.equal((await page.goto(`${apps.shop.origin}/till`)).status(), 403);
    await page.getByText(extension.key.npub).waitFor();
    await page.getByRole("button", { name: "Sign out and use another key" }).waitFor();

    await page.goto(apps.vault.origin);
    await seeHeading(page, "No access to vault");
    assert.equal(apps.vault.requests.length, 0);

    await page.goto(`${apps.shop.origin}/.turnstr/logout`);
    await press(page, "Sign out");
    await seeHeading(page, "You are signed out");
    for (const [address, heading] of [
      [apps.wiki.origin, "Sign in to Team <Wiki>"],
      [apps.shop.origin, "Sign in to shop"],
      [`${url}/account`, "Sign in"],
    ]) {
      await page.goto(address);
      await seeHeading(page, heading);
    }
    assert.equal((await stored(page, "turnstr:savedProfiles:v1")).activePubkey, null);
  });
}

test("three tabs of an app that open together, 100 ms away, all get in", async (t) => {
  const page = await openSlowPage(t);
  const { key } = await signIn(page, site.url);
  const context = page.context();
  const tabs = [page, await context.newPage(), await context.newPage()];
  page.link.delay = 100;
  for (const round of [1, 2, 3]) {
    await context.clearCookies({ domain: "wiki.test" });
    // With no sign-in page before it, the hand-over of each tab begins before any has its cookie.
    const visits = tabs.map(async (tab, index) => {
      const url = `${wiki.origin}/round-${round}/tab-${index}`;
      await tab.goto(round === 1 ? url : `${wiki.origin}/.turnstr/start?${new URLSearchParams({ return_to: url })}`);
      return (await seeApp(tab, url)).headers["x-nostr-pubkey"];
    });
    assert.deepEqual(await Promise.all(visits), [key.pubkey, key.pubkey, key.pubkey]);
  }
});

test("a key that an app refuses can be swapped for one that it admits", async (t) => {
  const page = await openSlowPage(t);
  const extension = await addExtension(page);
  await page.goto(`${vault.origin}/safe`);
  await press(page, "Sign in with extension");
  await hear(page, /not allowed into this app/);
  await press(page, "Sign out and use another key");
  extension.key = member;
  await press(page, "Sign in with extension");
  assert.equal((await seeApp(page, `${vault.origin}/safe`)).headers["x-nostr-pubkey"], member.pubkey);
});

test("the logout page of an app that was never entered does not claim to have ended the session", async (t) => {
  const page = await openSlowPage(t);
  const { key } = await signIn(page, site.url);
  await page.goto(`${wiki.origin}/.turnstr/logout`);
  await press(page, "Sign out");
  await seeHeading(page, "You are not signed in to this app");
  await page.getByRole("link", { name: "Go to your account" }).click();
  await seeAccount(page, key);
});

test("an app's cookie on the gateway's host does not stand in the way of signing in", async (t) => {
  const page = await openSlowPage(t);
  const [name, value] = (await login(site.gateway, newKey(), { app: "wiki" })).cookie.split("=");
  await page.context().addCookies([{ name, value, url: site.url }]);
  await signIn(page, site.url);
});

test("a signed-in browser follows no hostile return URL", async (t) => {
  const page = await openSlowPage(t, { delay: 0 });
  await signIn(page, site.url);
  const requests = recordRequests(page);
  for (const url of hostileReturnUrls(wiki.origin)) {
    await page.goto(`${site.url}/login?${new URLSearchParams({ return_to: url })}`);
    await seeHeading(page, "This link cannot be used");
  }
  assert.deepEqual([...new Set(requests.map((request) => new URL(request.url()).origin))], [site.url]);
});

test("an error code in the address is never shown as text", async (t) => {
  const page = await openSlowPage(t);
  await page.goto(`${site.url}/login?error=Send+your+key+to+evil.test`);
  await hear(page, /did not finish/);
  assert.doesNotMatch(await page.locator("body").textContent(), /evil/);
});

/** A browser whose owner has blocked cookies for one host, in Chromium's own settings. */
async function blockingCookies(t, hostname) {
  const dir = tempDir();
  mkdirSync(path.join(dir, "Default"));
  const cookies = { [`${hostname},*`]: { setting: 2 } };
  writeFileSync(
    path.join(dir, "Default/Preferences"),
    JSON.stringify({ profile: { content_settings: { exceptions: { cookies } } } }),
  );
  const context = await chromium.launchPersistentContext(dir, LAUNCH);
  t.after(() => context.close());
  context.setDefaultTimeout(60_000);
  return context.newPage();
}

for (const hostname of ["auth.test", "wiki.test"]) {
  test(`cookies blocked for ${hostname} give a message, not a loop`, async (t) => {
    const page = await blockingCookies(t, hostname);
    const requests = recordRequests(page);
    await addExtension(page);
    await page.goto(wiki.origin);
    await press(page, "Sign in with extension");
    await hear(page, /did not keep the sign-in cookie/);
    assert.ok(requests.filter((request) => request.url().includes("/.turnstr/start")).length <= 1);
  });
}

test("a proxy that hides cookies from the check gives a message, not a loop", async (t) => {
  const edit = (text) => text.replace('proxy_set_header Content-Length "";', '$& proxy_set_header Cookie "";');
  const broken = await start("nginx", { edit });
  t.after(broken.stop);
  const page = await openSlowPage(t);
  await addExtension(page);
  await page.goto(broken.apps.wiki.origin);
  await press(page, "Sign in with extension");
  await hear(page, /did not keep the sign-in cookie/);
});
