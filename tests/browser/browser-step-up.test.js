// Changes that need a fresh proof: the page asks for one in place, and carries on.
import assert from "node:assert/strict";
import { test } from "node:test";
import { changePerson, gatewayInThePast } from "../support/browser-people.js";
import {
  PHONE,
  addExtension,
  assertFits,
  enterAddress,
  hear,
  openPage,
  press,
  recordRequests,
  seeAccount,
  seeHeading,
  signIn,
} from "../support/browser.js";
import { newAddress, startMailbox } from "../support/mail.js";
import { parseUri } from "../support/nip46.js";
import { login, newKey } from "../support/nostr.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";
import { assertResult, bunkerUri, relayClient } from "../support/signer-clients.js";
import { scriptedSigner } from "../support/signers.js";
import { GIT_APP, linkKey, tokensOf } from "../support/token-holders.js";

const [mailbox, relay] = await Promise.all([startMailbox(), nodeRelay()]);
const SETTINGS = { mail: mailbox.settings, relays: { allow_private: true }, apps: { git: GIT_APP } };
const TEN_MINUTES = 600;

/** The account page of someone with a `second` key, who signed in ten minutes ago. */
async function openStale(t, options) {
  const gateway = await gatewayInThePast(t, TEN_MINUTES, SETTINGS);
  const user = await login(gateway);
  const second = await linkKey(gateway, user);
  const page = await openPage(t, options);
  const extension = await signIn(page, gateway.url, user.key);
  gateway.catchUp();
  return { gateway, user, second, page, extension };
}

const asking = (page) => page.getByRole("dialog", { name: "Confirm that it is you" });
const confirm = (page) => press(asking(page), "Confirm with extension");

test("a token is made as it was typed, and the next change needs no second proof", async (t) => {
  const { gateway, user, page, extension } = await openStale(t, PHONE);
  await press(page, "New token");
  await page.getByLabel("Name", { exact: true }).fill("Work laptop");
  await page.getByRole("combobox", { name: "Expires" }).selectOption({ label: "In 7 days" });
  await press(page, "Make token");
  await asking(page).waitFor();
  await assertFits(page);
  await confirm(page);
  await seeHeading(page, "Your new token");
  const made = (await tokensOf(gateway, user)).map((token) => [token.name, token.expires_at - token.created_at]);
  assert.deepEqual(made, [["Work laptop", 7 * 86_400]]);

  await press(page, "Done");
  await page.getByLabel("Email address").fill(newAddress());
  await press(page, "Send link");
  await hear(page, /A link was sent/, "status");
  assert.equal(extension.signed.length, 2);
  await page.reload();
  await seeAccount(page, user.key);
  assert.equal(await page.getByRole("region", { name: "Sessions" }).getByRole("listitem").count(), 2);
});

test("closing the dialog changes nothing and keeps what was typed, and a remote signer can give the proof", async (t) => {
  const { second, page } = await openStale(t);
  const email = newAddress();
  await page.getByLabel("Email address").fill(email);
  await press(page, "Send link");
  await press(asking(page), "Close");
  await hear(page, /Nothing was changed/);
  assert.equal(await page.getByLabel("Email address").inputValue(), email);
  assert.deepEqual(mailbox.to(email), []);

  await press(page, "Send link");
  await enterAddress(asking(page), (await scriptedSigner(t, [relay.url], { user: second })).bunker);
  await hear(page, email, "status");
  await mailbox.link(email);
  await seeAccount(page, second);
});

test("a key of another account is refused before it could replace the session", async (t) => {
  const { gateway, user, page, extension } = await openStale(t);
  const other = await login(gateway);
  await press(page, "Delete account…");
  await press(page, "Delete for good");
  const requests = recordRequests(page);
  extension.key = other.key;
  await confirm(page);
  await hear(asking(page), /not linked to this account/);
  assert.ok(requests.every((request) => !request.url().endsWith("/v1/login")));

  extension.key = user.key;
  await confirm(page);
  await seeHeading(page, "Your account is deleted");
  await Promise.all([assertSignedOut(gateway, user), assertSignedIn(gateway, other)]);
});

test("linking asks for the proof before the user switches to the new key", async (t) => {
  const { gateway, user, page, extension } = await openStale(t);
  await press(page, "Link a key");
  await confirm(page);
  await seeHeading(page, "Link another key");
  extension.key = newKey();
  await press(page, "Link with extension");
  await hear(page, /The key is linked/);
  assert.equal((await login(gateway, extension.key)).account, user.account);
});

test("a proof that grows old while the new key signs is asked for again, and that signature still counts", async (t) => {
  const gateway = await gatewayInThePast(t, TEN_MINUTES, { login: { challenge_ttl: "1h" } });
  const user = await login(gateway);
  const page = await openPage(t);
  const extension = await signIn(page, gateway.url, user.key);
  await press(page, "Link a key");
  await seeHeading(page, "Link another key");
  await page.route("**/v1/me/keys", (route) => {
    if (route.request().method() === "POST") gateway.catchUp();
    return route.continue();
  });
  const linked = (extension.key = newKey());
  await press(page, "Link with extension");
  await asking(page).waitFor();
  extension.key = user.key;
  await confirm(page);
  await hear(page, /The key is linked/);
  assert.equal(extension.signed.filter(({ pubkey }) => pubkey === linked.pubkey).length, 1);
  assert.equal((await login(gateway, linked)).account, user.account);
});

test("the key that is being unlinked cannot give the proof", async (t) => {
  const { gateway, user, second, page, extension } = await openStale(t);
  await press(page, /^Unlink npub/);
  extension.key = second;
  await confirm(page);
  await hear(asking(page), /the key that you are unlinking/);
  extension.key = user.key;
  await confirm(page);
  await hear(page, /no longer opens/);
  assert.notEqual((await login(gateway, second)).account, user.account);
});

test("a dialog that was left open does not sign the next person out", async (t) => {
  const { gateway, user, page, extension } = await openStale(t);
  const other = await login(gateway);
  await press(page, "Link a key");
  await asking(page).waitFor();
  const tab = await changePerson(page, gateway.url, extension, other.key);
  extension.key = user.key;
  await confirm(page);
  await hear(asking(page), /Someone else has signed in/);
  await tab.reload();
  await seeAccount(tab, other.key);
});

test("a newcomer who lingers over the offer of a recovery email is asked too", async (t) => {
  const gateway = await gatewayInThePast(t, TEN_MINUTES, SETTINGS);
  const [page, email] = [await openPage(t), newAddress()];
  await addExtension(page);
  await page.goto(gateway.url);
  await press(page, "Sign in with extension");
  await page.getByLabel("Email address").fill(email);
  gateway.catchUp();
  await press(page, "Send confirmation link");
  await confirm(page);
  await seeHeading(page, "Check your inbox");
  await mailbox.link(email);
});

test("an owner who lets a new client use a hosted key is asked too", async (t) => {
  const owner = newKey();
  const team = { secret: newKey().hex, permissions: ["sign_event:7"], owners: [owner.npub] };
  const gateway = await gatewayInThePast(t, TEN_MINUTES, { signer: { keys: { team } } });
  const page = await openPage(t);
  await signIn(page, gateway.url, owner);
  gateway.catchUp();
  const { pubkey } = parseUri(await bunkerUri(gateway, "team"));
  const client = await relayClient(t, [builtinRelay(gateway)], pubkey);
  const asked = await client.call("connect", [pubkey]);
  await page.goto(asked.error);
  await press(page, "Allow");
  await confirm(page);
  await seeHeading(page, "Request allowed");
  assert.equal(assertResult(await client.answer(asked.id, 2)), "ack");
});
