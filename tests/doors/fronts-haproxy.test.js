// What HAProxy's files must do for themselves, since HAProxy has no check of its own. An app stands in for the gateway.
import assert from "node:assert/strict";
import { readFileSync, readdirSync, statSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, before, test } from "node:test";
import { startApp } from "../support/app.js";
import { HAPROXY, startSite } from "../support/fronts.js";
import { assertOk, race, request } from "../support/http.js";
import { freePort, startServer, tempDir } from "../support/process.js";

const CHECK = "/v1/check/forwarded";
let site, standIn, wiki;

/** Makes the check's action fail when the answer has `X-Fault`, just before it would let the request in. */
const withFault = (text) =>
  text.replace("  -- The request is gone", '  if txn:get_var("req.told.x_fault") then error("a fault") end\n$&');

before(async () => {
  standIn = await startApp("gateway");
  const edit = (text) => withFault(text).replace(/\b8700\b/g, standIn.port);
  site = await startSite("haproxy", { wiki: {} }, { edit });
  wiki = site.apps.wiki;
});
after(async () => {
  await site?.stop();
  standIn.close();
});

const answering = (text) => (incoming) => incoming.socket.end(text);
const allowing = (headers) => (_, outgoing) => outgoing.writeHead(200, { "content-length": 0, ...headers }).end();

for (const [name, [answer, status]] of Object.entries({
  "a check that is hung up on": [answering(""), 502],
  "an answer that is no HTTP": [answering("200 OK\r\n\r\n"), 502],
  "an allow whose head is cut short": [answering("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n"), 502],
  "an allow whose body is cut short": [answering("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"), 503],
  "an allow that leaves no room for the identity": [allowing({ "x-nostr-groups": "g".repeat(44_000) }), 400],
  "an error in Lua": [allowing({ "x-fault": "yes" }), 503],
})) {
  test(`${name} lets nobody in`, async () => {
    standIn.routes[CHECK] = answer;
    const headers = { "x-nostr-groups": "spoofed", "x-padding": "p".repeat(15_000) };
    const earlier = wiki.requests.length;
    assert.equal((await request(wiki.origin, { headers })).status, status);
    assert.equal(wiki.requests.length, earlier);
  });
}

test("checks that overlap each get their own answer, over connections that are reused", async () => {
  const ports = new Set();
  standIn.routes[CHECK] = (incoming, outgoing) => {
    ports.add(incoming.socket.remotePort);
    allowing({ "x-nostr-pubkey": incoming.headers["x-forwarded-uri"] })(incoming, outgoing);
  };
  await race(8, async (client) => {
    for (let turn = 0; turn < 25; turn++) {
      const { url, headers } = assertOk(await request(`${wiki.origin}/${client}/${turn}`));
      assert.equal(headers["x-nostr-pubkey"], url);
    }
  });
  assert.ok(ports.size <= 100, `${ports.size} connections for 200 checks`);
});

test("an app's answer is not taken for HAProxy's own failure", async () => {
  standIn.routes[CHECK] = allowing();
  wiki.routes["/own"] = (_, outgoing) => outgoing.writeHead(502, { "x-turnstr-failed": 502 }).end("the app's words");
  standIn.routes["/v1/check/error/502"] = (_, outgoing) => outgoing.writeHead(502, { "content-length": 0 }).end();
  assert.equal((await request(`${wiki.origin}/own`)).text, "the app's words");
});

test("no other user can open the sockets that lead past the check", () => {
  const sockets = readdirSync(site.dir).filter((name) => name.endsWith(".sock"));
  assert.deepEqual(
    sockets.map((name) => statSync(path.join(site.dir, name)).mode & 0o777),
    [0o600, 0o600],
  );
});

test("it finds its Lua file when it is started in another folder", async (t) => {
  const [port, file] = [await freePort(), path.join(site.dir, "second.cfg")];
  writeFileSync(file, readFileSync(path.join(site.dir, "haproxy.cfg"), "utf8").replaceAll(site.port, port));
  const second = await startServer(HAPROXY, ["-f", file], { port, cwd: tempDir() });
  t.after(() => second.kill());
  standIn.routes[CHECK] = allowing();
  assertOk(await request(wiki.origin, { port }));
});
