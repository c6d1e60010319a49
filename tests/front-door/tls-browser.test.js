// Chromium at the gateway's own TLS listener, with nothing before it.
import assert from "node:assert/strict";
import { X509Certificate, createHash } from "node:crypto";
import { after, test } from "node:test";
import { LAUNCH, addExtension, openPage, press, scanCode, seeApp, seeHeading } from "../support/browser.js";
import { startDoor } from "../support/door.js";
import { builtinRelay } from "../support/relays.js";
import { applesauceSigner } from "../support/signers.js";
import { root } from "../support/tls.js";

// The signer is no browser, and resolves only localhost.
const door = await startDoor(
  { wiki: {}, shop: {} },
  { host: "localhost", settings: { server: { trusted_proxies: [] } } },
);
after(door.stop);
const { wiki, shop } = door.apps;

const publicKey = new X509Certificate(door.certificate.cert).publicKey.export({ type: "spki", format: "der" });
LAUNCH.args.push(`--ignore-certificate-errors-spki-list=${createHash("sha256").update(publicKey).digest("base64")}`);

const protocolOf = (page) => page.evaluate(() => performance.getEntriesByType("navigation")[0].nextHopProtocol);

test("a plain link leads to a sign-in over HTTP/2, whose __Host- cookies open two apps and a WebSocket", async (t) => {
  const page = await openPage(t);
  const { key } = await addExtension(page);
  await page.goto(`http://wiki.test:${door.gateway.port}/notes?q=1`);
  await seeHeading(page, "Sign in to wiki");
  assert.equal(await protocolOf(page), "h2");
  await press(page, "Sign in with extension");
  const { headers } = await seeApp(page, `${wiki.origin}/notes?q=1`);
  assert.deepEqual([headers["x-nostr-pubkey"], headers["x-forwarded-proto"]], [key.pubkey, "https"]);
  assert.equal(await protocolOf(page), "h2");

  const cookies = await page.context().cookies();
  assert.deepEqual([...new Set(cookies.map(({ domain }) => domain))].sort(), ["localhost", "wiki.test"]);
  for (const { name, secure, httpOnly } of cookies) assert.ok(name.startsWith("__Host-") && secure && httpOnly, name);

  // Chromium sends each cookie in a field of its own.
  await page.context().addCookies(["a", "b"].map((name) => ({ name, value: "1", url: shop.origin })));
  await page.goto(`${shop.origin}/cart`);
  const atShop = (await seeApp(page, `${shop.origin}/cart`)).headers;
  assert.deepEqual([atShop["x-nostr-pubkey"], atShop.cookie.split("; ").sort()], [key.pubkey, ["a=1", "b=1"]]);

  const greeting = await page.evaluate(
    (url) =>
      new Promise((resolve, reject) =>
        Object.assign(new globalThis.WebSocket(url), { onmessage: ({ data }) => resolve(data), onerror: reject }),
      ),
    `${shop.origin.replace("https", "wss")}/live`,
  );
  assert.equal(JSON.parse(greeting)["x-nostr-pubkey"], key.pubkey);
});

test("a QR code signs in through the built-in relay at wss://", async (t) => {
  const relay = builtinRelay(door.gateway);
  const signer = await applesauceSigner(t, [relay], { ca: root });
  const page = await openPage(t);
  await page.goto(`${wiki.origin}/notes`);
  await press(page, "Use a signer app");
  const uri = await scanCode(page);
  assert.deepEqual(new URL(uri).searchParams.getAll("relay"), [`wss://localhost:${door.port}/relay`]);
  await signer.scan(uri);
  assert.equal((await seeApp(page, `${wiki.origin}/notes`)).headers["x-nostr-pubkey"], signer.user.pubkey);
});
