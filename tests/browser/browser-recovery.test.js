// What the pages say of old keys, app tokens and mailed links is true.
import assert from "node:assert/strict";
import { test } from "node:test";
import { comeBack, gatewayInThePast, openTab } from "../support/browser-people.js";
import { PHONE, addExtension, assertFits, hear, openPage, press, seeHeading, signIn } from "../support/browser.js";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { confirmEmail, newAddress, startMailbox } from "../support/mail.js";
import { login, newKey } from "../support/nostr.js";
import { GIT_APP, linkKey, makeToken, present } from "../support/token-holders.js";

const mailbox = await startMailbox();
const gateway = await startGateway({ mail: mailbox.settings, apps: { git: GIT_APP } });

async function recoveryLink(user) {
  const email = await confirmEmail(gateway, mailbox, user);
  assertOk(await gateway.post("/v1/recover", { email }));
  return mailbox.link(email, 2);
}

async function assertOpenedBy(page, keys) {
  const names = page.getByRole("list", { name: "Keys that open your account" }).locator(".name");
  const short = keys.map(({ npub }) => `${npub.slice(0, 9)}…${npub.slice(-4)}`);
  assert.deepEqual((await names.allTextContents()).sort(), short.sort());
}

async function askForLink(page, email = newAddress()) {
  await page.locator("#email").fill(email);
  await press(page, "Send link");
  await hear(page, email, "status");
  return mailbox.link(email);
}

const seeNoPendingLink = (page) => page.getByText("A link was sent").waitFor({ state: "detached" });

test("recovery refuses an old key, takes another, and says which keys and tokens are left", async (t) => {
  const user = await login(gateway);
  const [token] = [await makeToken(gateway, user), await makeToken(gateway, user, { name: "phone" })];
  const page = await openPage(t, PHONE);
  const extension = await addExtension(page, user.key);
  await page.goto(await recoveryLink(user));
  await page.getByText("Recovery also ends your 2 app tokens").waitFor();
  await press(page, "Recover with extension");
  await hear(page, /one of this account’s already.*this link still works/);
  assertOk(await present(gateway, token));

  extension.key = newKey();
  await press(page, "Recover with extension");
  await seeHeading(page, "Your account is recovered");
  await assertOpenedBy(page, [extension.key]);
  assert.match(await page.getByRole("main").innerText(), /Only the new key opens it[^]*ended your 2 app tokens/);
  assert.equal((await present(gateway, token)).status, 401);
  await assertFits(page);
});

test("a recovery that keeps the old keys lists them all, and speaks of no token if there is none", async (t) => {
  const user = await login(gateway);
  const second = await linkKey(gateway, user);
  const page = await openPage(t);
  const { key } = await addExtension(page);
  await page.goto(await recoveryLink(user));
  await page.getByRole("checkbox", { name: "Unlink my old keys" }).uncheck();
  await press(page, "Recover with extension");
  await seeHeading(page, "Your account is recovered");
  await assertOpenedBy(page, [user.key, second, key]);
  assert.doesNotMatch(await page.getByRole("main").textContent(), /token/);
});

test("a recovery link that is cut off is called incomplete, and a banned account's says so", async (t) => {
  const user = await login(gateway);
  const [link, page] = [await recoveryLink(user), await openPage(t)];
  await page.goto(link.slice(0, -10));
  await seeHeading(page, "This link is incomplete");

  const { code, output } = await gateway.cli(["accounts", "ban", user.key.npub]);
  assert.equal(code, 0, output);
  await (await openTab(page, link)).getByText("is banned").waitFor();
});

test("unlinking a key names the app tokens that end with it, as text", async (t) => {
  const user = await login(gateway);
  const token = await makeToken(gateway, user, { name: "<b>laptop</b>" });
  const page = await openPage(t, PHONE);
  await signIn(page, gateway.url, await linkKey(gateway, user));
  await press(page, /^Unlink npub/);
  await seeHeading(page, "Unlink this key?");
  assert.deepEqual(await page.getByRole("note").getByRole("listitem").allTextContents(), ["<b>laptop</b>"]);
  await press(page, "Keep it");
  assertOk(await present(gateway, token));

  await press(page, /^Unlink npub/);
  await press(page, "Unlink anyway");
  await hear(page, /no longer opens/);
  assert.equal((await present(gateway, token)).status, 401);
});

test("a mistyped address can be withdrawn, which voids its link and keeps the confirmed one", async (t) => {
  const user = await login(gateway);
  const confirmed = await confirmEmail(gateway, mailbox, user);
  const page = await openPage(t);
  await signIn(page, gateway.url, user.key);
  const link = await askForLink(page);
  await press(page, "Withdraw this address");
  await seeNoPendingLink(page);
  assert.ok(await page.getByText(confirmed).isVisible());
  assert.equal(await page.getByRole("button", { name: "Withdraw" }).count(), 0);

  await page.goto(link);
  await press(page, "Confirm this address");
  await seeHeading(page, "This link has expired");
});

test("a pending address says until when its link works, and is gone after that", async (t) => {
  const aging = await gatewayInThePast(t, 3600, { mail: mailbox.settings });
  const page = await openPage(t, { locale: "en-GB", timezoneId: "UTC" });
  await page.clock.install({ time: Date.now() - 3_600_000 });
  await signIn(page, aging.url, (await login(aging)).key);
  await askForLink(page);
  const { pending_until } = await page.evaluate(async () => (await fetch("/v1/me/email")).json());
  const time = new Date(pending_until * 1000).toISOString().slice(11, 16);
  await hear(page, new RegExp(`The link works until .*${time}`), "status");

  aging.catchUp();
  await page.clock.fastForward(3_600_000);
  await seeNoPendingLink(page);
});

test("the account page stops pointing to a link that another tab has used", async (t) => {
  const page = await openPage(t);
  await signIn(page, gateway.url, (await login(gateway)).key);
  const tab = await openTab(page, await askForLink(page));
  await press(tab, "Confirm this address");
  await seeHeading(tab, "Your email is confirmed");
  await comeBack(page);
  await seeNoPendingLink(page);
  assert.ok(await page.getByText("Confirmed", { exact: true }).isVisible());
});
