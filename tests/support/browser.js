// Chromium, driven by Playwright, and a NIP-07 extension to put in it.
// Names under .test and .localhost lead to loopback, and no other name resolves.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { once } from "node:events";
import net from "node:net";
import path from "node:path";
import { after } from "node:test";
import jsQR from "jsqr";
import { chromium } from "playwright-core";
import { PNG } from "pngjs";
import { newKey, sign } from "./nostr.js";
import { freePort } from "./process.js";
import { slowLink } from "./slow-link.js";

const RESOLVER =
  "MAP *.test 127.0.0.1, MAP *.localhost 127.0.0.1, MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";

/** The program named by CHROMIUM, or else `chromium` on the PATH. */
function findChromium() {
  const found =
    process.env.CHROMIUM ??
    process.env.PATH.split(path.delimiter)
      .map((dir) => path.join(dir, "chromium"))
      .find(existsSync);
  assert.ok(found, "install chromium, or name it in CHROMIUM");
  return found;
}

export const LAUNCH = {
  executablePath: findChromium(),
  args: [`--host-resolver-rules=${RESOLVER}`, "--no-proxy-server", "--disable-quic", "--disable-gpu"],
};

let browser;
after(async () => (await browser)?.close());

/**
 * A page in a fresh profile, closed when `t` ends. Options are those of Playwright's `newContext`.
 * An uncaught exception, a CSP violation or a script's dialog fails the test.
 */
export async function openPage(t, options = {}) {
  const context = await (
    await (browser ??= chromium.launch(LAUNCH))
  ).newContext({ reducedMotion: "reduce", ...options });
  const faults = [];
  context.setDefaultTimeout(60_000);
  context.on("weberror", (fault) => faults.push(fault.error().stack));
  context.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
  context.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`) && dialog.dismiss());
  t.after(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  return context.newPage();
}

/** Serves one SOCKS5 client, and connects it to the port it asks for on loopback, for the names that lead there. */
async function serveSocks(client) {
  await once(client, "data");
  client.write(Buffer.from([5, 0]));
  const [request] = await once(client, "data");
  const [name, port] = [request.subarray(5, -2).toString(), request.readUInt16BE(request.length - 2)];
  if (!/(^|\.)(test|localhost)$|^127\.0\.0\.1$/.test(name)) return client.destroy();
  const server = net.connect({ host: "127.0.0.1", port, noDelay: true }).on("error", () => client.destroy());
  client.on("close", () => server.destroy()).write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));
  client.pipe(server).pipe(client);
}

/**
 * Like `openPage`, but all the profile's traffic, to whatever port, crosses one `slowLink`, which is `page.link`.
 * The option `delay` is in ms each way.
 */
export async function openSlowPage(t, { delay = 25, ...options } = {}) {
  const socks = net.createServer({ noDelay: true }, (client) => {
    serveSocks(client.on("error", () => {})).catch(() => client.destroy());
  });
  await once(socks.unref().listen(await freePort(), "127.0.0.1"), "listening");
  const link = await slowLink(socks.address().port, { delay });
  t.after(() => {
    link.close();
    socks.close();
  });
  const proxy = { server: `socks5://127.0.0.1:${link.port}`, bypass: "<-loopback>" };
  return Object.assign(await openPage(t, { proxy, ...options }), { link });
}

/** Options that make a page a phone's. */
export const PHONE = { viewport: { width: 360, height: 740 }, deviceScaleFactor: 2, isMobile: true, hasTouch: true };

/**
 * Gives every page of this profile a `window.nostr`; with `late`, only once `inject()` is called.
 * The test may change the extension's `key`, set `declines`, and read `signed`.
 */
export async function addExtension(page, key = newKey(), { late = false } = {}) {
  const install =
    "window.nostr = { getPublicKey: () => extensionCall(), signEvent: (template) => extensionCall(template) }";
  const extension = { key, declines: false, signed: [], inject: () => page.evaluate(`void (${install})`) };
  await page.context().exposeFunction("extensionCall", (template) => {
    if (!template) return extension.key.pubkey;
    if (extension.declines) throw new Error("user rejected");
    extension.signed.push(sign(extension.key, template));
    return extension.signed.at(-1);
  });
  if (!late) await page.context().addInitScript(install);
  return extension;
}

export const press = (page, name) => page.getByRole("button", { name, exact: typeof name === "string" }).click();

export const seeHeading = (page, name) =>
  page.getByRole("heading", { name, exact: typeof name === "string" }).waitFor();

/** Waits until a live region of this role says something that matches. */
export const hear = (page, pattern, role = "alert") => page.getByRole(role).filter({ hasText: pattern }).waitFor();

/** Waits for the account page of this key. */
export const seeAccount = (page, key) => page.locator("#npub", { hasText: key.npub }).waitFor();

/** Signs in to the gateway at `url` with a new extension, up to the account page, and gives the extension. */
export async function signIn(page, url, key = newKey(), { skipEmail = false } = {}) {
  const extension = await addExtension(page, key);
  await page.goto(`${url}/login`);
  await press(page, "Sign in with extension");
  if (skipEmail) await press(page, "Not now");
  await seeAccount(page, key);
  return extension;
}

export async function enterAddress(page, address) {
  await page.getByLabel("Bunker link or Nostr address").fill(address);
  await press(page, "Connect");
}

/** Reads the QR code from the screen's pixels, as a camera would. */
export async function scanCode(page) {
  const { data, width, height } = PNG.sync.read(await page.getByRole("img", { name: "QR code" }).screenshot());
  const code = jsQR(new Uint8ClampedArray(data), width, height, { inversionAttempts: "dontInvert" });
  assert.ok(code, "the picture is a readable QR code");
  return code.data;
}

/** Presses a button, and gives what it put on the clipboard. The page must be on localhost or loopback. */
export async function copyWith(page, name) {
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await press(page, name);
  await page.getByRole("button", { name: "Copied" }).waitFor();
  return page.evaluate(() => globalThis.navigator.clipboard.readText());
}

/** The JSON under a localStorage key, or null. */
export const stored = (page, key) => page.evaluate((name) => JSON.parse(globalThis.localStorage.getItem(name)), key);

/** A list that grows by each request the profile makes. */
export function recordRequests(page) {
  const requests = [];
  page.context().on("request", (request) => requests.push(request));
  return requests;
}

/**
 * Breaks the next `count` requests to `url`. With Playwright's own `times`, interception is turned off while the page
 * goes on, and a request that begins just then can be left hanging.
 */
export const failRequests = (page, url, count) =>
  page.route(url, (route) => (count-- > 0 ? route.abort() : route.continue()));

/** What the echoing app of `startApp` was sent for the page on show, once that is at `url`. */
export async function seeApp(page, url) {
  await page.waitForURL((current) => current.href === url);
  return JSON.parse(await page.locator("pre").textContent());
}

/** Asserts that the page needs no scrolling sideways. */
export async function assertFits(page) {
  assert.equal(await page.locator("html").evaluate((root) => root.scrollWidth - root.clientWidth), 0);
}
