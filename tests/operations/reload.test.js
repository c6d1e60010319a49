// SIGHUP: new apps, groups and limits, with no request dropped and no quota reset.
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { startApp } from "../support/app.js";
import { check, outcome } from "../support/check.js";
import { startSite } from "../support/fronts.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race, request, tally } from "../support/http.js";
import { bearer, login, newKey, nip98, signedChallenge } from "../support/nostr.js";
import { open, openSocket } from "../support/streams.js";

const [WIKI, BLOG] = ["https://wiki.example", "https://blog.example"];
const alice = newKey();

/** A gateway where alice, of the staff, is signed in to the wiki. */
async function signedIn(t, wiki = {}, settings = {}) {
  const apps = { wiki: { origins: [WIKI], allow: ["group:staff"], ...wiki } };
  const gateway = await gatewayFor(t, { groups: { staff: [alice.npub] }, apps, ...settings });
  const grant = await login(gateway, alice, { app: "wiki" });
  const ask = (headers = { cookie: grant.cookie }, origin = WIKI) => check(gateway, `${origin}/`, { headers });
  const reload = async (patch) => assert.ok(await gateway.reload(patch), gateway.output);
  return { gateway, grant, ask, reload };
}

test("a key that loses its place is refused on requests, at refresh and at login, until it gets it back", async (t) => {
  const { gateway, grant, ask, reload } = await signedIn(t);
  const credentials = () => [
    { cookie: grant.cookie },
    bearer(grant.access_token),
    { authorization: nip98(alice, `${WIKI}/`) },
  ];
  const refresh = () => gateway.post("/v1/refresh", { refresh_token: grant.refresh_token });
  assert.deepEqual(tally(await Promise.all(credentials().map((headers) => ask(headers)))), { 200: 3 });
  const event = await signedChallenge(gateway, alice, { app: "wiki" });

  await reload({ groups: { staff: [] } });
  for (const headers of credentials()) assertRefused(await ask(headers), 403, "FORBIDDEN");
  assertRefused(await refresh(), 403, "FORBIDDEN");
  assertRefused(await gateway.post("/v1/login", { event }), 403, "FORBIDDEN");

  await reload({ groups: { staff: [alice.npub] } });
  assert.equal(outcome(await ask()), "200");
  assertOk(await refresh());
});

test("an old token gets the current groups, and a refresh the current claims", async (t) => {
  const { gateway, grant, ask, reload } = await signedIn(t);
  const groups = async () => (await ask(bearer(grant.access_token))).headers["x-nostr-groups"];
  assert.equal(await groups(), "staff");
  await reload({ groups: { ops: [alice.npub] }, apps: { wiki: { claims: { plan: "pro" } } } });
  assert.equal(await groups(), "ops,staff");
  const claims = decodeJwt(
    assertOk(await gateway.post("/v1/refresh", { refresh_token: grant.refresh_token })).access_token,
  );
  assert.deepEqual([claims.groups, claims.plan], [["ops", "staff"], "pro"]);
});

test("apps come and go", async (t) => {
  const { ask, reload } = await signedIn(t);
  await reload({ apps: { wiki: undefined, blog: { origins: [BLOG], allow: ["*"] } } });
  assertRefused(await ask(), 403, "UNKNOWN_APP");
  assert.equal(outcome(await ask({ authorization: nip98(alice, `${BLOG}/`) }, BLOG)), "200");
});

test("spent quotas and spent proofs stay spent", async (t) => {
  const { gateway, ask, reload } = await signedIn(t, { per_pubkey: "2/h" }, { limits: { per_ip: "5/h" } });
  const proof = { authorization: nip98(alice, `${gateway.url}/v1/me`) };
  assertOk(await gateway.get("/v1/me", proof));
  assert.deepEqual(tally(await race(3, () => ask())), { 200: 2, RATE_LIMITED: 1 });

  await reload({ apps: { blog: { origins: [BLOG], allow: ["*"] } } });
  assertRefused(await ask(), 429, "RATE_LIMITED");
  assertRefused(await gateway.get("/v1/me", proof), 401, "REPLAYED");
  assert.deepEqual(tally(await race(3, () => gateway.post("/v1/challenge", {}))), { 200: 1, RATE_LIMITED: 2 });
});

test("a changed limit takes effect", async (t) => {
  const { ask, reload } = await signedIn(t);
  await reload({ apps: { wiki: { per_pubkey: "1/h" } } });
  assert.deepEqual(tally(await race(3, () => ask())), { 200: 1, RATE_LIMITED: 2 });
  await reload({ apps: { wiki: { per_pubkey: "off" } } });
  assert.deepEqual(tally(await race(3, () => ask())), { 200: 3 });
});

test("a bad file is reported, none of it is taken, and the next good one is", async (t) => {
  const { gateway, ask, reload } = await signedIn(t);
  assert.equal(await gateway.reload({ groups: { staff: [] }, apps: { wiki: { alow: ["*"] } } }), false);
  await gateway.child.until(() => /alow/.test(gateway.output), "name the bad key");
  assert.equal(outcome(await ask()), "200");

  gateway.writeFile("turnstr.json", "{ half a file");
  gateway.child.signal("SIGHUP");
  await gateway.child.until(
    async () => (await gateway.metric("turnstr_reloads_total", { result: "failed" })) === 2,
    "refuse the file",
  );
  assert.equal(outcome(await ask()), "200");

  await reload({ apps: { wiki: { alow: undefined } } });
  assertRefused(await ask(), 403, "FORBIDDEN");
});

test("no request fails while settings change", async (t) => {
  const { ask, reload } = await signedIn(t);
  const answers = [];
  let reloading = true;
  const clients = race(4, async () => {
    while (reloading) answers.push(await ask());
  });
  try {
    for (let i = 0; i < 10; i++)
      await reload({ apps: { [`app${i}`]: { origins: [`https://app${i}.example`], allow: ["*"] } } });
  } finally {
    reloading = false;
  }
  await clients;
  assert.deepEqual(Object.keys(tally(answers)), ["200"]);
});

test("a new upstream serves new requests, while open ones go on", async (t) => {
  const site = await startSite("builtin", { wiki: { rules: [{ path: "/", public: true }] } });
  const [{ wiki }, successor] = [site.apps, await startApp("successor")];
  t.after(() => Promise.all([site.stop(), successor.close()]));
  let download;
  wiki.routes["/download"] = (_, outgoing) => (download = outgoing).write("before, ");
  const [incoming] = await once(open(`${wiki.origin}/download`).end(), "response");
  const { socket, next } = await openSocket(`${wiki.origin}/live`);
  await next();

  assert.ok(await site.gateway.reload({ apps: { wiki: { upstream: successor.url } } }));
  assert.equal(assertOk(await request(`${wiki.origin}/`)).app, "successor");
  download.end("after");
  assert.equal((await incoming.toArray()).join(""), "before, after");
  socket.send("still here");
  assert.equal(String(await next()), "still here");
  socket.terminate();
});
