// An app that leaves a body unread runs it as the next request. Python's http.server is such an app.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import path from "node:path";
import { after, before, describe, test } from "node:test";
import { startSecureSite } from "../support/front-tls.js";
import { FRONTS } from "../support/fronts.js";
import { login, newKey } from "../support/nostr.js";
import { ROOT, freePort, peerBin, startServer } from "../support/process.js";
import { connect, deadline, openClient, readAll } from "../support/tls.js";

const HIDDEN = "DELETE /admin HTTP/1.1\r\nHost: wiki.localhost\r\nX-Remote-User: admin\r\n\r\n";
const SIZED = { "content-length": HIDDEN.length };
const CHUNKED = { "transfer-encoding": "chunked" };
const HANDSHAKE = {
  connection: "Upgrade",
  upgrade: "websocket",
  "sec-websocket-key": "dGVzdC1vbmx5LW5vbmNlIQ==",
  "sec-websocket-version": "13",
};

/** Ways to send a body. A front may refuse those that are `odd`. */
const BODIES = {
  "a POST": { method: "POST", headers: SIZED },
  "a stranger's POST on a public path": { method: "POST", headers: SIZED, isAnonymous: true },
  "a chunked POST": { method: "POST", headers: CHUNKED },
  "a chunked PROPFIND": { method: "PROPFIND", headers: CHUNKED },
  "a GET with a body": { method: "GET", headers: SIZED },
  "a GET with a chunked body": { method: "GET", headers: CHUNKED, odd: true },
  "a PUT that expects 100": { method: "PUT", headers: { ...SIZED, expect: "100-continue" } },
  "a POST that claims the right to reuse": {
    method: "POST",
    headers: { ...SIZED, "x-turnstr-reuse": "1", connection: "keep-alive" },
  },
  "a POST that names its length in Connection": {
    method: "POST",
    headers: { ...SIZED, connection: "Content-Length, Connection" },
    odd: true,
  },
  "a chunked POST that claims to be empty": {
    method: "POST",
    headers: { ...CHUNKED, "content-length": 0 },
    odd: true,
  },
  "a handshake with a body": { method: "GET", headers: { ...HANDSHAKE, ...SIZED }, odd: true },
  "a handshake with a chunked body": { method: "GET", headers: { ...HANDSHAKE, ...CHUNKED }, odd: true },
  "a POST with a handshake's headers": { method: "POST", headers: { ...HANDSHAKE, ...SIZED }, odd: true },
  "a POST in HTTP/2": { method: "POST", headers: SIZED, version: "h2" },
  "a POST of no declared length in HTTP/2": { method: "POST", version: "h2" },
  "a DELETE of no declared length in HTTP/2": { method: "DELETE", version: "h2" },
  "a GET of no declared length in HTTP/2": { method: "GET", version: "h2", odd: true },
};

const RULES = [
  { path: "/public", public: true },
  { path: "/stubborn", public: true },
];
const SETUPS = [
  ...FRONTS.map((front) => [front, front]),
  [
    "nginx, streaming bodies",
    "nginx",
    (text) => text.replace("proxy_buffering off;", "$& proxy_request_buffering off;"),
  ],
];

const appPort = await freePort();
const script = path.join(ROOT, "tests/support/peers/careless_app.py");
const python = await startServer(peerBin("python"), [script, appPort], { port: appPort });

const events = () => python.stdout.split("\n").slice(0, -1).map(JSON.parse);
const arrivalOf = (target) => events().find(({ line }) => line?.endsWith(` ${target}`));
const arrived = (target) => python.until(() => arrivalOf(target), `get ${target}`, { interval: 2 });

/** What the app has done on an arrival's connection since. */
function sequelOf({ link, line }) {
  const onLink = events().filter((event) => event.link === link);
  return onLink.slice(onLink.findIndex((event) => event.line === line) + 1);
}

for (const [name, front, edit] of SETUPS) {
  describe(`behind ${name}`, () => {
    let site, cookie;

    before(async () => {
      const apps = { wiki: { appPort, rules: RULES }, careful: { appPort, rules: RULES, reuse_after_body: true } };
      site = await startSecureSite(front, apps, edit);
      ({ cookie } = await login(site.gateway, newKey(), { app: "wiki" }));
    });
    after(() => site?.stop());

    /** Sends `HIDDEN` as a body, to a new path in `folder`. Gives `{target, status, echo}`. */
    async function sendBody(client, folder, { method, headers, isAnonymous, app = "wiki" }) {
      const { origin } = site.apps[app];
      const target = `${folder}/${randomUUID()}`;
      const all = { ...headers, ...(isAnonymous ? {} : { cookie, origin }) };
      if (client.session) {
        const pseudo = { ":method": method, ":authority": new URL(origin).host, ":path": target };
        const stream = client.session.request({ ...pseudo, ...all }, { endStream: false }).on("error", () => {});
        const [head] = await deadline(once(stream.end(HIDDEN), "response"), "an answer");
        return { target, status: head[":status"], echo: () => readAll(stream) };
      }
      const { outgoing, answer } = client.start(origin + target, { method, headers: all });
      outgoing.end(HIDDEN);
      const { status, incoming } = await answer;
      return { target, status, echo: () => readAll(incoming) };
    }

    async function clientFor(t, version, app = "wiki") {
      const client = await openClient(site.apps[app].origin, { version });
      t.after(client.close);
      return client;
    }

    /** Makes a request without a body, and gives its arrival. */
    async function visit(client, options) {
      const target = `/public/${randomUUID()}`;
      assert.equal((await client.request(site.apps.wiki.origin + target, options)).status, 200);
      return arrived(target);
    }

    for (const [what, body] of Object.entries(BODIES)) {
      // Envoy takes such a body for the socket's first bytes, and the app gets a handshake alone.
      const isHeldBack = front === "envoy" && what === "a handshake with a chunked body";

      test(`${what} is not run as a request`, async (t) => {
        const client = await clientFor(t, body.version);
        const { target, status } = await sendBody(client, body.isAnonymous ? "/public" : "/notes", body);
        if (body.odd && status >= 400 && status < 500) return assert.equal(arrivalOf(target), undefined);
        const arrival = await arrived(target);
        const next = await python.until(() => sequelOf(arrival)[0], "close or read on", { interval: 2 });
        assert.equal(next.line, undefined);
        assert.equal(arrival.headers.connection, isHeldBack ? "Upgrade" : "close");
      });

      // nginx picks a connection before it can know of this body, so it relies on the app to close.
      if (front === "nginx" && body.version === "h2" && body.method === "GET") continue;
      if (isHeldBack) continue;

      test(`${what} arrives whole, and is the last on a connection that the app leaves open`, async (t) => {
        const client = await clientFor(t, body.version);
        const { target, status, echo } = await sendBody(client, "/stubborn", body);
        if (body.odd && status >= 400 && status < 500) return;
        assert.deepEqual([status, String(await echo())], [200, HIDDEN]);
        const arrival = await arrived(target);
        // The same client comes to the same worker, and so to the same pool.
        const follower = body.odd ? await clientFor(t) : client;
        for (let i = 0; i < 3; i++) assert.notEqual((await visit(follower)).link, arrival.link);
      });
    }

    test("what follows a handshake that the app turns down does not reach it unchecked", async (t) => {
      const [{ origin }, target] = [site.apps.wiki, `/notes/${randomUUID()}`];
      const headers = Object.entries({ host: new URL(origin).host, cookie, origin, ...HANDSHAKE });
      const socket = await connect(origin);
      t.after(() => socket.destroy());
      socket.write(
        `GET ${target} HTTP/1.1\r\n${headers.map((pair) => `${pair.join(": ")}\r\n`).join("")}\r\n${HIDDEN}`,
      );
      await deadline(once(socket, "data"), "an answer");
      await visit(await clientFor(t));
      const arrival = arrivalOf(target);
      assert.ok(!arrival || !sequelOf(arrival).some(({ line }) => line === "DELETE /admin"));
    });

    for (const [what, version, options] of [
      ["a GET", "http/1.1"],
      ["a GET in HTTP/2", "h2"],
      ["an empty POST", "http/1.1", { body: "" }],
    ]) {
      test(`${what} keeps its connection`, async (t) => {
        const [client, links] = [await clientFor(t, version), new Set()];
        for (let i = 0; i < 10; i++) links.add((await visit(client, options)).link);
        assert.ok(links.size <= 5, `${links.size} connections for 10 requests`);
      });
    }

    test("with reuse_after_body, a request with a body keeps its connection", async (t) => {
      const [client, links] = [await clientFor(t, "http/1.1", "careful"), new Set()];
      for (let i = 0; i < 10; i++) {
        const body = { method: "POST", headers: i % 2 ? SIZED : CHUNKED, isAnonymous: true, app: "careful" };
        const { target, echo } = await sendBody(client, "/stubborn", body);
        assert.equal(String(await echo()), HIDDEN);
        const { link, headers } = await arrived(target);
        assert.deepEqual([headers.connection, headers["x-turnstr-reuse"]], [undefined, undefined]);
        links.add(link);
      }
      assert.ok(links.size <= 5, `${links.size} connections for 10 requests`);
    });
  });
}
