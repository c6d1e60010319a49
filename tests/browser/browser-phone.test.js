// Signing in on a phone: what the page offers first, and a link that loses answers while the user is in their signer.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  PHONE,
  addExtension,
  enterAddress,
  hear,
  openSlowPage,
  press,
  seeAccount,
  seeHeading,
  signIn,
} from "../support/browser.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertRefused } from "../support/http.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { scriptedSigner, silence } from "../support/signers.js";

const relay = await nodeRelay();
const gateway = await startGateway({ relays: { allow_private: true } });

async function openLogin(t, { url } = gateway, prepare = () => {}) {
  const page = await openSlowPage(t, PHONE);
  await prepare(page);
  await page.goto(`${url}/login`);
  await seeHeading(page, "Sign in");
  return page;
}

const topOf = async (locator) => (await locator.boundingBox()).y;
const mainButton = (page) => page.locator("#chooser .primary:visible").textContent();

test("with no extension the main button is the signer app's, and its link comes before the QR code", async (t) => {
  const page = await openLogin(t);
  assert.equal(await mainButton(page), "Use a signer app");
  assert.equal(await page.getByRole("button").first().textContent(), "Use a signer app");
  await press(page, "Use a signer app");
  const [link, code] = [page.getByRole("link", { name: "Open signer app" }), page.getByRole("img", { name: "QR" })];
  assert.ok((await topOf(link)) < (await topOf(code)));
  assert.equal(await mainButton(page), "Open signer app");
});

test("with an extension the main button is the extension's", async (t) => {
  assert.equal(await mainButton(await openLogin(t, gateway, addExtension)), "Sign in with extension");
});

/** Puts the page in the background or brings it back, which a headless browser never does by itself. */
const setHidden = (page, value) =>
  page.evaluate((hidden) => {
    Object.defineProperty(globalThis.document, "hidden", { value: hidden, configurable: true });
    globalThis.document.dispatchEvent(new Event("visibilitychange", { bubbles: true }));
  }, value);

/** Takes a login up to the signer's prompt, and gives the signer and a function that approves. */
async function prompt(t, page) {
  const signer = await scriptedSigner(t, [relay.url], { script: { sign_event: silence } });
  await enterAddress(page, signer.bunker);
  const request = await signer.asked("sign_event");
  await hear(page, /Approve the request in your signer/, "status");
  return { user: signer.user, approve: () => signer.reply(request) };
}

/** The page's timers then run only when the test says. */
async function stopClock(page) {
  await page.clock.install();
  await page.clock.pauseAt(Date.now() + 1000);
}

for (const [when, wake] of [
  ["the user comes back to the page", (page) => setHidden(page, false)],
  ["the network comes back", (page) => page.evaluate(() => globalThis.dispatchEvent(new Event("online")))],
  ["the poll is overdue", (page) => page.clock.runFor(35_000)],
]) {
  test(`a grant that was lost unnoticed is fetched again when ${when}, as the same session`, async (t) => {
    const page = await openLogin(t, gateway, stopClock);
    const { user, approve } = await prompt(t, page);
    await setHidden(page, true);
    const loss = page.link.swallow(/set-cookie/i);
    approve();
    await loss.happened();
    assert.deepEqual(await page.context().cookies(), []);

    await wake(page);
    await seeAccount(page, user);
    const { sessions } = await page.evaluate(async () => (await fetch("/v1/me/sessions")).json());
    assert.equal(sessions.length, 1);
  });
}

test("a page in the background outlasts any number of failed polls", async (t) => {
  const page = await openLogin(t, gateway, stopClock);
  const { user, approve } = await prompt(t, page);
  await setHidden(page, true);
  let failed = 0;
  await page.route("**/v1/connect/wait", (route) => (++failed <= 70 ? route.abort() : route.continue()));
  await page.evaluate(() => globalThis.dispatchEvent(new Event("online")));
  await waitFor(() => page.clock.runFor(1000).then(() => failed > 70), "70 failed polls", { interval: 1 });
  approve();
  await seeAccount(page, user);
});

test("a signature for linking a key survives a lost answer too", async (t) => {
  const page = await openSlowPage(t, PHONE);
  await signIn(page, gateway.url);
  await press(page, "Link a key");
  const { user, approve } = await prompt(t, page);
  const loss = page.link.swallow(/"signed"/);
  approve();
  await loss.happened();
  await setHidden(page, false);
  await page.getByText(user.npub.slice(0, 9)).first().waitFor();
});

const oneSeat = (t) => gatewayFor(t, { login: { max_pending_per_ip: 1 } });

const seatIsFree = (own) => waitFor(async () => (await own.post("/v1/connect", {})).status === 200, "a free seat");

for (const [how, leave] of [
  ["Cancel", (page) => press(page, "Cancel")],
  ["loading the page again", (page) => page.reload()],
]) {
  test(`${how} frees the address's seat`, async (t) => {
    const own = await oneSeat(t);
    const page = await openLogin(t, own);
    await press(page, "Use a signer app");
    await hear(page, /Waiting for your signer app/, "status");
    assertRefused(await own.post("/v1/connect", {}), 429, "RATE_LIMITED");
    await leave(page);
    await seatIsFree(own);
  });
}

test("opening the signer app does not give the login up", async (t) => {
  const signer = await scriptedSigner(t, [builtinRelay(gateway)]);
  const page = await openLogin(t);
  await press(page, "Use a signer app");
  const link = page.getByRole("link", { name: "Open signer app" });
  const uri = await link.getAttribute("href");
  await link.click({ noWaitAfter: true });
  await signer.scan(uri);
  await seeAccount(page, signer.user);
});

test("Cancel frees the seat of a code that is still on its way", async (t) => {
  const own = await oneSeat(t);
  const page = await openLogin(t, own);
  let held;
  await page.route("**/v1/connect", (route) => (held = route));
  await press(page, "Use a signer app");
  await waitFor(() => held);
  const { json } = await own.post("/v1/connect", {});
  await press(page, "Cancel");
  await held.fulfill({ json });
  await seatIsFree(own);
  assert.equal(await page.getByRole("img", { name: "QR code" }).count(), 0);
});
