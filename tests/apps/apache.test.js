// Apache with mod_auth_openidc as an OpenID Connect client, set up as docs/apps/apache.md says.
import assert from "node:assert/strict";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { addExtension, openPage, press } from "../support/browser.js";
import { operate } from "../support/cluster.js";
import { login, newKey } from "../support/nostr.js";
import { freePort, portIsOpen, tempDir, waitFor } from "../support/process.js";
import { Recipe, startProviderFor, startShell } from "../support/recipes.js";
import { derivedName } from "../support/token-holders.js";

const [dir, port, member] = [tempDir(), await freePort(), newKey()];
const origin = `http://localhost:${port}`;
const recipe = new Recipe("apache", { "https://intranet.example.com": origin });
const gateway = await startProviderFor(recipe, { groups: { staff: [member.npub] } });
recipe.swaps.SECRET = readFileSync(path.join(gateway.dir, "intranet.secret"), "utf8").trim();

const MODULES = ["mpm_event", "authn_core", "authz_core", "authz_user", "auth_openidc", "dir", "headers"];
const CONFIG = `
${MODULES.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join("\n")}
ServerName localhost
Listen 127.0.0.1:${port}
PidFile apache.pid
ErrorLog "|/bin/cat"
User nobody
Group nogroup
DocumentRoot ${dir}
Header set Content-Type text/html
Header set Cache-Control no-store
Header set X-User "expr=%{REMOTE_USER}"
<VirtualHost *>
${recipe.block("apache")}
</VirtualHost>
`;
// Started by root, Apache serves as nobody.
chmodSync(dir, 0o755);
for (const [name, text] of Object.entries({ "apache.conf": CONFIG, "index.html": "For all", staff: "For staff" }))
  writeFileSync(path.join(dir, name), text, { mode: 0o644 });
const apache = startShell("apache2 -d . -f apache.conf -DFOREGROUND", dir);
after(() => Promise.all([gateway.kill(), apache.stop()]));
await apache.until(() => portIsOpen(port));

// The module's error page can have the status 200, so it is the text that shows success.
async function signIn(t, key, target, text) {
  const page = await openPage(t);
  await addExtension(page, key);
  await page.goto(origin + target);
  await press(page, "Sign in with extension");
  await page.getByText(text).waitFor();
  assert.equal(page.url(), origin + target);
  return page;
}

test("a member of the group opens its page, and Apache knows their username", async (t) => {
  const page = await signIn(t, member, "/staff?a=b%20c", "For staff");
  const { account } = await login(gateway, member);
  assert.equal((await page.goto(`${origin}/`)).headers()["x-user"], derivedName(account));
});

test("anyone else reads the site but not that page, and a ban ends their session in Apache", async (t) => {
  const key = newKey();
  const page = await signIn(t, key, "/", "For all");
  assert.equal((await page.goto(`${origin}/staff`)).status(), 403);
  assert.doesNotMatch(await page.content(), /For staff/);

  await operate(gateway, "PUT", `/admin/bans/${key.pubkey}`, {});
  const visit = async () => (await page.goto(`${origin}/`)).url();
  await waitFor(async () => (await visit()).startsWith(gateway.url), "Apache to end the session", { interval: 250 });
});

test("signing out at the site ends the session at the gateway too", async (t) => {
  const key = newKey();
  const page = await signIn(t, key, "/", "For all");
  await page.goto(`${origin}/oidc?logout=${origin}/`);
  await page.getByRole("button", { name: "Sign in with extension" }).waitFor();
  assert.deepEqual((await operate(gateway, "GET", `/admin/sessions?of=${key.npub}`)).sessions, []);
});
