// The sign-in page in Chromium, over a slow link: each way in, and each way that can fail.
import assert from "node:assert/strict";
import { test } from "node:test";
import { nprofileEncode } from "nostr-tools/nip19";
import {
  PHONE,
  addExtension,
  enterAddress,
  failRequests,
  hear,
  openSlowPage,
  press,
  recordRequests,
  scanCode,
  seeAccount,
  seeHeading,
  signIn,
  stored,
} from "../support/browser.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { newKey, sign } from "../support/nostr.js";
import { builtinRelay, deadRelay, nodeRelay } from "../support/relays.js";
import { applesauceSigner, ndkSigner, scriptedSigner, silence } from "../support/signers.js";

const relay = await nodeRelay();
const gateway = await startGateway({ relays: { allow_private: true } });

async function openLogin(t, { url } = gateway, options) {
  const page = await openSlowPage(t, options);
  await page.goto(url);
  await seeHeading(page, "Sign in");
  return page;
}

test("with no settings, / leads a newcomer to their account, through an extension that loads late", async (t) => {
  const page = await openSlowPage(t);
  const requests = recordRequests(page);
  const extension = await addExtension(page, newKey(), { late: true });
  await page.goto(gateway.url);
  await press(page, "Sign in with extension");
  await hear(page, /No Nostr extension/);

  await extension.inject();
  await press(page, "Sign in with extension");
  await seeAccount(page, extension.key);
  assert.equal(extension.signed.length, 1);
  assert.deepEqual([...new Set(requests.map((request) => new URL(request.url()).origin))], [gateway.url]);

  await page.goto(gateway.url);
  await seeAccount(page, extension.key);
});

test("a declined request is explained, and the keyboard alone gets through the next one", async (t) => {
  const page = await openLogin(t);
  const extension = await addExtension(page, newKey(), { late: true });
  await extension.inject();
  extension.declines = true;
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await hear(page, /declined in your extension/);

  extension.declines = false;
  await page.keyboard.press("Enter");
  await seeAccount(page, extension.key);
});

test("a signature that arrives after Cancel signs nobody in", async (t) => {
  const page = await openLogin(t);
  const requests = recordRequests(page);
  await page.evaluate((pubkey) => {
    globalThis.nostr = {
      getPublicKey: async () => pubkey,
      signEvent: () => new Promise((resolve) => (globalThis.approve = resolve)),
    };
  }, newKey().pubkey);
  await press(page, "Sign in with extension");
  await page.waitForFunction(() => globalThis.approve);
  await press(page, "Cancel");
  await page.evaluate((event) => globalThis.approve(event), sign(newKey(), {}));
  await press(page, "Use a signer app");
  await hear(page, /Waiting for your signer/, "status");
  assert.deepEqual(
    requests.filter((request) => request.url().endsWith("/v1/login")),
    [],
  );
});

for (const [name, startSigner, options] of [
  ["NDK's signer, on a desktop", ndkSigner, {}],
  ["applesauce's signer, on a dark phone screen", applesauceSigner, { colorScheme: "dark", ...PHONE }],
]) {
  test(`the pictured QR code signs in ${name}`, async (t) => {
    const signer = await startSigner(t, [builtinRelay(gateway)]);
    const page = await openLogin(t, gateway, options);
    await press(page, "Use a signer app");
    const uri = await scanCode(page);
    assert.equal(await page.getByRole("link", { name: "Open signer app" }).getAttribute("href"), uri);
    await page.getByText(`A phone cannot reach the relay in this code (${builtinRelay(gateway)})`).waitFor();
    await signer.scan(uri);
    await seeAccount(page, signer.user);
    assert.equal((await stored(page, "turnstr:savedProfiles:v1")).entries[0].authType, "nip46");
  });
}

test("a relay with a public name gets no warning", async (t) => {
  const named = await gatewayFor(t, ({ port }) => ({
    server: { public_url: `http://auth.test:${port}`, allow_http: true },
  }));
  const page = await openLogin(t, { url: named.publicUrl });
  await press(page, "Use a signer app");
  assert.match(await scanCode(page), /auth\.test/);
  assert.equal(await page.getByText("A phone cannot reach").count(), 0);
});

test("a bunker link signs in, with progress, and its auth_url is a link that nothing follows", async (t) => {
  const signer = await scriptedSigner(t, [relay.url], {
    script: { connect: () => ({ result: "auth_url", error: "https://signer.test/approve?id=1" }), sign_event: silence },
  });
  const page = await openLogin(t);
  await enterAddress(page, signer.bunker);
  const link = page.getByRole("link", { name: "Approve at signer.test" });
  assert.equal(await link.getAttribute("href"), "https://signer.test/approve?id=1");
  assert.match(await link.getAttribute("rel"), /noopener/);
  assert.equal(page.context().pages().length, 1);

  signer.reply(await signer.asked("connect"));
  await hear(page, /Approve the request in your signer/, "status");
  signer.reply(await signer.asked("sign_event"));
  await seeAccount(page, signer.user);
});

test("a long poll that breaks, as when a phone changes apps, does not lose the login", async (t) => {
  const signer = await scriptedSigner(t, [relay.url]);
  const page = await openLogin(t);
  await failRequests(page, "**/v1/connect/wait", 2);
  await enterAddress(page, signer.bunker);
  await seeAccount(page, signer.user);
});

test("a signer's refusal, a dead relay and nonsense are each explained", async (t) => {
  const signer = await scriptedSigner(t, [relay.url], { script: { sign_event: () => ({ error: "<b>no</b>" }) } });
  const page = await openLogin(t);
  await enterAddress(page, signer.bunker);
  await hear(page, /declined in your signer/);
  await page.goto((await gatewayFor(t, { relays: { allow_private: true, timeout: "1s" } })).url);
  await enterAddress(page, `bunker://${newKey().pubkey}?relay=${await deadRelay()}`);
  await hear(page, /relay .* could not be reached/);
  await enterAddress(page, "nonsense");
  await hear(page, /Expected a bunker/);
});

test("a pasted public key and an old bunker link are each called what they are", async (t) => {
  const page = await openLogin(t);
  const { npub, pubkey } = newKey();
  for (const [text, words] of [
    [npub, /That is a public key, which cannot sign you in/],
    [`bunker://${npub}@relay.example`, /That is an old form of bunker link/],
    [`nostr:${nprofileEncode({ pubkey })}`, /That is a public key/],
  ]) {
    await enterAddress(page, text);
    await hear(page, words);
  }
});

test("a QR code that nobody scans expires, and the page offers a new one", async (t) => {
  const page = await openLogin(t, await gatewayFor(t, { login: { approval_timeout: "1s" } }));
  await press(page, "Use a signer app");
  await hear(page, /expired/);
  assert.ok(await page.getByRole("button", { name: "Use a signer app" }).isVisible());
});

test("a secret key in the field gets a warning, is wiped, and is sent nowhere", async (t) => {
  const page = await openLogin(t);
  const requests = recordRequests(page);
  const field = page.getByLabel("Bunker link or Nostr address");
  const { nsec, hex } = newKey();
  for (const secret of [
    nsec,
    ` nostr:${nsec.toUpperCase()}`,
    hex,
    `ncryptsec1${"q".repeat(152)}`,
    "abandon ".repeat(11) + "about",
  ]) {
    await field.fill("x");
    await field.fill(secret);
    await hear(page, /looks like a secret key/);
    assert.equal(await field.inputValue(), "");
  }
  await field.pressSequentially(nsec);
  await field.press("Enter");
  await hear(page, /not sent anywhere/);
  assert.equal(await field.inputValue(), "");
  assert.deepEqual(
    requests.filter((request) => request.method() !== "GET" || request.isNavigationRequest()),
    [],
  );
});

test("a key that closed registration keeps out is told so", async (t) => {
  const page = await openLogin(t, await gatewayFor(t, { login: { registration: "closed" } }));
  await (await addExtension(page, newKey(), { late: true })).inject();
  await press(page, "Sign in with extension");
  await hear(page, /not allowed into/);
});

test("the title and logo are settings, and the title stays text", async (t) => {
  const title = "<i>Acme</i> & Co";
  const logo = '<svg xmlns="http://www.w3.org/2000/svg" width="40" height="20"><rect width="40" height="20"/></svg>';
  const page = await openLogin(
    t,
    await gatewayFor(t, (own) => ({ ui: { title, logo: own.writeFile("logo.svg", logo) } })),
  );
  assert.equal(await page.getByRole("banner").textContent(), title);
  assert.equal(await page.title(), `Sign in · ${title}`);
  await page.waitForFunction(() => globalThis.document.querySelector("header img")?.naturalWidth === 40);
});

test("a profile whose name is HTML stays text, on the account page and in the switcher", async (t) => {
  const key = newKey();
  const name = "<img src=x onerror=alert(1)><b>Eve";
  const about = "</p><script>alert(2)</script>";
  relay.events.push(sign(key, { kind: 0, content: JSON.stringify({ name, about, picture: "javascript:alert(3)" }) }));
  const page = await openSlowPage(t);
  await signIn(page, (await gatewayFor(t, { relays: { urls: [relay.url] } })).url, key);
  await seeHeading(page, name);
  assert.equal(await page.locator("#about").textContent(), about);
  assert.equal(await page.locator("main :is(img, b, script)").count(), 0);

  await press(page, "Sign out");
  await page.getByRole("list", { name: "Saved accounts" }).getByText(name).waitFor();
  assert.equal(await page.locator("main :is(img, b, script)").count(), 0);
});
