// Mistakes in `headers`, `app_tokens` and `[identity]`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayFor } from "../support/gateway.js";
import { assertStopped, checkConfig } from "../support/settings.js";
import { GIT_APP, derivedName, newHolder, present } from "../support/token-holders.js";

const checkJson = (settings) => checkConfig(JSON.stringify(settings), { name: "turnstr.json" });
const withApp = (fields) => checkJson({ apps: { git: { ...GIT_APP, ...fields } } });
const mapping = (names) => withApp({ headers: Object.fromEntries(names.map((name) => [name, "username"])) });
const numbered = (count) => Array.from({ length: count }, (_, index) => `X-User-${index}`);

async function assertEachBlamed(names, reason) {
  const lines = assertStopped(await mapping(names)).split("\n");
  for (const name of names)
    assert.match(lines.find((line) => line.includes(`apps.git.headers.${name}:`)) ?? `${name} passed`, reason);
}

test("every field can be mapped, onto the headers that apps read", async () => {
  const headers = {
    "X-Forwarded-User": "pubkey",
    "X-Auth-Request-User": "npub",
    "X-WEBAUTH-USER": "account",
    "X-Remote-User": "username",
    "Remote-Email": "email",
    "Remote-Groups": "groups",
    "Remote-Name": "name",
    nip05: "nip05",
  };
  for (const { code, output } of [await withApp({ headers }), await mapping(numbered(16))])
    assert.equal(code, 0, output);
});

test("a header that frames, routes or authorises a request cannot be mapped", async () => {
  for (const names of [
    ["Content-Length", "transfer-encoding", "Connection", "Upgrade", "TE", "Trailer", "Expect", "Content-Type"],
    ["HOST", "Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Original-URL", "X-Real-IP", "X-Accel-Redirect"],
    ["Authorization", "Proxy-Authorization", "Cookie", "Set-Cookie", "Origin", "X-Nostr-Pubkey", "X-Turnstr-Error"],
  ])
    await assertEachBlamed(names, /frames, routes or authorises/);
});

test("a header's name is letters, digits and dashes", () =>
  assertEachBlamed(["REMOTE_USER", "X User", "X-Üser", "X.User", "x".repeat(65)], /letters, digits or -/));

test("a header is mapped once, to a known field, and an app maps at most 16", async () => {
  assertStopped(await mapping(["X-User", "x-user"]), /apps\.git\.headers.*mapped twice/);
  assertStopped(await withApp({ headers: { "X-User": "login" } }), /apps\.git\.headers/, /username/);
  assertStopped(await withApp({ headers: ["X-User"] }), /apps\.git\.headers/);
  assertStopped(await mapping(numbered(17)), /apps\.git\.headers.*at most 16/);
});

test("app_tokens is a flag, and email_domain is a domain", async () => {
  assertStopped(await withApp({ app_tokens: "sometimes" }), /apps\.git\.app_tokens/);
  for (const email_domain of ["", "@example.com", "Example.com", "a..b", "a b", "a\r\nX-Admin: 1", "é.example"])
    assertStopped(await checkJson({ identity: { email_domain } }), /identity\.email_domain/);
});

test("a reload takes a new mapping, and keeps the old one if the new is wrong", async (t) => {
  const gateway = await gatewayFor(t, { apps: { git: GIT_APP } });
  const holder = await newHolder(gateway);
  const told = async () => {
    const { headers } = await present(gateway, holder);
    return [headers["x-user"], headers["x-key"]];
  };
  const remap = (headers) => gateway.reload({ apps: { git: { headers } } });
  assert.equal(await remap({ "X-Key": "npub", Host: "username" }), false);
  assert.deepEqual(await told(), [derivedName(holder.account), undefined]);
  assert.equal(await remap({ Host: undefined, "X-User": undefined }), true);
  assert.deepEqual(await told(), [undefined, holder.key.npub]);
});
