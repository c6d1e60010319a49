// Whatever is open through the built-in proxy ends when its holder loses access, and only then.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { after, describe, test } from "node:test";
import { startApp } from "../support/app.js";
import { clusterFor, everywhere, gatewayWithClock, logout, me, operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, nip98, sign } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";
import { open, openSocket } from "../support/streams.js";

const [WIKI, BLOG] = ["http://wiki.localhost", "http://blog.localhost"];
const PUBLIC = { path: "/public", public: true };
// Well under every timeout that could end a stream by itself.
const DEADLINE = { timeout: 15_000 };

const app = await startApp("app");
after(() => app.close());

const SETTINGS = {
  apps: {
    wiki: { origins: [WIKI], upstream: app.url, allow: ["*"], rules: [PUBLIC] },
    blog: { origins: [BLOG], upstream: app.url, allow: ["*"] },
  },
};

// A holder is `{base, headers(url, method)}`: where it opens things, and with what credential.
const byCookie = ({ cookie }, base = `${WIKI}/private`) => ({ base, headers: () => ({ cookie }) });
const byToken = (grant) => ({ base: `${WIKI}/private`, headers: () => bearer(grant.access_token) });
const byProof = (key) => ({ base: `${WIKI}/private`, headers: (...to) => ({ authorization: nip98(key, ...to) }) });
const ANONYMOUS = { base: `${WIKI}/public`, headers: () => ({}) };

/** Sends a request's head. Gives the client's `request` and `response`, and the app's `incoming` and `outgoing`. */
async function begin(gateway, holder, method, moreHeaders) {
  const url = new URL(`${holder.base}/${randomUUID()}`);
  const headers = { ...holder.headers(url.href, method), ...moreHeaders };
  const ends = { request: open(url, { port: gateway.port, method, headers }) };
  app.routes[url.pathname] = (incoming, outgoing) => Object.assign(ends, { incoming, outgoing });
  ends.request.on("response", (response) => (ends.response = response.on("error", () => {})));
  ends.request.on("error", () => {});
  if (method === "GET") ends.request.end();
  else ends.request.write("first");
  await waitFor(() => ends.incoming ?? ends.response, "the request to arrive", { interval: 5 });
  assert.equal(ends.response?.statusCode, undefined, "the gateway refused the request");
  return ends;
}

async function assertCarries(writable, readable) {
  const text = randomUUID();
  let received = "";
  readable.on("data", (data) => (received += data));
  writable.write(text);
  await waitFor(() => received.includes(text), "bytes to pass", { ...DEADLINE, interval: 5 });
}

const closes = (socket, whose) => waitFor(() => socket.destroyed, `the ${whose} connection to close`, DEADLINE);

async function answering(gateway, holder, headers) {
  const ends = await begin(gateway, holder, "GET");
  ends.outgoing.writeHead(200, headers).write("first");
  await once(ends.request, "response");
  return {
    ...ends,
    assertOpen: () => assertCarries(ends.outgoing, ends.response),
    async assertCut() {
      ends.response.resume();
      await Promise.all([closes(ends.request.socket, "client's"), closes(ends.incoming.socket, "app's")]);
      assert.equal(ends.response.complete, false, "the answer looks complete");
    },
  };
}

/** Each opens one thing, and gives `{assertOpen(), assertCut()}`. */
const KINDS = {
  async WebSocket(gateway, holder) {
    const url = new URL(`${holder.base}/${randomUUID()}`);
    const headers = { host: url.host, ...holder.headers(url.href, "GET") };
    const { socket, next } = await openSocket(gateway.url + url.pathname, { headers });
    await next();
    const appEnd = app.requests.findLast((incoming) => incoming.url === url.pathname).socket;
    return {
      socket,
      appEnd,
      async assertOpen() {
        socket.send("still here");
        let echo;
        socket.once("message", (data) => (echo = data));
        assert.equal(String(await waitFor(() => echo, "an echo", { ...DEADLINE, interval: 5 })), "still here");
      },
      async assertCut() {
        await waitFor(() => socket.readyState === socket.CLOSED, "the client's connection to close", DEADLINE);
        await closes(appEnd, "app's");
      },
    };
  },

  "event stream": (gateway, holder) => answering(gateway, holder, { "content-type": "text/event-stream" }),

  download: (gateway, holder) => answering(gateway, holder, { "content-length": 2 ** 40 }),

  async upload(gateway, holder) {
    const { request, incoming } = await begin(gateway, holder, "PUT", { "content-length": 2 ** 40 });
    const appEnd = incoming.resume().socket;
    return {
      assertOpen: () => assertCarries(request, incoming),
      async assertCut() {
        await Promise.all([closes(request.socket, "client's"), closes(appEnd, "app's")]);
        assert.equal(incoming.complete, false, "the upload looks complete");
      },
    };
  },

  async "unanswered request"(gateway, holder) {
    const ends = await begin(gateway, holder, "GET");
    const answered = () => waitFor(() => ends.response, "an answer", DEADLINE);
    return {
      assertOpen: () => assert.ok(!ends.response && !ends.incoming.socket.destroyed, "it has been answered or closed"),
      async assertCut(code) {
        const { headers } = await answered();
        assert.match(headers["x-turnstr-error"], code);
        await closes(ends.incoming.socket, "app's");
      },
    };
  },
};

/** Opens one thing of every kind for each of the named holders, and gives them as `{holder, kind, thing}`. */
function openAll(gateway, holders) {
  const openOne = async (holder, kind) => ({ holder, kind, thing: await KINDS[kind](gateway, holders[holder]) });
  return Promise.all(Object.keys(holders).flatMap((holder) => Object.keys(KINDS).map((kind) => openOne(holder, kind))));
}

/** Asserts that all that the `ended` holders had open is cut, and then that the rest still works. */
async function assertEnded(opened, ended, code) {
  const assertEach = async (entries, state, check) => {
    const results = await Promise.allSettled(entries.map(async ({ thing }) => check(thing)));
    const faults = entries.map(({ holder, kind }, index) => {
      const { reason } = results[index];
      return reason && `the ${kind} of "${holder}" is not ${state}: ${reason.message}`;
    });
    assert.deepEqual(faults.filter(Boolean), []);
  };
  const isEnded = ({ holder }) => ended.includes(holder);
  await assertEach(opened.filter(isEnded), "cut", (thing) => thing.assertCut(code));
  await assertEach(
    opened.filter((entry) => !isEnded(entry)),
    "open",
    (thing) => thing.assertOpen(),
  );
}

/** Ends a stranger's stream. Once that is cut, the gateway has seen every earlier change. */
async function settle(gateway) {
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const thing = await KINDS.WebSocket(gateway, byCookie(grant));
  assertOk(await logout(gateway, grant));
  await thing.assertCut();
}

const asUser = async (gateway, grant, method, target, json) =>
  assertOk(await gateway.request(target, { method, json, headers: bearer(grant.access_token) }));

const reload = async (gateway, patch) => assert.ok(await gateway.reload(patch), gateway.output);
const reloadWiki = (gateway, wiki) => reload(gateway, { apps: { wiki } });

/** Signs in Alice, whose account has a second key, and Bob. `owner` is that second key's session at the gateway. */
async function signIn(gateway) {
  const [alice, bob, owner] = [newKey(), newKey(), await login(gateway)];
  const { event } = await asUser(gateway, owner, "POST", "/v1/me/keys/challenge", {});
  await asUser(gateway, owner, "POST", "/v1/me/keys", { event: sign(alice, event) });
  const grant = await login(gateway, alice, { app: "wiki" });
  const [{ id }] = (await operate(gateway, "GET", `/admin/sessions?of=${alice.pubkey}`)).sessions.filter(
    (session) => session.app === "wiki",
  );
  const holders = {
    cookie: byCookie(grant),
    token: byToken(grant),
    "other session": byCookie(await login(gateway, alice, { app: "wiki" })),
    proof: byProof(alice),
    "other app": byCookie(await login(gateway, alice, { app: "blog" }), BLOG),
    "other account": byCookie(await login(gateway, bob, { app: "wiki" })),
    anonymous: ANONYMOUS,
  };
  return { gateway, alice, bob, owner, grant, id, holders };
}

const ONE_SESSION = ["cookie", "token"];
const KEY_IN_APP = [...ONE_SESSION, "other session", "proof"];
const KEY = [...KEY_IN_APP, "other app"];
const WHOLE_APP = [...KEY_IN_APP, "other account", "anonymous"];

// `ends` names the holders whose streams are cut; the others must stay open. `first` runs before anything is opened.
// `shared` marks the causes that one replica learns of from another.
const CAUSES = {
  "a logout ends that session's streams": {
    shared: true,
    act: async ({ gateway, grant }) => assertOk(await logout(gateway, grant)),
    ends: ONE_SESSION,
    code: /REVOKED/,
  },
  "a logout everywhere ends every session's streams, but not a proof's": {
    act: async ({ gateway, owner }) => assertOk(await logout(gateway, owner, { all: true })),
    ends: [...ONE_SESSION, "other session", "other app"],
    code: /REVOKED/,
  },
  "an operator's revocation ends that session's streams": {
    act: ({ gateway, id }) => operate(gateway, "DELETE", `/admin/sessions/${id}`),
    ends: ONE_SESSION,
    code: /REVOKED/,
  },
  "a reused refresh token ends that session's streams": {
    async act({ gateway, grant }) {
      assertOk(await refresh(gateway, assertOk(await refresh(gateway, grant))));
      await everywhere([gateway], "REVOKED", () => refresh(gateway, grant));
    },
    settings: { tokens: { refresh_grace: "1s" } },
    ends: ONE_SESSION,
    code: /REVOKED/,
  },
  "withdrawing a signing key ends the streams that its tokens opened": {
    shared: true,
    async act({ gateway, grant }) {
      const { kid } = JSON.parse(Buffer.from(grant.access_token.split(".")[0], "base64url"));
      await operate(gateway, "DELETE", `/admin/keys/${kid}`);
    },
    ends: ["token"],
    code: /BAD_TOKEN/,
  },
  "a ban ends the key's streams": {
    shared: true,
    act: ({ gateway, alice }) => operate(gateway, "PUT", `/admin/bans/${alice.pubkey}`, {}),
    ends: KEY,
    code: /FORBIDDEN|REVOKED/,
  },
  "deleting an account ends its streams": {
    shared: true,
    act: ({ gateway, owner }) => asUser(gateway, owner, "DELETE", "/v1/me"),
    ends: KEY,
    code: /FORBIDDEN|REVOKED/,
  },
  "an operator's deletion of an account ends its streams": {
    act: ({ gateway, owner }) => operate(gateway, "DELETE", `/admin/accounts/${owner.account}`),
    ends: KEY,
    code: /FORBIDDEN|REVOKED/,
  },
  "unlinking a key ends its streams": {
    shared: true,
    act: ({ gateway, owner, alice }) => asUser(gateway, owner, "DELETE", `/v1/me/keys/${alice.pubkey}`),
    ends: KEY,
    code: /FORBIDDEN|REVOKED/,
  },
  "leaving an app's allow list ends the key's streams to it": {
    act: ({ gateway, bob }) => reloadWiki(gateway, { allow: [bob.npub] }),
    ends: KEY_IN_APP,
    code: /FORBIDDEN/,
  },
  "joining an app's deny list ends the key's streams to it": {
    act: ({ gateway, alice }) => reloadWiki(gateway, { deny: [alice.npub] }),
    ends: KEY_IN_APP,
    code: /FORBIDDEN/,
  },
  "leaving a group ends the streams that it allowed": {
    first: ({ gateway, alice, bob }) =>
      reload(gateway, { groups: { staff: [alice.npub, bob.npub] }, apps: { wiki: { allow: ["group:staff"] } } }),
    act: ({ gateway, bob }) => reload(gateway, { groups: { staff: [bob.npub] } }),
    ends: KEY_IN_APP,
    code: /FORBIDDEN/,
  },
  "a new rule ends the streams that it leaves out": {
    act: ({ gateway, bob }) => reloadWiki(gateway, { rules: [PUBLIC, { path: "/private", allow: [bob.npub] }] }),
    ends: KEY_IN_APP,
    code: /FORBIDDEN/,
  },
  "a path that stops being public ends its anonymous streams": {
    act: ({ gateway }) => reloadWiki(gateway, { rules: [] }),
    ends: ["anonymous"],
    code: /UNAUTHENTICATED/,
  },
  "removing an app ends its streams": {
    act: ({ gateway }) => reloadWiki(gateway, undefined),
    ends: WHOLE_APP,
    code: /UNKNOWN_APP/,
  },
  "giving an origin to another app ends its streams": {
    act: ({ gateway }) =>
      reload(gateway, { apps: { wiki: { origins: ["http://elsewhere.localhost"] }, blog: { origins: [BLOG, WIKI] } } }),
    ends: WHOLE_APP,
    code: /FORBIDDEN/,
  },
  "removing an origin ends its streams": {
    act: ({ gateway }) => reloadWiki(gateway, { origins: ["http://elsewhere.localhost"] }),
    ends: WHOLE_APP,
    code: /UNKNOWN_APP/,
  },
};

describe("on one gateway", { concurrency: 3 }, () => {
  for (const [name, { settings, first, act, ends, code }] of Object.entries(CAUSES)) {
    test(name, async (t) => {
      const scene = await signIn(await gatewayFor(t, { ...SETTINGS, ...settings }));
      await first?.(scene);
      const opened = await openAll(scene.gateway, scene.holders);
      await act(scene);
      await assertEnded(opened, ends, code);
    });
  }
});

test("closing registration ends the streams of a key that has no account", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const opened = await openAll(gateway, { member: byProof((await login(gateway)).key), stranger: byProof(newKey()) });
  await reload(gateway, { login: { registration: "closed" } });
  await assertEnded(opened, ["stranger"], /FORBIDDEN/);
});

test("a ban ends a stream on a public path, where the app was told the key", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const opened = await openAll(gateway, { known: byCookie(grant, ANONYMOUS.base), anonymous: ANONYMOUS });
  await operate(gateway, "PUT", `/admin/bans/${grant.pubkey}`, {});
  await assertEnded(opened, ["known"], /FORBIDDEN|REVOKED/);
});

test("a new WEBSOCKET rule ends sockets, and leaves reads open", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const holder = byProof(newKey());
  const [socket, events] = [await KINDS.WebSocket(gateway, holder), await KINDS["event stream"](gateway, holder)];
  await reloadWiki(gateway, { rules: [{ path: "/", methods: ["WEBSOCKET"], allow: [] }] });
  await socket.assertCut();
  await events.assertOpen();
});

test("isolating apps ends the sockets that a neighbour's page opened with the cookie", async (t) => {
  const gateway = await gatewayFor(t, { ...SETTINGS, server: { isolate_apps: false } });
  const { cookie } = await login(gateway, newKey(), { app: "wiki" });
  const from = (origin) => KINDS.WebSocket(gateway, { base: `${WIKI}/private`, headers: () => ({ cookie, origin }) });
  const [own, neighbours] = [await from(WIKI), await from(BLOG)];
  await reload(gateway, { server: { isolate_apps: undefined } });
  await neighbours.assertCut();
  await own.assertOpen();
});

test("a session's expiry ends its streams", async (t) => {
  const gateway = await gatewayWithClock(t, { ...SETTINGS, tokens: { access_ttl: "4m", session_ttl: "5m" } });
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const opened = await openAll(gateway, { cookie: byCookie(grant), token: byToken(grant), proof: byProof(grant.key) });
  // The round that the login has caused must be over, or it would notice the expiry by chance.
  await settle(gateway);
  gateway.pass(300);
  await assertEnded(opened, ONE_SESSION, /TOKEN_EXPIRED|REVOKED/);
});

for (const when of ["before", "after"]) {
  test(`a session's expiry ends its streams, though the last change came ${when} they opened`, async (t) => {
    const gateway = await gatewayWithClock(t, { ...SETTINGS, tokens: { access_ttl: "4m", session_ttl: "5m" } });
    const grant = await login(gateway, newKey(), { app: "wiki" });
    if (when === "before") await settle(gateway);
    const opened = await openAll(gateway, { cookie: byCookie(grant) });
    if (when === "after") await settle(gateway);
    gateway.pass(300);
    await assertEnded(opened, ["cookie"], /TOKEN_EXPIRED|REVOKED/);
  });
}

test("the expiry of a token or a proof ends nothing, and a later logout still does", async (t) => {
  const gateway = await gatewayWithClock(t, { ...SETTINGS, tokens: { access_ttl: "1m" }, nip98: { window: "1m" } });
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const opened = await openAll(gateway, { token: byToken(grant), proof: byProof(grant.key) });
  const proof = { authorization: nip98(grant.key, `${gateway.url}/v1/me`) };
  gateway.pass(62);
  await everywhere([gateway], "TOKEN_EXPIRED", () => me(gateway, bearer(grant.access_token)));
  await everywhere([gateway], "STALE_EVENT", () => me(gateway, proof));
  await settle(gateway);
  await assertEnded(opened, []);

  assertOk(await logout(gateway, assertOk(await refresh(gateway, grant))));
  await assertEnded(opened, ["token"], /REVOKED/);
});

test("a refresh, a new signing key, an empty quota and an unrelated reload end nothing", async (t) => {
  const { gateway, grant, alice, holders } = await signIn(await gatewayFor(t, SETTINGS));
  const opened = await openAll(gateway, holders);
  assertOk(await refresh(gateway, grant));
  await operate(gateway, "POST", "/admin/keys/rotate");
  await reload(gateway, { groups: { staff: [alice.npub] }, apps: { wiki: { per_pubkey: "1/h" } } });
  const visit = () => gateway.get("/", { host: "wiki.localhost", cookie: grant.cookie });
  assertOk(await visit());
  assertRefused(await visit(), 429, "RATE_LIMITED");
  await settle(gateway);
  await assertEnded(opened, []);
});

test("each cut is audited once", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const opened = await openAll(gateway, { cookie: byCookie(grant) });
  assertOk(await logout(gateway, grant));
  await assertEnded(opened, ["cookie"], /REVOKED/);
  await gateway.stop();
  const cuts = gateway.logs().filter(({ audit, reason }) => audit === "revocation" && reason === "stream");
  assert.deepEqual(
    cuts.map(({ code, app }) => [code, app]),
    opened.map(() => ["REVOKED", "wiki"]),
  );
});

/** Writes until the reader has taken nothing for a while. */
async function fill(write) {
  const block = Buffer.alloc(1 << 20);
  while (await Promise.race([new Promise((resolve) => write(block, () => resolve(true))), sleep(300, false)]));
}

test("the app's side is closed while the client reads nothing", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const grant = await login(gateway, newKey(), { app: "wiki" });
  const download = await KINDS.download(gateway, byCookie(grant));
  const accepted = once(app.sockets, "connection");
  const live = await KINDS.WebSocket(gateway, byCookie(grant));
  const [appSocket] = await accepted;
  live.socket.pause();
  await fill((...args) => download.outgoing.write(...args));
  await fill((...args) => appSocket.send(...args));

  assertOk(await logout(gateway, grant));
  await Promise.all([closes(download.incoming.socket, "download's"), closes(live.appEnd, "WebSocket's")]);
  live.socket.resume();
  await Promise.all([download.assertCut(), live.assertCut()]);
});

for (const [state, meanwhile] of Object.entries({
  "reads it": ({ incoming }) => incoming.resume(),
  "reads nothing": ({ request }) => fill((...args) => request.write(...args)),
})) {
  test(`a chunked upload is cut while the app ${state}`, async (t) => {
    const gateway = await gatewayFor(t, SETTINGS);
    const grant = await login(gateway, newKey(), { app: "wiki" });
    const ends = await begin(gateway, byCookie(grant), "PUT", { connection: "keep-alive" });
    const appEnd = ends.incoming.socket;
    await meanwhile(ends);

    assertOk(await logout(gateway, grant));
    await closes(ends.request.socket, "client's");
    ends.incoming.resume();
    await closes(appEnd, "app's");
    assert.equal(ends.incoming.complete, false);
  });
}

describe("on two replicas", () => {
  const starting = startPostgres();
  after(async () => (await starting).stop());

  test("a change made on one ends streams on both", async (t) => {
    const { replicas } = await clusterFor(t, await starting, 2, { ...SETTINGS, store: { timeout: "20s" } });
    for (const [name, { act, ends, code }] of Object.entries(CAUSES).filter(([, { shared }]) => shared)) {
      await t.test(name, async () => {
        const scene = await signIn(replicas[0]);
        const opened = (await Promise.all(replicas.map((replica) => openAll(replica, scene.holders)))).flat();
        await act(scene);
        await assertEnded(opened, ends, code);
      });
    }
  });

  test("a database that is silent for max_staleness ends all but anonymous streams", async (t) => {
    const postgres = await starting;
    const { replicas } = await clusterFor(t, postgres, 2, { ...SETTINGS, store: { max_staleness: "3s" } });
    const grant = await login(replicas[0], newKey(), { app: "wiki" });
    const holders = { cookie: byCookie(grant), token: byToken(grant), proof: byProof(grant.key), anonymous: ANONYMOUS };
    const opened = (await Promise.all(replicas.map((replica) => openAll(replica, holders)))).flat();
    postgres.freeze();
    t.after(postgres.thaw);
    await assertEnded(opened, ["cookie", "token", "proof"], /UNAVAILABLE/);
  });
});
