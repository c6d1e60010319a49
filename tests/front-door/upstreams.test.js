// Several servers for one app, while all is well: spreading, Unix sockets, their own names, and reloads.
import assert from "node:assert/strict";
import { test } from "node:test";
import { newStores } from "../support/cluster.js";
import { labelValues, measured } from "../support/door.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";
import { openSocket } from "../support/streams.js";
import { appFor, balancerFor, nowhere, rawServerFor, unixAppFor } from "../support/upstreams.js";

test("requests are spread over TCP and Unix sockets, on connections that are reused", async (t) => {
  const servers = [await appFor(t, "a"), await appFor(t, "b"), await unixAppFor(t, "c")];
  const { gateway, whoAnswers } = await balancerFor(t, servers);
  const counts = await whoAnswers(90);
  for (const name of "abc") assert.ok(counts[name] >= 10, JSON.stringify(counts));
  for (const { requests } of servers) assert.ok(new Set(requests.map(({ socket }) => socket)).size <= 6);
  await measured(gateway, "turnstr_upstream_requests_total", { app: "wiki", result: "ok" }, 90);
  await measured(gateway, "turnstr_upstream_duration_seconds_count", { app: "wiki" }, 90);
  await measured(gateway, "turnstr_upstream_up", { app: "wiki" }, 3);
});

test("a body is the last thing on its connection, unless `reuse_after_body` is set", async (t) => {
  let used;
  // It answers once it has the body, and never hangs up.
  const server = await rawServerFor(t, (socket, text) => {
    const answer = () => (used = socket).write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
    if (text.endsWith("text")) answer();
    else socket.once("data", answer);
  });
  const { gateway, send } = await balancerFor(t, [server], {}, { server: { workers: 1 } });
  const user = bearer((await login(gateway, newKey(), { app: "wiki" })).access_token);
  async function upload(method, headers) {
    assertOk(await send("/", { method, headers, body: "text" }));
    return { socket: used, saysClose: /^connection: close\r$/im.test(server.heads.at(-1)) };
  }
  const users = ["POST", "PUT", "GET", "HEAD", "OPTIONS", "TRACE", "DELETE"].map((method) => [method, user]);
  for (const [method, headers] of [["POST"], ["PUT"], ...users]) {
    const [last, next] = [await upload(method, headers), await upload("POST", user)];
    assert.deepEqual([last.saysClose, next.socket === last.socket], [true, false], method);
  }
  assert.ok(await gateway.reload({ apps: { wiki: { reuse_after_body: true } } }));
  const [first, second] = [await upload("POST", user), await upload("POST", user)];
  assert.deepEqual([first.saysClose, second.socket === first.socket], [false, true]);
});

test("a server that is busy with a request is passed over", async (t) => {
  const [servers, held] = [[await appFor(t, "a"), await appFor(t, "b")], []];
  for (const { routes } of servers) routes["/held"] = (_, outgoing) => held.push(outgoing);
  // Each worker counts its own requests.
  const { send, whoAnswers } = await balancerFor(t, servers, {}, { server: { workers: 1 } });
  const answer = send("/held");
  await waitFor(() => held.length);
  const free = servers[0].requests.length ? "b" : "a";
  assert.deepEqual(await whoAnswers(10), { [free]: 10 });
  held[0].end();
  await answer;
});

test("a request that its client gives up leaves its server no busier", async (t) => {
  const servers = [await appFor(t, "a"), await appFor(t, "b")];
  for (const { routes } of servers) routes["/held"] = () => {};
  const { gateway, send, whoAnswers } = await balancerFor(t, servers);
  await race(7, () => assert.rejects(send("/held", { timeout: 500 })));
  await waitFor(() => servers.every(({ requests }) => requests.every(({ socket }) => socket.destroyed)));
  assert.deepEqual(Object.keys(await whoAnswers(20)).sort(), ["a", "b"]);
  assert.equal(await gateway.metric("turnstr_upstream_failures_total"), 0);
});

test("a Unix socket carries bodies and WebSockets, under the app's Host", async (t) => {
  const server = await unixAppFor(t, "a");
  const { origin, send } = await balancerFor(t, [], { upstream: server.url });
  const { body, headers } = assertOk(await send("/", { body: "text" }));
  assert.deepEqual([body, headers.host], ["text", new URL(origin).host]);
  const { socket, next } = await openSocket(`${origin}/live`);
  t.after(() => socket.terminate());
  await next();
  socket.send("hello");
  assert.equal(String(await next()), "hello");
});

const redirect = ({ headers }, outgoing) => outgoing.writeHead(302, { location: headers["x-location"] }).end();

test("upstream_host sends each server its own name, and the app's in X-Forwarded-Host", async (t) => {
  const servers = [await appFor(t, "tcp"), await unixAppFor(t, "unix")];
  const { origin, whoAnswers } = await balancerFor(t, servers, { upstream_host: true });
  await whoAnswers(20);
  assert.deepEqual(
    servers.map(({ requests: [{ headers, headersDistinct }] }) => [headersDistinct.host, headers["x-forwarded-host"]]),
    [`127.0.0.1:${servers[0].port}`, "localhost"].map((host) => [[host], new URL(origin).host]),
  );
});

test("upstream_host rewrites a Location that names the server, and no other", async (t) => {
  const server = await appFor(t, "a", redirect);
  const { gateway, origin, send } = await balancerFor(t, [server], { upstream_host: true });
  const via = async (location) => (await send("/", { headers: { "x-location": location } })).headers.location;
  for (const rest of ["/a%20b?c=d#e", "/", "", "?q=1"]) assert.equal(await via(server.url + rest), origin + rest);
  assert.equal(await via(`${server.url.toUpperCase()}/A`), `${origin}/A`);
  for (const other of [
    "/a",
    "http://other.test/",
    `${server.url}0/`,
    `${server.url}@other.test/`,
    `/go?to=${server.url}/`,
  ])
    assert.equal(await via(other), other);

  assert.ok(await gateway.reload({ apps: { wiki: { upstream_host: false } } }));
  assert.equal(await via(`${server.url}/a`), `${server.url}/a`);
});

test("upstream_host rewrites the localhost of a Unix socket", async (t) => {
  const server = await unixAppFor(t, "a");
  server.routes["/"] = redirect;
  const { origin, send } = await balancerFor(t, [server], { upstream_host: true });
  const via = async (location) => (await send("/", { headers: { "x-location": location } })).headers.location;
  for (const name of ["localhost", "localhost:80"]) assert.equal(await via(`http://${name}/a`), `${origin}/a`);
  for (const other of ["http://localhost:8080/a", "http://localhost.test/a"]) assert.equal(await via(other), other);
});

test("a reload changes the servers, lets a request under way finish, and drops the old series", async (t) => {
  const [old, kept] = [await appFor(t, "old"), await appFor(t, "new")];
  const arrived = new Promise((resolve) => (old.routes["/held"] = (_, outgoing) => resolve(outgoing)));
  const { gateway, send, whoAnswers } = await balancerFor(t, [old]);
  const answer = send("/held");
  const outgoing = await arrived;
  assert.ok(await gateway.reload({ apps: { wiki: { upstream: [kept.url] } } }));
  assert.deepEqual(await whoAnswers(5), { new: 5 });
  outgoing.end("finished");
  assert.equal((await answer).text, "finished");
  for (const name of ["turnstr_upstream_up", "turnstr_upstream_failures_total"])
    assert.deepEqual(await labelValues(gateway, name, "upstream"), [kept.url]);
  await measured(gateway, "turnstr_upstream_requests_total", { app: "wiki", result: "ok" }, 6);

  assert.ok(await gateway.reload({ apps: { wiki: undefined } }));
  assert.deepEqual(
    (await gateway.metrics()).filter(({ name }) => name.startsWith("turnstr_upstream_")),
    [],
  );
});

test("while a reload changes both rules and servers, the old rules lead only to the old servers", async (t) => {
  const [old, guarded, postgres] = [
    await appFor(t, "old"),
    await appFor(t, "guarded"),
    await startPostgres({ auth: "trust" }),
  ];
  t.after(() => postgres.stop());
  const store = { ...(await newStores(t, postgres)).store, timeout: "1m" };
  const { gateway, send, whoAnswers } = await balancerFor(t, [old], {}, { store });
  // A new list is looked up in the database, and that holds the reload between its servers and its rules.
  const groups = { friends: { follows: newKey().npub, relays: [(await nowhere()).url.replace("http:", "ws:")] } };
  postgres.freeze();
  const reloaded = gateway.reload({ groups, apps: { wiki: { upstream: [guarded.url], rules: [] } } });
  await measured(gateway, "turnstr_upstream_up", { upstream: guarded.url }, 1);
  assert.deepEqual(await whoAnswers(5), { old: 5 });
  postgres.thaw();
  assert.ok(await reloaded);
  assertRefused(await send(), 401, "UNAUTHENTICATED");
  assert.equal(guarded.requests.length, 0);
});
