// Many frameworks run the method that a header or the query names, so that is judged as well as the request's own.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { FAMILIES, check, outcome } from "../support/check.js";
import { startGateway } from "../support/gateway.js";
import { login, newKey, nip98 } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { open } from "../support/streams.js";

const [API, CHECKED, WIKI, BLOBS] = ["api", "checked", "wiki", "blobs"].map((name) => `http://${name}.localhost`);
const [ALLOWED, FORBIDDEN, ASKED] = ["200", "403 FORBIDDEN", "401 UNAUTHENTICATED"];
const [admin, upstream] = [newKey(), await startApp("api")];
after(upstream.close);
const rules = [
  { path: "/posts", methods: ["DELETE"], allow: [admin.npub] },
  { path: "/posts", methods: ["GET", "HEAD"], public: true },
  { path: "/forms", methods: ["POST"], public: true },
  { path: "/files/closed", allow: [admin.npub] },
];
const gateway = await startGateway({
  apps: {
    api: { origins: [API], allow: ["*"], rules, upstream: upstream.url },
    checked: { origins: [CHECKED], allow: ["*"], rules },
    wiki: { origins: [WIKI], allow: ["*"], replay: "allow-reads" },
    blobs: { origins: [BLOBS], allow: ["*"], protocol: "blossom", public_read: true },
  },
});

/** The key's cookies for every app that takes one. */
async function cookieOf(key) {
  const grants = await Promise.all(["api", "checked", "wiki"].map((app) => login(gateway, key, { app })));
  return grants.map(({ cookie }) => cookie).join("; ");
}
const [ofMember, ofAdmin] = [await cookieOf(newKey()), await cookieOf(admin)];
const as = (method) => ({ "x-http-method-override": method });

const proxied = (method, target, headers) =>
  gateway.request(target, { method, headers: { host: "api.localhost", ...headers } });
const asked = (family) => (method, target, headers) => check(gateway, CHECKED + target, { family, method, headers });
const DOORS = { "the built-in proxy": proxied };
for (const family of Object.keys(FAMILIES)) DOORS[`the ${family} check`] = asked(family);

for (const [door, send] of Object.entries(DOORS)) {
  const ask = async (...call) => outcome(await send(...call));

  test(`${door} judges the method that a header names, however the header is spelt`, async () => {
    for (const name of ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override", "X_HTTP_METHOD_OVERRIDE"]) {
      for (const value of ["DELETE", "delete", "PUT, DELETE", ["PUT", "DELETE"], ["DELETE", "PUT"]]) {
        assert.equal(await ask("POST", "/posts/1", { cookie: ofMember, [name]: value }), FORBIDDEN, `${name} ${value}`);
        assert.equal(await ask("POST", "/posts/1", { cookie: ofAdmin, [name]: value }), ALLOWED, `${name} ${value}`);
      }
    }
    for (const value of ["PUT", ""])
      assert.equal(await ask("POST", "/posts/1", { cookie: ofMember, ...as(value) }), ALLOWED);
  });

  test(`${door} judges the method that the query names`, async () => {
    for (const query of [
      "_method=DELETE",
      "a=b&%5Fmethod=d%65lete",
      ".method=DELETE",
      "_method%00x=DELETE",
      "_method=PUT&_method=DELETE",
    ]) {
      assert.equal(await ask("POST", `/posts/1?${query}`, { cookie: ofMember }), FORBIDDEN, query);
      assert.equal(await ask("POST", `/posts/1?${query}`, { cookie: ofAdmin }), ALLOWED, query);
    }
    for (const query of ["_method=PUT", "payment_method=DELETE", "_method=1"])
      assert.equal(await ask("POST", `/posts/1?${query}`, { cookie: ofMember }), ALLOWED, query);
  });

  test(`${door} does so whatever the request's own method`, async () => {
    for (const method of ["GET", "PUT", "PATCH"]) {
      assert.equal(await ask(method, "/posts/1?_method=DELETE", { cookie: ofMember }), FORBIDDEN, method);
      assert.equal(await ask(method, "/posts/1?_method=DELETE", { cookie: ofAdmin }), ALLOWED, method);
    }
    assert.equal(await ask("GET", "/posts/1?_method=DELETE"), ASKED);
    assert.equal(await ask("GET", "/posts/1?_method=get"), ALLOWED);
  });

  test(`${door} judges the request's own method too, as the app may ignore the header`, async () => {
    assert.equal(await ask("DELETE", "/posts/1", { cookie: ofMember, ...as("GET") }), FORBIDDEN);
    assert.equal(await ask("POST", "/posts/1", as("GET")), ASKED);
  });

  test(`${door} opens a public method to no other`, async () => {
    assert.deepEqual(
      [await ask("GET", "/posts/1", as("PUT")), await ask("POST", "/forms", as("GET")), await ask("GET", "/posts/1")],
      [ASKED, ASKED, ALLOWED],
    );
  });

  test(`${door} judges all that the named method reaches`, async () => {
    const moving = { cookie: ofMember, ...as("MOVE"), destination: "/files/closed/a" };
    assert.equal(await ask("POST", "/files/a", moving), FORBIDDEN);
    assert.equal(await ask("POST", "/files", { cookie: ofMember, ...as("DELETE") }), FORBIDDEN);
  });
}

test("a `#` does not hide the method before it, where a proxy passes one on", async () => {
  const ask = async (cookie) => outcome(await asked("nginx")("POST", "/posts/1?_method=DELETE#x", { cookie }));
  assert.deepEqual([await ask(ofMember), await ask(ofAdmin)], [FORBIDDEN, ALLOWED]);
});

test("an override that is no method, or one of too many, is malformed", async () => {
  for (const value of ["DELETE PUT", '"DELETE"', "DEL%45TE", "DELETE;", "D\xc9LETE", "PUT,PUT,PUT,PUT,DELETE"])
    assert.equal(outcome(await proxied("POST", "/posts/1", { cookie: ofAdmin, ...as(value) })), "400 MALFORMED", value);
  const target = `/posts/1?${"_method=PUT&".repeat(5)}`;
  assert.equal(outcome(await proxied("POST", target, { cookie: ofAdmin })), "400 MALFORMED");
});

test("a GET that names another method is a write, for which another page may not use the cookie", async () => {
  const headers = { cookie: ofMember, origin: API };
  const ask = async (more, query = "") =>
    outcome(await check(gateway, `${WIKI}/${query}`, { headers: { ...headers, ...more } }));
  assert.deepEqual([await ask({}), await ask(as("get")), await ask(as("DELETE"))], [ALLOWED, ALLOWED, FORBIDDEN]);
  assert.deepEqual([await ask({}, "?_method=get"), await ask({}, "?_method=DELETE")], [ALLOWED, FORBIDDEN]);
});

test("under allow-reads, an overheard header cannot be repeated as a write", async () => {
  const authorization = nip98(newKey(), `${WIKI}/`);
  const ask = async (more) => outcome(await check(gateway, `${WIKI}/`, { headers: { authorization, ...more } }));
  assert.deepEqual([await ask({}), await ask({}), await ask(as("DELETE"))], [ALLOWED, ALLOWED, "401 REPLAYED"]);
});

test("nor can one for a GET whose query names another method", async () => {
  const url = `${WIKI}/?_method=DELETE`;
  const headers = { authorization: nip98(newKey(), url) };
  const ask = async () => outcome(await check(gateway, url, { headers }));
  assert.deepEqual([await ask(), await ask()], [ALLOWED, "401 REPLAYED"]);
});

test("a Blossom server takes no override", async () => {
  for (const method of ["GET", "OPTIONS"]) {
    const ask = async (headers, query = "") =>
      outcome(await check(gateway, `${BLOBS}/${"a".repeat(64)}${query}`, { method, headers }));
    assert.deepEqual([await ask({}), await ask(as("DELETE"))], [ALLOWED, FORBIDDEN]);
    assert.deepEqual([await ask({}, "?a=DELETE"), await ask({}, "?_method=DELETE")], [ALLOWED, FORBIDDEN]);
  }
});

test("a reload that closes the named method cuts an answer that is under way", async () => {
  upstream.routes["/feed"] = (_, outgoing) => outgoing.write("first");
  const headers = { host: "api.localhost", cookie: ofMember, ...as("PATCH") };
  const outgoing = open(`${gateway.url}/feed`, { method: "POST", headers }).on("error", () => {});
  const incoming = await new Promise((resolve) => outgoing.on("response", resolve).end());
  assert.equal(incoming.on("error", () => {}).resume().statusCode, 200);
  const closing = { path: "/feed", methods: ["PATCH"], allow: [admin.npub] };
  assert.ok(await gateway.reload({ apps: { api: { rules: [...rules, closing] } } }));
  await waitFor(() => incoming.destroyed, "the answer to be cut");
});
