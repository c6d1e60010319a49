// Apps that distrust each other: what one app's page can get from the gateway, and from the other apps.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { startApp } from "../support/app.js";
import { FAMILIES, check, outcome } from "../support/check.js";
import { DIALECTS, credentialOf, keycastChallenge, middlewareText, native } from "../support/dialects.js";
import { gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { confirmEmail, startMailbox, tokenOf } from "../support/mail.js";
import { startConnect } from "../support/nip46.js";
import { bearer, login, newKey, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay } from "../support/relays.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";
import { assertStopped } from "../support/settings.js";
import { scriptedSigner } from "../support/signers.js";
import { openSocket } from "../support/streams.js";

const [WIKI, SHOP, SPA, API] = ["wiki", "shop", "spa", "api"].map((name) => `http://${name}.localhost`);
const [mailbox, upstream] = [await startMailbox(), await startApp("notes")];
after(upstream.close);

const notesAt = (gateway) => `http://notes.localhost:${gateway.port}`;
// Every dialect is tried on these apps, also those whose events name no site.
const app = (origin, more) => ({ origins: [origin], allow: ["*"], compat_logins: true, ...more });
const settings = (gateway) => ({
  ui: { title: "Acme" },
  mail: mailbox.settings,
  apps: {
    wiki: app(WIKI, { title: "Team Wiki" }),
    shop: app(SHOP, { rules: [{ path: "/public", public: true }] }),
    spa: app(SPA),
    api: app(API),
    notes: app(notesAt(gateway), { upstream: upstream.url }),
  },
});
const startWith = async (more) => (await prepareGateway(settings)).configure(more).start();
const trusting = await startWith({ server: { isolate_apps: false } });
const isolated = await startWith({ apps: { api: { trusted_apps: ["spa"] } } });

const CHALLENGED = DIALECTS.filter(({ challenged }) => challenged);
const SELF_SIGNED = DIALECTS.filter(({ challenged }) => !challenged);
const SOCKET = { "sec-websocket-key": "dGhlIHNhbXBsZSBub25jZQ==", "sec-websocket-version": "13" };

/** Request options for a page at `origin`. */
const from = (origin, headers) => ({ headers: { origin, ...headers } });

/** What the wiki's page sends: to the gateway's host, to its own, with its origin blanked, and with none. */
const WIKI_PAGES = [
  from(WIKI),
  from(WIKI, { host: "wiki.localhost" }),
  from("null", { host: "wiki.localhost", "sec-fetch-site": "same-origin" }),
  from(undefined, { host: "wiki.localhost", "sec-fetch-site": "same-origin" }),
];

const challengeOf = ({ tags }) => tags.find(([name]) => name === "challenge")[1];
const withChallenge = (template, text) => ({
  ...template,
  tags: template.tags.map((tag) => (tag[0] === "challenge" ? ["challenge", text] : tag)),
});
const cookieOf = async (gateway, name) => (await login(gateway, newKey(), { app: name })).cookie;

/** The app that a login's answer is for, or null for the gateway. */
const audienceOf = async (gateway, response) => assertOk(await gateway.get("/v1/me", credentialOf(response))).app;

function assertForbidden(response) {
  assertRefused(response, 403, "FORBIDDEN");
  assert.deepEqual(response.cookies, []);
}

/** Has a dialect's event signed, and gives the call that hands it in. `options` are those of `begin`. */
async function signedIn(gateway, { begin }, options) {
  const key = newKey();
  const { template, send } = await begin(gateway, key.pubkey, options);
  const event = sign(key, template);
  return (page = {}) => send(event, page);
}

/** Starts a remote login, and gives what its signer was asked and the call that waits for the outcome. */
async function remoteLogin(t, gateway, body, options) {
  const signer = await scriptedSigner(t, [builtinRelay(gateway)]);
  const { id } = await startConnect(gateway, { bunker: signer.bunker, ...body }, options);
  const template = JSON.parse((await signer.asked("sign_event")).params[0]);
  const collect = (page) =>
    waitFor(async () => {
      const response = await gateway.post("/v1/connect/wait", { id, seen: "signing" }, page);
      return response.json.status !== "pending" && response;
    });
  return { template, collect };
}

async function linkTemplate(gateway) {
  const headers = bearer((await login(gateway)).access_token);
  return assertOk(await gateway.post("/v1/me/keys/challenge", {}, { headers })).event;
}

async function recovery(gateway) {
  const email = await confirmEmail(gateway, mailbox, await login(gateway));
  assertOk(await gateway.post("/v1/recover", { email }));
  const token = tokenOf(await mailbox.link(email, 2));
  return { token, template: assertOk(await gateway.post("/v1/recover/challenge", { token })).event };
}

describe("a prompt shows what it is for", () => {
  const FOR_WIKI = ["wiki", "Sign in to Team Wiki"];
  const FOR_GATEWAY = ["(gateway)", "Sign in to Acme: your account there, and every app behind it"];
  const shown = (template) => [/^([^:]+):./.exec(challengeOf(template))?.[1], template.content];

  test("a login names its audience in the challenge, and in words", async () => {
    const ask = async (body, page) => shown(assertOk(await trusting.post("/v1/challenge", body, page)).event);
    assert.deepEqual(await ask({}), FOR_GATEWAY);
    assert.deepEqual(await ask({ app: "wiki" }), FOR_WIKI);
    assert.deepEqual(await ask({}, from(WIKI)), FOR_WIKI);
    assert.deepEqual(await ask({ app: "shop" }, from(WIKI)), ["shop", "Sign in to shop"]);
  });

  test("a remote signer is asked the same", async (t) => {
    assert.deepEqual(shown((await remoteLogin(t, trusting)).template), FOR_GATEWAY);
    assert.deepEqual(shown((await remoteLogin(t, trusting, { app: "wiki" })).template), FOR_WIKI);
  });

  test("linking and recovery say what they do", async () => {
    assert.deepEqual(shown(await linkTemplate(trusting)), ["(gateway)", "Add this key to an account at Acme"]);
    const { template } = await recovery(trusting);
    assert.deepEqual(shown(template), ["(gateway)", "Recover an account at Acme with this key"]);
  });

  test("the middleware's challenge event is issued under its audience too", async () => {
    const ask = (page) => trusting.post("/auth/nostr/challenge", { pubkey: newKey().pubkey }, page);
    assert.match(assertOk(await ask()).challengeId, /^\(gateway\):/);
    assert.match(assertOk(await ask(from(WIKI))).challengeId, /^wiki:/);
  });

  for (const { name, begin } of [native, middlewareText, keycastChallenge]) {
    test(`a challenge cannot be made to show another audience, or none (${name})`, async () => {
      const key = newKey();
      for (const [page, prefix] of [
        [{}, "(gateway):"],
        [from(SHOP), "shop:"],
      ]) {
        const { template, send } = await begin(trusting, key.pubkey, page);
        const text = challengeOf(template);
        assert.ok(text.startsWith(prefix), text);
        for (const other of ["wiki:", "", ":", prefix.toUpperCase(), `wiki:${prefix}`, `${prefix}wiki:`]) {
          const changed = withChallenge(template, other + text.slice(prefix.length));
          assertRefused(await send(sign(key, changed)), 401, "BAD_CHALLENGE");
        }
        assertOk(await send(sign(key, template)));
      }
    });
  }

  test("a client may leave the words out", async () => {
    const { template, send } = await native.begin(trusting);
    assertOk(await send(sign(newKey(), { ...template, content: "" })));
  });

  test("a client may not change the words, even without isolation", async () => {
    const { template, send } = await native.begin(trusting);
    assertRefused(await send(sign(newKey(), { ...template, content: FOR_WIKI[1] })), 401, "BAD_CHALLENGE");
  });

  /** Each gives a template, and the call that hands in the signed event. */
  const NATIVE_PROMPTS = {
    "a login to the gateway": () => native.begin(isolated),
    "a login to an app": () => native.begin(isolated, undefined, from(SHOP)),
    async "a link"() {
      const headers = bearer((await login(isolated)).access_token);
      const template = assertOk(await isolated.post("/v1/me/keys/challenge", {}, { headers })).event;
      return { template, send: (event) => isolated.post("/v1/me/keys", { event }, { headers }) };
    },
    async "a recovery"() {
      const { token, template } = await recovery(isolated);
      return { template, send: (event) => isolated.post("/v1/recover/complete", { token, event }) };
    },
  };
  for (const [what, begin] of Object.entries(NATIVE_PROMPTS)) {
    test(`the words are the template's or none (${what})`, async () => {
      const { template, send } = await begin();
      for (const content of [FOR_WIKI[1], `${template.content} `, template.content.slice(0, 10), " "]) {
        assertRefused(await send(sign(newKey(), { ...template, content })), 401, "BAD_CHALLENGE");
      }
      assertOk(await send(sign(newKey(), template)));

      const wordless = await begin();
      assertOk(await wordless.send(sign(newKey(), { ...wordless.template, content: "" })));
    });
  }
});

for (const [mode, gateway] of Object.entries({ "without isolation": trusting, "by default": isolated })) {
  describe(`${mode}, an app's page`, () => {
    for (const dialect of CHALLENGED) {
      test(`gets no gateway session, and does not spend the proof (${dialect.name})`, async () => {
        const send = await signedIn(gateway, dialect);
        for (const page of WIKI_PAGES) assertForbidden(await send(page));
        assert.equal(await audienceOf(gateway, await send(from(gateway.url))), null);
      });
    }

    for (const dialect of SELF_SIGNED) {
      test(`gets the audience that the signed URL picks, and no header does (${dialect.name})`, async () => {
        const forGateway = await signedIn(gateway, dialect);
        for (const page of WIKI_PAGES) assertForbidden(await forGateway(page));
        assert.equal(await audienceOf(gateway, await forGateway({ headers: { host: "wiki.localhost" } })), null);
        for (const page of [{}, { headers: { host: "shop.localhost" } }]) {
          const forWiki = await signedIn(gateway, dialect, { origin: WIKI });
          assert.equal(await audienceOf(gateway, await forWiki(page)), "wiki");
        }
      });
    }

    test("cannot use the gateway's cookie", async () => {
      const grant = await login(gateway);
      for (const { headers } of WIKI_PAGES) {
        const page = { ...headers, cookie: grant.cookie };
        assertRefused(await gateway.get("/v1/me", page), 401, "UNAUTHENTICATED");
        assertRefused(await gateway.post("/v1/logout", {}, { headers: page }), 401, "UNAUTHENTICATED");
      }
      await assertSignedIn(gateway, grant);
    });

    test("cannot collect a remote login to the gateway, which stays to be collected", async (t) => {
      const { collect } = await remoteLogin(t, gateway);
      for (const page of WIKI_PAGES) assertForbidden(await collect(page));
      assert.equal(await audienceOf(gateway, await collect(from(gateway.url))), null);
    });

    test("cannot have a remote signer sign a link", async () => {
      const event = await linkTemplate(gateway);
      for (const page of WIKI_PAGES) assertForbidden(await gateway.post("/v1/connect", { event }, page));
      assertOk(await gateway.post("/v1/connect", { event }, from(gateway.url)));
    });

    test("cannot finish a recovery", async () => {
      const { token, template } = await recovery(gateway);
      const complete = (page) => gateway.post("/v1/recover/complete", { token, event: sign(newKey(), template) }, page);
      for (const page of WIKI_PAGES) assertForbidden(await complete(page));
      assertOk(await complete(from(gateway.url)));
    });

    test("signs in to its own app in every dialect, and by remote signer", async (t) => {
      for (const dialect of DIALECTS) {
        const send = await signedIn(gateway, dialect, { ...from(WIKI), origin: WIKI });
        assert.equal(await audienceOf(gateway, await send(from(WIKI))), "wiki", dialect.name);
      }
      const { collect } = await remoteLogin(t, gateway, {}, from(WIKI));
      assert.equal(await audienceOf(gateway, await collect(from(WIKI))), "wiki");
    });
  });
}

describe("without isolation", () => {
  test("one app's page may use another's login and cookie, and read /v1/me", async () => {
    const { cookie } = await login(trusting, newKey(), { app: "shop", ...from(WIKI) });
    const headers = { cookie, origin: WIKI };
    assert.equal(outcome(await check(trusting, `${SHOP}/`, { method: "POST", headers })), "200");
    assert.equal(outcome(await check(trusting, `${SHOP}/`, { headers: { ...headers, ...SOCKET } })), "200");
    assert.equal(assertOk(await trusting.get("/v1/me", headers)).app, "shop");
  });
});

describe("by default", () => {
  /** `[page, app]`. Trust is neither mutual nor shared. */
  const STRANGERS = [
    [WIKI, "shop"],
    [WIKI, "api"],
    [API, "spa"],
    [SPA, "shop"],
  ];
  const FRIENDS = [
    [SHOP, "shop"],
    [SPA, "api"],
    [isolated.url, "shop"],
  ];
  const originOf = (name) => `http://${name}.localhost`;

  for (const target of ["/v1/challenge", "/v1/connect"]) {
    test(`a page asks ${target} only for an app that trusts it`, async () => {
      const ask = (name, page) => isolated.post(target, { app: name }, page);
      for (const [origin, name] of STRANGERS) assertForbidden(await ask(name, from(origin)));
      for (const page of WIKI_PAGES) assertForbidden(await ask("shop", page));
      for (const [origin, name] of [...FRIENDS, [undefined, "shop"]]) assertOk(await ask(name, from(origin)));
    });
  }

  for (const dialect of DIALECTS) {
    test(`a page redeems a login only for an app that trusts it (${dialect.name})`, async () => {
      const loginTo = (name) => signedIn(isolated, dialect, { ...from(originOf(name)), origin: originOf(name) });
      for (const [origin, name] of STRANGERS) assertForbidden(await (await loginTo(name))(from(origin)));
      for (const [origin, name] of FRIENDS) {
        const send = await loginTo(name);
        for (const page of [...WIKI_PAGES, from(WIKI, { host: `${name}.localhost` })])
          assertForbidden(await send(page));
        assert.equal(await audienceOf(isolated, await send(from(origin))), name);
      }
    });
  }

  test("a page collects a remote login only for an app that trusts it", async (t) => {
    const { collect } = await remoteLogin(t, isolated, { app: "api" }, from(SPA));
    for (const page of WIKI_PAGES) assertForbidden(await collect(page));
    assert.equal(await audienceOf(isolated, await collect(from(SPA))), "api");
  });

  for (const family of Object.keys(FAMILIES)) {
    test(`a cookie writes or opens a socket only for a page that its app trusts (${family} check)`, async () => {
      async function verdicts([origin, name]) {
        const headers = { origin, cookie: await cookieOf(isolated, name) };
        const uses = [{ method: "POST", headers }, { headers: { ...headers, ...SOCKET } }, { headers }];
        const answers = await Promise.all(uses.map((use) => check(isolated, `${originOf(name)}/`, { family, ...use })));
        return answers.map(outcome);
      }
      for (const pair of STRANGERS) assert.deepEqual(await verdicts(pair), ["403 FORBIDDEN", "403 FORBIDDEN", "200"]);
      for (const pair of FRIENDS) assert.deepEqual(await verdicts(pair), ["200", "200", "200"]);
    });
  }

  test("the built-in proxy passes neither a write nor a socket from another app's page", async () => {
    const [notes, cookie] = [notesAt(isolated), await cookieOf(isolated, "notes")];
    const { host } = new URL(notes);
    const write = (origin, more) => isolated.post("/", {}, from(origin, { host, cookie, ...more }));
    assertForbidden(await write(WIKI));
    assertForbidden(await write("null", { "sec-fetch-site": "same-site" }));
    await assert.rejects(openSocket(notes, from(WIKI, { cookie })), /403/);
    assert.equal(upstream.requests.length, 0);

    assertOk(await write(notes));
    assertOk(await write("null", { "sec-fetch-site": "same-origin" }));
    (await openSocket(notes, from(notes, { cookie }))).socket.terminate();
  });

  test("on a public path, another app's page writes as nobody", async () => {
    const headers = { origin: WIKI, cookie: await cookieOf(isolated, "shop") };
    const answer = await check(isolated, `${SHOP}/public`, { method: "POST", headers });
    assert.deepEqual([outcome(answer), answer.headers["x-nostr-method"]], ["200", "public"]);
  });

  test("a token, which no browser adds by itself, works from any page", async () => {
    const { access_token } = await login(isolated, newKey(), { app: "shop" });
    const headers = { origin: WIKI, ...bearer(access_token) };
    assert.equal(outcome(await check(isolated, `${SHOP}/`, { method: "POST", headers })), "200");
  });

  test("/v1/me tells a page only of its own app's cookie, or that of an app that trusts it", async () => {
    const jar = {};
    for (const name of [undefined, "shop", "api", "wiki"]) jar[name ?? "gateway"] = await cookieOf(isolated, name);
    const me = ({ headers }, ...cookies) => isolated.get("/v1/me", { ...headers, cookie: cookies.join("; ") });
    const others = [jar.gateway, jar.shop, jar.api];
    for (const page of WIKI_PAGES) {
      for (const cookie of others) assertRefused(await me(page, cookie), 401, "UNAUTHENTICATED");
      assert.equal(assertOk(await me(page, ...others, jar.wiki)).app, "wiki");
    }
    assertRefused(await me(from(WIKI, { host: "shop.localhost" }), jar.shop), 401, "UNAUTHENTICATED");
    assert.equal(assertOk(await me(from(SPA), ...others)).app, "api");
    assert.equal(assertOk(await me(from(isolated.url), ...others)).app, null);
  });

  for (const target of ["/v1/logout", "/api/auth/logout", "/.turnstr/logout"]) {
    test(`${target} ends no session for a page that may not use its cookie`, async () => {
      const logOut = (origin, { cookie }) => isolated.post(target, {}, from(origin, { cookie }));
      const [own, api] = [await login(isolated), await login(isolated, newKey(), { app: "api" })];
      for (const grant of [own, api]) {
        const response = await logOut(WIKI, grant);
        assertRefused(response, 401, "UNAUTHENTICATED");
        assert.deepEqual(response.cookies, []);
        await assertSignedIn(isolated, grant);
      }
      assertOk(await logOut(SPA, api));
      await assertSignedOut(isolated, api);
    });
  }
});

test("a page cannot clear the visitor's cookies by ending a session of its own making", async () => {
  const endings = [
    [undefined, "POST", "/v1/logout"],
    [undefined, "DELETE", "/v1/me"],
    ["shop", "POST", "/v1/logout"],
  ];
  for (const [name, method, target] of endings) {
    const { access_token } = await login(isolated, newKey(), { app: name });
    const page = from(WIKI, { ...bearer(access_token), cookie: await cookieOf(isolated, name) });
    assert.deepEqual((await isolated.request(target, { method, ...page })).cookies, [], `${method} ${target}`);
  }
});

describe("the settings", () => {
  test("a reload changes isolate_apps and trusted_apps", async (t) => {
    const gateway = await gatewayFor(t, settings);
    const headers = { origin: WIKI, cookie: await cookieOf(gateway, "shop") };
    async function writeAfter(patch) {
      assert.equal(await gateway.reload(patch), true, gateway.output);
      return outcome(await check(gateway, `${SHOP}/`, { method: "POST", headers }));
    }
    assert.equal(await writeAfter({}), "403 FORBIDDEN");
    assert.equal(await writeAfter({ apps: { shop: { trusted_apps: ["wiki"] } } }), "200");
    assert.equal(await writeAfter({ apps: { shop: { trusted_apps: [] } } }), "403 FORBIDDEN");
    assert.equal(await writeAfter({ server: { isolate_apps: false } }), "200");
    assert.equal(await writeAfter({ server: { isolate_apps: undefined } }), "403 FORBIDDEN");
    assert.deepEqual(
      gateway.logs().filter(({ sections }) => sections),
      [],
      "none of these needs a restart",
    );
  });

  test("a reload that isolates the apps cuts a socket that a neighbour's page has opened", async (t) => {
    const gateway = (await gatewayFor(t, settings)).configure({ server: { isolate_apps: false } });
    assert.equal(await gateway.reload(), true);
    const [notes, cookie] = [notesAt(gateway), await cookieOf(gateway, "notes")];
    const [own, foreign] = [
      await openSocket(notes, from(notes, { cookie })),
      await openSocket(notes, from(WIKI, { cookie })),
    ];
    assert.equal(await gateway.reload({ server: { isolate_apps: undefined } }), true);
    await waitFor(() => foreign.socket.readyState === foreign.socket.CLOSED);
    await own.next();
    own.socket.send("still here");
    assert.equal(String(await own.next()), "still here");
  });

  test("trusted_apps must name apps", async () => {
    const gateway = await prepareGateway({ apps: { wiki: app(WIKI, { trusted_apps: ["shopp"] }), shop: app(SHOP) } });
    assertStopped(await gateway.cli(["check-config"]), /apps\.wiki\.trusted_apps/, /shopp/);
  });

  test("two apps need no setting to pass check-config --strict", async () => {
    const apps = { wiki: { origins: [WIKI], allow: ["*"] }, shop: { origins: [SHOP], allow: ["*"] } };
    const { code, output } = await (await prepareGateway({ apps })).cli(["check-config", "--strict"]);
    assert.equal(code, 0, output);
  });

  test("an app behind another proxy may not be on one of the gateway's hosts, which would lend it the cookie", async () => {
    const server = { public_url: "https://auth.example", other_urls: ["https://auth.internal"] };
    const checkWith = async (wiki) => (await prepareGateway({ server, apps: { wiki } })).cli(["check-config"]);
    for (const origin of ["https://auth.example:8443", "https://AUTH.internal:3000"]) {
      assertStopped(await checkWith({ origins: [WIKI, origin], allow: ["*"] }), /apps\.wiki\.origins/, /cookie/);
      assert.equal((await checkWith(app(origin, { upstream: upstream.url }))).code, 0);
    }
    assert.equal((await checkWith(app("https://wiki.auth.example"))).code, 0);
  });
});
