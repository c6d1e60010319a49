// What each front adds to an app's answer: that caches keep it to one user, and that a blob runs in a sandbox.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { chmodSync, mkdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, before, describe, test } from "node:test";
import { newBlob, token } from "../support/blossom.js";
import { NAVIGATION } from "../support/check.js";
import { FRONTS, NGINX, startSite } from "../support/fronts.js";
import { race, request } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { freePort, startServer, tempDir } from "../support/process.js";

const LATER = "Fri, 01 Jan 2100 00:00:00 GMT";
const CREDENTIALS = ["authorization", "cookie", "x-turnstr-authorization"];
const WELL_KNOWN = ["cdn", "akamai", "cloudflare-cdn", "netlify-cdn", "vercel-cdn", "x-litespeed"];
/** Headers that shared caches obey ahead of Cache-Control. */
const AHEAD = Object.fromEntries(
  ["surrogate-control", "edge-control", ...WELL_KNOWN.map((name) => `${name}-cache-control`)].map((name) => [
    name,
    "max-age=600",
  ]),
);
const SHARED = { "cache-control": "public, max-age=600, s-maxage=600", ...AHEAD };
const CLAIMS = { "x-turnstr-cache": "keep", "x-turnstr-sandbox": "0", "x-turnstr-reuse": "1" };

/** The headers of an app's answer, and the Cache-Control that a user gets for them. */
const ANSWERS = [
  [{}, "private, no-cache"],
  [{ "last-modified": "Mon, 01 Jan 2001 00:00:00 GMT" }, "private, no-cache"],
  [{ "cache-control": "public" }, "private, no-cache"],
  [{ "cache-control": "private" }, "private, no-cache"],
  [{ "cache-control": "no-cache" }, "private, no-cache"],
  [{ "cache-control": "s-maxage=60" }, "private, no-cache"],
  [{ "cache-control": "max-age=60" }, "private, max-age=60"],
  [{ "cache-control": "PUBLIC,Max-Age=60,S-MaxAge=600" }, "private, max-age=60"],
  [{ "cache-control": "s-maxage=600, max-age=60, public, immutable" }, "private, max-age=60, immutable"],
  [{ "cache-control": "max-age=0, private, must-revalidate" }, "private, max-age=0, must-revalidate"],
  [{ "cache-control": "no-cache, max-age=60, no-transform" }, "private, no-cache, max-age=60, no-transform"],
  [{ "cache-control": 'private="set-cookie", max-age=60' }, "private, max-age=60"],
  [{ "cache-control": ["max-age=60", "public"] }, "private, max-age=60"],
  [{ expires: LATER }, "private"],
  [{ expires: LATER, "cache-control": "public" }, "private"],
  [{ "cache-control": "public, max-age=60, No-Store" }, "no-store"],
  [{ ...SHARED, "content-type": "text/html" }, "no-store"],
  [{ ...SHARED, "content-type": "Text/HTML; charset=utf-8" }, "no-store"],
  [{ ...SHARED, "content-type": "application/xhtml+xml" }, "no-store"],
  [{ "content-type": 'image/png; a="|,public,max-age=60|"' }, "private, no-cache"],
  [{ ...SHARED, ...CLAIMS }, "private, max-age=600"],
];

const words = (list = "") => list.toLowerCase().split(/ *, */).sort();
const ownHeaders = (headers) => Object.keys(headers).filter((name) => name.startsWith("x-turnstr-"));

function assertGuarded({ headers }, expected, what) {
  assert.deepEqual(words(headers["cache-control"]), words(expected), what);
  assert.deepEqual(
    words(headers.vary).filter((name) => name !== "accept-encoding"),
    CREDENTIALS,
  );
  assert.deepEqual(
    Object.keys(headers).filter((name) => /.-cache-control$|^(surrogate|edge)-control$|^x-accel-expires$/.test(name)),
    [],
  );
}

/** An nginx that caches all that it may, by the URL alone. */
async function startCache(site) {
  const [dir, port] = [tempDir(), await freePort()];
  chmodSync(dir, 0o755);
  const folders = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map((kind) => `${kind}_temp_path temp;`);
  writeFileSync(
    path.join(dir, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http {
      access_log off; ${folders.join(" ")}
      proxy_cache_path cache keys_zone=all:1m;
      server {
        listen 127.0.0.1:${port};
        location / {
          proxy_pass http://127.0.0.1:${site.port};
          proxy_http_version 1.1;
          proxy_set_header Host $http_host;
          proxy_cache all;
          proxy_cache_valid any 10m;
          proxy_ignore_headers Vary;
          add_header X-Cache $upstream_cache_status always;
        }
      }
    }`,
  );
  return { port, child: await startServer(NGINX, ["-p", dir, "-c", "nginx.conf"], { port }) };
}

const member = newKey();
const APPS = {
  wiki: { rules: [{ path: "/public", public: true }] },
  trusted: { keep_cache_headers: true },
  media: { protocol: "blossom", allow: [member.npub] },
  open: { protocol: "blossom", public_read: true },
  pages: { protocol: "blossom", allow: [member.npub], serve_pages: true },
};

for (const front of FRONTS) {
  describe(`behind ${front}`, () => {
    let site, cookie, cache;

    before(async () => {
      site = await startSite(front, APPS);
      ({ cookie } = await login(site.gateway, member, { app: "wiki" }));
      cache = await startCache(site);
    });
    after(() => Promise.all([site?.stop(), cache?.child.kill()]));

    /** Has an app answer a new URL with these headers, and gives that URL. */
    function publish(headers, { app = "wiki", folder = "", target = `${folder}/${randomUUID()}`, status = 200 } = {}) {
      site.apps[app].routes[target] = (_, outgoing) => {
        outgoing.writeHead(status, { "content-type": "image/png", ...headers }).end("the app's words");
      };
      return site.apps[app].origin + target;
    }
    const asMember = (url, headers, options) => request(url, { headers: { cookie, ...headers }, ...options });

    test("a guarded answer is private, and keeps the lifetime that the app gave it", async () => {
      for (const [headers, expected] of ANSWERS) {
        const response = await asMember(publish(headers));
        assertGuarded(response, expected, JSON.stringify(headers));
        assert.equal(response.headers.expires, headers.expires);
      }
    });

    test("so it is with any status, and for HEAD", async () => {
      for (const status of [204, 206, 207, 301, 304, 403, 404, 410, 500, 503]) {
        const response = await asMember(publish(SHARED, { status }));
        assert.equal(response.status, status);
        assertGuarded(response, "private, max-age=600", status);
      }
      assertGuarded(await asMember(publish(SHARED), {}, { method: "HEAD" }), "private, max-age=600");
    });

    test("so it is for a request with a body", async () => {
      const response = await asMember(publish(SHARED), { origin: site.apps.wiki.origin }, { body: "a=1" });
      assertGuarded(response, "private, max-age=600");
    });

    test("what a person navigates to is not stored, whatever it is", async () => {
      assertGuarded(await asMember(publish(SHARED), NAVIGATION), "no-store");
    });

    test("a public path is guarded for a user whom the app is told of", async () => {
      assertGuarded(await asMember(publish(SHARED, { folder: "/public" })), "private, max-age=600");
    });

    test("the app's own Vary stays", async () => {
      const { headers } = await asMember(publish({ vary: ["Accept-Language", "Origin, Accept"] }));
      assert.deepEqual(words(headers.vary), ["accept", "accept-language", "origin", ...CREDENTIALS].sort());
    });

    // nginx has no wildcard for names. Version 1.22 reads only a header's first line, and takes hints for the answer.
    if (front !== "nginx") {
      test("an answer that follows early hints is guarded", async () => {
        site.apps.wiki.routes["/hinted"] = (_, outgoing) => {
          outgoing.writeEarlyHints({ link: "</style.css>; rel=preload" });
          outgoing.writeHead(200, SHARED).end();
        };
        const { headers } = await asMember(`${site.apps.wiki.origin}/hinted`);
        assert.match(headers["cache-control"], /^private(, (no-cache|max-age=600))+$/);
        assert.equal(headers["surrogate-control"], undefined);
      });

      test("any *-Cache-Control is dropped, and every line of Cache-Control counts", async () => {
        const headers = { "Unheard-Of-Cache-Control": "max-age=600", "cache-control": ["max-age=60", "no-store"] };
        assertGuarded(await asMember(publish(headers)), "no-store");
      });
    }

    test("an anonymous visitor's answer is left alone, as is that of an app with keep_cache_headers", async () => {
      const given = {
        ...AHEAD,
        "content-type": "text/html",
        "cache-control": ["max-age=60", "private"],
        vary: "Accept",
      };
      const grant = await login(site.gateway, member, { app: "trusted" });
      for (const { headers } of [
        await request(publish(given, { folder: "/public" }), { headers: NAVIGATION }),
        await request(publish(given, { app: "trusted" }), { headers: { ...NAVIGATION, cookie: grant.cookie } }),
      ]) {
        for (const [name, value] of Object.entries(given)) assert.deepEqual(words(headers[name]), words(String(value)));
        assert.deepEqual(ownHeaders(headers), []);
      }
      const { headers } = await request(publish({}, { folder: "/public" }));
      assert.deepEqual([headers["cache-control"], headers.vary], [undefined, undefined]);
    });

    test("answers that overlap are each treated as their own check said", async () => {
      const url = publish(SHARED, { folder: "/public" });
      await race(8, async (client) => {
        for (let turn = 0; turn < 10; turn++) {
          if (client % 2) assertGuarded(await asMember(url), "private, max-age=600");
          else assert.equal((await request(url)).headers["cache-control"], SHARED["cache-control"]);
        }
      });
    });

    test("the gateway's own files on an app's host are left alone", async () => {
      const page = await request(`${site.apps.wiki.origin}/.turnstr/nonesuch`, { headers: NAVIGATION });
      const [, file] = /<link[^>]* href="([^"]+)"/.exec(page.text);
      const url = site.apps.wiki.origin + file;
      const [fronted, direct] = [await asMember(url), await asMember(url, {}, { port: site.gateway.port })];
      for (const name of ["cache-control", "vary"]) assert.equal(fronted.headers[name], direct.headers[name]);
    });

    test("a client has no say, and the check's headers reach neither it nor the app", async () => {
      const named = { connection: `close, ${Object.keys(CLAIMS)}, Cache-Control, Vary` };
      for (const headers of [{}, CLAIMS, named, { ...CLAIMS, ...named }]) {
        const response = await asMember(publish(SHARED), headers);
        assertGuarded(response, "private, max-age=600");
        assert.deepEqual(ownHeaders(response.headers), []);
        assert.deepEqual(ownHeaders(site.apps.wiki.requests.at(-1).headers), []);
      }
      const { headers } = await asMember(publish({}), { "x-turnstr-sandbox": "1" });
      assert.equal(headers["content-security-policy"], undefined);
    });

    test("a shared cache never gives a member's answer to a stranger, and still keeps a public one", async () => {
      const { port } = cache;
      for (const headers of [{}, SHARED, { expires: LATER }, { "x-accel-expires": "600" }]) {
        for (const status of [200, 404]) {
          const url = publish(headers, { status });
          assert.equal((await asMember(url, {}, { port })).text, "the app's words");
          assert.equal((await request(url, { port })).status, 401);
        }
      }
      const url = publish(SHARED, { folder: "/public" });
      const visit = async (headers) => (await request(url, { port, headers })).headers["x-cache"];
      assert.deepEqual([await visit({ cookie }), await visit(), await visit()], ["MISS", "MISS", "HIT"]);
    });

    /** Fetches a new blob of `app` that is a page, and gives the answer's policies. */
    async function policiesOf(app, own, headers) {
      const { hash: x } = newBlob();
      const url = publish({ "content-type": "text/html", ...own }, { app, target: `/${x}.html` });
      const response = await request(url, {
        headers: { ...(app !== "open" && token(member, "get", { x })), ...headers },
      });
      assert.deepEqual([response.status, ownHeaders(response.headers)], [200, []]);
      return response.headers["content-security-policy"]?.split(/, */).sort();
    }

    test("a blob runs in a sandbox, beside any policy of the app's", async () => {
      const own = { "content-security-policy": ["img-src 'none'", "sandbox allow-scripts"] };
      for (const app of ["media", "open"]) {
        assert.deepEqual(await policiesOf(app), ["sandbox"]);
        assert.deepEqual(await policiesOf(app, own), ["img-src 'none'", "sandbox", "sandbox allow-scripts"]);
        const denials = { ...CLAIMS, connection: "close, X-Turnstr-Sandbox, Content-Security-Policy" };
        assert.deepEqual(await policiesOf(app, {}, denials), ["sandbox"]);
      }
    });

    test("video and audio keep their origin there, and no other type does", async () => {
      const policyFor = (type, own) => policiesOf("media", { "content-type": type, ...own });
      for (const type of ["video/webm", "audio/mpeg", 'video/mp4; codecs="avc1, mp4a"'])
        assert.deepEqual(await policyFor(type), ["sandbox allow-same-origin"], type);
      for (const type of [
        "image/svg+xml",
        "text/html; a=video/mp4",
        "text/html, video/mp4",
        "a|audio/, sandbox",
        "304|",
        [],
      ])
        assert.deepEqual(await policyFor(type), ["sandbox"], String(type));
      const own = { "content-security-policy": "sandbox" };
      assert.deepEqual(await policyFor("video/webm", own), ["sandbox", "sandbox allow-same-origin"]);
    });

    test("a 304 keeps the origin too, since it names no type and replaces the stored policy", async () => {
      for (const [app, policy] of [["media", "sandbox allow-same-origin"], ["pages"]]) {
        const { hash: x } = newBlob();
        const url = publish({ ...CLAIMS, "content-type": [], etag: '"a"' }, { app, target: `/${x}`, status: 304 });
        const { status, headers } = await request(url, {
          headers: { ...token(member, "get", { x }), "if-none-match": '"a"' },
        });
        assert.deepEqual([status, headers.etag, headers["content-security-policy"]], [304, '"a"', policy], app);
      }
    });

    test("with serve_pages, no blob is sandboxed", async () => {
      assert.equal(await policiesOf("pages"), undefined);
      assert.equal(await policiesOf("pages", { "content-type": "video/webm" }), undefined);
    });

    if (front === "nginx") {
      test("files that nginx serves itself are guarded too", async () => {
        mkdirSync(path.join(site.dir, "html/handbook"), { recursive: true });
        for (const file of ["index.html", "map.gif"]) writeFileSync(path.join(site.dir, "html/handbook", file), file);
        for (const [file, expected] of [
          ["", "no-store"],
          ["any/route", "no-store"],
          ["map.gif", "private, no-cache"],
        ]) {
          const url = `${site.apps.wiki.origin}/handbook/${file}`;
          assertGuarded(await asMember(url, {}, { port: cache.port }), expected, file);
          assert.equal((await request(url, { port: cache.port })).status, 401);
        }
      });
    }
  });
}
