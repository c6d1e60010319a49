// What Chromium keeps of a guarded app. Only a profile on disk has a cache that outlasts a tab.
import assert from "node:assert/strict";
import { test } from "node:test";
import { chromium } from "playwright-core";
import { LAUNCH, addExtension, press, seeHeading } from "../support/browser.js";
import { startSite } from "../support/fronts.js";
import { newKey } from "../support/nostr.js";
import { tempDir } from "../support/process.js";

// Playwright would turn off the cache that keeps whole pages alive for Back.
const OPTIONS = { ...LAUNCH, reducedMotion: "reduce", ignoreDefaultArgs: ["--disable-back-forward-cache"] };
const SIGN_IN = "Sign in to wiki";
const OLD = { "last-modified": "Mon, 01 Jan 2001 00:00:00 GMT" };
const FOR_A_DAY = { "cache-control": "public, max-age=86400" };

/** An app that names its user in every answer, and knows nothing of who else may use the browser. */
function diary({ url, headers }, outgoing) {
  const user = headers["x-nostr-pubkey"];
  const caching = url.includes("lasting") ? FOR_A_DAY : OLD;
  if (url.endsWith(".js")) {
    outgoing.writeHead(200, { ...caching, "content-type": "text/javascript" });
    outgoing.end(`document.querySelector("p").append("${user} ")`);
  } else {
    outgoing.writeHead(200, { ...caching, "content-type": "text/html" });
    outgoing.end(`<h1>${user}</h1><p></p><script src="/old.js"></script><script src="/lasting.js"></script>`);
  }
}

for (const front of ["builtin", "nginx"]) {
  test(`${front}: a browser shows a user's pages to nobody once they have signed out`, async (t) => {
    const site = await startSite(front, { wiki: { handler: diary } });
    const [profile, first, second] = [tempDir(), newKey(), newKey()];
    const { origin } = site.apps.wiki;
    const urls = [`${origin}/old`, `${origin}/lasting`];
    let context, page;
    t.after(() => Promise.all([context?.close(), site.stop()]));

    async function launch(key) {
      await context?.close();
      context = await chromium.launchPersistentContext(profile, OPTIONS);
      context.setDefaultTimeout(60_000);
      [page] = context.pages();
      await addExtension(page, key);
    }
    const heading = () =>
      page
        .getByRole("heading", { level: 1 })
        .filter({ hasText: /wiki|^\w{64}$/ })
        .textContent();

    async function assertClosed() {
      for (const url of urls) {
        await page.goto(url);
        assert.equal(await heading(), SIGN_IN, url);
      }
    }

    async function signInAndRead({ pubkey }) {
      await page.goto(`${origin}/${pubkey}`);
      await press(page, "Sign in with extension");
      await seeHeading(page, pubkey);
      for (const url of urls) {
        await page.goto(url);
        assert.deepEqual([await heading(), await page.locator("p").textContent()], [pubkey, `${pubkey} ${pubkey} `]);
      }
    }

    await launch(first);
    await signInAndRead(first);
    const lasting = site.apps.wiki.requests.filter(({ url }) => url === "/lasting.js");
    assert.equal(lasting.length, 1, "a user's own browser keeps a script for as long as the app says");

    await page.goto(`${origin}/.turnstr/logout`);
    await press(page, "Sign out");
    await seeHeading(page, "You are signed out");

    await t.test("Back does not show them", async () => {
      while (page.url().includes("/.turnstr/logout")) await page.goBack({ waitUntil: "commit" });
      assert.equal(await heading(), SIGN_IN);
    });

    await t.test("nor does a new tab", async () => {
      page = await context.newPage();
      await assertClosed();
    });

    await t.test("nor does the browser once restarted", async () => {
      await launch(second);
      await assertClosed();
    });

    await t.test("and the next person gets their own pages and scripts", () => signInAndRead(second));
  });
}
