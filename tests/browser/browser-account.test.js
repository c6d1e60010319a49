// The account page and email recovery, in Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  addExtension,
  enterAddress,
  hear,
  openPage,
  press,
  seeAccount,
  seeHeading,
  signIn,
} from "../support/browser.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { confirmEmail, newAddress, startMailbox } from "../support/mail.js";
import { login, newKey } from "../support/nostr.js";
import { nodeRelay } from "../support/relays.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";
import { applesauceSigner } from "../support/signers.js";

const [mailbox, relay] = await Promise.all([startMailbox(), nodeRelay()]);
const gateway = await startGateway({ mail: mailbox.settings, relays: { allow_private: true } });

/** The account page of someone who has another session too. */
async function openAccount(t) {
  const other = await login(gateway, newKey(), { headers: { "user-agent": "<b>toaster</b>" } });
  const page = await openPage(t);
  return { page, other, extension: await signIn(page, gateway.url, other.key) };
}

const rows = (page, name) => page.getByRole("region", { name }).getByRole("listitem");

test("another session can be revoked, and its user agent stays text", async (t) => {
  const { page, other } = await openAccount(t);
  assert.match(await rows(page, "Sessions").first().textContent(), /Chrome on .*This browser/);
  assert.match(await rows(page, "Sessions").last().textContent(), /^<b>toaster<\/b>/);
  await press(page, /^Revoke/);
  await hear(page, /session has ended/);
  assert.equal(await rows(page, "Sessions").count(), 1);
  await assertSignedOut(gateway, other);
});

test("Sign out ends this session, and Sign out everywhere ends them all", async (t) => {
  const { page, other } = await openAccount(t);
  await press(page, "Sign out");
  await seeHeading(page, "Sign in");
  await assertSignedIn(gateway, other);
  await press(page, "Sign in with extension");
  await press(page, "Sign out everywhere");
  await seeHeading(page, "Sign in");
  await assertSignedOut(gateway, other);
});

test("keys are linked by extension and by remote signer, and unlinked; a taken key is refused", async (t) => {
  const { page, other, extension } = await openAccount(t);
  await press(page, "Link a key");
  await press(page, "Link with extension");
  await hear(page, /linked already/);
  extension.key = (await login(gateway)).key;
  await press(page, "Link with extension");
  await hear(page, /belongs to another account/);
  extension.key = newKey();
  await press(page, "Link with extension");
  await hear(page, /The key is linked/);
  assert.equal((await login(gateway, extension.key)).account, other.account);

  const signer = await applesauceSigner(t, [relay.url]);
  await press(page, "Link a key");
  await enterAddress(page, signer.bunker);
  await rows(page, "Linked keys").nth(2).waitFor();
  assert.equal((await login(gateway, signer.user)).account, other.account);

  await press(page, new RegExp(`^Unlink ${signer.user.npub.slice(0, 9)}`));
  await hear(page, /no longer opens/);
  assert.notEqual((await login(gateway, signer.user)).account, other.account);
});

test("deleting the account takes a confirmation, ends its sessions and forgets it here", async (t) => {
  const { page, other } = await openAccount(t);
  await press(page, "Delete account…");
  await press(page, "Keep it");
  await assertSignedIn(gateway, other);
  await press(page, "Delete account…");
  await press(page, "Delete for good");
  await seeHeading(page, "Your account is deleted");
  await assertSignedOut(gateway, other);
  await page.getByRole("link", { name: "Back to sign-in" }).click();
  await seeHeading(page, "Sign in");
  assert.equal(await page.getByRole("listitem").count(), 0);
});

test("an email given after the first login recovers the account for a new key", async (t) => {
  const email = newAddress();
  const lost = await openPage(t);
  const { key } = await addExtension(lost);
  await lost.goto(gateway.url);
  await press(lost, "Sign in with extension");
  await lost.getByText("Strongly recommended").waitFor();
  await lost.getByLabel("Email address").fill(email);
  await press(lost, "Send confirmation link");
  await press(lost, "Continue");
  await hear(lost, /counts once you open it/, "status");
  await lost.goto(await mailbox.link(email));
  await press(lost, "Confirm this address");
  await seeHeading(lost, "Your email is confirmed");
  const before = await login(gateway, key);

  const page = await openPage(t);
  const extension = await addExtension(page);
  await page.goto(gateway.url);
  await page.getByRole("link", { name: "Lost your key?" }).click();
  await seeHeading(page, "Recover your account");
  assert.match(await page.getByRole("main").innerText(), /recovers your account here, not the lost key/);
  await page.getByLabel("Email address").fill(email);
  await press(page, "Send recovery link");
  await seeHeading(page, "Check your inbox");
  const link = await mailbox.link(email, 2);
  await page.goto(link);
  await press(page, "Recover with extension");
  await page.getByRole("link", { name: "Go to your account" }).click();
  await seeAccount(page, extension.key);

  assert.equal((await login(gateway, extension.key)).account, before.account);
  await assertSignedOut(gateway, before);
  await lost.goto(`${gateway.url}/account`);
  await seeHeading(lost, "Sign in");
  await page.goto(link);
  await seeHeading(page, "This link has expired");
});

/** The recovery page of a user who has lost the key of `before`. */
async function openRecovery(t) {
  const before = await login(gateway);
  const email = await confirmEmail(gateway, mailbox, before);
  assertOk(await gateway.post("/v1/recover", { email }));
  const page = await openPage(t);
  await addExtension(page);
  await page.goto(await mailbox.link(email, 2));
  return { page, before };
}

test("the recovery page unlinks the old keys by default", async (t) => {
  const { page, before } = await openRecovery(t);
  await press(page, "Recover with extension");
  await seeHeading(page, "Your account is recovered");
  assert.notEqual((await login(gateway, before.key)).account, before.account);
  assert.match(await page.getByRole("main").innerText(), /Only the new key opens it now/);
  assert.doesNotMatch(await page.getByRole("main").innerText(), /still open/);
});

test("the recovery page keeps the old keys when told to, and says so", async (t) => {
  const { page, before } = await openRecovery(t);
  await page.getByRole("checkbox", { name: "Unlink my old keys" }).uncheck();
  await press(page, "Recover with extension");
  await seeHeading(page, "Your account is recovered");
  assert.equal((await login(gateway, before.key)).account, before.account);
  assert.match(await page.getByRole("main").innerText(), /old keys still open the account/);
  assert.doesNotMatch(await page.getByRole("main").innerText(), /Only the new key/);
});

test("the offer can be skipped, and the account page removes and sets the address", async (t) => {
  const page = await openPage(t);
  const { key } = await signIn(page, gateway.url, newKey(), { skipEmail: true });
  const email = await confirmEmail(gateway, mailbox, await login(gateway, key));
  await page.reload();
  await rows(page, "Recovery email").getByText(email).waitFor();
  await press(page, "Remove the recovery email");
  await page.getByText("Strongly recommended").waitFor();

  const next = newAddress();
  await page.getByLabel("Email address").fill(next);
  await press(page, "Send link");
  await hear(page, next, "status");
  await page.goto((await mailbox.link(next)).slice(0, -10));
  await press(page, "Confirm this address");
  await seeHeading(page, "This link is incomplete");
  await page.goto(`${gateway.url}/confirm`);
  await seeHeading(page, "This link is incomplete");
});

test("without [mail], no page offers email", async (t) => {
  const { url } = await gatewayFor(t);
  const page = await openPage(t);
  await signIn(page, url);
  assert.doesNotMatch(await page.getByRole("main").innerText(), /email/i);
  await press(page, "Sign out");
  await seeHeading(page, "Sign in");
  assert.equal(await page.getByRole("link", { name: "Lost your key?" }).count(), 0);
});
