// git and git http-backend, set up as docs/apps/git.md says.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { chmodSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { assertOk, request } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { freePort, portIsOpen, tempDir } from "../support/process.js";
import { Recipe, outputOf, runShell, startRecipeSite, startShell } from "../support/recipes.js";
import { basic, revokeToken, tokensOf, usernameOf } from "../support/token-holders.js";

const [dir, port, keys] = [tempDir(), await freePort(), [newKey(), newKey()]];
const recipe = new Recipe("git", { 3000: port, "/srv/git": dir, "git.example.com": "localhost" });
writeFileSync(path.join(dir, "nginx.conf"), recipe.block("nginx"));
const server = startShell(recipe.block("sh", "fcgiwrap"), dir);
const groups = { staff: keys.map(({ npub }) => npub) };
const site = await startRecipeSite("builtin", { ...(await recipe.settings()), groups });
after(() => Promise.all([site.stop(), server.kill()]));
const { origin } = site.apps.git;
recipe.swaps["https://git.example.com"] = origin;

const socket = path.join(dir, "cgi.sock");
await server.until(() => existsSync(socket) && portIsOpen(port));
// Started by root, nginx serves as nobody.
chmodSync(dir, 0o755);
chmodSync(socket, 0o666);

const [alice, bob] = await Promise.all(
  keys.map(async (key) => {
    const grant = await login(site.gateway, key);
    const username = await usernameOf(site.gateway, grant);
    outputOf(await runShell(recipe.block("sh", "git init").replace("USERNAME", username), dir));
    return { ...grant, username, token: await recipe.token(site, key) };
  }),
);

/** Runs shell lines as someone who types `token` whenever git asks for a password. */
function typing({ token }, script, cwd) {
  const askpass = path.join(tempDir(), "askpass");
  writeFileSync(askpass, `#!/bin/sh\ncase $1 in Username*) echo anything;; *) echo ${token};; esac\n`, { mode: 0o700 });
  return runShell(script, cwd, { GIT_ASKPASS: askpass, GIT_CONFIG_NOSYSTEM: "1", LC_ALL: "C" });
}

/** Clones the user's repository, and gives its folder. */
async function clone(user) {
  const cwd = tempDir();
  outputOf(await typing(user, recipe.block("sh", "git clone"), cwd));
  return path.join(cwd, "notes");
}

async function push(user, name, content) {
  const folder = await clone(user);
  writeFileSync(path.join(folder, name), content);
  const commit = "git -c user.name=Test -c user.email=test@example.com commit -m Add";
  outputOf(await typing(user, `git add . && ${commit} && git push origin HEAD:main`, folder));
}

test("each user pushes to and clones a repository of their own, with a token as the password", async () => {
  await push(alice, "note", "of Alice");
  await push(bob, "note", "of Bob");
  assert.equal(readFileSync(path.join(await clone(alice), "note"), "utf8"), "of Alice");
  assert.equal(readFileSync(path.join(await clone(bob), "note"), "utf8"), "of Bob");
});

test("a push that is large enough for git to send in chunks arrives whole", async () => {
  const content = randomBytes(3 << 20);
  await push(alice, "large", content);
  assert.ok(readFileSync(path.join(await clone(alice), "large")).equals(content));
});

test("neither a header nor a path leads one user to the other's repository", async () => {
  const refs = "notes.git/info/refs?service=git-upload-pack";
  const head = async (user, target, claim) => {
    const { text } = await request(`${origin}/${target}`, { headers: { ...basic(user.token), ...claim } });
    return /([0-9a-f]{40}) refs\/heads\/main/.exec(text)?.[1];
  };
  const [hers, his] = [await head(alice, refs), await head(bob, refs)];
  assert.ok(hers && his && hers !== his);
  for (const name of ["Remote-User", "Remote_User"])
    assert.equal(await head(bob, refs, { [name]: alice.username }), his, name);
  for (const up of ["", "../", "%2e%2e/", "..%2f"])
    assert.equal(await head(bob, `${up}${alice.username}/${refs}`), undefined, up);
});

test("git is turned away once its token is revoked", async () => {
  const [token] = await tokensOf(site.gateway, bob);
  assertOk(await revokeToken(site.gateway, bob, token));
  const { code, stderr } = await typing(bob, recipe.block("sh", "git clone"), tempDir());
  assert.equal(code, 128);
  assert.match(stderr, /Authentication failed/);
});
