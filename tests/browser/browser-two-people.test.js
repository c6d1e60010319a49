// A page that was left open while someone else signed in changes nothing of theirs.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { changePerson, openTab } from "../support/browser-people.js";
import { PHONE, assertFits, hear, openPage, press, seeApp, seeHeading, signIn } from "../support/browser.js";
import { startSite } from "../support/fronts.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { confirmEmail, newAddress, startMailbox } from "../support/mail.js";
import { login, newKey } from "../support/nostr.js";
import { parseUri } from "../support/nip46.js";
import { builtinRelay } from "../support/relays.js";
import { assertSignedIn } from "../support/sessions.js";
import { bunkerUri, pair, relayClient } from "../support/signer-clients.js";
import { asUser, linkKey, makeToken, tokensOf, usernameOf } from "../support/token-holders.js";

const mailbox = await startMailbox();
const site = await startSite(
  "builtin",
  { git: { app_tokens: true, rules: [{ path: "/admin", allow: [newKey().npub] }] } },
  { settings: { mail: mailbox.settings } },
);
const { gateway, apps } = site;
after(site.stop);

const SOMEONE_ELSE = /Someone else has signed in/;

/** Presses a button, and waits for the refusal beside it. */
async function assertRefusedIn(part, name) {
  await press(part, name);
  await hear(part, SOMEONE_ELSE);
}

test("no part of the account page acts on whoever has signed in since", async (t) => {
  const [shown, other] = [await login(gateway), await login(gateway)];
  await Promise.all([makeToken(gateway, shown), linkKey(gateway, shown), confirmEmail(gateway, mailbox, shown)]);
  const email = await confirmEmail(gateway, mailbox, other);
  const page = await openPage(t);
  const tab = await changePerson(page, site.url, await signIn(page, site.url, shown.key), other.key);
  const region = (name) => page.getByRole("region", { name });

  await assertRefusedIn(page.locator("section", { has: page.locator("#sign-out") }), "Sign out");
  await assertRefusedIn(region("Recovery email"), "Remove the recovery email");
  await page.getByLabel("Change the address").fill(newAddress());
  await assertRefusedIn(region("Recovery email"), "Send link");
  await assertRefusedIn(region("Linked keys"), "Link a key");
  await assertRefusedIn(region("Linked keys"), /^Unlink/);
  await assertRefusedIn(region("App tokens"), /^Revoke/);
  await assertRefusedIn(region("Sessions"), /^Revoke/);
  await assertRefusedIn(region("Sessions"), "Sign out everywhere");
  await press(page, "New token");
  await page.getByLabel("Name", { exact: true }).fill("laptop");
  await assertRefusedIn(page.getByRole("dialog"), "Make token");
  await press(page, "Close");
  await press(page, "Delete account…");
  await assertRefusedIn(page.getByRole("dialog"), "Delete for good");

  await Promise.all([assertSignedIn(gateway, shown), assertSignedIn(gateway, other)]);
  const state = assertOk(await asUser(gateway, other, "GET", "/v1/me/email"));
  assert.deepEqual([state.email, state.pending], [email, null]);
  assert.deepEqual([(await tokensOf(gateway, shown)).length, (await tokensOf(gateway, other)).length], [1, 0]);
  await tab.reload();
  await tab.locator("#npub", { hasText: other.key.npub }).waitFor();
});

test("the dialog that deletes an account names it", async (t) => {
  const user = await login(gateway);
  const page = await openPage(t, PHONE);
  await signIn(page, site.url, user.key);
  await press(page, "Delete account…");
  const named = await page.getByRole("dialog").locator("code").allTextContents();
  assert.deepEqual(named, [await usernameOf(gateway, user), user.key.npub]);
  await assertFits(page);
});

test("an app's sign-out page, and its page for a refusal, do not sign the next person out", async (t) => {
  const [shown, other] = [await login(gateway), await login(gateway)];
  const [page, home] = [await openPage(t), `${apps.git.origin}/`];
  const extension = await signIn(page, site.url, shown.key);
  await page.goto(home);
  await seeApp(page, home);
  await page.goto(`${home}.turnstr/logout`);
  await page.getByText(shown.key.npub).waitFor();
  const refusal = await openTab(page, `${home}admin`);

  const tab = await changePerson(page, site.url, extension, other.key);
  await tab.goto(home);
  await seeApp(tab, home);
  await assertRefusedIn(page, "Sign out");
  await assertRefusedIn(refusal, "Sign out and use another key");
  await tab.reload();
  assert.equal((await seeApp(tab, home)).headers["x-nostr-pubkey"], other.key.pubkey);
});

test("the approval page answers only as the owner that it shows", async (t) => {
  const [shown, other] = [newKey(), newKey()];
  const team = { secret: newKey().hex, permissions: ["sign_event:7"], owners: [shown.npub, other.npub] };
  const hosting = await gatewayFor(t, { signer: { keys: { team } } });
  const { pubkey } = parseUri(await bunkerUri(hosting, "team"));
  const client = await pair(hosting, await relayClient(t, [builtinRelay(hosting)], pubkey), { name: "team" });
  const page = await openPage(t);
  const extension = await signIn(page, hosting.url, shown);
  await page.goto((await client.sign(1)).error);
  await page.getByText(shown.npub.slice(0, 9)).waitFor();

  await changePerson(page, hosting.url, extension, other);
  await assertRefusedIn(page, "Allow once");
  await page.reload();
  await seeHeading(page, "Sign this event?");
  await page.getByText(other.npub.slice(0, 9)).waitFor();
});
