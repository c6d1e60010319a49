// What the audit line of a refusal says of the request and of the rule, and which refusals are left out.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, test } from "node:test";
import { check } from "../support/check.js";
import { ban } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import { freePort } from "../support/process.js";

const WIKI = "http://wiki.localhost";
const [member, fired] = [newKey(), newKey()];
const rules = [
  { path: "/public", public: true },
  { path: "/admin", allow: [] },
];
const upstream = `http://127.0.0.1:${await freePort()}`;
const apps = { wiki: { origins: [WIKI], upstream, allow: [member.npub, fired.npub], deny: [fired.npub], rules } };
const shared = await startGateway({ apps });
after(() => shared.kill());

const DOORS = {
  "a check": (gateway, target, headers) => check(gateway, WIKI + target, { headers }),
  "the built-in proxy": (gateway, target, headers) => gateway.get(target, { host: "wiki.localhost", ...headers }),
};
const refusals = (gateway) => gateway.logs().filter(({ audit }) => audit === "refusal");

/** Waits for the line of the refusal that this is the answer to. */
const lineOf = (gateway, { headers }) =>
  gateway.child.until(() => refusals(gateway).find((line) => line.request_id === headers["x-request-id"]), "log it");

for (const [door, ask] of Object.entries(DOORS)) {
  test(`at ${door}, a refusal has the app's path without its query, and the rule that decided`, async () => {
    for (const [key, path, rule] of [
      [member, "/admin/users", "apps.wiki.rules[1]"],
      [newKey(), "/notes", "apps.wiki.allow"],
      [fired, "/notes", "apps.wiki.deny"],
    ]) {
      const target = `${path}?token=private-words`;
      const line = await lineOf(shared, await ask(shared, target, { authorization: nip98(key, WIKI + target) }));
      assert.deepEqual([line.code, line.path, line.rule], ["FORBIDDEN", path, rule]);
    }
    const line = await lineOf(shared, await ask(shared, "/notes?token=private-words", bearer("junk")));
    assert.deepEqual([line.path, line.rule ?? null], ["/notes", null]);
    assert.doesNotMatch(shared.output, /private-words/);
  });

  test(`at ${door}, audit.anonymous = false leaves out refusals without a credential, and no others`, async (t) => {
    await lineOf(shared, await ask(shared, "/by-default"));
    const gateway = await gatewayFor(t, { apps, audit: { anonymous: false } });
    const { cookie } = await login(gateway, member, { app: "wiki" });
    await ask(gateway, "/nothing");
    await ask(gateway, "/foreign-cookie", { cookie: "theme=dark" });
    await gateway.get("/v1/me");
    await ask(gateway, "/bad-cookie", { cookie: `${cookie.split("=")[0]}=junk` });
    await ask(gateway, "/bad-proof", { authorization: "Nostr junk" });
    await gateway.post("/v1/login", { event: {} });
    await gateway.admin("/admin/keys", { headers: bearer("wrong") });
    await lineOf(gateway, await ask(gateway, "/admin", { cookie }));
    assert.deepEqual(
      refusals(gateway)
        .map(({ path }) => path)
        .sort(),
      ["/admin", "/admin/keys", "/bad-cookie", "/bad-proof", "/v1/login"],
    );
    assert.equal(await gateway.metric("turnstr_refusals_total"), 7);
  });
}

test("a ban, and a closed path of a Blossom server, are named as the rule", async (t) => {
  const media = { protocol: "blossom", origins: ["http://media.localhost"], upstream, allow: ["*"] };
  const gateway = await gatewayFor(t, { apps: { ...apps, media } });
  await ban(gateway, member);
  const banned = await check(gateway, `${WIKI}/`, { headers: { authorization: nip98(member, `${WIKI}/`) } });
  assert.equal((await lineOf(gateway, banned)).rule, "ban");
  const closed = await gateway.get("/settings", { host: "media.localhost" });
  assert.equal((await lineOf(gateway, closed)).rule, "apps.media.protocol");
});

test("a path is kept on one line, and a long one is cut", async () => {
  const line = await lineOf(shared, await check(shared, `${WIKI}/a","audit":"login/\\${"x".repeat(8000)}`));
  assert.match(line.path, /^\/a("|%22),/);
  assert.ok(line.path.length <= 2048, `${line.path.length} characters`);
});

test("an audit line has the timestamp of a log line, beside its time", async () => {
  const line = await lineOf(shared, await shared.get("/v1/me", { "x-request-id": randomUUID() }));
  for (const { timestamp } of [line, shared.logs().find(({ level }) => level)])
    assert.match(timestamp, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d+Z$/);
  assert.ok(Math.abs(Date.parse(line.timestamp) - Date.parse(line.time)) < 1000, JSON.stringify(line));
});
