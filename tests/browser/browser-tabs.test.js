// Several tabs of one browser: they share one sign-in, and one person at a time.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { comeBack, openTab } from "../support/browser-people.js";
import {
  addExtension,
  enterAddress,
  hear,
  openPage,
  press,
  recordRequests,
  scanCode,
  seeAccount,
  seeApp,
  seeHeading,
} from "../support/browser.js";
import { startSite } from "../support/fronts.js";
import { assertRefused } from "../support/http.js";
import { newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { scriptedSigner, silence } from "../support/signers.js";

const relay = await nodeRelay();
const settings = { relays: { urls: [relay.url], allow_private: true } };
const site = await startSite("builtin", { wiki: {}, shop: {} }, { settings });
const { wiki, shop } = site.apps;
after(site.stop);

const visitorOf = async (tab, app) => (await seeApp(tab, `${app.origin}/`)).headers["x-nostr-pubkey"];

/** Two tabs, each on the sign-in page of an app. If `apart`, neither hears of the other's sign-in. */
async function twoTabs(t, { apart = false } = {}) {
  const first = await openPage(t);
  const extension = await addExtension(first);
  if (apart) await first.context().addInitScript(() => delete globalThis.BroadcastChannel);
  await first.goto(wiki.origin);
  const second = await openTab(first, shop.origin);
  await Promise.all([seeHeading(first, "Sign in to wiki"), seeHeading(second, "Sign in to shop")]);
  return { first, second, extension };
}

async function signOutOf(tab, app) {
  await tab.goto(`${app.origin}/.turnstr/logout`);
  await press(tab, "Sign out");
  await seeHeading(tab, "You are signed out");
}

async function assertClosed(tab, app) {
  await tab.goto(app.origin);
  await seeHeading(tab, `Sign in to ${app.name}`);
}

const seeQueueForLock = (tab) => tab.waitForFunction(() => globalThis.queued);

/** Sets `queued` in the page once some tab waits for the lock. */
const watchLock = (tab) =>
  tab.evaluate(() => {
    setInterval(async () => (globalThis.queued ||= (await globalThis.navigator.locks.query()).pending.length > 0), 20);
  });

test("a waiting tab moves on when another signs in, even while it shows a code to scan", async (t) => {
  const { first, second, extension } = await twoTabs(t);
  const third = await openTab(first, `${site.url}/login`);
  await press(third, "Use a signer app");
  await hear(third, /Waiting for your signer/, "status");
  await press(first, "Sign in with extension");
  const { pubkey } = extension.key;
  assert.deepEqual([await visitorOf(first, wiki), await visitorOf(second, shop)], [pubkey, pubkey]);
  await seeAccount(third, extension.key);
  assert.equal(extension.signed.length, 1);
});

test("a tab that missed the news moves on when its user comes back to it", async (t) => {
  const { first, second, extension } = await twoTabs(t, { apart: true });
  await press(first, "Sign in with extension");
  await visitorOf(first, wiki);
  await comeBack(second);
  assert.equal(await visitorOf(second, shop), extension.key.pubkey);
});

test("after a sign-in from each of two tabs, one sign-out closes both apps, and the next person is themselves", async (t) => {
  const { first, second, extension } = await twoTabs(t, { apart: true });
  await press(first, "Sign in with extension");
  await visitorOf(first, wiki);
  await press(second, "Sign in with extension");
  await visitorOf(second, shop);
  assert.equal(extension.signed.length, 2);

  await signOutOf(second, shop);
  await assertClosed(first, wiki);
  await assertClosed(second, shop);

  const { pubkey } = (extension.key = newKey());
  await press(second, "Sign in with extension");
  assert.equal(await visitorOf(second, shop), pubkey);
  await first.goto(wiki.origin);
  assert.equal(await visitorOf(first, wiki), pubkey);
});

test("a sign-in as another person ends the first person's session", async (t) => {
  const { first, second, extension } = await twoTabs(t, { apart: true });
  await press(first, "Sign in with extension");
  await visitorOf(first, wiki);
  const [{ name, value }] = await first.context().cookies(site.url);

  const { pubkey } = (extension.key = newKey());
  await press(second, "Sign in with extension");
  assert.equal(await visitorOf(second, shop), pubkey);
  assertRefused(await site.gateway.get("/v1/me", { cookie: `${name}=${value}` }), 401, "REVOKED");
  await first.goto(wiki.origin);
  assert.equal(await visitorOf(first, wiki), pubkey);
});

for (const way of ["extension", "remote signer"]) {
  test(`a login by ${way} waits for another tab's, so that one sign-out ends both`, async (t) => {
    const { first, second, extension } = await twoTabs(t, { apart: true });
    const signer = await scriptedSigner(t, [relay.url], { user: extension.key, script: { sign_event: silence } });
    let held;
    await first.route("**/v1/login", (route) => (held = route));
    if (way === "remote signer") {
      await enterAddress(second, signer.bunker);
      await hear(second, /Approve the request in your signer/, "status");
    }

    // The first tab gets its turn while the second waits for its signer.
    await press(first, "Sign in with extension");
    await waitFor(() => held, "the first tab's login");
    await watchLock(second);
    if (way === "extension") await press(second, "Sign in with extension");
    else signer.reply(await signer.asked("sign_event"));
    await seeQueueForLock(second);
    assert.deepEqual(await second.context().cookies(site.url), []);
    await held.continue();

    await Promise.all([visitorOf(first, wiki), visitorOf(second, shop)]);
    await signOutOf(first, wiki);
    await assertClosed(second, shop);
  });
}

test("a wait for a signer keeps no other tab from signing in", async (t) => {
  const { first, second } = await twoTabs(t);
  const waiting = first.waitForRequest("**/v1/connect/wait");
  await press(first, "Use a signer app");
  await waiting;
  assert.deepEqual(await second.evaluate(() => globalThis.navigator.locks.query()), { held: [], pending: [] });
});

test("a saved account signs in by remote signer only if that signer holds its key", async (t) => {
  const user = newKey();
  const [own, again, other] = await Promise.all(
    [user, user, newKey()].map((holder) => scriptedSigner(t, [relay.url], { user: holder, key: newKey() })),
  );
  const page = await openPage(t);
  await page.goto(site.url);
  await enterAddress(page, own.bunker);
  await press(page, "Sign out");

  const pick = () => press(page, new RegExp(`^${user.npub.slice(0, 9)}`));
  await pick();
  await other.scan(await scanCode(page));
  await hear(page, /Your signer holds another key/);
  assert.ok(other.requests.every(({ method }) => method !== "sign_event"));
  assert.deepEqual(await page.context().cookies(), []);

  await pick();
  await again.scan(await scanCode(page));
  await seeAccount(page, user);
});

test("a saved account does not sign in by an extension that changes its key while it asks", async (t) => {
  const page = await openPage(t);
  const extension = await addExtension(page);
  const user = extension.key;
  await page.goto(site.url);
  await press(page, "Sign in with extension");
  await press(page, "Sign out");
  await page.route("**/v1/challenge", (route) => {
    extension.key = newKey();
    return route.continue();
  });
  const requests = recordRequests(page);
  await press(page, new RegExp(`^${user.npub.slice(0, 9)}`));
  await hear(page, /Your extension is set to another key/);
  assert.ok(requests.every((request) => !request.url().endsWith("/v1/login")));
});
