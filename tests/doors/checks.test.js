// The three check endpoints, asked directly.
import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import {
  ANONYMOUS,
  FAMILIES,
  IDENTITY,
  NAVIGATION,
  assertPage,
  assertSignIn,
  check,
  identity,
  outcome,
} from "../support/check.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { bearer, login, newKey, nip98, now, sha256 } from "../support/nostr.js";

const [WIKI, BLOG, METERED] = ["https://wiki.example", "https://blog.example", "https://metered.example"];
let gateway, alice;

before(async () => {
  const rules = [{ path: "/public", public: true }];
  gateway = await startGateway({
    apps: {
      wiki: { origins: [WIKI], allow: ["*"], rules },
      blog: { origins: [BLOG], allow: ["*"] },
      metered: { origins: [METERED], allow: ["*"], per_pubkey: "1/h" },
    },
  });
  alice = await login(gateway, newKey(), { app: "wiki" });
});
after(() => gateway?.kill());

for (const family of Object.keys(FAMILIES)) {
  describe(`the ${family} check`, () => {
    const ask = (url, headers, options) => check(gateway, url, { family, headers, ...options });
    const expect = async (asked, expected, why) => assert.equal(outcome(await asked), expected, why);

    test("an allow is an empty 200 with all six identity headers", async () => {
      const known = { pubkey: alice.pubkey, npub: alice.npub, account: alice.account, groups: "", payload: "" };
      const authorization = nip98(alice.key, `${WIKI}/public`, "POST", { body: "text" });
      for (const [headers, expected] of [
        [{}, ANONYMOUS],
        [{ cookie: alice.cookie }, { ...known, method: "session" }],
        [bearer(alice.access_token), { ...known, method: "bearer" }],
        [{ authorization }, { ...known, method: "nip98", payload: sha256("text") }],
      ]) {
        const answer = await ask(`${WIKI}/public`, headers, { method: "POST" });
        assert.deepEqual([answer.status, answer.text, identity(answer.headers)], [200, "", expected]);
        for (const name of IDENTITY) assert.ok(`x-nostr-${name}` in answer.headers, name);
      }
    });

    test("it answers only trusted proxies", async () => {
      await expect(ask(`${WIKI}/public`, { "x-forwarded-for": "127.0.0.1" }, { from: "127.0.0.2" }), "403 FORBIDDEN");
    });

    test("it reads no other endpoint's headers", async () => {
      for (const other of ["nginx", "forwarded"].filter((name) => name !== family)) {
        const { headers } = FAMILIES[other]("GET", "https", "wiki.example", "/public");
        await expect(ask(`${WIKI}/private`, headers), "401 UNAUTHENTICATED", other);
      }
    });

    test("it refuses when one of its own headers is missing or repeated", async () => {
      const own = Object.entries(FAMILIES[family]("GET", "https", "wiki.example", "/public").headers).filter(
        ([name]) => name !== "host",
      );
      for (const [name, value] of own) {
        for (const changed of [undefined, [value, value]])
          await expect(ask(`${WIKI}/public`, { [name]: changed }), "400 MALFORMED", name);
      }
    });

    test("an origin matches whatever its case and default port, and nothing else does", async () => {
      await expect(ask("https://WIKI.Example:443/public"), "200");
      for (const origin of [
        "http://wiki.example",
        "https://wiki.example:8443",
        "https://wiki.example.evil",
        "https://a.wiki.example",
      ]) {
        await expect(ask(`${origin}/public`, { cookie: alice.cookie }), "403 UNKNOWN_APP", origin);
      }
    });

    test("a navigation with no usable credential is sent to sign in", async () => {
      const ended = await login(gateway, newKey(), { app: "wiki" });
      assertOk(await gateway.post("/v1/logout", {}, { headers: bearer(ended.access_token) }));
      for (const cookie of [undefined, ended.cookie, `${alice.cookie}junk`]) {
        const { status, headers } = await ask(`${WIKI}/a?b=c&d=%26`, { ...NAVIGATION, cookie });
        assert.equal(status, family === "nginx" ? 401 : 302);
        assertSignIn(headers.location, gateway.publicUrl, `${WIKI}/a?b=c&d=%26`);
      }
    });

    test("a navigation is known by Accept where the browser sends no Sec-Fetch-Mode", async () => {
      assertSignIn(
        (await ask(`${WIKI}/`, { accept: NAVIGATION.accept })).headers.location,
        gateway.publicUrl,
        `${WIKI}/`,
      );
    });

    test("any other request gets 401 and no redirect", async () => {
      for (const headers of [
        {},
        { accept: "*/*" },
        { accept: "text/html", "sec-fetch-mode": "cors" },
        { ...NAVIGATION, ...bearer("junk") },
      ]) {
        const answer = await ask(`${WIKI}/`, headers);
        assert.deepEqual([answer.status, answer.headers.location], [401, undefined], JSON.stringify(headers));
        assert.ok(answer.headers["www-authenticate"]);
      }
    });

    test("an alias of an identity header is refused", async () => {
      for (const name of IDENTITY)
        await expect(ask(`${WIKI}/public`, { [`X_Nostr_${name}`]: "a" }), "403 FORBIDDEN", name);
      await expect(ask(`${WIKI}/public`, { "X.NOSTR-pubkey": "a" }), "403 FORBIDDEN");
      await expect(ask(`${WIKI}/public`, { "X-Nostr-Pubkey": "a", X_Other: "b" }), "200");
    });

    test("a foreign site can read by link, but cannot write or open a WebSocket with the cookie", async () => {
      const foreign = { cookie: alice.cookie, origin: "https://evil.example" };
      await expect(ask(`${WIKI}/`, foreign), "200");
      await expect(ask(`${WIKI}/`, foreign, { method: "POST" }), "403 FORBIDDEN");
      await expect(ask(`${WIKI}/`, { ...foreign, origin: "null" }, { method: "DELETE" }), "403 FORBIDDEN");
      await expect(
        ask(`${WIKI}/`, { ...foreign, "sec-websocket-key": "a2V5", "sec-websocket-version": "13" }),
        "403 FORBIDDEN",
      );
      await expect(
        ask(`${WIKI}/`, { origin: foreign.origin, ...bearer(alice.access_token) }, { method: "POST" }),
        "200",
      );
    });

    test("beside the cookie, an Authorization of the app's own is ignored, however odd", async () => {
      const jwt = `${btoa('{"alg":"EdDSA","typ":"JWT","kid":"the-apps"}').replaceAll("=", "")}.e30.c2ln`;
      for (const authorization of [
        "",
        "Nostr",
        "Nostr not-base64!",
        `Nostr ${btoa("{}")}`,
        `Bearer ${jwt}`,
        `Bearer ${"a".repeat(17 * 1024)}`,
        ["Basic YTpi", "Bearer of-the-app"],
      ]) {
        const { headers } = await ask(`${WIKI}/`, { cookie: alice.cookie, authorization });
        assert.equal(headers["x-nostr-method"], "session", String(authorization).slice(0, 40));
      }
    });

    test("a credential of the gateway's that fails does not fall back to the cookie", async () => {
      const beside = (headers) => ask(`${WIKI}/`, { cookie: alice.cookie, ...headers });
      await expect(beside(bearer((await login(gateway, alice.key, { app: "blog" })).access_token)), "401 BAD_TOKEN");
      await expect(beside({ authorization: nip98(alice.key, `${WIKI}/other`) }), "401 URL_MISMATCH");
    });

    test("a query with quotes or raw UTF-8 is let in", async () => {
      for (const query of ['{"a":1}', Buffer.from("café").toString("latin1")])
        await expect(ask(`${WIKI}/?q=${query}`, { cookie: alice.cookie }), "200", query);
    });

    test("MALFORMED shows the method, scheme, host and path that arrived, but not the query", async () => {
      const { headers, text } = await ask("gopher://wiki.example/notes?token=secret", {}, { method: "PUT" });
      const { code, message } = JSON.parse(headers["x-turnstr-body"] ?? text);
      assert.equal(code, "MALFORMED");
      assert.match(message, /PUT.*gopher.*wiki\.example.*\/notes/);
      assert.doesNotMatch(message, /secret/);
    });

    test("the gateway's own token opens no app", async () => {
      await expect(ask(`${WIKI}/`, bearer((await login(gateway, alice.key)).access_token)), "401 BAD_TOKEN");
    });

    test("NIP-98 is held to the URL as sent, and to its time", async () => {
      const prove = (signedUrl, fields) =>
        ask(`${WIKI}/a/./b?c=1`, { authorization: nip98(alice.key, signedUrl, "GET", fields) });
      await expect(prove(`${WIKI}/a/./b?c=1`), "200");
      for (const url of [`${WIKI}/a/b?c=1`, `${WIKI}/a/./b`, `${BLOG}/a/./b?c=1`])
        await expect(prove(url), "401 URL_MISMATCH", url);
      await expect(prove(`${WIKI}/a/./b?c=1`, { created_at: now() - 600 }), "401 STALE_EVENT");
    });

    test("of many copies of one NIP-98 header, one passes", async () => {
      const authorization = nip98(alice.key, `${WIKI}/`);
      assert.deepEqual(tally(await race(20, () => ask(`${WIKI}/`, { authorization }))), { 200: 1, REPLAYED: 19 });
    });

    test("a refusal has the status that this proxy can relay", async () => {
      const key = newKey();
      const visit = () => ask(`${METERED}/`, { authorization: nip98(key, `${METERED}/`) });
      await expect(visit(), "200");
      const answer = await visit();
      assert.deepEqual([answer.status, outcome(answer)], [family === "nginx" ? 403 : 429, "429 RATE_LIMITED"]);
      assert.ok(Number(answer.headers["retry-after"]) > 3000);
    });
  });
}

test("a check takes nothing from its own query", async () => {
  const query = `?url=${WIKI}/public&app=wiki&path=/public&access_token=${alice.access_token}`;
  for (const family of ["nginx", "forwarded"]) {
    const { target, headers } = FAMILIES[family]("GET", "https", "wiki.example", "/private");
    assert.equal(outcome(await gateway.get(target + query, headers)), "401 UNAUTHENTICATED");
  }
});

test("forwarded parts cannot run into each other", async () => {
  for (const headers of [
    { "x-forwarded-host": "wiki.example/public" },
    { "x-forwarded-host": "wiki.example, blog.example" },
    { "x-forwarded-uri": "public" },
  ]) {
    assertRefused(await check(gateway, `${WIKI}/public`, { headers }), 400, "MALFORMED");
  }
});

test("nginx is given JSON for a program, and a page for a person", async () => {
  const ask = async (more) => {
    const headers = { X_Nostr_Pubkey: "a", ...more };
    return (await check(gateway, `${WIKI}/`, { family: "nginx", headers })).headers;
  };
  const [plain, paged] = [await ask(), await ask(NAVIGATION)];
  assert.deepEqual(
    [plain["x-turnstr-type"], JSON.parse(plain["x-turnstr-body"]).code],
    ["application/json", "FORBIDDEN"],
  );
  assert.equal(paged["x-turnstr-type"], "text/html; charset=utf-8");
  assert.match(paged["x-turnstr-body"], /^<!doctype html>[ -~]*$/);
});

describe("the answer for a failed app", () => {
  const ask = (status, headers, options) =>
    gateway.get(
      `/v1/check/error/${status}`,
      { host: "wiki.example", "x-forwarded-proto": "https", ...headers },
      options,
    );

  test("has the status that was asked for, as JSON or as a page", async () => {
    for (const [status, code] of [
      [502, "BAD_GATEWAY"],
      [503, "UNAVAILABLE"],
      [504, "GATEWAY_TIMEOUT"],
    ]) {
      assertRefused(await ask(status), status, code);
      assertPage(await ask(status, { ...NAVIGATION, cookie: alice.cookie }), status, code, [alice.npub]);
    }
  });

  test("names nobody for a cookie that is forged or logged out", async () => {
    const ended = await login(gateway, newKey(), { app: "wiki" });
    assertOk(await gateway.post("/v1/logout", {}, { headers: bearer(ended.access_token) }));
    for (const cookie of [ended.cookie, `${alice.cookie}junk`])
      assert.doesNotMatch((await ask(502, { ...NAVIGATION, cookie })).text, /npub1/);
  });

  test("is for trusted proxies, and for no other status", async () => {
    assertRefused(await ask(502, {}, { from: "127.0.0.2" }), 403, "FORBIDDEN");
    for (const status of [200, 302, 500]) assertRefused(await ask(status), 404, "NOT_FOUND");
  });
});

describe("a receipt", () => {
  const ask = (url, authorization, receipt, options) =>
    check(gateway, url, { family: "nginx", headers: { authorization, "x-turnstr-receipt": receipt }, ...options });
  async function spend() {
    const authorization = nip98(alice.key, `${WIKI}/`);
    return { authorization, receipt: (await ask(`${WIKI}/`, authorization)).headers["x-turnstr-receipt"] };
  }

  test("lets nginx ask again, and again", async () => {
    const { authorization, receipt } = await spend();
    const second = await ask(`${WIKI}/`, authorization, receipt);
    const third = await ask(`${WIKI}/`, authorization, second.headers["x-turnstr-receipt"]);
    assert.deepEqual(
      [second, third].map(({ headers }) => headers["x-nostr-pubkey"]),
      [alice.pubkey, alice.pubkey],
    );
  });

  test("serves only its own proof, and only at the nginx check", async () => {
    const [mine, other] = [await spend(), await spend()];
    for (const receipt of [other.receipt, "", "junk"])
      assert.equal(outcome(await ask(`${WIKI}/`, mine.authorization, receipt)), "401 REPLAYED");
    for (const family of ["forwarded", "envoy"]) {
      assert.equal(outcome(await ask(`${WIKI}/`, mine.authorization, mine.receipt, { family })), "401 REPLAYED");
    }
  });

  test("for a read opens no socket, and one for a socket serves no read", async () => {
    for (const [first, second] of [
      [undefined, "websocket"],
      ["websocket", undefined],
    ]) {
      const authorization = nip98(alice.key, `${WIKI}/`);
      const send = (upgrade, receipt) =>
        check(gateway, `${WIKI}/`, {
          family: "nginx",
          headers: { authorization, upgrade, "x-turnstr-receipt": receipt },
        });
      const receipt = (await send(first)).headers["x-turnstr-receipt"];
      assert.deepEqual(
        [outcome(await send(second, receipt)), outcome(await send(first, receipt))],
        ["401 REPLAYED", "200"],
      );
    }
  });

  test("does not stand in for a signature", async () => {
    const { authorization, receipt } = await spend();
    const { sig } = JSON.parse(atob(authorization.slice(6)));
    const borrowed = { ...JSON.parse(atob(nip98(newKey(), `${WIKI}/`).slice(6))), sig };
    assert.equal(
      outcome(await ask(`${WIKI}/`, `Nostr ${btoa(JSON.stringify(borrowed))}`, receipt)),
      "401 BAD_SIGNATURE",
    );
  });
});
