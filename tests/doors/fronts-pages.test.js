// What a person, and a script of another origin, get behind each front when they cannot reach the app.
import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { NAVIGATION, assertPage, assertReadableBy } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { FRONTS, startSite } from "../support/fronts.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { openSocket } from "../support/streams.js";

// As long as a contact may be, in the characters that grow most when escaped.
const CONTACT = "Ask Zoë <help@wiki.example>, $host, {{npub}} ".padEnd(499, '"');
const APP = { title: "Team Wiki", contact: CONTACT };
const APPS = {
  wiki: { ...APP, rules: [{ path: "/admin", allow: [] }] },
  metered: { ...APP, per_pubkey: "1/h" },
  dead: APP,
  silent: { ...APP, handler: () => {} },
};

const PATIENCE = "5s";

/** Has each proxy give up on an app that stays silent. */
const impatient = (text) =>
  text
    .replace("proxy_buffering off;", `$& proxy_read_timeout ${PATIENCE};`)
    .replace("reverse_proxy {args.0} {", `$&\ntransport http {\nresponse_header_timeout ${PATIENCE}\n}`)
    .replace("idleConnTimeout: 60s", `$&\n    responseHeaderTimeout: ${PATIENCE}`)
    .replace("timeout server 60s", `timeout server ${PATIENCE}`)
    .replaceAll("timeout: 0s", `timeout: ${PATIENCE}`);

for (const front of FRONTS) {
  describe(`behind ${front}`, { concurrency: true }, () => {
    let site;

    before(async () => {
      site = await startSite(front, APPS, { settings: { proxy: { response_timeout: PATIENCE } }, edit: impatient });
      site.apps.dead.close();
    });
    after(() => site?.stop());

    /** Signs a new key in to `app`. `open` navigates there, and `fetch` asks from a page of the gateway. */
    async function visitor(app) {
      const { cookie, npub, pubkey } = await login(site.gateway, newKey(), { app });
      const send = (headers) => (path, options) =>
        request(site.apps[app].origin + path, { from: "127.0.0.2", headers: { cookie, ...headers }, ...options });
      const words = [npub, CONTACT];
      return { cookie, pubkey, words, open: send(NAVIGATION), fetch: send({ origin: site.url }) };
    }

    /** Asserts a page for a navigation, and JSON that another origin can read for a script. */
    async function assertBoth({ open, fetch, words }, path, status, code, options) {
      const [page, json] = await Promise.all([open(path, options), fetch(path, options)]);
      assertPage(page, status, code, words);
      assertRefused(json, status, code);
      assertReadableBy(json, site.url);
    }

    test("a closed path names the key and the contact", async () => {
      await assertBoth(await visitor("wiki"), "/admin", 403, "FORBIDDEN");
    });

    test("a page has the protection of the gateway's own, and its files load on the app's host", async () => {
      const { open, fetch } = await visitor("wiki");
      const [page, signIn] = [await open("/admin"), await site.gateway.get("/login")];
      for (const name of ["content-security-policy", "x-content-type-options", "referrer-policy"])
        assert.equal(page.headers[name], signIn.headers[name], name);
      const files = [...page.text.matchAll(/<(?:link|script)[^>]* (?:href|src)="([^"]+)"/g)].map(([, file]) => file);
      assert.ok(files.length > 1);
      for (const file of files) assertOk(await fetch(file));
      assert.deepEqual(
        site.apps.wiki.requests.filter(({ url }) => files.includes(url)),
        [],
      );
    });

    test("a page is not for another origin to read, even a configured one", async () => {
      const { cookie, open } = await visitor("wiki");
      assertPage(await open("/admin", { headers: { ...NAVIGATION, cookie, origin: site.url } }), 403, "FORBIDDEN");
    });

    test("a banned key is told so, and is not sent round to sign in", async () => {
      const person = await visitor("wiki");
      await operate(site.gateway, "PUT", `/admin/bans/${person.pubkey}`, {});
      await assertBoth(person, "/", 403, "FORBIDDEN");
    });

    test("a key over its quota is told when to come back", async () => {
      const person = await visitor("metered");
      assertOk(await person.open("/"));
      await assertBoth(person, "/", 429, "RATE_LIMITED");
      assert.ok((await person.open("/")).headers["retry-after"] > 3000);
    });

    test("an address that the gateway lacks is a page, on its own host and on an app's", async () => {
      const { open, words } = await visitor("wiki");
      assertPage(await open("/.turnstr/nonesuch"), 404, "NOT_FOUND", words);
      assertPage(await request(`${site.url}/nonesuch`, { headers: NAVIGATION }), 404, "NOT_FOUND");
    });

    test("an app that is down is explained, for a read and for a form", async () => {
      const person = await visitor("dead");
      const [status, code] = front === "envoy" ? [503, "UNAVAILABLE"] : [502, "BAD_GATEWAY"];
      await assertBoth(person, '/notes?q={"a":1}', status, code);
      await assertBoth(person, "/notes", status, code, { body: "x".repeat(20_000) });
      assert.equal((await person.open("/", { method: "HEAD" })).status, status);
      const headers = { cookie: person.cookie };
      await assert.rejects(openSocket(`${site.apps.dead.origin}/live`, { headers }), new RegExp(status));
    });

    test("an app that is silent is explained", async () => {
      await assertBoth(await visitor("silent"), "/", 504, "GATEWAY_TIMEOUT");
    });

    test("an app's own errors are left alone", async () => {
      const { open } = await visitor("wiki");
      // Traefik cannot tell an app's 502 or 504 from its own.
      for (const status of [401, 403, 404, 500, 503, ...(front === "traefik" ? [] : [502, 504])]) {
        site.apps.wiki.routes["/own"] = (_, outgoing) => outgoing.writeHead(status).end("the app's words");
        const response = await open("/own");
        assert.deepEqual([response.status, response.text], [status, "the app's words"]);
      }
    });
  });
}
