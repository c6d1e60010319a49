// Who may read and write at a Blossom server, and which of its other paths are open.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { assertTurnedAway, blossomApps, call, originOf, startBlossomServer, token } from "../support/blossom.js";
import { ANONYMOUS, identity, outcome } from "../support/check.js";
import { ban } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import { freePort } from "../support/process.js";
import { basic, newHolder } from "../support/token-holders.js";

const [writer, reader, denied, stranger] = [newKey(), newKey(), newKey(), newKey()];
const server = await startBlossomServer();
const { bytes, hash: x } = server.keep();
let gateway;

before(async () => {
  const allow = [writer.npub];
  const apps = {
    members: { allow, app_tokens: true },
    readers: { allow: [writer.npub, denied.npub], readers: [reader.npub, denied.npub], deny: [denied.npub] },
    public: { allow, public_read: true, deny: [denied.npub] },
    page: { allow, rules: [{ path: "/", public: true }] },
    narrowed: {
      allow: ["*"],
      rules: [
        { path: "/upload", allow },
        { path: "/stats", allow },
      ],
    },
    wiki: { allow, protocol: "http" },
    anyone: { allow: ["*"] },
    metered: { allow: ["*"], per_pubkey: "2/h" },
    down: { allow, upstream: `http://127.0.0.1:${await freePort()}` },
  };
  gateway = await startGateway(blossomApps(server, apps));
});
after(() => gateway?.kill());

const at = (app, ...args) => call(originOf(gateway, app), ...args);
const read = (app, key) => at(app, `GET /${x}`, key && token(key, "get", { x }));
const write = (app, key) => at(app, "PUT /upload", key && token(key, "upload", { x }), bytes);

/** The statuses of a key's fetch, list and upload. */
async function rightsOf(app, key) {
  const list = await at(app, `GET /list/${writer.pubkey}`, key && token(key, "list", { server: `${app}.localhost` }));
  return [await read(app, key), list, await write(app, key)].map(({ status }) => status);
}

test("`allow` decides on writing, and on reading unless `readers` is set", async () => {
  assert.deepEqual(await rightsOf("members", writer), [200, 200, 201]);
  assert.deepEqual(await rightsOf("members", stranger), [403, 403, 403]);
  assert.deepEqual(await rightsOf("readers", reader), [200, 200, 403]);
  assert.deepEqual(await rightsOf("readers", writer), [403, 403, 201]);
  assert.deepEqual(await rightsOf("readers"), [401, 401, 401]);
});

test("a reader can neither delete, mirror nor have media processed", async () => {
  for (const [line, verb] of [
    [`DELETE /${x}`, "delete"],
    ["PUT /mirror", "upload"],
    ["PUT /media", "media"],
    ["HEAD /upload", "upload"],
  ])
    assertTurnedAway(await at("readers", line, token(reader, verb, { x })), "403 FORBIDDEN", line);
});

test("`public_read` opens reading alone, and a token that proves nothing names nobody", async () => {
  assert.deepEqual(await rightsOf("public"), [200, 200, 401]);
  assert.deepEqual(await rightsOf("public", stranger), [200, 200, 403]);
  const response = await at("public", `GET /${x}`, token(writer, "get", { x, expiration: 1 }));
  assert.deepEqual([response.body, response.headers["access-control-allow-origin"]], [bytes, "*"]);
  assert.deepEqual(identity(server.arrivals.at(-1).headers), ANONYMOUS);
});

test("while registration is closed, a stranger's token reads what is public, and uploads nothing", async (t) => {
  const apps = { media: { allow: ["*"], public_read: true } };
  const closed = await gatewayFor(t, blossomApps(server, apps, { login: { registration: "closed" } }));
  const origin = originOf(closed, "media");
  assertTurnedAway(await call(origin, "PUT /upload", token(stranger, "upload", { x }), bytes), "403 FORBIDDEN");
  assert.equal(outcome(await call(origin, `GET /${x}`, token(stranger, "get", { x }))), "200");
});

test("`deny` outweighs both lists", async () => {
  assert.deepEqual(await rightsOf("readers", denied), [403, 403, 403]);
  assertTurnedAway(await read("public", denied), "403 FORBIDDEN");
});

test("a ban stops a token that is in use", async () => {
  const key = newKey();
  const headers = token(key, "get", { x });
  assert.equal((await at("anyone", `GET /${x}`, headers)).status, 200);
  await ban(gateway, key);
  assertTurnedAway(await at("anyone", `GET /${x}`, headers), "403 FORBIDDEN");
});

test("each use of a token counts against its key's quota in the app", async () => {
  const headers = token(writer, "get", { x });
  for (let use = 0; use < 2; use++) assert.equal((await at("metered", `GET /${x}`, headers)).status, 200);
  assertTurnedAway(await at("metered", `GET /${x}`, headers), "429 RATE_LIMITED");
  assert.equal((await read("metered", reader)).status, 200);
});

test("the app's other credentials read, but only a Blossom token writes", async () => {
  const origin = originOf(gateway, "members");
  const grant = await login(gateway, writer, { app: "members" });
  const appToken = await newHolder(gateway, { key: writer, app: "members" });
  for (const headersFor of [
    () => ({ cookie: grant.cookie }),
    () => bearer(grant.access_token),
    () => basic(appToken.token),
    (method, target, body) => ({ authorization: nip98(writer, origin + target, method, { body }) }),
  ]) {
    assert.equal(outcome(await at("members", `GET /${x}`, headersFor("GET", `/${x}`))), "200");
    assertTurnedAway(
      await at("members", "PUT /upload", headersFor("PUT", "/upload", bytes), bytes),
      "401 UNAUTHENTICATED",
    );
    assertTurnedAway(await at("members", `DELETE /${x}`, headersFor("DELETE", `/${x}`)), "401 UNAUTHENTICATED");
  }
});

test("a path that is no endpoint is closed, even to a member, unless a rule opens it", async () => {
  const signed = (app, key, target) => ({ authorization: nip98(key, originOf(gateway, app) + target) });
  for (const target of ["/", "/stats", "/upload", "/list", `/${x.slice(1)}`])
    assertTurnedAway(await at("members", `GET ${target}`, signed("members", writer, target)), "403 FORBIDDEN", target);
  assertTurnedAway(await at("public", "GET /stats"), "403 FORBIDDEN");
  assert.equal(outcome(await at("page", "GET /stats")), "200");
  assert.equal(outcome(await at("narrowed", "GET /stats", signed("narrowed", writer, "/stats"))), "200");
  assertTurnedAway(await at("narrowed", "GET /stats", signed("narrowed", reader, "/stats")), "403 FORBIDDEN");
  assertTurnedAway(await at("narrowed", "GET /stats", token(writer, "get")), "401 WRONG_KIND");
});

test("a rule narrows an endpoint, and never opens one", async () => {
  assert.deepEqual(await rightsOf("narrowed", stranger), [200, 200, 403]);
  assert.deepEqual(await rightsOf("narrowed", writer), [200, 200, 201]);
  assert.deepEqual(await rightsOf("page"), [401, 401, 401]);
  assert.deepEqual(await rightsOf("page", stranger), [403, 403, 403]);
});

test("a public rule opens nothing that a server could take for an endpoint", async () => {
  const escaped = `%${x.charCodeAt(0).toString(16)}${x.slice(1)}`;
  const blobs = [
    `/${x}/`,
    `//${x}`,
    `/./${x}`,
    `/a/../${x}`,
    `/thumbs/${x}.png`,
    `/${x};a`,
    `/${x}%00`,
    `/${x}0`,
    `/${x}.a/b`,
    `/${x}.${x}`,
    `/${x}#`,
    `/\\${x}`,
    `/${escaped}`,
    `/${escaped.replace("%", "%25")}`,
    `/${x.slice(0, 9)}%09${x.slice(9)}`,
    `/a/${x.toUpperCase()}`,
  ];
  const spellings = (name) => [
    `/${name}/`,
    `//${name}`,
    `/${name.toUpperCase()}`,
    `/a/../${name}`,
    `/a/%2e%2e/${name}`,
    `/${name};a`,
    `/${name}%20`,
    `/${name}.`,
    `/${name}#`,
    `/${name}%2f`,
    `/\\${name}`,
    `/${name}.json`,
  ];
  const lines = [
    ...blobs.flatMap((target) => [`GET ${target}`, `DELETE ${target}`]),
    ...["upload", "media", "mirror"].flatMap(spellings).map((target) => `PUT ${target}`),
    ...["POST /upload", "PATCH /media", "GET /mirror", `POST /${x}`, `PUT /${x}`, "PUT /%75pload"],
    ...[`GET /list/${writer.npub}`, `GET /list/${writer.pubkey}/`, "GET /list", `GET /LIST/${writer.npub}`],
  ];
  const handshake = {
    connection: "upgrade",
    upgrade: "websocket",
    "sec-websocket-version": 13,
    "sec-websocket-key": btoa("sixteen letters."),
  };
  const arrivals = await server.during(async () => {
    for (const line of lines) await at("page", line);
    await at("page", `GET /${x}`, handshake);
  });
  assert.deepEqual(
    arrivals.map(({ method, url }) => `${method} ${url}`),
    [],
  );
});

test("OPTIONS is public, and its answer lets any page send a token", async () => {
  const asking = { origin: "https://client.test", "access-control-request-method": "PUT" };
  for (const target of ["/upload", `/${x}`, "/mirror"]) {
    const { status, headers } = await at("members", `OPTIONS ${target}`, asking);
    assert.deepEqual([status, headers["access-control-allow-origin"]], [204, "*"], target);
    assert.match(headers["access-control-allow-headers"], /Authorization, \*/);
    assert.match(headers["access-control-allow-methods"], /PUT, DELETE/);
  }
});

test("OPTIONS takes no body to the server", async () => {
  assert.deepEqual(await server.during(() => at("members", "OPTIONS /upload", {}, bytes)), []);
});

test("any page can read that the server is down", async () => {
  assertTurnedAway(await write("down", writer), "502 BAD_GATEWAY");
});

test("a page that was uploaded cannot use its visitor's session at the gateway", async () => {
  const { cookie } = await login(gateway, writer);
  const headers = { cookie, origin: originOf(gateway, "anyone") };
  const me = await gateway.get("/v1/me", headers);
  assert.ok(me.status !== 200 || !me.headers["access-control-allow-credentials"], me.text);
  assert.notEqual((await gateway.post("/v1/logout", { all: true }, { headers })).status, 200);
});

test("nor can it ask for another app's login, or write there with that app's cookie", async () => {
  const { cookie } = await login(gateway, writer, { app: "wiki" });
  const from = (app) => ({ cookie, origin: originOf(gateway, app) });
  assert.equal(outcome(await at("wiki", "POST /notes", from("wiki"))), "200");
  assert.equal(outcome(await at("wiki", "POST /notes", from("anyone"))), "403 FORBIDDEN");
  assert.equal(
    outcome(await gateway.post("/v1/challenge", { app: "wiki" }, { headers: from("anyone") })),
    "403 FORBIDDEN",
  );
});

test("decisions are counted and audited under the method `blossom`", async () => {
  const count = (reason) => gateway.metric("turnstr_decisions_total", { app: "members", method: "blossom", reason });
  const [key, allowed, forbidden] = [newKey(), await count("ALLOWED"), await count("FORBIDDEN")];
  await Promise.all([read("members", writer), read("members", key)]);
  assert.deepEqual([await count("ALLOWED"), await count("FORBIDDEN")], [allowed + 1, forbidden + 1]);
  const line = await gateway.child.until(() => gateway.logs().find(({ pubkey }) => pubkey === key.pubkey));
  assert.deepEqual([line.code, line.app, line.method], ["FORBIDDEN", "members", "blossom"]);
});
