// Single sign-on over plain HTTP: the code, what it is bound to, and the cookie that it buys.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startSite } from "../support/fronts.js";
import { assertOk, assertRefused, race, request } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { hostileReturnUrls } from "../support/return-urls.js";
import { tamper } from "../support/sessions.js";
import { Visitor } from "../support/visitor.js";

const site = await startSite("builtin", {
  wiki: { title: "The Wiki", contact: "Ask Ada." },
  shop: {},
  vault: { allow: [newKey().pubkey] },
});
const {
  gateway,
  apps: { wiki, shop, vault },
} = site;
after(site.stop);

const withReturn = (url, returnTo) => `${url}?${new URLSearchParams({ return_to: returnTo })}`;
const siteFor = (returnTo) => gateway.get(withReturn("/v1/site", returnTo));
const asJson = { headers: { accept: "application/json" } };

async function signedInVisitor() {
  const visitor = new Visitor();
  return Object.assign(visitor, { grant: await visitor.signIn(site) });
}

/** Goes as far as the gateway's /v1/sso, and gives its URL. */
const ssoUrl = async (visitor, returnTo) => visitor.step(assertOk(await siteFor(returnTo)).continue_url);
/** Gives the callback's URL, not yet opened. */
const callbackUrl = async (visitor, returnTo) => visitor.step(await ssoUrl(visitor, returnTo));
const enter = async (visitor, app) => visitor.step(await callbackUrl(visitor, `${app.origin}/`));

const appCookies = (response) => response.cookies.filter(({ name }) => /^turnstr-(wiki|shop|vault)$/.test(name));

/** Asserts that no app cookie was set and that the browser goes nowhere but to the sign-in page. Gives the error's code. */
function assertTurnedAway(response) {
  assert.deepEqual(appCookies(response), []);
  if (response.status >= 400) return response.headers["x-turnstr-error"];
  const { origin, pathname, searchParams } = new URL(response.headers.location);
  assert.equal(origin + pathname, `${site.url}/login`);
  return searchParams.get("error");
}

test("the pages come with a strict policy, and /v1/site names the app that asks", async () => {
  for (const target of ["/login", "/account", "/recover", "/confirm"]) {
    const { status, headers } = await gateway.get(target);
    assert.equal(status, 200);
    for (const rule of ["default-src 'none'", "script-src 'self';", "frame-ancestors 'none'"])
      assert.ok(headers["content-security-policy"].includes(rule), rule);
    assert.equal(headers["x-content-type-options"], "nosniff");
  }
  assert.deepEqual(assertOk(await siteFor(`${wiki.origin}/a`)).app, {
    name: "wiki",
    title: "The Wiki",
    contact: "Ask Ada.",
    admitted: null,
  });
  for (const target of ["/assets/../../Cargo.toml", "/assets/..%2f..%2fCargo.toml", "/assets/..%2fmain.rs"])
    assert.equal((await gateway.get(target)).status, 404, target);
});

test("the callback lands on the exact URL, with a cookie that is good for that app alone", async () => {
  const visitor = await signedInVisitor();
  const wanted = `${wiki.origin}/a%2Fb//c?x=1&x=%26+2&code=z`;
  assert.equal(new URL(await visitor.step(wanted)).searchParams.get("return_to"), wanted);
  const callback = await callbackUrl(visitor, wanted);
  assert.ok(callback.startsWith(`${wiki.origin}/.turnstr/callback?`), callback);

  const response = await visitor.open(callback);
  assert.equal(response.headers.location, wanted);
  assert.match(response.headers["cache-control"], /no-store/);
  const [{ value, attributes }] = appCookies(response);
  assert.deepEqual([attributes.httponly, attributes.samesite, attributes.domain], [true, "Lax", undefined]);
  assert.equal(assertOk(await visitor.open(wanted)).headers["x-nostr-account"], visitor.grant.account);
  assertRefused(await request(`${shop.origin}/`, { headers: { cookie: `turnstr-shop=${value}` } }), 401, "BAD_TOKEN");
  assert.equal((await gateway.get("/v1/me/keys", { cookie: `turnstr=${value}` })).status, 401);
});

test("an app's cookie or token buys no code for another app", async () => {
  const visitor = await signedInVisitor();
  await enter(visitor, wiki);
  const stolen = visitor.jar(wiki.origin).get("turnstr-wiki").split("=")[1];
  const { access_token } = await login(gateway, visitor.grant.key, { app: "wiki" });
  const thief = new Visitor();
  for (const headers of [{ cookie: `turnstr=${stolen}` }, { cookie: `turnstr-wiki=${stolen}` }, bearer(access_token)]) {
    assertTurnedAway(await thief.open(await ssoUrl(thief, `${shop.origin}/`), { headers }));
  }
});

test("a code works once, even when it is sent many times at once", async () => {
  const visitor = await signedInVisitor();
  const callback = await callbackUrl(visitor, `${wiki.origin}/`);
  const headers = { cookie: visitor.cookie(callback) };
  const responses = await race(10, () => request(callback, { headers }));
  assert.equal(responses.flatMap(appCookies).length, 1);
  assert.ok(assertTurnedAway(await request(callback, { headers })));
});

test("a code is useless in another browser, which does not spend it", async () => {
  const [visitor, other] = [await signedInVisitor(), new Visitor()];
  const callback = await callbackUrl(visitor, `${wiki.origin}/`);
  assert.equal(assertTurnedAway(await other.open(callback)), "COOKIES_BLOCKED");
  await ssoUrl(other, `${wiki.origin}/`);
  assert.ok(assertTurnedAway(await other.open(callback)));
  assert.equal(await visitor.step(callback), `${wiki.origin}/`);
});

test("a code is useless on another app's host, and when altered", async () => {
  const visitor = await signedInVisitor();
  const callback = await callbackUrl(visitor, `${wiki.origin}/`);
  const headers = { cookie: visitor.cookie(callback) };
  assertTurnedAway(await request(callback.replace(wiki.origin, shop.origin), { headers }));
  assertTurnedAway(await request(tamper(callback, callback.indexOf("code=") + 25), { headers }));
  assert.equal(await visitor.step(callback), `${wiki.origin}/`);
});

test("two tabs that start at once both get in", async () => {
  const visitor = await signedInVisitor();
  const urls = [`${wiki.origin}/one`, `${wiki.origin}/two`];
  const callbacks = [await callbackUrl(visitor, urls[0]), await callbackUrl(visitor, urls[1])];
  assert.deepEqual([await visitor.step(callbacks[0]), await visitor.step(callbacks[1])], urls);
});

test("tabs that all start before any has its cookie all get in, in any order", async () => {
  const visitor = await signedInVisitor();
  const urls = ["one", "two", "three"].map((page) => `${wiki.origin}/${page}`);
  const callbacks = [];
  for (const url of urls) {
    const { continue_url } = assertOk(await siteFor(url));
    callbacks.push(await visitor.step(await visitor.step(continue_url, { headers: { cookie: undefined } })));
  }
  for (const index of [1, 0, 2]) assert.equal(await visitor.step(callbacks[index]), urls[index]);
});

test("starting again and again does not pile up cookies", async () => {
  const visitor = await signedInVisitor();
  for (let count = 0; count < 5; count++) await ssoUrl(visitor, `${wiki.origin}/`);
  assert.match([...visitor.jar(wiki.origin).keys()].join(), /^turnstr\.sso-[0-9a-f]{8}$/);
});

test("a hand-over begun under the cookie's plain name is completed", async () => {
  const visitor = await signedInVisitor();
  const callback = await callbackUrl(visitor, `${wiki.origin}/`);
  const cookie = visitor.cookie(callback).replace(/\.sso-\w+/, ".sso");
  assert.equal(appCookies(await request(callback, { headers: { cookie } })).length, 1);
});

test("no code is made for a stranger or for a key that the app refuses", async () => {
  const [stranger, visitor] = [new Visitor(), await signedInVisitor()];
  assertTurnedAway(await stranger.open(await ssoUrl(stranger, `${wiki.origin}/`)));
  assert.equal(assertTurnedAway(await visitor.open(await ssoUrl(visitor, `${vault.origin}/`))), "FORBIDDEN");
});

test("a code from before a logout opens nothing", async () => {
  const visitor = await signedInVisitor();
  const callback = await callbackUrl(visitor, `${wiki.origin}/`);
  assertOk(await gateway.post("/v1/logout", {}, { headers: bearer(visitor.grant.access_token) }));
  await visitor.open(callback);
  assert.equal((await visitor.open(`${wiki.origin}/`, asJson)).status, 401);
});

test("logout on one app ends the session everywhere, but not by GET or from another site", async () => {
  const visitor = await signedInVisitor();
  await enter(visitor, wiki);
  await enter(visitor, shop);
  const logout = `${wiki.origin}/.turnstr/logout`;
  assert.equal((await visitor.open(logout)).status, 200);
  assertRefused(
    await visitor.open(logout, { method: "POST", headers: { origin: "http://evil.test" } }),
    403,
    "FORBIDDEN",
  );
  assertOk(await visitor.open(`${shop.origin}/`));

  assertOk(await visitor.open(logout, { method: "POST", headers: { origin: wiki.origin } }));
  assert.equal(visitor.jar(wiki.origin).has("turnstr-wiki"), false);
  assertRefused(await visitor.open(`${shop.origin}/`, asJson), 401, "REVOKED");
  assertRefused(await visitor.open(`${site.url}/v1/me`, asJson), 401, "REVOKED");
});

test("every step refuses every hostile return URL", async () => {
  const visitor = await signedInVisitor();
  const sso = new URL(await ssoUrl(visitor, `${wiki.origin}/`));
  assert.equal(sso.searchParams.get("return_to"), `${wiki.origin}/`);
  for (const url of hostileReturnUrls(wiki.origin)) {
    assert.ok([400, 403].includes((await siteFor(url)).status), url);
    assertTurnedAway(await visitor.open(withReturn(`${wiki.origin}/.turnstr/start`, url)));
    sso.searchParams.set("return_to", url);
    assertTurnedAway(await visitor.open(sso.href));
  }
});
