// Django with mozilla-django-oidc as an OpenID Connect client, set up as docs/apps/django.md says.
import assert from "node:assert/strict";
import { appendFileSync, copyFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { addExtension, openPage, press, recordRequests, seeHeading } from "../support/browser.js";
import { operate } from "../support/cluster.js";
import { newKey } from "../support/nostr.js";
import { freePort, portIsOpen, tempDir, waitFor } from "../support/process.js";
import { Recipe, outputOf, runShell, startProviderFor, startShell } from "../support/recipes.js";
import { peerScript } from "../support/relays.js";
import { derivedName } from "../support/token-holders.js";

const [dir, port, alice, bob] = [tempDir(), await freePort(), newKey(), newKey()];
const origin = `http://localhost:${port}`;
const recipe = new Recipe("django", { "https://shop.example.com": origin, "SECONDS = 300": "SECONDS = 3" });
const gateway = await startProviderFor(recipe, { groups: { staff: [alice.npub, bob.npub] } });
recipe.swaps["/etc/mysite"] = gateway.dir;

outputOf(await runShell("django-admin startproject mysite .", dir));
const inSite = (name) => path.join(dir, "mysite", name);
appendFileSync(inSite("settings.py"), recipe.block("python", "INSTALLED_APPS"));
appendFileSync(
  inSite("urls.py"),
  `${recipe.block("python", "urlpatterns")}\nfrom .pages import pages\nurlpatterns += pages\n`,
);
copyFileSync(peerScript("django_pages.py"), inSite("pages.py"));
const django = startShell(`python manage.py migrate; python manage.py runserver --noreload 127.0.0.1:${port}`, dir);
after(() => Promise.all([gateway.kill(), django.kill()]));
await django.until(() => portIsOpen(port), "listen", { timeout: 120_000 });

/** Signs in up to the page that shows the user, which must be the account of `key`. */
async function signIn(t, key) {
  const page = await openPage(t);
  await addExtension(page, key);
  await page.goto(`${origin}/private`);
  await press(page, "Sign in with extension");
  await seeHeading(page, /@/);
  const email = await page.getByRole("heading").textContent();
  const { account } = await operate(gateway, "GET", `/admin/accounts/${key.npub}`);
  assert.equal(email, `${derivedName(account)}@users.invalid`);
  return page;
}

test("a person signs in, and signing out at the site ends the session at the gateway too", async (t) => {
  const page = await signIn(t, alice);
  await press(page, "Leave");
  await page.getByText("Signed in: False").waitFor();
  assert.deepEqual((await operate(gateway, "GET", `/admin/sessions?of=${alice.npub}`)).sessions, []);
});

test("Django renews another's session with no page shown, and ends it after a ban", async (t) => {
  const page = await signIn(t, bob);
  const requests = recordRequests(page);
  const visit = async () => (await page.goto(`${origin}/`)).text();
  const hasAsked = () => requests.some((request) => request.url().includes("prompt=none"));
  const pace = { interval: 500, timeout: 60_000 };
  const renewed = await waitFor(() => visit().then((text) => hasAsked() && text), "Django to ask again", pace);
  assert.equal(renewed, "Signed in: True");

  await operate(gateway, "PUT", `/admin/bans/${bob.pubkey}`, {});
  await waitFor(async () => (await visit()) === "Signed in: False", "Django to end the session", pace);
});
