// What the sign-in page does for someone who has no signer, or no access.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { addExtension, copyWith, hear, openSlowPage, press, seeApp, seeHeading } from "../support/browser.js";
import { startSite } from "../support/fronts.js";
import { startMailbox } from "../support/mail.js";
import { newKey } from "../support/nostr.js";

const member = newKey();
const CONTACT = "Write to <ops@acme.test>, or see https://acme.test/access.";
const mailbox = await startMailbox();
const site = await startSite("builtin", { wiki: {}, vault: { allow: [member.pubkey], contact: CONTACT } });
const mailing = await startSite(
  "builtin",
  { vault: { allow: [member.pubkey] } },
  { settings: { mail: mailbox.settings } },
);
const { wiki, vault } = site.apps;
after(() => Promise.all([site.stop(), mailing.stop()]));

test("someone with no key or signer is pointed to one, unasked once no extension is found", async (t) => {
  const page = await openSlowPage(t);
  await page.goto(wiki.origin);
  await page.getByText("No Nostr key or signer yet?").waitFor();
  await press(page, "Sign in with extension");
  await hear(page, /No Nostr extension/);
  for (const name of ["Alby", "nos2x", "Amber", "Primal"]) {
    const link = page.getByRole("link", { name });
    assert.match(await link.getAttribute("href"), /^https:/);
    assert.match(await link.getAttribute("rel"), /noreferrer/);
  }
});

test("`turnstr approve` answers the page's link with a key file, and shows what it signs", async (t) => {
  const [page, key] = [await openSlowPage(t), newKey()];
  await page.goto(wiki.origin);
  await press(page, "Use a signer app");
  await page.getByText("turnstr approve").waitFor();
  const link = await copyWith(page, "Copy link");
  const file = site.gateway.writeFile("me.key", `${key.hex}\n`);
  const { code, output } = await site.gateway.cli(["approve", link, "--yes", "--key-file", file]);
  assert.equal(code, 0, output);
  assert.ok(output.includes(`${site.url}/v1/login`) && output.includes(key.npub), output);
  assert.equal((await seeApp(page, `${wiki.origin}/`)).headers["x-nostr-pubkey"], key.pubkey);
});

test("a key without access sees its whole npub, can copy it, and is told whom to ask", async (t) => {
  const page = await openSlowPage(t);
  const { key } = await addExtension(page);
  await page.goto(vault.origin);
  await press(page, "Sign in with extension");
  await seeHeading(page, "No access to vault");
  await page.getByText(key.npub).waitFor();
  assert.equal(await copyWith(page, "Copy"), key.npub);
  assert.equal(await page.locator("#contact").textContent(), CONTACT);
  assert.deepEqual(await page.locator("#contact a").evaluateAll((links) => links.map((link) => link.href)), [
    "mailto:ops@acme.test",
    "https://acme.test/access",
  ]);
});

test("a banned key, which gets no session, is told of the ban and whom to ask", async (t) => {
  const page = await openSlowPage(t);
  const { key } = await addExtension(page);
  const { code, output } = await site.gateway.cli(["accounts", "ban", key.npub]);
  assert.equal(code, 0, output);
  await page.goto(vault.origin);
  await press(page, "Sign in with extension");
  await hear(page, /This key is banned.*ops@acme\.test/);
});

test("only a key that the app admits is urged to add a recovery email", async (t) => {
  const page = await openSlowPage(t);
  const extension = await addExtension(page);
  await page.goto(mailing.apps.vault.origin);
  await press(page, "Sign in with extension");
  await seeHeading(page, "No access to vault");

  await press(page, "Sign out and use another key");
  extension.key = member;
  await press(page, "Sign in with extension");
  await seeHeading(page, "Add a recovery email");
});
