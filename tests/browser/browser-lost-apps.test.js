// The warnings about apps that admit a key and not its account, before recovering, linking and unlinking.
import assert from "node:assert/strict";
import { test } from "node:test";
import { PHONE, addExtension, assertFits, hear, openPage, press, seeHeading, signIn } from "../support/browser.js";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { confirmEmail, startMailbox } from "../support/mail.js";
import { login, newKey } from "../support/nostr.js";
import { linkKey } from "../support/token-holders.js";

const mailbox = await startMailbox();
const VAULT = `<b>Vault</b> ${"V".repeat(60)}`;
const [lost, heir, linking, old] = Array.from({ length: 4 }, () => newKey());
const named = [lost, linking, old].map((key) => key.npub);
const gateway = await startGateway({
  mail: mailbox.settings,
  groups: { staff: named },
  apps: {
    blog: { title: "Blog", origins: ["https://blog.test"], allow: ["*"] },
    vault: { title: VAULT, origins: ["https://vault.test"], allow: ["group:staff"] },
    wiki: { title: "Wiki", origins: ["https://wiki.test"], allow: [...named, heir.npub] },
  },
});

/** The titles in the warning on show. */
const warnedOf = (page) => page.getByRole("note").getByRole("listitem").allTextContents();

async function openRecovery(t, lostKey, nextKey) {
  const email = await confirmEmail(gateway, mailbox, await login(gateway, lostKey));
  assertOk(await gateway.post("/v1/recover", { email }));
  const page = await openPage(t, PHONE);
  await addExtension(page, nextKey);
  await page.goto(await mailbox.link(email, 2));
  await seeHeading(page, "Choose your new key");
  return page;
}

test("recovery names the apps at risk beforehand, and afterwards those that refuse the new key", async (t) => {
  const page = await openRecovery(t, lost, heir);
  assert.deepEqual(await warnedOf(page), [VAULT, "Wiki"]);
  await assertFits(page);
  await press(page, "Recover with extension");
  await seeHeading(page, "Your account is recovered");
  assert.deepEqual(await warnedOf(page), [VAULT]);
  await page.getByText(heir.npub).waitFor();
  await assertFits(page);
});

test("an account that loses nothing is warned of nothing", async (t) => {
  const page = await openRecovery(t, newKey(), newKey());
  assert.equal(await page.getByRole("note").count(), 0);
  await press(page, "Recover with extension");
  await page.getByRole("link", { name: "Go to your account" }).click();
  await press(page, "Link a key");
  await seeHeading(page, "Link another key");
  assert.equal(await page.getByRole("note").count(), 0);
});

test("linking a key names the apps that it will not open, and unlinking it again needs no question", async (t) => {
  await login(gateway, linking);
  const page = await openPage(t);
  const extension = await signIn(page, gateway.url, linking);
  await press(page, "Link a key");
  await seeHeading(page, "Link another key");
  assert.deepEqual(await warnedOf(page), [VAULT, "Wiki"]);
  extension.key = newKey();
  await press(page, "Link with extension");
  await press(page, /^Unlink npub/);
  await hear(page, /no longer opens/);
});

test("unlinking the only key that opens an app takes a confirmation", async (t) => {
  const grant = await login(gateway, old);
  const page = await openPage(t, PHONE);
  await signIn(page, gateway.url, await linkKey(gateway, grant));
  const ask = async () => {
    await press(page, /^Unlink npub/);
    await seeHeading(page, "Unlink this key?");
  };
  await ask();
  assert.deepEqual(await warnedOf(page), [VAULT, "Wiki"]);
  await press(page, "Keep it");
  await ask();
  await page.keyboard.press("Escape");
  await ask();
  assert.equal((await login(gateway, old)).account, grant.account);
  await press(page, "Unlink anyway");
  await hear(page, /no longer opens/);
  assert.notEqual((await login(gateway, old)).account, grant.account);
});
