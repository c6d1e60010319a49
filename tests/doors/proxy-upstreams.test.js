// The built-in proxy and its upstreams: dead, slow, restarted, and over TLS.
import assert from "node:assert/strict";
import { once } from "node:events";
import https from "node:https";
import net from "node:net";
import { test } from "node:test";
import { WebSocketServer } from "ws";
import { startSite } from "../support/fronts.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import { freePort, sleep, startServer, waitFor } from "../support/process.js";
import { listen, loopbackCertificate } from "../support/relays.js";
import { open, openSocket } from "../support/streams.js";

/** The URL of a public app behind the built-in proxy, with the app and the gateway. */
async function proxyTo(t, settings, options) {
  const site = await startSite("builtin", { wiki: { rules: [{ path: "/", public: true }], ...settings } }, options);
  t.after(site.stop);
  return { url: `${site.apps.wiki.origin}/`, app: site.apps.wiki, gateway: site.gateway };
}

/** Makes `server` listen until the test ends, and gives its port. */
async function portOf(t, server) {
  const port = await freePort();
  t.after(await listen(server, port));
  return port;
}

test("a dead upstream is 502, without its address, and serves again once it is back", async (t) => {
  const { url, app } = await proxyTo(t);
  assertOk(await request(url));
  app.close();
  assert.ok(!assertRefused(await request(url), 502, "BAD_GATEWAY").includes(String(app.port)));
  await assert.rejects(openSocket(url), /502/);
  await once(app.server.listen(app.port, "127.0.0.1"), "listening");
  assertOk(await request(url));
});

test("an upstream that hangs up or talks no HTTP is 502", async (t) => {
  for (const answer of ["", "not HTTP\r\n\r\n"]) {
    const port = await portOf(
      t,
      net.createServer((socket) => socket.once("data", () => socket.end(answer))),
    );
    const { url } = await proxyTo(t, { upstream: `http://127.0.0.1:${port}` });
    assertRefused(await request(url), 502, "BAD_GATEWAY");
  }
});

test("a write whose connection breaks is not sent twice", async (t) => {
  const { url, app } = await proxyTo(t, {}, { settings: { server: { workers: 1 } } });
  app.routes["/pay"] = (incoming) => incoming.socket.destroy();
  assertOk(await request(url));
  assertRefused(await request(`${url}pay`, { body: "" }), 502, "BAD_GATEWAY");
  assert.deepEqual(
    app.requests.map((incoming) => incoming.url),
    ["/", "/pay"],
  );
});

test("a body that Python's server leaves unread is not run as a second request", async (t) => {
  const program = `
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_GET(self):
        print(self.command, self.path)
        self.send_response(204)
        self.end_headers()
    do_POST = do_GET
    def finish(self):
        if self.raw_requestline: print("closed")
ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()`;
  const port = await freePort();
  const python = await startServer("python3", ["-u", "-c", program, port], { port });
  t.after(() => python.kill());
  const { url } = await proxyTo(t, { upstream: `http://127.0.0.1:${port}` });
  const body = "GET /smuggled HTTP/1.1\r\nX-Nostr-Pubkey: spoofed\r\n\r\n";
  for (const method of ["GET", "POST"]) {
    python.stdout = "";
    assert.equal((await request(url, { method, body })).status, 204);
    await python.until(() => /closed\n|smuggled/.test(python.stdout), "be done with the connection");
    assert.equal(python.stdout, `${method} /\nclosed\n`);
  }
});

test("a silent upstream is 504, and is hung up on", async (t) => {
  const { url, app } = await proxyTo(t, { handler: () => {} }, { settings: { proxy: { response_timeout: "1s" } } });
  for (const body of [undefined, "text"]) assertRefused(await request(url, { body }), 504, "GATEWAY_TIMEOUT");
  await waitFor(() => app.requests.length === 2 && app.requests.every(({ socket }) => socket.destroyed));
});

test("a TLS handshake that never ends is 504", async (t) => {
  const upstream = `https://127.0.0.1:${await portOf(t, net.createServer())}`;
  const { url } = await proxyTo(
    t,
    { upstream },
    { settings: { proxy: { connect_timeout: "1s", response_timeout: "1h" } } },
  );
  assertRefused(await request(url), 504, "GATEWAY_TIMEOUT");
});

test("the response timeout cuts off neither a slow upload nor a quiet stream", async (t) => {
  const { url, app } = await proxyTo(t, {}, { settings: { proxy: { response_timeout: "3s" } } });
  let stream;
  app.routes["/events"] = (_, outgoing) => (stream = outgoing).write("first, ");
  const [events] = await once(open(`${url}events`).end(), "response");
  const upload = open(url, { method: "PUT" });
  const uploaded = once(upload, "response");
  for (let i = 0; i < 20; i++) await sleep(200, upload.write("x"));
  upload.end();
  stream.end("last");
  assert.equal((await uploaded)[0].statusCode, 200);
  assert.equal((await events.toArray()).join(""), "first, last");
});

test("an https upstream is verified under its own name, and gets the app's Host", async (t) => {
  const certificate = await loopbackCertificate();
  const server = https.createServer(certificate, ({ headers, socket }, outgoing) =>
    outgoing.end(JSON.stringify([headers.host, socket.servername])),
  );
  new WebSocketServer({ server }).on("connection", (socket) => socket.send("over TLS"));
  const upstream = `https://localhost:${await portOf(t, server)}`;

  const { url } = await proxyTo(t, { upstream }, { env: { SSL_CERT_FILE: certificate.file } });
  assert.deepEqual(assertOk(await request(url)), [new URL(url).host, "localhost"]);
  const { socket, next } = await openSocket(url);
  assert.equal(String(await next()), "over TLS");
  socket.terminate();

  assertRefused(await request((await proxyTo(t, { upstream })).url), 502, "BAD_GATEWAY");
});

test("behind a TLS terminator, an https origin is served and the app is told so", async (t) => {
  const { app, gateway } = await proxyTo(t, { origins: ["https://wiki.example"] });
  for (const host of ["wiki.example", "WIKI.example:443"]) {
    const { headers } = assertOk(await gateway.get("/", { host, "x-forwarded-proto": "https" }));
    assert.equal(headers["x-forwarded-proto"], "https");
  }
  assert.equal(app.requests.length, 2);
});

test("the environment's HTTP proxy is not used", async (t) => {
  const dead = `http://127.0.0.1:${await freePort()}`;
  const { url } = await proxyTo(
    t,
    {},
    { env: { HTTP_PROXY: dead, http_proxy: dead, ALL_PROXY: dead, NO_PROXY: "", no_proxy: "" } },
  );
  assertOk(await request(url));
});
