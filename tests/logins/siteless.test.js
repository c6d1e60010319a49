// A login whose signed event names no site. Any site could have asked for it, so it only says who the user is.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { decodeJwt } from "jose";
import { startApp } from "../support/app.js";
import { FAMILIES, check, identity, outcome } from "../support/check.js";
import { operate } from "../support/cluster.js";
import {
  DIALECTS,
  SITELESS,
  credentialOf,
  keycastSiteless,
  middlewareEvent,
  middlewareText,
} from "../support/dialects.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { invite } from "../support/lists.js";
import { startMailbox } from "../support/mail.js";
import { bearer, login, newKey, sign } from "../support/nostr.js";
import { assertDenied, buttonOf, clientApp, clientsOf, locationOf, returnOf, visit } from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";
import { hosting } from "../support/signer-clients.js";
import { openSocket } from "../support/streams.js";
import { linkKey } from "../support/token-holders.js";

const [WIKI, OLD] = ["http://wiki.localhost", "http://old.localhost"];
const [mailbox, upstream] = [await startMailbox(), await startApp("old")];
after(upstream.close);
const apps = {
  wiki: { origins: [WIKI], allow: ["*"], app_tokens: true },
  old: { origins: [OLD], allow: ["*"], compat_logins: true, rules: [{ path: "/public", public: true }] },
  chat: clientApp("chat"),
};
const bare = await startGateway();
const gateway = await startGateway({ apps, groups: { club: [] }, mail: mailbox.settings, ...hosting(newKey()) });
const { chat } = clientsOf(gateway);

/** The options of a dialect, for a page of the app at `origin`. */
const on = (origin) => ({ origin, headers: { origin } });
const signIn = async ({ attempt }, key = newKey(), options = {}, at = gateway) =>
  credentialOf(await attempt(at, key, options));
const me = async (headers, at = gateway) => assertOk(await at.get("/v1/me", headers));
const assertStepUp = (response) => assertRefused(response, 401, "STEP_UP");
const sessionsOf = async ({ pubkey }) => (await operate(gateway, "GET", `/admin/sessions?of=${pubkey}`)).sessions;

/** Each route that takes the gateway's own session, by the gateway's own description. */
async function accountRoutes() {
  const { paths } = assertOk(await gateway.get("/openapi.json"));
  return Object.entries(paths)
    .filter(([path]) => /^\/(v1\/me|v1\/invites\/accept|nip46\/approvals)\b/.test(path))
    .flatMap(([path, methods]) => Object.keys(methods).map((method) => [method.toUpperCase(), path]))
    .filter(([method, path]) => `${method} ${path}` !== "GET /v1/me");
}

for (const dialect of SITELESS) {
  describe(dialect.name, () => {
    test("works on a gateway with no settings, says who the user is, and logs out", async () => {
      const key = newKey();
      const headers = await signIn(dialect, key, {}, bare);
      const { pubkey, app, siteless } = await me(headers, bare);
      assert.deepEqual({ pubkey, app, siteless }, { pubkey: key.pubkey, app: null, siteless: true });
      assertOk(await bare.get(`/v1/profiles/${key.pubkey}`, headers));
      assertOk(await bare.post("/v1/logout", {}, { headers }));
      assertRefused(await bare.get("/v1/me", headers), 401, "REVOKED");
    });

    test("opens no account route, and cannot end the account's other sessions", async () => {
      const [owner, routes] = [await login(gateway), await accountRoutes()];
      const [headers, { token }] = [await signIn(dialect, owner.key), await invite(gateway, "club")];
      assert.ok(routes.length >= 17, routes.join("\n"));
      for (const [method, path] of routes) {
        const target = path.replace(/\{\w+\}/, decodeJwt(owner.access_token).sid);
        const json = ["POST", "PATCH"].includes(method) ? { token } : undefined;
        assert.equal(outcome(await gateway.request(target, { method, json, headers })), "401 STEP_UP", path);
      }
      for (const target of ["/v1/logout", "/.turnstr/logout", "/api/auth/logout"])
        assertStepUp(await gateway.post(target, { all: true }, { headers }));
      await assertSignedIn(gateway, owner);
      assert.deepEqual((await me({ cookie: owner.cookie })).groups, []);
    });

    test("opens no app with the gateway's credential", async () => {
      const { cookie, ...token } = await signIn(dialect);
      for (const [name, origin] of Object.entries({ wiki: WIKI, old: OLD })) {
        const headers = { ...token, cookie: cookie?.replace("turnstr=", `turnstr-${name}=`) };
        assert.equal(outcome(await check(gateway, `${origin}/`, { headers })), "401 BAD_TOKEN");
      }
    });

    test("is refused for an app at the login, with the setting's name, and leaves nothing behind", async () => {
      const key = newKey();
      const response = await dialect.attempt(gateway, key, on(WIKI));
      assert.match(assertStepUp(response), /apps\.wiki\.compat_logins/);
      assert.deepEqual([response.cookies, response.json.token], [[], undefined]);
      assert.equal((await login(gateway, key)).new_account, true);
    });

    test("opens an app that has compat_logins, and nothing else", async () => {
      const key = newKey();
      const headers = await signIn(dialect, key, on(OLD));
      for (const family of Object.keys(FAMILIES))
        assert.equal(identity((await check(gateway, `${OLD}/`, { family, headers })).headers).pubkey, key.pubkey);
      assert.equal((await me(headers)).siteless, true);
      assert.equal((await check(gateway, `${WIKI}/`, { headers })).status, 401);
      assertRefused(await gateway.get("/v1/me/keys", headers), 401, "BAD_TOKEN");
    });
  });
}

test("an event that names the site counts in full, in every dialect", async () => {
  const naming = (dialect) => async (at, key, options) => {
    const { template, send } = await dialect.begin(at, key.pubkey, options);
    const relay = (options.origin ?? at.url).replace("http", "ws");
    return send(sign(key, { ...template, tags: [...template.tags, ["relay", relay]] }));
  };
  for (const dialect of DIALECTS) {
    const full = SITELESS.includes(dialect) ? { attempt: naming(dialect) } : dialect;
    const headers = await signIn(full);
    assert.equal((await me(headers)).siteless, undefined, dialect.name);
    assertOk(await gateway.get("/v1/me/keys", headers));
    assert.equal(outcome(await check(gateway, `${WIKI}/`, { headers: await signIn(full, newKey(), on(WIKI)) })), "200");
  }
});

test("a backend can tell such a token by a claim, which no setting overrides", async () => {
  for (const { attempt } of [middlewareEvent, middlewareText])
    assert.equal(decodeJwt(assertOk(await attempt(gateway, newKey())).token).siteless, true);
  assert.equal(decodeJwt((await login(gateway)).access_token).siteless, undefined);
  assert.equal(await bare.reload({ apps: { old: { ...apps.old, claims: { siteless: false } } } }), false);
  await waitFor(() => bare.output.includes("apps.old.claims.siteless"), "the log to name the claim");
});

test("it tells the user's groups to no site, except an app that has compat_logins", async () => {
  const key = newKey();
  await operate(gateway, "PUT", `/admin/groups/club/${key.pubkey}`, {});
  for (const [options, groups] of [
    [{}, []],
    [on(OLD), ["club"]],
  ]) {
    assert.deepEqual(decodeJwt(assertOk(await middlewareText.attempt(gateway, key, options)).token).groups, groups);
    for (const dialect of SITELESS) assert.deepEqual((await me(await signIn(dialect, key, options))).groups, groups);
  }
});

test("the cookie starts no single sign-on, even into an app that has compat_logins", async () => {
  const user = await signIn(keycastSiteless);
  for (const origin of [WIKI, OLD]) {
    const query = new URLSearchParams({ return_to: `${origin}/`, browser: "0".repeat(64) });
    assert.equal(returnOf(gateway, await visit(gateway, user, `/v1/sso?${query}`)), `${origin}/`);
  }
});

test("the cookie gets no code for an OpenID Connect client", async () => {
  const user = await signIn(keycastSiteless);
  assert.match(returnOf(gateway, await chat.authorize(user)), /\/oauth\/authorize\?/);
  assertDenied(await chat.answer(user, { prompt: "none" }), "login_required");
});

test("a client's sign-out page asks first, and then ends the session whose cookie it clears", async () => {
  const key = newKey();
  const user = await signIn(keycastSiteless, key);
  const question = await chat.logOut(user);
  assert.deepEqual(question.cookies, []);
  await visit(gateway, user, buttonOf(question, "confirm"));
  assert.deepEqual(await sessionsOf(key), []);
});

test("the cookie and a found ID token do not end the session that the token came from", async () => {
  const { id_token, user: owner } = await chat.signIn();
  const user = await signIn(keycastSiteless, owner.key);
  await visit(gateway, user, buttonOf(await chat.logOut(user, { id_token_hint: id_token }), "confirm"));
  await assertSignedIn(gateway, owner);
});

test("the cookie cannot be edited into a full one", async () => {
  const [name, value] = (await signIn(keycastSiteless)).cookie.split("=");
  const bytes = Buffer.from(value, "base64url");
  assertStepUp(await gateway.get("/v1/me/keys", { cookie: `${name}=${bytes.toString("base64url")}` }));
  for (let index = 0; index < bytes.length; index++) {
    if (bytes[index] !== 0) continue;
    const cut = Buffer.concat([bytes.subarray(0, index), bytes.subarray(index + 1)]);
    const cookie = `${name}=${cut.toString("base64url")}`;
    assertRefused(await gateway.get("/v1/me/keys", { cookie }), 401, "BAD_TOKEN");
  }
});

test("it gains nothing from a later signature or a restart, and takes nothing from a full session", async () => {
  const earlier = await login(gateway);
  const second = await linkKey(gateway, earlier);
  const weak = [await signIn(keycastSiteless, earlier.key), await signIn(middlewareText, second)];
  const later = await login(gateway, earlier.key);
  async function assertRanked() {
    // The second use of a token is answered from a cache.
    for (const headers of [...weak, ...weak]) assertStepUp(await gateway.get("/v1/me/keys", headers));
    for (const { cookie, access_token } of [earlier, later])
      for (const headers of [{ cookie }, bearer(access_token)]) assertOk(await gateway.get("/v1/me/keys", headers));
    assert.match(locationOf(await chat.authorize(later)), /code=/);
  }
  await assertRanked();
  await gateway.restart();
  await assertRanked();

  assertOk(await gateway.post("/v1/logout", { all: true }, { headers: bearer(later.access_token) }));
  for (const headers of weak) assertRefused(await gateway.get("/v1/me", headers), 401, "REVOKED");
});

test("a reload that takes compat_logins away refuses such cookies and tokens, and cuts their sockets alone", async (t) => {
  const own = await gatewayFor(t, { apps: { old: { ...apps.old, upstream: upstream.url } } });
  const open = (target, headers) => own.get(target, { host: "old.localhost", ...headers });
  const connect = (headers) => openSocket(`${own.url}/`, { headers: { host: "old.localhost", ...headers } });
  const key = newKey();
  const weak = await Promise.all(SITELESS.map((dialect) => signIn(dialect, key, on(OLD), own)));
  const full = { cookie: (await login(own, key, { app: "old" })).cookie };
  const [kept, ...cut] = await Promise.all([full, ...weak].map(connect));

  assert.ok(await own.reload({ apps: { old: { compat_logins: undefined } } }));
  await waitFor(() => cut.every(({ socket }) => socket.readyState === socket.CLOSED), "the sockets to close");
  await kept.next();
  kept.socket.send("still here");
  assert.equal(String(await kept.next()), "still here");
  assertOk(await open("/", full));
  for (const headers of weak) {
    assert.match(assertStepUp(await open("/", headers)), /apps\.old\.compat_logins/);
    assert.equal(identity(assertOk(await open("/public", headers)).headers).method, "public");
  }

  assert.ok(await own.reload({ apps: { old: { compat_logins: true } } }));
  for (const headers of weak) assertOk(await open("/", headers));
});
