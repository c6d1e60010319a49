// JupyterLab, in Chromium and by scripts, set up as docs/apps/jupyterlab.md says.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { addExtension, openPage, press } from "../support/browser.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import { newKey } from "../support/nostr.js";
import { freePort, portIsOpen, tempDir } from "../support/process.js";
import { Recipe, outputOf, runShell, startRecipeSite, startShell } from "../support/recipes.js";
import { openSocket } from "../support/streams.js";

// The tests may run as root, and must not ask the internet for news, updates or extensions.
const FOR_TESTS = `
c.ServerApp.allow_root = True
c.ServerApp.jpserver_extensions = {"jupyter_lsp": False}
c.LabApp.news_url = None
c.LabApp.check_for_updates_class = "jupyterlab.NeverCheckForUpdate"
c.LabApp.extension_manager = "readonly"
`;
const NOTEBOOK = {
  nbformat: 4,
  nbformat_minor: 5,
  metadata: { kernelspec: { name: "python3", display_name: "Python 3" } },
  cells: [{ id: "sum", cell_type: "code", source: "print(6 * 7)", metadata: {}, outputs: [], execution_count: null }],
};

/** Starts a person's server, with one notebook that has their name. */
async function startLab(name) {
  const [dir, port, key, secret] = [tempDir(), await freePort(), newKey(), randomUUID()];
  const swaps = { 8888: port, "npub1…": key.npub, alice: name, "alice.example.com": `${name}.localhost` };
  const recipe = new Recipe("jupyterlab", swaps);
  writeFileSync(path.join(dir, "jupyter_server_config.py"), recipe.block("python") + FOR_TESTS);
  mkdirSync(path.join(dir, "notebooks"));
  writeFileSync(path.join(dir, "notebooks", `${name}.ipynb`), JSON.stringify(NOTEBOOK));
  const server = startShell(recipe.block("sh", "jupyter lab"), dir, { JUPYTER_TOKEN: secret });
  return { name, port, key, secret, recipe, server, settings: await recipe.settings() };
}

const labs = [await startLab("alice"), await startLab("bob")];
const [alice, bob] = labs;
const apps = { ...alice.settings.apps, ...bob.settings.apps };
const site = await startRecipeSite("builtin", { ...alice.settings, apps });
// A kernel has a process group of its own, and ends only if its server stops in good order.
after(() => Promise.all([site.stop(), ...labs.map(({ server }) => server.stop())]));
for (const lab of labs) {
  lab.origin = lab.recipe.swaps["https://alice.example.com"] = site.apps[`lab-${lab.name}`].origin;
  lab.token = await lab.recipe.token(site, lab.key);
  await lab.server.until(() => portIsOpen(lab.port), "listen", { timeout: 120_000 });
}

const both = ({ token }, { secret }) => ({
  "x-turnstr-authorization": `Bearer ${token}`,
  authorization: `token ${secret}`,
});

test("a person signs in, runs a notebook, and cannot open another's server even with its token", async (t) => {
  const page = await openPage(t);
  await addExtension(page, alice.key);
  await page.goto(`${alice.origin}/lab/tree/alice.ipynb?token=${alice.secret}`);
  await page.getByRole("button", { name: "Sign in with extension" }).waitFor();
  const refused = [];
  page.on("response", (response) => {
    if (response.url().startsWith(alice.origin) && response.headers()["x-turnstr-error"]) refused.push(response.url());
  });
  await press(page, "Sign in with extension");

  await page.getByText(/Python 3.* \| Idle/).waitFor({ timeout: 180_000 });
  await page.locator(".jp-Cell .cm-content").press("Shift+Enter");
  await page.locator(".jp-OutputArea-output", { hasText: "42" }).waitFor();
  assert.deepEqual(refused, []);

  const other = await page.context().newPage();
  await other.goto(`${bob.origin}/lab?token=${bob.secret}`);
  await other.getByText(alice.key.npub).first().waitFor();
  assert.doesNotMatch(await other.title(), /JupyterLab/);
});

test("a script with both credentials lists its user's files", async () => {
  for (const { name, recipe, token, secret } of labs) {
    const listed = await runShell(recipe.block("sh", "curl"), tempDir(), { APP_TOKEN: token, JUPYTER_TOKEN: secret });
    assert.deepEqual(
      JSON.parse(outputOf(listed)).content.map((file) => file.name),
      [`${name}.ipynb`],
    );
  }
});

test("one credential is not enough, nor is another user's", async () => {
  const list = (headers) => request(`${alice.origin}/api/contents`, { headers });
  assertRefused(await list({ ...both(alice, alice), "x-turnstr-authorization": undefined }), 401, "UNAUTHENTICATED");
  assertRefused(await list(both(bob, alice)), 401, "BAD_TOKEN");
  const { status, headers } = await list({ ...both(alice, alice), authorization: undefined });
  assert.deepEqual([status, headers["x-turnstr-error"]], [403, undefined]);
});

test("a script with both credentials runs code over a kernel's WebSocket", async (t) => {
  const headers = both(bob, bob);
  const started = await request(`${bob.origin}/api/kernels`, { json: {}, headers });
  assert.equal(started.status, 201, started.text);
  const kernel = `${bob.origin}/api/kernels/${started.json.id}`;
  assertOk(await request(kernel, { headers }));
  const { socket, next } = await openSocket(`${kernel}/channels`, { headers });
  t.after(() => socket.terminate());
  const header = { msg_id: randomUUID(), msg_type: "execute_request", session: randomUUID(), version: "5.3" };
  const content = { code: "print(6 * 7)", silent: false };
  socket.send(JSON.stringify({ channel: "shell", header, parent_header: {}, metadata: {}, content }));
  let message;
  do message = JSON.parse(await next());
  while (message.msg_type !== "stream");
  assert.equal(message.content.text.trim(), "42");
});
