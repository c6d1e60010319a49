// What is particular to each compatibility family. The checks that they share are in dialects.test.js.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { decodeJwt, jwtVerify } from "jose";
import { verifyEvent } from "nostr-tools/pure";
import { gatewayWithClock } from "../support/cluster.js";
import {
  btcMap,
  credentialOf,
  keycastChallenge,
  keycastHeader,
  middlewareEvent,
  middlewareText,
  native,
} from "../support/dialects.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, newKey, nip98Event, nostrHeader, now, sign } from "../support/nostr.js";

const SECRET = "the secret that the old backend has, unchanged";
const gateway = await startGateway({ tokens: { algorithm: "HS256", secret: SECRET } });
const key = newKey();
const MIDDLEWARE = [middlewareEvent, middlewareText];

describe("nostr-auth-middleware", () => {
  const challengeEvent = async () => assertOk(await gateway.post("/auth/nostr/challenge", { pubkey: key.pubkey }));
  const verify = (body) => gateway.post("/auth/nostr/verify", body);

  test("the challenge event is signed by the gateway's own key, which a restart keeps", async () => {
    const { event } = await challengeEvent();
    assert.equal(event.kind, 22242);
    assert.equal(verifyEvent(event), true);
    await gateway.restart();
    assert.equal((await challengeEvent()).event.pubkey, event.pubkey);
  });

  test("a backend verifies the token with its shared secret, reads pubkey, and has it for 24 h", async () => {
    const [first, second] = [
      assertOk(await middlewareEvent.attempt(gateway, key)),
      assertOk(await middlewareText.attempt(gateway, key)),
    ];
    assert.deepEqual(
      [first.success, first.profile.pubkey, second.success, second.pubkey],
      [true, key.pubkey, true, key.pubkey],
    );
    for (const { token } of [first, second]) {
      const { payload } = await jwtVerify(token, new TextEncoder().encode(SECRET), { algorithms: ["HS256"] });
      assert.deepEqual([payload.pubkey, payload.exp - payload.iat], [key.pubkey, 86400]);
    }
  });

  test("its token can be logged out", async () => {
    const headers = credentialOf(await middlewareText.attempt(gateway, key));
    assertOk(await gateway.post("/v1/logout", {}, { headers }));
    assertRefused(await gateway.get("/v1/me", headers), 401, "REVOKED");
  });

  test("the answer must name the event of its own challengeId, in both tag and content", async () => {
    const [{ event, challengeId }, other] = [await challengeEvent(), (await challengeEvent()).event];
    const answer = (tag, content) =>
      verify({ challengeId, signedEvent: sign(key, { kind: 22242, tags: [["challenge", tag]], content }) });
    for (const [tag, content] of [
      [other.id, other.id],
      [event.id, other.id],
      [other.id, event.id],
    ]) {
      assertRefused(await answer(tag, `nostr:auth:${content}`), 401, "BAD_CHALLENGE");
    }
    assertOk(await answer(event.id, `nostr:auth:${event.id}`));
  });

  test("the gateway's own challenge event signs nobody in", async () => {
    const { event, challengeId } = await challengeEvent();
    for (const body of [{ event }, { challengeId, signedEvent: event }])
      assertRefused(await verify(body), 401, "BAD_CHALLENGE");
  });

  test("a text challenge may be asked for by POST, and signed as the whole content", async () => {
    const { challenge } = assertOk(await gateway.post(`/auth/nostr/challenge/${key.pubkey}`));
    assertRefused(
      await verify({ event: sign(key, { kind: 22242, content: `about ${challenge}` }) }),
      401,
      "BAD_CHALLENGE",
    );
    assertOk(await verify({ event: sign(key, { kind: 22242, content: challenge }) }));
  });

  test("a challenge belongs to the pubkey that asked", async () => {
    for (const { begin } of MIDDLEWARE) {
      const { template, send } = await begin(gateway, key.pubkey);
      assertRefused(await send(sign(newKey(), template)), 401, "BAD_CHALLENGE");
      assertOk(await send(sign(key, template)));
    }
  });

  test("an event that a relay had signed as NIP-42 AUTH is refused", async () => {
    const [ours, hostile] = [`ws://127.0.0.1:${gateway.port}/`, "wss://relay.example"];
    for (const { begin } of MIDDLEWARE) {
      const { template, send } = await begin(gateway, key.pubkey);
      const answer = (relays) =>
        send(sign(key, { ...template, tags: [...template.tags, ...relays.map((url) => ["relay", url])] }));
      for (const relays of [[hostile], [ours, hostile], ["relay.example"], [""]])
        assertRefused(await answer(relays), 401, "URL_MISMATCH");
      assertOk(await answer([ours]));
    }
  });

  test("a request that lacks its pubkey or event is MALFORMED", async () => {
    assertRefused(await gateway.post("/auth/nostr/challenge", {}), 400, "MALFORMED");
    assertRefused(await gateway.get("/auth/nostr/challenge/abc"), 400, "MALFORMED");
    for (const body of [{}, { challengeId: "a" }, { signedEvent: sign(key, { kind: 22242 }) }])
      assertRefused(await verify(body), 400, "MALFORMED");
  });

  test("/health gives an ISO time", async () => {
    const { status, timestamp } = assertOk(await gateway.get("/health"));
    assert.equal(status, "ok");
    assert.match(timestamp, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$/);
    assert.ok(Math.abs(Date.parse(timestamp) - Date.now()) < 60_000);
  });

  test("compat.token_ttl sets the token's life, and challenges expire", async (t) => {
    const server = await gatewayWithClock(t, { compat: { token_ttl: "2h" }, login: { challenge_ttl: "2m" } });
    const begun = await Promise.all(MIDDLEWARE.map(({ begin }) => begin(server, key.pubkey)));
    const { iat, exp } = decodeJwt(assertOk(await middlewareText.attempt(server, key)).token);
    assert.equal(exp - iat, 7200);
    server.pass(121);
    for (const { template, send } of begun) assertRefused(await send(sign(key, template)), 401, "CHALLENGE_EXPIRED");
  });

  test("api_keys and allowed_ips guard each of its routes, and no others", async (t) => {
    const server = await gatewayFor(t, {
      compat: { api_keys: ["first-key", "second-key"], allowed_ips: ["127.0.3.0/24"] },
    });
    const good = { from: "127.0.3.9", headers: { "x-api-key": "second-key" } };
    const routes = [
      ["POST", "challenge"],
      ["GET", `challenge/${key.pubkey}`],
      ["POST", "verify"],
      ["GET", `profile/${key.pubkey}`],
    ];
    for (const [method, route] of routes) {
      const call = (options) => server.request(`/auth/nostr/${route}`, { method, ...good, ...options });
      for (const offered of [undefined, "", "second", "second-key2"]) {
        assertRefused(await call({ headers: { "x-api-key": offered } }), 401, "UNAUTHENTICATED");
      }
      assertRefused(
        await call({ from: "127.0.4.9", headers: { ...good.headers, "x-forwarded-for": good.from } }),
        403,
        "FORBIDDEN",
      );
    }
    for (const { attempt } of MIDDLEWARE) assertOk(await attempt(server, key, good));
    assertOk(await middlewareText.attempt(server, key, { headers: { ...good.headers, "x-forwarded-for": good.from } }));
    for (const { attempt } of [native, keycastHeader, btcMap]) assertOk(await attempt(server, key));
  });
});

describe("Keycast", () => {
  const ask = async () => assertOk(await gateway.post("/api/auth/nip07/challenge"));
  const verify = (template, more) =>
    gateway.post("/api/auth/nip07/verify", { signed_event: sign(key, template), ...more });

  test("a challenge lasts 60 s, and may be the event's content", async () => {
    const asked = now();
    const { challenge, expires_at } = await ask();
    assert.ok(expires_at >= asked + 60 && expires_at <= now() + 60);
    const { success, pubkey } = assertOk(await verify({ content: challenge }, { email: "user@example.com" }));
    assert.deepEqual([success, pubkey], [true, key.pubkey]);
  });

  test("u and method are checked when present", async () => {
    const { challenge: content } = await ask();
    assertRefused(
      await verify({ content, tags: [["u", "https://other.example/api/auth/nip07/verify"]] }),
      401,
      "URL_MISMATCH",
    );
    assertRefused(await verify({ content, tags: [["method", "GET"]] }), 401, "METHOD_MISMATCH");
  });

  test("the header login takes NIP-98 alone, so a token cannot be traded for a new session", async () => {
    const response = await keycastHeader.attempt(gateway, key);
    assert.deepEqual([response.json.success, response.json.pubkey], [true, key.pubkey]);
    const { token } = assertOk(await middlewareText.attempt(gateway, key));
    for (const headers of [{}, bearer(token), credentialOf(response)]) {
      assertRefused(await gateway.post("/api/auth/login", undefined, { headers }), 401, "UNAUTHENTICATED");
    }
  });

  test("logout ends the session", async () => {
    const headers = credentialOf(await keycastChallenge.attempt(gateway, key));
    assert.equal(assertOk(await gateway.post("/api/auth/logout", undefined, { headers })).success, true);
    assertRefused(await gateway.get("/v1/me", headers), 401, "REVOKED");
  });
});

describe("BTC Map admin", () => {
  const url = gateway.url + btcMap.path;

  test("the answer names nostr_pubkey", async () => {
    const { success, nostr_pubkey } = assertOk(await btcMap.attempt(gateway, key));
    assert.deepEqual([success, nostr_pubkey], [true, key.pubkey]);
  });

  test("an event with content, or none in the body, is 400", async () => {
    assertRefused(
      await gateway.post(btcMap.path, { event: nip98Event(key, url, "POST", { content: "hello" }) }),
      400,
      "MALFORMED",
    );
    assertRefused(
      await gateway.post(btcMap.path, {}, { headers: { authorization: nostrHeader(nip98Event(key, url, "POST")) } }),
      400,
      "MALFORMED",
    );
  });
});

test("a JSON body is read whatever its Content-Type", async () => {
  for (const type of ["text/plain;charset=UTF-8", "application/x-www-form-urlencoded", ""]) {
    for (const { attempt } of [...MIDDLEWARE, keycastChallenge, btcMap])
      assertOk(await attempt(gateway, key, { headers: { "content-type": type } }));
  }
});

const FAMILIES = { nostr_auth_middleware: MIDDLEWARE, keycast: [keycastChallenge, keycastHeader], btcmap: [btcMap] };
for (const family of Object.keys(FAMILIES)) {
  test(`compat.${family} = false removes that family alone`, async (t) => {
    const server = await gatewayFor(t, { compat: { [family]: false } });
    for (const [name, dialects] of Object.entries(FAMILIES)) {
      for (const { path, attempt } of dialects) {
        if (name === family) assertRefused(await server.post(path, {}), 404, "NOT_FOUND");
        else assertOk(await attempt(server, key));
      }
    }
  });
}
