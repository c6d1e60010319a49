// A site that points its own name at the admin listener's address cannot have its pages read it.
import assert from "node:assert/strict";
import http from "node:http";
import { after, test } from "node:test";
import { openPage } from "../support/browser.js";
import { startGateway } from "../support/gateway.js";
import { startPrometheus } from "../support/grafana.js";
import { assertOk, assertRefused, serve } from "../support/http.js";
import { bearer } from "../support/nostr.js";

const gateway = await startGateway({ server: { public_url: "https://auth.test" }, admin: { hosts: ["Ops.test"] } });
after(() => gateway.kill());

const ask = (host, target, headers) =>
  gateway.admin(target, { headers: { host: `${host}:${gateway.adminPort}`, ...headers } });
const SIGNS_OF_A_BROWSER = {
  "accept-language": "en",
  origin: "http://rebound.test",
  referer: "http://rebound.test/",
  "sec-fetch-mode": "cors",
  "user-agent": "Mozilla/5.0",
};

test("a browser is refused under a stranger's name, and told the remedy", async () => {
  for (const [name, value] of Object.entries(SIGNS_OF_A_BROWSER)) {
    for (const target of ["/metrics", "/readyz", "/"]) {
      const response = await ask("rebound.test", target, { [name]: value, "x-forwarded-host": "localhost" });
      assert.match(assertRefused(response, 403, "FORBIDDEN"), /rebound\.test.*admin\.hosts/, name);
    }
  }
  for (const host of ["localhost.test", "127.0.0.1.test", "www.ops.test", "www.auth.test"])
    assertRefused(await ask(host, "/metrics", SIGNS_OF_A_BROWSER), 403, "FORBIDDEN");
});

test("it is served at an address, on localhost, and under the gateway's names and those of admin.hosts", async () => {
  for (const host of ["127.0.0.1", "192.0.2.1", "[2001:db8::1]", "localhost", "auth.test", "ops.test", "OPS.test"])
    assertOk(await ask(host, "/metrics", SIGNS_OF_A_BROWSER));
});

test("a program may use any name, and so may whoever has the token", async () => {
  assertOk(await ask("gateway.internal", "/metrics", { "user-agent": "curl/8.5.0" }));
  assertOk(await ask("rebound.test", "/admin/bans", { ...SIGNS_OF_A_BROWSER, ...bearer(gateway.adminToken) }));
});

/** A server that has one page of its own, and passes the rest to the admin listener with `changes` to its headers. */
async function passingOn(t, changes) {
  const server = await serve((incoming, outgoing) => {
    if (incoming.url === "/page") return outgoing.setHeader("content-type", "text/html").end("<p>a page");
    const answer = (response) => response.pipe(outgoing.writeHead(response.statusCode, response.headers));
    const headers = { ...incoming.headers, ...changes };
    http.get(gateway.adminUrl + incoming.url, { headers }, answer).on("error", () => outgoing.destroy());
  });
  t.after(server.close);
  return server;
}

test("in Chromium, a page under a stranger's name reads nothing, whichever headers it drops", async (t) => {
  const [page, { port }] = [await openPage(t), await passingOn(t)];
  async function readAs(host) {
    await page.goto(`http://${host}:${port}/page`);
    return page.evaluate(async () => {
      const options = { referrerPolicy: "no-referrer", headers: { "accept-language": "", "user-agent": "curl" } };
      return Promise.all([fetch("/metrics"), fetch("/metrics", options)].map(async (answer) => (await answer).status));
    });
  }
  assert.deepEqual(await readAs("rebound.test"), [403, 403]);
  assert.deepEqual(await readAs("ops.test"), [200, 200]);
});

test("Prometheus scrapes by any name", async (t) => {
  // No name but localhost leads it to loopback, so the name is changed on the way.
  const { port } = await passingOn(t, { host: "gateway.internal:8701" });
  const { query } = await startPrometheus(t, [{ adminPort: port }]);
  assert.equal((await query("turnstr_build_info")).length, 1);
});
