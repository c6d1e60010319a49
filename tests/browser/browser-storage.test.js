// The account switcher, and what it keeps in localStorage.
import assert from "node:assert/strict";
import { test } from "node:test";
import { addExtension, hear, openPage, press, seeAccount, seeHeading, signIn, stored } from "../support/browser.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { newKey } from "../support/nostr.js";

const LIST = "turnstr:savedProfiles:v1";
const CACHE = "turnstr:profileCache:v1";
const gateway = await startGateway();

const entry = ({ pubkey, npub }, fields) => ({ pubkey, npub, name: "", picture: "", authType: "nip07", ...fields });
const legacyKey = (page) => page.evaluate(() => globalThis.localStorage.getItem("userPubKey"));
const saved = (page) => page.getByRole("list", { name: "Saved accounts" }).getByRole("listitem");
const fillStorage = () => {
  globalThis.Storage.prototype.setItem = () => {
    throw new DOMException("full", "QuotaExceededError");
  };
};
const blockStorage = () => {
  const get = () => {
    throw new DOMException("blocked", "SecurityError");
  };
  for (const name of ["localStorage", "sessionStorage"]) Object.defineProperty(globalThis, name, { get });
};

/** The sign-in page in a browser that has stored these texts, and runs `script` first. */
async function openWith(t, items, script = () => {}) {
  const localStorage = Object.entries(items).map(([name, value]) => ({ name, value }));
  const page = await openPage(t, { storageState: { cookies: [], origins: [{ origin: gateway.url, localStorage }] } });
  await page.addInitScript(script);
  await page.goto(`${gateway.url}/login`);
  await seeHeading(page, "Sign in");
  return page;
}

test("logins fill the list, logout keeps it, and an entry signs in only its own key", async (t) => {
  const [first, second] = [newKey(), newKey()];
  const page = await openPage(t);
  const extension = await signIn(page, gateway.url, first);
  assert.deepEqual(await stored(page, LIST), { version: 1, entries: [entry(first)], activePubkey: first.pubkey });
  await press(page, "Sign out");
  await seeHeading(page, "Sign in");
  assert.deepEqual(await stored(page, LIST), { version: 1, entries: [entry(first)], activePubkey: null });

  extension.key = second;
  await saved(page).getByRole("button").first().click();
  await hear(page, /set to another key/);
  await press(page, "Sign in with extension");
  await seeAccount(page, second);
  await press(page, "Sign out");

  extension.key = first;
  await saved(page).nth(1).getByRole("button").first().click();
  await seeAccount(page, first);
  assert.deepEqual(await stored(page, LIST), {
    version: 1,
    entries: [entry(first), entry(second)],
    activePubkey: first.pubkey,
  });
});

test("a stored list is repaired, an nsec entry is kept but not offered, and an entry can be forgotten", async (t) => {
  const [a, b, c] = [newKey(), newKey(), newKey()];
  const entries = [
    { pubkey: a.pubkey.toUpperCase(), name: "Ada", authType: "magic" },
    { pubkey: a.pubkey, name: "Twin" },
    { pubkey: b.pubkey, npub: a.npub, name: 7, authType: "nip46" },
    { pubkey: c.pubkey, authType: "nsec" },
    { pubkey: "nonsense" },
    null,
  ];
  const page = await openWith(t, {
    [LIST]: JSON.stringify({ version: 1, entries, activePubkey: a.pubkey.toUpperCase() }),
  });
  const kept = [entry(b, { authType: "nip46" }), entry(c, { authType: "nsec" })];
  assert.deepEqual(await stored(page, LIST), {
    version: 1,
    entries: [entry(a, { name: "Ada" }), ...kept],
    activePubkey: a.pubkey,
  });
  assert.equal(await saved(page).count(), 2);

  await press(page, "Forget Ada");
  assert.deepEqual(await stored(page, LIST), { version: 1, entries: kept, activePubkey: null });
  await press(page, /Signer app$/);
  await page.getByRole("img", { name: "QR code" }).waitFor();
});

for (const [state, list, form] of [
  ["missing", {}, "pubkey"],
  ["not JSON", { [LIST]: "{" }, "npub"],
  ["of the wrong shape", { [LIST]: '{"version":1,"entries":3}' }, "pubkey"],
]) {
  test(`a legacy userPubKey seeds a list that is ${state}, and is then removed`, async (t) => {
    const key = newKey();
    const page = await openWith(t, { ...list, userPubKey: key[form] });
    assert.deepEqual(await stored(page, LIST), { version: 1, entries: [entry(key)], activePubkey: key.pubkey });
    assert.equal(await legacyKey(page), null);
    assert.equal(await saved(page).count(), 1);
  });
}

test("the legacy key stays when the list cannot be written, and is ignored when there is a list", async (t) => {
  const { pubkey } = newKey();
  const full = await openWith(t, { userPubKey: pubkey }, fillStorage);
  assert.deepEqual([await legacyKey(full), await stored(full, LIST), await saved(full).count()], [pubkey, null, 1]);

  const listed = await openWith(t, { userPubKey: pubkey, [LIST]: '{"version":1,"entries":[],"activePubkey":null}' });
  assert.deepEqual([await legacyKey(listed), await saved(listed).count()], [pubkey, 0]);
});

for (const [state, script] of [
  ["full", fillStorage],
  ["blocked", blockStorage],
]) {
  test(`${state} storage stops neither login nor logout`, async (t) => {
    const page = await openWith(t, {}, script);
    const extension = await addExtension(page, newKey(), { late: true });
    await extension.inject();
    await press(page, "Sign in with extension");
    await seeAccount(page, extension.key);
    await press(page, "Sign out");
    await seeHeading(page, "Sign in");
  });
}

test("the prefix is a setting, and the pages store no token", async (t) => {
  const page = await openPage(t);
  await signIn(page, (await gatewayFor(t, { ui: { storage_prefix: "bitvid" } })).url);
  const names = await page.evaluate(() => Object.keys(globalThis.localStorage));
  assert.deepEqual(
    names.filter((name) => name !== "bitvid:profileCache:v1"),
    ["bitvid:savedProfiles:v1"],
  );
});

test("the profile cache evicts the oldest, expires, and is cleared apart from the list", async (t) => {
  const key = newKey();
  const page = await openWith(t, { userPubKey: key.pubkey });
  const client = await page.evaluateHandle(async () => new (await import("/v1/client.js")).Turnstr());
  const cached = (pubkey) =>
    client.evaluate(({ profileCache }, wanted) => profileCache.get(wanted)?.name ?? null, pubkey);
  const fill = () =>
    client.evaluate(({ profileCache }) => {
      for (let index = 0; index <= 50; index++) profileCache.put({ pubkey: `key${index}`, name: `name${index}` });
    });

  await fill();
  assert.deepEqual([await cached("key0"), await cached("key1"), await cached("key50")], [null, "name1", "name50"]);
  await client.evaluate(({ profileCache }) => profileCache.clear());
  assert.deepEqual([await stored(page, CACHE), (await stored(page, LIST)).entries], [null, [entry(key)]]);

  await fill();
  await client.evaluate(({ savedProfiles }) => savedProfiles.clear());
  assert.deepEqual([await stored(page, LIST), await cached("key50")], [null, "name50"]);
  await page.clock.setFixedTime(Date.now() + 11 * 60_000);
  assert.equal(await cached("key50"), null);
});
