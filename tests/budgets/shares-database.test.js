// Work that waits for a slow database: one client at its worst leaves a second one served.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { GREEDY, MODEST, capped, crowd, seenFrom, untilUsed } from "../support/budgets.js";
import { newStores, serving } from "../support/cluster.js";
import { assertOk, race, tally } from "../support/http.js";
import { bearer, login, newKey, signedChallenge } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { HttpClient, hosting, pair } from "../support/signer-clients.js";
import { startPostgres } from "../support/stores.js";

const postgres = await startPostgres();
after(() => postgres.stop());
const hosted = newKey();

async function patient(t, bounds, settings) {
  const { store } = await newStores(t, postgres);
  const gateway = await capped({ store: { ...store, timeout: "1m", max_staleness: "5m" }, ...settings }, t, bounds);
  await serving([gateway]);
  return gateway;
}

/**
 * Freezes the database, sends waves of requests, thaws it, and gives each wave's tally. A wave is
 * `[count, send, until]`, and has settled when `until` holds for the number that have been answered.
 */
async function whileFrozen(t, ...waves) {
  t.after(postgres.thaw);
  postgres.freeze();
  const tallies = [];
  for (const [count, send, until] of waves) {
    let answered = 0;
    tallies.push(race(count, (index) => send(index).finally(() => answered++)).then(tally));
    await waitFor(() => until(answered), "the wave to settle");
  }
  postgres.thaw();
  return Promise.all(tallies);
}

const refused = (count) => (answered) => answered >= count;
const holding = (gateway, map, count) => () => untilUsed(gateway, map, count);

const logOut = (gateway, grant, from) => gateway.post("/v1/logout", {}, { from, headers: bearer(grant.access_token) });

test("logouts from one address keep to its share of the look-ups", async (t) => {
  const gateway = await patient(t, { lookups: 16, store_jobs: 32 });
  const [greedy, modest] = await race(2, () => login(gateway));
  const tallies = await whileFrozen(
    t,
    [60, () => logOut(gateway, greedy, GREEDY), refused(58)],
    [1, () => logOut(gateway, modest, MODEST), holding(gateway, "lookups", 3)],
  );
  assert.deepEqual(tallies, [{ 200: 2, RATE_LIMITED: 58 }, { 200: 1 }]);
  await untilUsed(gateway, "lookups", 0);
});

test("a crowd that fills the look-ups gets 503, and leaves room for a login", async (t) => {
  const gateway = await patient(t, { lookups: 16, store_jobs: 32 });
  const [grant, event] = [await login(gateway), await signedChallenge(gateway, newKey())];
  const queued = () => gateway.metric("turnstr_actor_queue_depth", { actor: "session" });
  const tallies = await whileFrozen(
    t,
    [40, (index) => logOut(gateway, grant, crowd(index)), refused(24)],
    [1, () => gateway.post("/v1/login", { event }, { from: MODEST }), queued],
  );
  assert.deepEqual(tallies, [{ 200: 16, OVERLOADED: 24 }, { 200: 1 }]);
});

test("jobs past the database's queue get 503, and those in it are done", async (t) => {
  const gateway = await patient(t, { store_jobs: 8 });
  const events = await race(40, () => signedChallenge(gateway, newKey()));
  const logIn = (index) => gateway.post("/v1/login", { event: events[index] }, { from: crowd(index) });
  const [{ 200: done, OVERLOADED: shed }] = await whileFrozen(t, [40, logIn, refused(10)]);
  assert.ok(done >= 8 && shed >= 10 && done + shed === 40, `${done} were done, and ${shed} shed`);
  await login(gateway);
});

/** A function that sends a ping from an address, as a paired client. */
async function pinger(gateway) {
  const { key } = await pair(gateway, new HttpClient(gateway, hosted.pubkey));
  return (from) => {
    const client = new HttpClient(seenFrom(gateway, from), hosted.pubkey, { key });
    return client.post(client.request("ping"));
  };
}

test("requests to the hosted signer from one address keep to its share", async (t) => {
  const gateway = await patient(t, { signer_requests: 16 }, hosting(hosted));
  const [greedy, modest] = [await pinger(gateway), await pinger(gateway)];
  const tallies = await whileFrozen(
    t,
    [30, () => greedy(GREEDY), refused(28)],
    [1, () => modest(MODEST), holding(gateway, "signer_requests", 3)],
  );
  assert.deepEqual(tallies, [{ 200: 2, RATE_LIMITED: 28 }, { 200: 1 }]);
});

test("requests to the hosted signer from all the keys on another relay keep to one share", async (t) => {
  const relay = await nodeRelay();
  const gateway = await patient(t, { signer_requests: 16 }, { ...hosting(hosted), relays: { urls: [relay.url] } });
  const modest = await pinger(gateway);
  await waitFor(() => relay.sent("REQ").length, "the signer to listen");
  const shed = () => gateway.metric("turnstr_actor_shed_total", { actor: "signer" });

  t.after(postgres.thaw);
  postgres.freeze();
  for (let count = 0; count < 30; count++) {
    relay.tellAll("EVENT", new HttpClient(gateway, hosted.pubkey).request("ping").event);
  }
  await waitFor(async () => (await shed()) === 28, "all but two to be dropped");
  const answer = modest(MODEST);
  await untilUsed(gateway, "signer_requests", 3);
  postgres.thaw();
  assertOk(await answer);
});

test("a crowd that fills the hosted signer gets 503, until there is room", async (t) => {
  const gateway = await patient(t, { signer_requests: 16 }, hosting(hosted));
  const ping = await pinger(gateway);
  const tallies = await whileFrozen(t, [30, (index) => ping(crowd(index)), refused(14)]);
  assert.deepEqual(tallies, [{ 200: 16, OVERLOADED: 14 }]);
  assertOk(await ping(MODEST));
});
