// WebDAV's methods reach beyond their own path. Apache's mod_dav stands behind the built-in proxy.
import assert from "node:assert/strict";
import { chmodSync, mkdirSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, beforeEach, test } from "node:test";
import { outcome } from "../support/check.js";
import { startSite } from "../support/fronts.js";
import { assertRefused, request } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { freePort, portIsOpen, tempDir } from "../support/process.js";
import { startShell } from "../support/recipes.js";

const [dir, appPort, chair] = [tempDir(), await freePort(), newKey()];
const root = path.join(dir, "files");
const MODULES = ["mpm_event", "authz_core", "dav", "dav_fs"];
const CONFIG = `
${MODULES.map((name) => `LoadModule ${name}_module /usr/lib/apache2/modules/mod_${name}.so`).join("\n")}
ServerName localhost
Listen 127.0.0.1:${appPort}
PidFile apache.pid
ErrorLog "|/bin/cat"
User nobody
Group nogroup
DocumentRoot ${root}
DavLockDB ${dir}/locks
<Directory ${root}>
  Dav On
  DavDepthInfinity On
</Directory>
`;
const FILES = {
  "mine/note": "a note",
  "mine/tree/board/minutes": "forged minutes",
  "shared/agenda": "the agenda",
  "shared/board/minutes": "the minutes",
  "shared/boardgames/chess": "e4",
  "drop/box/letter": "a letter",
  "kept/fixed/rules": "the rules",
  "ledger/book/first": "an entry",
  "pinned/here/pin": "a pin",
  "vault/café/menu": "the menu",
};

/** Every file that Apache serves, with its content. */
function files() {
  const names = readdirSync(root, { recursive: true }).filter((name) => statSync(path.join(root, name)).isFile());
  const served = names.filter((name) => !name.includes(".DAV"));
  return Object.fromEntries(served.map((name) => [name, readFileSync(path.join(root, name), "utf8")]));
}

// Started by root, Apache serves as nobody.
function resetFiles() {
  rmSync(root, { recursive: true, force: true });
  for (const [name, text] of Object.entries(FILES)) {
    mkdirSync(path.dirname(path.join(root, name)), { recursive: true });
    writeFileSync(path.join(root, name), text);
  }
  for (const name of ["..", ".", ...readdirSync(root, { recursive: true })]) chmodSync(path.join(root, name), 0o777);
}
resetFiles();
beforeEach(resetFiles);

writeFileSync(path.join(dir, "apache.conf"), CONFIG);
const apache = startShell("apache2 -d . -f apache.conf -DFOREGROUND", dir);
const closed = (at, ...methods) => ({ path: at, methods: methods.length ? methods : undefined, allow: [chair.npub] });
const rules = [
  closed("/shared/board"),
  closed("/vault/café"),
  closed("/drop/box", "GET"),
  closed("/kept/fixed", "PUT"),
  closed("/ledger/book", "DELETE"),
  closed("/pinned/here", "COPY", "MOVE"),
  { path: "/mine/outbox", public: true },
];
const site = await startSite("builtin", { dav: { appPort, rules }, free: { appPort } });
const { origin } = site.apps.dav;
after(() => Promise.all([site.stop(), apache.stop()]));
await apache.until(() => portIsOpen(appPort));

/** Gives a function that sends this key's requests to an app. */
async function clientOf(key, app = "dav") {
  const { access_token } = await login(site.gateway, key, { app });
  return (method, target, headers, body) =>
    request(site.apps[app].origin + target, { method, body, headers: { ...bearer(access_token), ...headers } });
}
const [asMember, asChair] = [await clientOf(newKey()), await clientOf(chair)];
const to = (target, more) => ({ destination: origin + target, ...more });
const LOCK = '<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>';

function assertDone({ status, text }) {
  assert.ok(status >= 200 && status < 300, `${status} ${text}`);
  return text;
}

function assertStopped(response, expected = "403 FORBIDDEN", what = response.text) {
  assert.equal(outcome(response), expected, what);
  assert.deepEqual(files(), FILES, what);
}

for (const [what, ...call] of [
  ["MOVE onto a closed file", "MOVE", "/mine/note", to("/shared/board/minutes")],
  ["COPY into a closed folder", "COPY", "/mine/note", to("/shared/board/new", { overwrite: "F" })],
  ["COPY of the folder above a closed one", "COPY", "/shared/", to("/mine/copy/")],
  ["COPY of that folder without its slash, or in other spelling", "COPY", "/mine/../%73hared", to("/mine/copy")],
  ["MOVE of the folder above a closed one", "MOVE", "/shared/", to("/mine/moved/")],
  ["MOVE onto the folder above a closed one", "MOVE", "/mine/tree/", to("/shared/")],
  ["COPY of the folder above one whose name is not ASCII", "COPY", "/vault/", to("/mine/copy/")],
  ["DELETE of the folder above a closed one", "DELETE", "/shared/"],
  ["COPY of what may not be read", "COPY", "/drop/box/letter", to("/mine/letter")],
  ["COPY of a folder that holds what may not be read", "COPY", "/drop/", to("/mine/copy/")],
  ["MOVE of what may not be read", "MOVE", "/drop/box/letter", to("/mine/letter")],
  ["COPY to where PUT is closed", "COPY", "/mine/note", to("/kept/fixed/new", { overwrite: "F" })],
  ["MOVE from where DELETE is closed", "MOVE", "/ledger/book/first", to("/mine/first")],
  ["COPY over what may not be deleted", "COPY", "/mine/note", to("/ledger/book/first")],
  ["COPY over a folder that holds what may not be deleted", "COPY", "/mine/tree/", to("/ledger/")],
  ["COPY from where COPY is closed", "COPY", "/pinned/here/pin", to("/mine/pin")],
  ["MOVE to where MOVE is closed", "MOVE", "/mine/note", to("/pinned/here/note")],
  ["PROPFIND of a whole tree that holds a closed folder", "PROPFIND", "/", { depth: "infinity" }],
  ["PROPFIND with no Depth, which means the whole tree", "PROPFIND", "/shared/"],
]) {
  test(`${what} is only for those whom the rule admits`, async () => {
    assertStopped(await asMember(...call));
    assertDone(await asChair(...call));
  });
}

test("a member works as ever beside the closed folders", async () => {
  assertDone(await asMember("COPY", "/shared/agenda", to("/mine/agenda")));
  assertDone(await asMember("MOVE", "/mine/note", to("/shared/my%20n%C3%B6te")));
  assertDone(await asMember("COPY", "/shared/boardgames/", to("/shared/board2/")));
  assertDone(await asMember("MOVE", "/mine/agenda", to("/drop/box/agenda")));
  assertDone(await asMember("COPY", "/kept/", to("/mine/kept/")));
  assertDone(await asMember("COPY", "/shared/agenda", to("/ledger/book/second", { overwrite: "F" })));
  assertDone(await asMember("DELETE", "/shared/boardgames/"));
  assert.deepEqual(
    Object.keys(files())
      .filter((name) => !FILES[name])
      .sort(),
    ["drop/box/agenda", "ledger/book/second", "mine/kept/fixed/rules", "shared/board2/chess", "shared/my nöte"],
  );
  assertDone(await asMember("PROPFIND", "/mine/", { depth: "infinity" }));
  for (const depth of ["0", "1"])
    assert.doesNotMatch(assertDone(await asMember("PROPFIND", "/shared/", { depth })), /minutes/);
});

test("a member locks the folder above a closed one, but not all that is in it", async () => {
  for (const depth of [undefined, "infinity", "1"]) assertStopped(await asMember("LOCK", "/shared/", { depth }, LOCK));
  const { headers } = await asMember("LOCK", "/shared/", { depth: "0" }, LOCK);
  assertDone(await asMember("UNLOCK", "/shared/", { "lock-token": headers["lock-token"] }));
});

test("methods that some servers apply to a whole folder, whatever Depth says, must pass the rules below it", async () => {
  for (const method of ["REPORT", "SEARCH", "DELETE"]) {
    assertStopped(await asMember(method, "/shared/", { depth: "0" }));
    assert.equal((await asMember(method, "/mine/", { depth: "0" })).headers["x-turnstr-error"], undefined);
  }
});

test("REPORT and SEARCH, whose answers can hold the files' content, need GET as well", async () => {
  for (const method of ["REPORT", "SEARCH"])
    for (const target of ["/drop/box/", "/drop/"]) assertStopped(await asMember(method, target));
});

test("a refusal says whether it is about the path, or about what else the request reaches", async () => {
  const why = async (...call) => assertRefused(await asMember(...call), 403, "FORBIDDEN");
  assert.match(await why("GET", "/shared/board/minutes"), /this part of dav/);
  assert.match(await why("DELETE", "/shared/"), /all that this request reaches/);
  assert.match(await why("MOVE", "/mine/note", to("/shared/board/note")), /all that this request reaches/);
});

test("no spelling of Destination gets into a closed folder", async () => {
  const { host } = new URL(origin);
  const paths = [
    "/shared/%62oard/minutes",
    "/shared//board/minutes",
    "/mine/../shared/board/minutes",
    "/mine/%2e%2e/shared/./board/minutes",
    "/SHARED/Board/minutes",
    "/shared/board?/../../mine/x",
    "/shared/board#/../../mine/x",
    "/mine/x%3F/../../shared/board/minutes",
    "/shared/board%3Fx",
    "/shared%2Fboard/minutes",
    "/vault/caf%C3%A9/menu",
    "/vault/caf%c3%a9/menu",
    "/",
  ];
  const hosts = ["", origin, origin.toUpperCase(), `//${host}`, `http://127.0.0.1:${appPort}`, "https://other.test"];
  for (const destination of [...hosts.flatMap((start) => paths.map((rest) => start + rest)), origin, `${origin}?x`])
    assertStopped(await asMember("MOVE", "/mine/note", { destination }), "403 FORBIDDEN", destination);
});

test("a Destination that cannot be judged is refused, and the message says what it must be", async () => {
  const closedFile = `${origin}/shared/board/minutes`;
  for (const destination of [
    "../shared/board/minutes",
    "",
    closedFile.replace("//", "//user@"),
    closedFile.replace("http", "ftp"),
    `${origin}/vault/caf\xe9/menu`,
    [`${origin}/mine/x`, closedFile],
    [closedFile, `${origin}/mine/x`],
  ]) {
    const response = await asMember("MOVE", "/mine/note", { destination });
    assert.match(assertRefused(response, 400, "MALFORMED"), /Destination/);
  }
  assert.deepEqual(files(), FILES);
});

test("a Depth or Overwrite that the app might not get, or read otherwise, counts as absent", async () => {
  for (const headers of [
    { depth: "1", connection: "close, Depth" },
    { depth: ["1", "infinity"] },
    { depth: "1, infinity" },
  ])
    assertStopped(await asMember("PROPFIND", "/shared/", headers));
  for (const headers of [{ overwrite: "F", connection: "overwrite" }, { overwrite: ["F", "T"] }, { overwrite: "T" }])
    assertStopped(await asMember("COPY", "/mine/note", to("/ledger/book/first", headers)));
});

test("a stranger on a public path copies nothing out of it, or into it", async () => {
  mkdirSync(path.join(root, "mine/outbox"));
  for (const [source, target] of [
    ["/mine/outbox/", "/mine/tree/"],
    ["/mine/note", "/mine/outbox/note"],
  ])
    assertStopped(await request(origin + source, { method: "COPY", headers: to(target) }), "401 UNAUTHENTICATED");
});

test("an app with no rules is left to judge Destination itself", async () => {
  const asAnyone = await clientOf(newKey(), "free");
  const response = await asAnyone("MOVE", "/mine/note", { destination: "elsewhere" });
  assert.deepEqual([response.status, response.headers["x-turnstr-error"]], [400, undefined]);
});

test("a rule that a reload adds closes the folders above it too", async () => {
  assert.ok(await site.gateway.reload({ apps: { dav: { rules: [...rules, closed("/mine/tree/board")] } } }));
  assertStopped(await asMember("MOVE", "/mine/tree/", to("/mine/moved/")));
  assert.ok(await site.gateway.reload({ apps: { dav: { rules } } }));
  assertDone(await asMember("MOVE", "/mine/tree/", to("/mine/moved/")));
});
