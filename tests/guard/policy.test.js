// Who may go where: lists, groups, rules, quotas and claims.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, before, test } from "node:test";
import { decodeJwt } from "jose";
import { check, outcome } from "../support/check.js";
import { gatewayFor, prepareGateway, startGateway } from "../support/gateway.js";
import { assertRefused } from "../support/http.js";
import { bearer, forge, login, newKey, nip98, nip98Event, nostrHeader, tryLogin } from "../support/nostr.js";
import { ADMIN_SPELLINGS, NOT_PUBLIC, PUBLIC_SPELLINGS } from "../support/path-tricks.js";

const [boss, editor, guest, fired, stranger] = Array.from({ length: 5 }, () => newKey());
const at = (name, path = "/") => `https://${name}.example${path}`;
const app = (name, settings) => ({ [name]: { origins: [at(name, "")], allow: ["*"], ...settings } });
const [ALLOWED, FORBIDDEN, ASKED, LIMITED] = ["200", "403 FORBIDDEN", "401 UNAUTHENTICATED", "429 RATE_LIMITED"];
let gateway;

before(async () => {
  gateway = await startGateway({
    groups: { staff: [boss.npub, editor.pubkey, fired.npub], admins: [boss.pubkey], gone: [fired.pubkey] },
    apps: {
      ...app("wiki", {
        origins: [at("wiki", ""), at("alias", "")],
        allow: ["group:staff"],
        deny: ["group:gone"],
        rules: [
          { path: "/docs/internal", allow: ["group:admins"] },
          { path: "/docs", methods: ["GET", "HEAD"], public: true },
          { path: "/docs/drafts", methods: ["PUT"], allow: ["group:admins"] },
          { path: "/attic", methods: ["DELETE"], allow: ["group:admins"] },
          { path: "/attic/mine", allow: [editor.npub] },
          { path: "/reports", methods: ["get"], allow: ["group:admins"] },
          { path: "/lobby/", allow: [`nostr:${guest.npub}`, fired.pubkey.toUpperCase()] },
        ],
      }),
      ...app("open", {
        rules: [
          { path: "/public", public: true },
          { path: "/admin", allow: ["group:admins"] },
        ],
      }),
      ...app("shop", {
        rules: [
          { path: "/admin", allow: ["group:admins"] },
          { path: "/", public: true },
        ],
      }),
      ...app("nobody", { allow: [] }),
      ...app("metered", { per_pubkey: "3/h" }),
      ...app("metered2", { per_pubkey: "3/h" }),
      ...app("reads", { replay: "allow-reads" }),
      ...app("strict", { require_payload: true }),
      ...app("rest", { audience: "authenticated", claims: { role: "authenticated", Tenant: { id: 7 } } }),
      ...app("rest2", { audience: "authenticated" }),
    },
  });
});
after(() => gateway?.kill());

const ask = async (url, headers, method) => outcome(await check(gateway, url, { method, headers }));
const visit = (key, url, method = "GET") => ask(url, { authorization: key && nip98(key, url, method) }, method);

for (const [name, key, method, url, expected] of [
  ["a group's member is allowed", editor, "GET", at("wiki"), ALLOWED],
  ["an app's second origin has the same policy", editor, "GET", at("alias"), ALLOWED],
  ["a path of Blossom's is nothing special at another app", editor, "PUT", at("wiki", "/upload"), ALLOWED],
  ["an unlisted key is refused", stranger, "GET", at("wiki"), FORBIDDEN],
  ["an empty allow list admits nobody", boss, "GET", at("nobody"), FORBIDDEN],
  ["an unknown host is refused", boss, "GET", at("unknown"), "403 UNKNOWN_APP"],
  ["deny wins over the app's allow", fired, "GET", at("wiki"), FORBIDDEN],
  ["deny wins over a rule's allow", fired, "GET", at("wiki", "/lobby"), FORBIDDEN],
  ["deny wins on a public path", fired, "GET", at("wiki", "/docs"), FORBIDDEN],
  ["deny holds for its own app alone", fired, "GET", at("open"), ALLOWED],
  ["an unlisted key may read a public path", stranger, "GET", at("wiki", "/docs"), ALLOWED],
  ["an earlier rule closes part of a public path", undefined, "GET", at("wiki", "/docs/internal/a"), ASKED],
  ["the first rule that matches wins, not the longest", editor, "DELETE", at("wiki", "/attic/mine"), FORBIDDEN],
  ["another method falls through to the next rule", editor, "PUT", at("wiki", "/docs/drafts"), FORBIDDEN],
  ["another method falls through to the app's allow", editor, "PUT", at("wiki", "/docs"), ALLOWED],
  ["a rule that guards GET guards HEAD", editor, "HEAD", at("wiki", "/reports"), FORBIDDEN],
  ["a rule matches whole segments", editor, "GET", at("wiki", "/reports-old"), ALLOWED],
  ["a rule's allow admits a key that the app's does not", guest, "GET", at("wiki", "/lobby"), ALLOWED],
  ["a rule's allow admits that key nowhere else", guest, "GET", at("wiki"), FORBIDDEN],
  ["a rule's allow replaces the app's", boss, "GET", at("wiki", "/lobby"), FORBIDDEN],
  ["a path with too many readings is refused", stranger, "GET", at("open", `/public/%${"25".repeat(200)}`), FORBIDDEN],
]) {
  test(name, async () => assert.equal(await visit(key, url, method), expected));
}

test("a proof for one of an app's origins is none for another", async () => {
  assert.equal(await ask(at("wiki"), { authorization: nip98(editor, at("alias")) }), "401 URL_MISMATCH");
});

test("under closed registration, a key with no account is refused on a public path too", async (t) => {
  const apps = app("open", { rules: [{ path: "/", public: true }] });
  const closed = await gatewayFor(t, { apps, login: { registration: "closed" } });
  const headers = { authorization: nip98(stranger, at("open")) };
  assert.equal(outcome(await check(closed, at("open"), { headers })), FORBIDDEN);
  assert.equal(outcome(await check(closed, at("open"))), ALLOWED);
});

test("no spelling of a protected path is public or open to other keys", async () => {
  for (const name of ["open", "shop"]) {
    const { cookie } = await login(gateway, stranger, { app: name });
    for (const path of ADMIN_SPELLINGS) {
      assert.notEqual(await ask(at(name, path)), ALLOWED, `${name} ${path}`);
      assert.equal(await ask(at(name, path), { cookie }), FORBIDDEN, `${name} ${path}`);
    }
  }
});

test("a key that every reading admits may use any spelling", async () => {
  const { cookie } = await login(gateway, boss, { app: "open" });
  for (const path of ADMIN_SPELLINGS) assert.equal(await ask(at("open", path), { cookie }), ALLOWED, path);
});

test("a path is public exactly when every reading is", async () => {
  for (const path of PUBLIC_SPELLINGS) assert.equal(await ask(at("open", path)), ALLOWED, path);
  for (const path of NOT_PUBLIC) assert.equal(await ask(at("open", path)), ASKED, path);
});

test("a key signs in to an app only if some part of it is open to that key", async () => {
  for (const key of [stranger, fired]) assertRefused(await tryLogin(gateway, key, { app: "wiki" }), 403, "FORBIDDEN");
  const { cookie } = await login(gateway, guest, { app: "wiki" });
  assert.deepEqual(
    [await ask(at("wiki", "/lobby"), { cookie }), await ask(at("wiki"), { cookie })],
    [ALLOWED, FORBIDDEN],
  );
});

test("a quota counts all of a key's credentials, for that key and app alone", async () => {
  const { key, cookie, access_token } = await login(gateway, newKey(), { app: "metered" });
  const round = async () => [
    await ask(at("metered"), { cookie }),
    await ask(at("metered"), bearer(access_token)),
    await visit(key, at("metered")),
  ];
  assert.deepEqual(await round(), [ALLOWED, ALLOWED, ALLOWED]);
  assert.deepEqual(await round(), [LIMITED, LIMITED, LIMITED]);
  assert.deepEqual([await visit(key, at("metered2")), await visit(newKey(), at("metered"))], [ALLOWED, ALLOWED]);
});

test("forged and replayed proofs spend none of the victim's quota", async () => {
  const [victim, url] = [newKey(), at("metered")];
  const overheard = { authorization: nip98(victim, url) };
  assert.equal(await ask(url, overheard), ALLOWED);
  for (let i = 0; i < 4; i++) {
    assert.equal(
      await ask(url, { authorization: nostrHeader(forge(victim, nip98Event(victim, url))) }),
      "401 BAD_SIGNATURE",
    );
    assert.equal(await ask(url, overheard), "401 REPLAYED");
  }
  assert.equal(await visit(victim, url), ALLOWED);
});

test('replay = "allow-reads" lets a header repeat on reads alone', async () => {
  for (const [method, again] of [
    ["GET", ALLOWED],
    ["HEAD", ALLOWED],
    ["POST", "401 REPLAYED"],
    ["DELETE", "401 REPLAYED"],
  ]) {
    const headers = { authorization: nip98(stranger, at("reads"), method) };
    assert.deepEqual(
      [await ask(at("reads"), headers, method), await ask(at("reads"), headers, method)],
      [ALLOWED, again],
      method,
    );
  }
});

test("require_payload refuses a NIP-98 write with no payload tag", async () => {
  assert.equal(await visit(stranger, at("strict"), "POST"), "401 PAYLOAD_MISMATCH");
  assert.equal(
    await ask(at("strict"), { authorization: nip98(stranger, at("strict"), "POST", { body: "a" }) }, "POST"),
    ALLOWED,
  );
  assert.equal(await visit(stranger, at("strict")), ALLOWED);
});

test("a token carries the app's audience and claims, and the key's groups", async () => {
  const { aud, role, Tenant, groups } = decodeJwt((await login(gateway, boss, { app: "rest" })).access_token);
  assert.deepEqual(
    { aud, role, Tenant, groups },
    { aud: "authenticated", role: "authenticated", Tenant: { id: 7 }, groups: ["admins", "staff"] },
  );
});

test("two apps with one audience still refuse each other's tokens", async () => {
  const headers = bearer((await login(gateway, boss, { app: "rest" })).access_token);
  assert.deepEqual([await ask(at("rest"), headers), await ask(at("rest2"), headers)], [ALLOWED, "401 BAD_TOKEN"]);
});

test("10,000 apps and 100,000 listed keys load, and each app keeps its own list", async (t) => {
  const filler = () => Array.from({ length: 10 }, () => randomBytes(32).toString("hex"));
  const apps = Object.assign({}, ...Array.from({ length: 10_000 }, (_, i) => app(`a${i}`, { allow: filler() })));
  apps.a9999.allow.push(guest.npub);
  const large = await prepareGateway({ apps });
  t.after(() => large.kill());
  await large.spawn().until(() => large.get("/healthz"), "load", { timeout: 300_000 });
  const visitLarge = async (url) => outcome(await check(large, url, { headers: { authorization: nip98(guest, url) } }));
  assert.deepEqual([await visitLarge(at("a9999")), await visitLarge(at("a9998"))], [ALLOWED, FORBIDDEN]);
});

test("an ambiguous policy stops the start, naming the setting", async () => {
  const rule = (settings) => app("a", { rules: [settings] });
  for (const [apps, named] of [
    [app("a", { allow: undefined }), /apps\.a.*allow/],
    [app("a", { allow: ["group:typo"] }), /apps\.a\.allow.*typo/],
    [app("a", { origins: ["https://a.example/wiki"] }), /apps\.a\.origins/],
    [{ ...app("a"), ...app("b", { origins: [at("a", ":443")] }) }, /apps\.b\.origins.*apps\.a/],
    [app("a", { claims: { sub: "root" } }), /apps\.a\.claims\.sub/],
    [rule({ path: "/x" }), /apps\.a\.rules\[0\]/],
    [rule({ path: "/x", public: true, allow: ["*"] }), /apps\.a\.rules\[0\]/],
    [rule({ path: "/x/*", public: true }), /apps\.a\.rules\[0\]\.path/],
    [rule({ path: "/x/../y", public: true }), /apps\.a\.rules\[0\]\.path/],
  ]) {
    const { code, output } = await (await prepareGateway({ apps })).cli(["check-config"]);
    assert.notEqual(code, 0, String(named));
    assert.match(output, named);
  }
});

test("cookie and bearer checks are not held to the limits on proofs", async (t) => {
  const tight = await gatewayFor(t, { apps: app("wiki"), limits: { per_ip: "2/h", per_pubkey: "1/h" } });
  const { cookie, access_token } = await login(tight, newKey(), { app: "wiki" });
  for (const headers of [{ cookie }, bearer(access_token)]) {
    for (let i = 0; i < 5; i++) assert.equal(outcome(await check(tight, at("wiki"), { headers })), ALLOWED);
  }
});
