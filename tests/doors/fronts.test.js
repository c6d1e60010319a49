// The same cases behind nginx, Caddy, Traefik, Envoy, HAProxy and the built-in proxy.
import assert from "node:assert/strict";
import { once } from "node:events";
import { after, before, describe, test } from "node:test";
import { NAVIGATION, assertSignIn, outcome } from "../support/check.js";
import { CASES, UPGRADES } from "../support/front-cases.js";
import { APPS, RULES, SETTINGS, assertCase, populate, unseen } from "../support/front-world.js";
import {
  FRONTS,
  assertWebSocketAtMost,
  copyingHeader,
  startSite,
  takeAnyUpgrade,
  tryUpgrade,
} from "../support/fronts.js";
import { assertOk, assertRefused, rawRequest, request } from "../support/http.js";
import { login, newKey, nip98 } from "../support/nostr.js";
import { ADMIN_SPELLINGS, NOT_PUBLIC, PUBLIC_SPELLINGS } from "../support/path-tricks.js";
import { open, openSocket } from "../support/streams.js";
import { basic } from "../support/token-holders.js";

const MORE_APPS = { ...APPS, metered: { per_pubkey: "2/h" }, eager: { rules: RULES } };
// An app that is open to all, on the wiki's host name and another port.
const TWIN = {
  origins: ["http://wiki.localhost:81", "http://wiki.localhost"],
  allow: ["*"],
  rules: [{ path: "/", public: true }],
};
// The fronts are trusted and connect from 127.0.0.1, so a client needs another address.
const CLIENT = "127.0.0.2";

for (const front of FRONTS) {
  describe(`behind ${front}`, () => {
    let site, world, wiki;
    const send = (path, { to = "wiki", ...options } = {}) =>
      request(site.apps[to].origin + path, { from: CLIENT, ...options });
    const asAlice = (headers) => ({ headers: { cookie: world.alice.cookie, ...headers } });

    before(async () => {
      const settings = { ...SETTINGS, apps: { twin: TWIN } };
      site = await startSite(front, MORE_APPS, { settings, edit: copyingHeader("X-Who") });
      wiki = site.apps.wiki;
      takeAnyUpgrade(site.apps.eager);
      world = await populate(site);
    });
    after(() => site?.stop());

    for (const [name, build] of Object.entries(CASES)) {
      test(name, () => assertCase(site, (url, options) => request(url, { from: CLIENT, ...options }), build(world)));
    }

    test("a navigation is sent to sign in, with the exact URL to return to", async () => {
      for (const path of ["/notes/a%20b?x=1&y=%26+z", `/search?q=${"%C3%A9".repeat(400)}`]) {
        const { status, headers } = await unseen(site, () => send(path, { headers: NAVIGATION }));
        assert.equal(status, 302);
        assertSignIn(headers.location, site.url, wiki.origin + path);
      }
    });

    test("a form that a browser posts is sent to sign in", async () => {
      const { status, headers } = await unseen(site, () => send("/notes", { body: "a=1", headers: NAVIGATION }));
      assert.equal(status, 302);
      assertSignIn(headers.location, site.url, `${wiki.origin}/notes`);
    });

    // Node's server refuses such a target, so this one is for someone whom the gateway turns away.
    test("a query in raw UTF-8 is judged like any other, unless the front refuses it", async () => {
      const { status, headers } = await send(Buffer.from("/?q=café").toString("latin1"), { headers: NAVIGATION });
      assert.equal(status, ["envoy", "haproxy"].includes(front) ? 400 : 302);
      if (status === 302) assert.match(new URL(headers.location).searchParams.get("return_to"), /=caf(é|%C3%A9)$/);
    });

    test("a NIP-98 header works once", async () => {
      const headers = { authorization: nip98(world.root.key, `${wiki.origin}/`) };
      assertOk(await send("/", { headers }));
      assertRefused(await unseen(site, () => send("/", { headers })), 401, "REPLAYED");
    });

    test("no alias of an identity header reaches the app", async () => {
      for (const alias of ["X_Nostr_Pubkey", "X.Nostr.Pubkey", "x-nostr_groups", "X_NOSTR-METHOD", "X~Nostr+Account"]) {
        const response = await send("/public", { headers: { [alias]: "spoofed" } });
        assert.match(outcome(response), /^(200|403 FORBIDDEN)$/, alias);
        assert.ok(!wiki.requests.some(({ rawHeaders }) => rawHeaders.includes("spoofed")), alias);
      }
    });

    test("a client cannot have its identity dropped as a hop-by-hop header", async () => {
      const response = await send("/", asAlice({ connection: "close, X-Nostr-Pubkey" }));
      assert.equal(assertOk(response).headers["x-nostr-pubkey"], world.alice.pubkey);
    });

    test("no spelling of a protected path gets through", async () => {
      for (const path of ADMIN_SPELLINGS) {
        for (const options of [{}, asAlice()]) {
          const earlier = wiki.requests.length;
          await send(path, options);
          // Traefik cleans a path before it asks. The app then gets, and the gateway judged, the clean one.
          const urls = wiki.requests.slice(earlier).map(({ url }) => url);
          const cleaned = front === "traefik" ? ["/public", "/public/admin"] : [];
          assert.deepEqual(
            urls.filter((url) => !cleaned.includes(url)),
            [],
            path,
          );
        }
      }
    });

    test("headers that some frameworks take for the path do not reach the app", async () => {
      const headers = { "x-original-url": "/admin", "x-rewrite-url": "/admin" };
      assert.ok(!assertOk(await send("/public", { headers })).rawHeaders.includes("/admin"));
    });

    test("a path that only looks public needs a credential", async () => {
      for (const path of NOT_PUBLIC)
        assert.equal(outcome(await unseen(site, () => send(path), path)), "401 UNAUTHENTICATED", path);
    });

    test("honest public paths reach the app as they were sent", async () => {
      for (const path of PUBLIC_SPELLINGS) assert.equal(assertOk(await send(path)).url, path);
    });

    test("a request line that names one app, with the Host of another, is judged by the app it reaches", async () => {
      const { blog } = site.apps;
      const head = `GET ${blog.origin}/public HTTP/1.1\r\nHost: ${new URL(wiki.origin).host}\r\nConnection: close\r\n\r\n`;
      const earlier = blog.requests.length;
      assert.match(await rawRequest(site.port, head), /^HTTP\/1.1 \d{3}/);
      assert.equal(blog.requests.length, earlier);
    });

    test("a Host with another app's port does not borrow that app's policy", async () => {
      for (const origin of TWIN.origins)
        await unseen(site, () => send("/admin", { headers: { host: new URL(origin).host } }), origin);
    });

    test("an unknown host reaches no app", async () => {
      const { status } = await unseen(site, () => request(`http://unknown.localhost:${site.port}/public`, asAlice()));
      assert.ok([403, 404].includes(status), `got ${status}`);
    });

    test("the app learns the original host and the client's real address", async () => {
      const claimed = {
        "x-forwarded-for": "192.0.2.1",
        "x-forwarded-host": "evil.localhost",
        "x-forwarded-proto": "https",
      };
      const { headers } = assertOk(await send("/", asAlice(claimed)));
      const { host } = new URL(wiki.origin);
      assert.deepEqual([headers.host, headers["x-forwarded-host"], headers["x-forwarded-proto"]], [host, host, "http"]);
      assert.equal(headers["x-forwarded-for"].split(/, ?/).at(-1), CLIENT);
    });

    test("/.turnstr/ goes to the gateway, which knows the app and ends its session", async () => {
      const { cookie } = await login(site.gateway, newKey(), { app: "wiki" });
      const response = await unseen(site, () =>
        send("/.turnstr/logout", { method: "POST", body: "", headers: { cookie, origin: wiki.origin } }),
      );
      assert.ok(response.status < 400, response.text);
      assertRefused(await send("/", { headers: { cookie } }), 401, "REVOKED");
    });

    test("clients cannot reach the check endpoints", async () => {
      for (const path of ["/v1/check/nginx", "/v1/%63heck/nginx", "//v1/check/nginx"]) {
        const headers = { "x-original-method": "GET", "x-original-url": `${wiki.origin}/public` };
        const { status } = await request(site.url + path, { from: CLIENT, headers });
        assert.ok([403, 404].includes(status), `${path} gave ${status}`);
      }
    });

    test("connections to the app are reused", async () => {
      const ports = new Set();
      const { cookie } = world.aliceAtBlog;
      site.apps.blog.routes["/port"] = (incoming, outgoing) =>
        outgoing.end(String(ports.add(incoming.socket.remotePort).size));
      for (let i = 0; i < 100; i++) assertOk(await send("/port", { to: "blog", headers: { cookie } }));
      // Each of a front's workers has its own pool.
      assert.ok(ports.size <= 50, `${ports.size} connections for 100 requests`);
    });

    test("a server-sent event arrives while its stream is open", async () => {
      wiki.routes["/events"] = (_, outgoing) =>
        outgoing.writeHead(200, { "content-type": "text/event-stream" }).write("data: 1\n\n");
      const outgoing = open(`${wiki.origin}/events`, asAlice()).end();
      const [incoming] = await once(outgoing, "response");
      assert.equal(String(await once(incoming, "data")), "data: 1\n\n");
      outgoing.destroy();
    });

    test("a WebSocket carries the identity, and opens only from a configured origin", async () => {
      const { socket, next } = await openSocket(`${wiki.origin}/live`, asAlice({ origin: wiki.origin }));
      assert.equal(JSON.parse(await next())["x-nostr-pubkey"], world.alice.pubkey);
      socket.send("hello");
      assert.equal(String(await next()), "hello");
      socket.terminate();
      await unseen(site, () => assert.rejects(openSocket(`${wiki.origin}/live`), /401/));
      await unseen(site, () =>
        assert.rejects(openSocket(`${wiki.origin}/live`, asAlice({ origin: "http://evil.localhost" })), /403/),
      );
    });

    test("a WebSocket that an app token opens carries mapped headers, and not the token", async () => {
      const { carol, calendar } = world;
      for (const headers of [basic(carol.token), { "x-turnstr-authorization": `Bearer ${carol.token}` }]) {
        const { socket, next } = await openSocket(`${calendar.origin}/live`, { headers });
        const seen = JSON.parse(await next());
        socket.terminate();
        assert.equal(seen["x-remote-user"], carol.username);
        assert.deepEqual([seen.authorization, seen["x-turnstr-authorization"]], [undefined, undefined]);
      }
    });

    for (const [name, { headers, status }] of Object.entries(UPGRADES)) {
      test(`${name} gives no tunnel but a WebSocket that was judged as one`, async () => {
        const { eager } = site.apps;
        assertWebSocketAtMost(await tryUpgrade(eager, `${eager.origin}/public`, headers), status);

        // With the cookie, a foreign page may read but not open a socket. That shows what the check took this for.
        const { cookie } = await login(site.gateway, world.alice.key, { app: "eager" });
        const foreign = { cookie, origin: "http://evil.localhost" };
        assertOk(await send("/", { to: "eager", headers: foreign }));
        assert.deepEqual((await tryUpgrade(eager, `${eager.origin}/`, { ...headers, ...foreign })).upgrades, []);
      });
    }

    test("a key over its quota gets 429", async () => {
      const { cookie } = await login(site.gateway, newKey(), { app: "metered" });
      const visit = () => send("/", { to: "metered", headers: { cookie } });
      for (let i = 0; i < 2; i++) assertOk(await visit());
      assertRefused(await unseen(site, visit), 429, "RATE_LIMITED");
    });

    test("a spoofed client address escapes no limit and spends nobody else's", async () => {
      assert.ok(await site.gateway.reload({ limits: { per_ip: "2/h" } }));
      const [spoofer, victim] = ["127.0.0.3", "127.0.0.4"];
      const claim = (address) => ({ "x-forwarded-for": address, "x-real-ip": address, forwarded: `for=${address}` });
      const prove = (from, headers) =>
        send("/", { from, headers: { ...headers, authorization: nip98(world.root.key, `${wiki.origin}/`) } });
      for (let i = 0; i < 2; i++) assertOk(await prove(spoofer, claim(victim)));
      assertRefused(await prove(spoofer, claim("192.0.2.1")), 429, "RATE_LIMITED");
      assertRefused(
        await request(`${site.url}/v1/challenge`, { json: {}, from: spoofer, headers: claim("192.0.2.2") }),
        429,
        "RATE_LIMITED",
      );
      assertOk(await prove(victim));
    });

    if (front !== "builtin") {
      test("an app that also has an upstream does not get to answer the checks", async () => {
        assert.ok(await site.gateway.reload({ apps: { wiki: { upstream: wiki.url } } }));
        await unseen(site, () => send("/admin", asAlice()));
      });

      test("nobody gets in while the gateway is down", async () => {
        await site.gateway.kill();
        const { status } = await unseen(site, () => send("/", asAlice()));
        assert.ok(status >= 500, `got ${status}`);
        // Envoy reports a failed gRPC call with the status 200, which must not pass for the check's answer.
        await unseen(site, () => send("/", { body: "", ...asAlice({ "content-type": "application/grpc" }) }));
      });
    }
  });
}
