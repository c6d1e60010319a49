// Pages that could be dead ends: each says what happened, and leads on once it can.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import {
  PHONE,
  addExtension,
  assertFits,
  copyWith,
  hear,
  openPage,
  press,
  recordRequests,
  seeAccount,
  seeApp,
  seeHeading,
  signIn,
} from "../support/browser.js";
import { startSite } from "../support/fronts.js";
import { gatewayFor } from "../support/gateway.js";
import { newKey } from "../support/nostr.js";

const site = await startSite(
  "builtin",
  { wiki: { contact: "Ask Ada." }, vault: { allow: ["group:staff"] } },
  { settings: { ui: { title: "Acme" }, groups: { staff: [] } } },
);
const { wiki, vault } = site.apps;
after(site.stop);

async function operate(...args) {
  const { code, output } = await site.gateway.cli(args);
  assert.equal(code, 0, output);
}

const html = (text) => (_incoming, outgoing) =>
  outgoing.writeHead(200, { "content-type": "text/html" }).end(`<!doctype html>${text}`);
const signInLink = (url) => `${site.url}/login?${new URLSearchParams({ return_to: url })}`;

test("No access stays on a reload, until access is granted", async (t) => {
  const [page, url] = [await openPage(t), `${vault.origin}/safe?door=1`];
  const { key } = await addExtension(page);
  await page.goto(url);
  await press(page, "Sign in with extension");
  await seeHeading(page, "No access to vault");
  await page.reload();
  await seeHeading(page, "No access to vault");

  await operate("groups", "add", "staff", key.npub);
  await page.reload();
  assert.equal((await seeApp(page, url)).headers["x-nostr-pubkey"], key.pubkey);
});

test("a newcomer whom closed registration refuses is shown the npub to send", async (t) => {
  const { url } = await gatewayFor(t, { login: { registration: "closed" } });
  const page = await openPage(t, PHONE);
  const extension = await addExtension(page);
  await page.goto(url);
  await press(page, "Sign in with extension");
  await hear(page, /send your public key/);
  assert.ok(await page.getByText(extension.key.npub).isVisible());
  assert.equal(await copyWith(page, "Copy"), extension.key.npub);
  await assertFits(page);

  extension.declines = true;
  await press(page, "Sign in with extension");
  await hear(page, /declined/);
  assert.ok(await page.getByText(extension.key.npub).isHidden());
});

test("a key that is banned while signed in is told so by every page, and another key can be used", async (t) => {
  const page = await openPage(t);
  const extension = await signIn(page, site.url);
  await operate("accounts", "ban", extension.key.npub);

  await page.goto(signInLink(`${wiki.origin}/`));
  await hear(page, /is banned.*Ask Ada/);
  await page.goto(`${wiki.origin}/.turnstr/start?${new URLSearchParams({ return_to: `${wiki.origin}/` })}`);
  await seeHeading(page, "No access to wiki");
  await hear(page, /is banned/);
  await page.goto(`${site.url}/account`);
  await seeHeading(page, "This key is banned");

  await press(page, "Sign out and use another key");
  await seeHeading(page, "Sign in");
  assert.doesNotMatch(await page.getByRole("main").innerText(), /banned/);
  extension.key = newKey();
  await press(page, "Sign in with extension");
  await seeAccount(page, extension.key);
});

test("one sign-in link can be opened again and again", async (t) => {
  const [page, url] = [await openPage(t), `${wiki.origin}/notes`];
  const { key } = await signIn(page, site.url);
  for (let visit = 0; visit < 6; visit++) {
    await page.goto(signInLink(url));
    assert.equal((await seeApp(page, url)).headers["x-nostr-pubkey"], key.pubkey);
  }
});

for (const [how, sendBack, mostVisits] of [
  ["a redirect", (link) => (_incoming, outgoing) => outgoing.writeHead(302, { location: link }).end(), 3],
  ["a script", (link) => html(`<script>location.replace(${JSON.stringify(link)})</script>`), 11],
]) {
  test(`an app that always sends the browser back by ${how} is a loop, which ends`, async (t) => {
    const [page, path] = [await openPage(t), `/loop-${mostVisits}`];
    const link = signInLink(wiki.origin + path);
    wiki.routes[path] = sendBack(link);
    await signIn(page, site.url);
    await page.goto(link, { waitUntil: "commit" });
    await hear(page, /did not keep the sign-in cookie/);
    assert.ok(wiki.requests.filter(({ url }) => url === path).length <= mostVisits);
  });
}

for (const type of ["application/x-www-form-urlencoded", "multipart/form-data"]) {
  test(`an app's form that posts fields to /.turnstr/logout as ${type} ends on a page`, async (t) => {
    const fields = '<input type="hidden" name="csrf" value="a b"><button name="go" value="1">Leave</button>';
    wiki.routes["/menu"] = html(`<form method="post" action="/.turnstr/logout" enctype="${type}">${fields}</form>`);
    const page = await openPage(t, PHONE);
    await signIn(page, site.url);
    await page.goto(`${wiki.origin}/menu`);
    await page.getByRole("button", { name: "Leave" }).waitFor();
    const requests = recordRequests(page);
    await press(page, "Leave");
    await seeHeading(page, "You are signed out");
    await page.getByRole("banner").getByText("Acme").waitFor();
    assert.match(await page.title(), /^Signed out/);
    assert.equal(await page.locator(".card").evaluate((card) => globalThis.getComputedStyle(card).display), "flex");
    await assertFits(page);
    const strays = requests
      .map((request) => request.url())
      .filter((url) => !url.startsWith(`${wiki.origin}/.turnstr/`));
    assert.deepEqual(strays, []);

    await page.getByRole("link", { name: "Sign in again" }).click();
    await seeHeading(page, "Sign in to wiki");
  });
}
