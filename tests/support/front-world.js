// The apps and users that the cases of front-cases.js speak of, and what each kind of case must come to.
import assert from "node:assert/strict";
import { assertPage, assertReadableBy, assertSignIn, identity, outcome } from "./check.js";
import { MAPPED, PROFILE_NAME } from "./front-cases.js";
import { assertOk, assertRefused } from "./http.js";
import { bearer, login, newKey, sign } from "./nostr.js";
import { waitFor } from "./process.js";
import { nodeRelay } from "./relays.js";
import { newHolder, usernameOf } from "./token-holders.js";

const [root, zoe, mallory] = [newKey(), newKey(), newKey()];
const relay = await nodeRelay();
relay.events.push(sign(zoe, { kind: 0, content: JSON.stringify({ name: PROFILE_NAME }) }));

export const RULES = [
  { path: "/public", methods: ["GET", "HEAD"], public: true },
  { path: "/admin", allow: ["group:staff"] },
  { path: "/api", methods: ["OPTIONS"], public: true },
];
export const APPS = {
  wiki: { deny: [mallory.npub], rules: RULES },
  blog: {},
  calendar: { rules: RULES, headers: MAPPED, app_tokens: true },
};
export const SETTINGS = {
  groups: { staff: [root.npub, zoe.npub], ops: [root.pubkey, zoe.pubkey] },
  relays: { urls: [relay.url] },
};

/** A session at the calendar, with the account's `username` and an app `token`. */
async function calendarUser(gateway, key) {
  const holder = await newHolder(gateway, { key, app: "calendar" });
  const grant = await login(gateway, key, { app: "calendar" });
  return { ...grant, token: holder.token, username: await usernameOf(gateway, holder) };
}

/** Signs the users in to a site with `APPS` and `SETTINGS`, and gives the world that a case takes. */
export async function populate({ gateway, apps }) {
  const alice = await login(gateway, newKey(), { app: "wiki" });
  const world = {
    ...apps,
    alice,
    mallory,
    aliceAtBlog: await login(gateway, alice.key, { app: "blog" }),
    root: await login(gateway, root, { app: "wiki" }),
    carol: await calendarUser(gateway, newKey()),
    zoe: await calendarUser(gateway, zoe),
  };
  const { access_token } = await login(gateway, zoe);
  await waitFor(async () => (await gateway.get(`/v1/profiles/${zoe.pubkey}`, bearer(access_token))).json.name);
  return world;
}

/** Gives what `action` gives, and fails if any request reached an app of the site meanwhile. */
export async function unseen({ apps }, action, what = "the request") {
  const count = () => Object.values(apps).flatMap((app) => app.requests).length;
  const [earlier, result] = [count(), await action()];
  assert.equal(count(), earlier, `${what} reached an app`);
  return result;
}

// A front may escape the quotes in a target.
const escaped = (target) => target.replaceAll('"', "%22");

/** Makes a case's request with `send(url, options)`, and asserts what the case expects. */
export async function assertCase(site, send, { to = "wiki", path = "/", sees, told = {}, withheld, forges, ...rest }) {
  const { refused, says = /./, readableBy, offersBasic, page, signsIn, ...options } = rest;
  const ask = () => send(site.apps[to].origin + path, options);
  const response = await (sees || forges ? ask() : unseen(site, ask));
  if (refused) {
    assert.match(assertRefused(response, ...refused), says);
    assert.equal(response.headers["content-type"], "application/json");
    if (readableBy !== undefined) assertReadableBy(response, readableBy);
    if (offersBasic !== undefined) assert.equal(/^Basic /.test(response.headers["www-authenticate"]), offersBasic);
  } else if (forges) {
    assert.match(outcome(response), /^(200|403 FORBIDDEN)$/);
    assert.doesNotMatch(response.text, /spoofed/);
  } else if (page) {
    assertPage(response, ...page);
  } else if (signsIn) {
    assert.equal(response.status, 302, response.text);
    assertSignIn(response.headers.location, site.url, site.apps[to].origin + path);
  } else {
    const { app, url, body, headers } = assertOk(response);
    assert.deepEqual(identity(headers), sees);
    assert.deepEqual([app, escaped(url), body], [to, escaped(path), options.body ?? ""]);
    assert.equal(headers.authorization, withheld ? undefined : options.headers?.authorization);
    assert.equal(headers["x-turnstr-authorization"], undefined);
    for (const [name, value] of Object.entries(told)) assert.equal(headers[name] ?? "", value, name);
  }
}
