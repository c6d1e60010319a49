// The page of an invitation, in Chromium. Registration is closed.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import {
  PHONE,
  addExtension,
  assertFits,
  hear,
  openPage,
  openSlowPage,
  press,
  recordRequests,
  scanCode,
  seeAccount,
  seeApp,
  seeHeading,
  signIn,
} from "../support/browser.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { startMailbox } from "../support/mail.js";
import { bearer, login, newKey, tryLogin } from "../support/nostr.js";
import { nodeRelay } from "../support/relays.js";
import { applesauceSigner } from "../support/signers.js";
import { asUser } from "../support/token-holders.js";

const [app, mailbox, relay] = await Promise.all([startApp("wiki"), startMailbox(), nodeRelay()]);
after(() => app.close());
const TITLE = `<img src=x onerror=alert(1)> ${"W".repeat(60)}`;
/** Keys that may register, but are not in the group. */
const locals = Array.from({ length: 4 }, () => newKey());
const founder = newKey();
const gateway = await startGateway(({ port }) => ({
  login: { registration: "closed" },
  mail: mailbox.settings,
  relays: { urls: [relay.url], allow_private: true },
  groups: { club: [founder.npub], locals: locals.map((key) => key.npub) },
  apps: {
    wiki: { title: TITLE, origins: [`http://wiki.localhost:${port}`], upstream: app.url, allow: ["group:club"] },
    vault: { title: "Vault", origins: ["https://vault.test"], allow: [newKey().npub] },
  },
}));

const admin = async (method, target, json) =>
  assertOk(await gateway.admin(target, { method, json, headers: bearer(gateway.adminToken) }));
const invite = (wish) => admin("POST", "/admin/invites", { group: "club", ...wish });
const usesOf = async ({ id }) => (await admin("GET", "/admin/invites")).invites.find((it) => it.id === id).used;

async function isMember(key) {
  const { groups } = assertOk(await asUser(gateway, await login(gateway, key), "GET", "/v1/me"));
  return groups.includes("club");
}

test("a newcomer sees what the invitation is to, joins by extension, and enters the app", async (t) => {
  const { url } = await invite();
  const page = await openPage(t, PHONE);
  const [{ key }, requests] = [await addExtension(page), recordRequests(page)];
  assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN");
  await page.goto(url);
  await seeHeading(page, "You are invited to join club");
  assert.deepEqual(
    await page
      .getByRole("list", { name: /can use/ })
      .getByRole("listitem")
      .allTextContents(),
    [TITLE],
  );
  await assertFits(page);
  await press(page, "Join with extension");
  await press(page, "Not now");
  await seeHeading(page, "You have joined club");
  await assertFits(page);

  const token = new URL(url).hash.slice(1);
  assert.ok(!page.url().includes(token));
  await page.getByRole("list", { name: "Your apps" }).getByRole("link").click();
  const { headers } = await seeApp(page, `http://wiki.localhost:${gateway.port}/`);
  assert.equal(headers["x-nostr-pubkey"], key.pubkey);
  const sent = requests.map((request) => request.url().split("#")[0] + JSON.stringify(request.headers()));
  assert.ok(!sent.join().includes(token), "the token is in no URL or header");

  await page.goto(url);
  await seeHeading(page, "This invitation is over");
  assert.match(await page.getByRole("main").innerText(), /used up/);
});

test("a newcomer joins by remote signer over a slow link, and signs once", async (t) => {
  const [{ url }, signer] = await Promise.all([invite(), applesauceSigner(t, [relay.url])]);
  const page = await openSlowPage(t);
  await page.goto(url);
  await press(page, "Use a signer app");
  await signer.scan(await scanCode(page));
  await press(page, "Not now");
  await seeHeading(page, "You have joined club");
  await page.reload();
  await seeAccount(page, signer.user);
  assert.ok(await isMember(signer.user));
  assert.equal(signer.prompts().filter((method) => method === "sign_event").length, 1);
});

test("a link that works once still lets its newcomer in after the answer was lost", async (t) => {
  const invitation = await invite();
  const page = await openSlowPage(t);
  const { key } = await addExtension(page);
  await page.goto(invitation.url);
  page.link.drop(/"refresh_token"/);
  await press(page, "Join with extension");
  await hear(page, /./);
  assert.equal(await usesOf(invitation), 1);
  await press(page, "Join with extension");
  await page.getByRole("link", { name: "Go to your account" }).click();
  await seeAccount(page, key);
  assert.ok(await isMember(key));
});

test("someone who is signed in joins by a click, and only with the account on show", async (t) => {
  const [invitation, shown, other] = [await invite(), locals.pop(), locals.pop()];
  const page = await openPage(t);
  const extension = await signIn(page, gateway.url, shown, { skipEmail: true });
  await page.goto(invitation.url);
  await page.getByText(shown.npub.slice(0, 9)).waitFor();

  const [name, value] = (await login(gateway, other)).cookie.split("=");
  await page.context().addCookies([{ name, value, url: gateway.url }]);
  await press(page, "Accept the invitation");
  await hear(page, /Someone else has signed in/);
  await press(page, "Sign out and use another key");
  await hear(page, /Someone else has signed in/);
  await page.reload();
  await page.getByText(other.npub.slice(0, 9)).waitFor();
  assert.equal(await usesOf(invitation), 0);

  await press(page, "Accept the invitation");
  await seeHeading(page, "You have joined club");
  assert.deepEqual([await isMember(shown), await isMember(other), extension.signed.length], [false, true, 1]);
});

test("a member is warned, and can sign out and hand the link to another key", async (t) => {
  const page = await openPage(t);
  const extension = await signIn(page, gateway.url, founder, { skipEmail: true });
  await page.goto((await invite()).url);
  await page.getByText("You are in this group already").waitFor();
  await press(page, "Sign out and use another key");

  extension.key = (await login(gateway, locals.pop())).key;
  await press(page, new RegExp(`^${founder.npub.slice(0, 9)}`));
  await hear(page, /set to another key/);
  await press(page, "Join with extension");
  await seeHeading(page, "You have joined club");
  assert.ok(await isMember(extension.key));
});

test("a link that is withdrawn while on show, made up or cut short says so, and admits nobody", async (t) => {
  const { id, url } = await invite();
  const page = await openPage(t);
  const { key } = await addExtension(page);
  await page.goto(url);
  await seeHeading(page, /^You are invited/);
  await admin("DELETE", `/admin/invites/${id}`);
  await press(page, "Join with extension");
  await seeHeading(page, "This invitation is over");
  assertRefused(await tryLogin(gateway, key), 403, "FORBIDDEN");

  await page.goto("about:blank");
  await page.goto(`${gateway.url}/invite#${"0".repeat(40)}`);
  await seeHeading(page, "This invitation is over");
  for (const link of [`${gateway.url}/invite`, url.slice(0, -5), `${gateway.url}/invite#<script>alert(1)</script>`]) {
    await page.goto("about:blank");
    await page.goto(link);
    await seeHeading(page, "This link is incomplete");
  }
});
