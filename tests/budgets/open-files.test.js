// Under a small limit on open files, clients cannot use up those that the gateway needs for itself or for others.
import assert from "node:assert/strict";
import { test } from "node:test";
import { GREEDY, MODEST, answered, connect, crowd, untilUsed, used } from "../support/budgets.js";
import { PUBLIC } from "../support/door.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { appFor } from "../support/upstreams.js";

const LIMIT = 1024;
/** What that leaves for connections of any kind, for clients' ones, and for those of one address. */
const [USABLE, CLIENTS, SHARE] = [896, 672, 256];
const HELD = "GET /held HTTP/1.1\r\nHost: wiki.localhost\r\n\r\n";

/** A gateway before a public app that never answers `HELD`. */
async function limited(t, openFiles = LIMIT, server = {}) {
  const app = await appFor(t, "wiki");
  app.routes["/held"] = () => {};
  const wiki = { origins: ["http://wiki.localhost"], allow: ["*"], upstream: app.url, ...PUBLIC };
  // Under load, an idle connection must not time out before the test has ended.
  const gateway = await prepareGateway({ server: { request_timeout: "2m", ...server }, apps: { wiki } });
  t.after(() => gateway.kill());
  return { app, gateway: await Object.assign(gateway, { openFiles }).start() };
}

/** Opens `count` connections from the addresses that `from(index)` gives, a few at a time. */
async function openMany(t, gateway, count, from, text = "") {
  const connections = [];
  while (connections.length < count) {
    const first = connections.length;
    const batch = Math.min(50, count - first);
    connections.push(...(await race(batch, (index) => connect(t, gateway, text, from(first + index)))));
  }
  return connections;
}

const stillOpen = (connections) => connections.filter(({ socket }) => !socket.closed);
const visit = (gateway) => gateway.get("/", { host: "wiki.localhost" }, { from: MODEST, timeout: 15_000 });

async function assertOperable(gateway) {
  assertOk(await gateway.admin("/readyz", { timeout: 15_000 }));
  assert.ok(await gateway.reload());
  assert.doesNotMatch(gateway.output, /too many open files/i);
}

test("the caps are fitted to the limit, and the log says so", async (t) => {
  for (const [limit, usable, clients] of [
    [LIMIT, USABLE, CLIENTS],
    [4096, 3584, 2688],
  ]) {
    const { gateway } = await limited(t, limit);
    assert.equal(await gateway.metric("turnstr_map_capacity", { map: "open_files" }), usable);
    const line = await gateway.child.until(() => gateway.logs().find(({ message }) => /open files/.test(message)));
    assert.equal(line.max_connections, clients);
  }
});

for (const [name, text, files] of [
  ["idle connections", "", SHARE],
  ["requests that the app holds", HELD, 2 * SHARE],
]) {
  test(`one address's ${name} leave the admin listener, reloads and a second address served`, async (t) => {
    const { gateway } = await limited(t);
    const connections = await openMany(t, gateway, LIMIT + 50, () => GREEDY, text);
    await waitFor(() => stillOpen(connections).length === SHARE, "all beyond the share to be closed");
    await untilUsed(gateway, "open_files", files);
    await assertOperable(gateway);
    assertOk(await visit(gateway));
    await login(gateway, newKey(), { from: MODEST });

    for (const { socket } of connections) socket.destroy();
    await untilUsed(gateway, "open_files", (entries) => entries <= 1);
  });
}

test("an address's share is an eighth of a large total", async (t) => {
  const { gateway } = await limited(t, 4096);
  const connections = await openMany(t, gateway, 350, () => GREEDY);
  await waitFor(() => stillOpen(connections).length === 2688 / 8, "all beyond the share to be closed");
  await untilUsed(gateway, "open_files", 2688 / 8);
});

test("a trusted proxy has no share, nor has anyone once the setting is 0", async (t) => {
  for (const [from, server] of [["127.0.0.1"], [GREEDY, { max_connections_per_ip: 0 }]]) {
    const { gateway } = await limited(t, LIMIT, server);
    await openMany(t, gateway, SHARE + 20, () => from);
    await untilUsed(gateway, "open_files", SHARE + 20);
  }
});

test("a crowd's idle connections leave the admin listener, reloads, and room to reach the app", async (t) => {
  const { gateway } = await limited(t);
  const early = await connect(t, gateway, "", MODEST);
  const connections = await openMany(t, gateway, LIMIT + 50, crowd);
  await untilUsed(gateway, "open_files", (entries) => entries >= CLIENTS);
  await assertOperable(gateway);
  early.socket.write("GET / HTTP/1.1\r\nHost: wiki.localhost\r\n\r\n");
  assert.equal(await answered(early), "200");

  for (const { socket } of connections) socket.destroy();
  assertOk(await visit(gateway));
});

test("a crowd's requests to the app are shed before they touch the reserve", async (t) => {
  const { gateway, app } = await limited(t);
  const connections = await openMany(t, gateway, CLIENTS, crowd);
  await untilUsed(gateway, "open_files", CLIENTS);
  for (const { socket } of connections) socket.write(HELD);
  const shed = () => connections.filter(({ received }) => /^HTTP\/1\.1 503 [^]*OVERLOADED/.test(received));
  await waitFor(() => shed().length + app.requests.length === CLIENTS, "each request to be held or shed");
  assert.equal(app.requests.length, USABLE - CLIENTS);
  assert.equal(await used(gateway, "open_files"), USABLE);
  await assertOperable(gateway);

  for (const { socket } of connections) socket.destroy();
  await waitFor(async () => assertOk(await visit(gateway)), "a visit to be served");
});

test("idle connections to an app are given up when files run short", async (t) => {
  const { gateway, app } = await limited(t);
  const waiting = [];
  app.routes["/held"] = (incoming, outgoing) => waiting.push(outgoing);
  const busy = await openMany(t, gateway, 200, crowd, HELD);
  await waitFor(() => waiting.length === busy.length, "the requests to arrive");
  for (const outgoing of waiting) outgoing.end();
  await Promise.all(busy.map(answered));
  await untilUsed(gateway, "open_files", 400);

  await openMany(t, gateway, 460, crowd);
  await untilUsed(gateway, "open_files", (entries) => entries >= 660 && entries <= USABLE - USABLE / 8);
});

test("connections to the admin listener leave the public one and reloads served", async (t) => {
  const { gateway } = await limited(t);
  await openMany(t, { port: gateway.adminPort }, LIMIT, () => GREEDY);
  assertOk(await visit(gateway));
  gateway.configure({ apps: { wiki: { rules: [] } } }).child.signal("SIGHUP");
  await waitFor(async () => assertRefused(await visit(gateway), 401, "UNAUTHENTICATED"), "the reload");
});
