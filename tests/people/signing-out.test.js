// A plain HTML form signs out, and ends on a page.
import assert from "node:assert/strict";
import { test } from "node:test";
import { NAVIGATION, check } from "../support/check.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import { appFor, originOf } from "../support/lists.js";
import { login } from "../support/nostr.js";
import { enterApp } from "../support/released.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";

const WIKI = originOf("wiki");
const gateway = await startGateway({ apps: { wiki: appFor("wiki", { allow: ["*"] }) } });

const FORMS = [
  ["application/x-www-form-urlencoded", ""],
  ["application/x-www-form-urlencoded", "csrf=abc&all=true"],
  ["multipart/form-data; boundary=b", '--b\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n--b--\r\n'],
  ["text/plain", "csrf=abc\r\n"],
];

function submit(url, cookie, [type, body] = FORMS[1], headers = NAVIGATION) {
  const all = { origin: new URL(url).origin, cookie, "content-type": type, ...headers };
  return request(url, { port: gateway.port, body, headers: all });
}

function assertFarewell({ status, headers, text }) {
  assert.deepEqual([status, headers["content-type"]], [200, "text/html; charset=utf-8"], text);
  assert.match(text, /Signed out/);
}

for (const [name, url, cookieOf] of [
  ["/.turnstr/logout", `${WIKI}/.turnstr/logout`, ({ cookie }) => enterApp(gateway, cookie, "wiki")],
  ["/v1/logout", `${gateway.url}/v1/logout`, ({ cookie }) => cookie],
]) {
  test(`a form with any fields posts to ${name}, and ends that session alone`, async () => {
    for (const form of FORMS) {
      const grant = await login(gateway);
      const [cookie, elsewhere] = [await cookieOf(grant), await login(gateway, grant.key)];
      const response = await submit(url, cookie, form);
      assertFarewell(response);
      assert.equal(response.cookies[0].attributes["max-age"], "0");
      await assertSignedOut(gateway, grant);
      await assertSignedIn(gateway, elsewhere);
    }
  });

  test(`${name} shows the same page to whoever is signed out already, but tells a program`, async () => {
    const cookie = await cookieOf(await login(gateway));
    assertOk(await submit(url, cookie, FORMS[1], {}));
    for (const held of [cookie, undefined]) assertFarewell(await submit(url, held));
    assertRefused(await submit(url, cookie, FORMS[1], {}), 401, "REVOKED");
    assertRefused(await submit(url, undefined, FORMS[1], {}), 401, "UNAUTHENTICATED");
  });

  test(`another site's form signs nobody out at ${name}, and is not told that it has`, async () => {
    const grant = await login(gateway);
    const foreign = { ...NAVIGATION, origin: "http://elsewhere.localhost" };
    const response = await submit(url, await cookieOf(grant), FORMS[1], foreign);
    assert.deepEqual([response.status, response.cookies], [403, []]);
    // A browser leaves the cookie out of such a request.
    const bare = await submit(url, undefined, FORMS[1], { ...foreign, "sec-fetch-site": "cross-site" });
    assert.equal(bare.status, 401, bare.text);
    await assertSignedIn(gateway, grant);
  });
}

test("JSON under a form's type is still read as JSON", async () => {
  const grant = await login(gateway);
  const atWiki = await login(gateway, grant.key, { app: "wiki" });
  assertOk(await submit(`${gateway.url}/v1/logout`, grant.cookie, [FORMS[0][0], '{"all":true}'], {}));
  assertRefused(await check(gateway, `${WIKI}/`, { headers: { cookie: atWiki.cookie } }), 401, "REVOKED");
});

test("the sign-out page on an app's host can learn whom it signs out", async () => {
  const grant = await login(gateway);
  const ask = (cookie) => request(`${WIKI}/.turnstr/me`, { port: gateway.port, headers: { cookie } });
  assert.equal(assertOk(await ask(await enterApp(gateway, grant.cookie, "wiki"))).account, grant.account);
  assertRefused(await ask(undefined), 401, "UNAUTHENTICATED");
});
