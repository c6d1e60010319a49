// The fixed bounds of docs/limits.md that have no share of their own, lowered until a test can reach them.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { MIB, MODEST, capped, crowd, lowered, untilUsed, used } from "../support/budgets.js";
import { freshProof, logout, me, newMasterKey, operate, serving } from "../support/cluster.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { assertFailed, assertSignedIn as assertConnected, connectTo, formatUri } from "../support/nip46.js";
import { outcome, parseUri, startConnect } from "../support/nip46.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";
import { failedStart } from "../support/settings.js";
import { HttpClient, asAdmin, assertError, assertSigned, bunkerUri, hosting, pair } from "../support/signer-clients.js";
import { scriptedSigner, silence } from "../support/signers.js";
import { startPostgres, startRedis } from "../support/stores.js";

const hosted = newKey();
const capacity = (gateway, map) => gateway.metric("turnstr_map_capacity", { map });
const warnings = (gateway) => gateway.logs().filter(({ level }) => level === "WARN");

describe("TURNSTR_TEST_BOUNDS", () => {
  const DEFAULTS = {
    upload_bytes: 256 * MIB,
    body_bytes: 256 * MIB,
    board_bytes: 128 * MIB,
    signer_bytes: 64 * MIB,
    signer_requests: 1024,
    arriving_events: 2048,
    lookups: 2048,
    wanted_profiles: 10_000,
    mails: 1024,
    relay_links: 2048,
    relay_subscribed_keys: 200_000,
    revocations: 400_000,
    tokens: 1_200_000,
    accounts: 100_000,
    old_sessions: 2_000_000,
    bans: 1_000_000,
    key_points: 50_000,
  };
  const mail = { smtp_url: "smtp://127.0.0.1:1", from: "turnstr@example.test" };
  const EVERYTHING = { server: { verifiers: 1 }, proxy: { max_payload: 1024 }, mail, ...hosting(hosted) };
  const mapValues = (change) => Object.fromEntries(Object.entries(DEFAULTS).map(([map, size]) => [map, change(size)]));

  async function capacities(gateway) {
    const pairs = Object.keys(DEFAULTS).map(async (map) => [map, await capacity(gateway, map)]);
    return Object.fromEntries(await Promise.all(pairs));
  }

  test("without it the bounds are those of the manual", async (t) => {
    const gateway = await capped(EVERYTHING, t);
    assert.deepEqual(await capacities(gateway), DEFAULTS);
    assert.doesNotMatch(gateway.output, /TURNSTR_TEST_BOUNDS/);
  });

  test("it lowers each bound, and the log warns of it", async (t) => {
    const halved = mapValues((size) => size / 2);
    const gateway = await capped(EVERYTHING, t, halved);
    assert.deepEqual(await capacities(gateway), halved);
    await gateway.stop();
    assert.match(JSON.stringify(warnings(gateway)), /TURNSTR_TEST_BOUNDS/);
  });

  test("it raises none", async (t) => {
    assert.deepEqual(
      await capacities(
        await capped(
          EVERYTHING,
          t,
          mapValues((size) => size * 2),
        ),
      ),
      DEFAULTS,
    );
  });

  test("an unknown name, or a value that is no count, stops the start", async () => {
    for (const bounds of [{ nonsense: 1 }, { bans: "many" }, { bans: -1 }]) {
      const { code, output } = await failedStart(await prepareGateway({}, lowered(bounds)));
      assert.equal(code, 1, output);
      assert.match(output, /TURNSTR_TEST_BOUNDS/);
    }
  });
});

describe("caches", () => {
  test("past their bounds, tokens, accounts and keys' points are evicted, and everyone is served", async (t) => {
    const gateway = await capped({ server: { verifiers: 1 } }, t, { tokens: 8, accounts: 8, key_points: 8 });
    const grants = await race(60, () => login(gateway));
    for (const grant of [...grants, ...grants]) await assertSignedIn(gateway, grant);
    for (const { key, account } of grants) {
      assert.equal(assertOk(await me(gateway, freshProof(gateway, key))).account, account);
    }
    for (const map of ["tokens", "accounts", "key_points"]) {
      await untilUsed(gateway, map, (entries) => entries > 0);
      assert.ok((await used(gateway, map)) <= 8, map);
    }
  });

  test("past the bound on revocations, ended sessions stay ended and live ones live, over a restart too", async (t) => {
    const gateway = await capped({}, t, { revocations: 4, old_sessions: 4 });
    const [live, ended] = [await race(12, () => login(gateway)), []];
    while (ended.length < 12) ended.push(await login(gateway));
    for (const grant of ended) assertOk(await logout(gateway, grant));

    for (const isRestarted of [false, true]) {
      if (isRestarted) await gateway.restart();
      for (const grant of live) await assertSignedIn(gateway, grant);
      for (const grant of ended) await assertSignedOut(gateway, grant);
      await untilUsed(gateway, "old_sessions", (entries) => entries > 0 && entries <= 4);
      assert.ok((await used(gateway, "revocations")) <= 4);
    }
  });

  test("a replica that has forgotten a replayed proof still refuses it", async (t) => {
    const [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
    t.after(() => Promise.all([postgres.stop(), redis.stop()]));
    const store = { database_url: postgres.url(), redis_url: redis.url, master_key: newMasterKey() };
    const gateway = await capped({ store }, t, { replayed_proofs: 4 });
    await serving([gateway]);
    const proofs = Array.from({ length: 20 }, () => freshProof(gateway));
    for (const expected of [{ 200: 20 }, { REPLAYED: 20 }, { REPLAYED: 20 }]) {
      assert.deepEqual(tally(await Promise.all(proofs.map((headers) => me(gateway, headers)))), expected);
    }
    await untilUsed(gateway, "replayed_proofs", (entries) => entries > 0 && entries <= 4);
    assert.equal(await capacity(gateway, "replayed_proofs"), 4);
  });

  test("past the bound on a quota's keys, addresses share counters", async (t) => {
    const gateway = await capped({ limits: { per_ip: "1/h" } }, t, { quota_keys: 4 });
    let addresses = 0;
    const ask = () => gateway.post("/v1/challenge", {}, { from: crowd(addresses++) });
    assert.deepEqual(tally(await race(5, ask)), { 200: 5 });
    await waitFor(async () => (await ask()).status === 429, "a new address to meet a used counter", { interval: 250 });
  });
});

describe("the operator's", () => {
  test("past the bound on bans it is CONFLICT, until one is lifted", async (t) => {
    const gateway = await capped({}, t, { bans: 2 });
    const [first, second, third] = [newKey(), newKey(), newKey()];
    const ban = ({ pubkey }) => asAdmin(gateway, `/admin/bans/${pubkey}`, { method: "PUT", json: {} });
    for (const key of [first, second]) assertOk(await ban(key));
    assertRefused(await ban(third), 409, "CONFLICT");
    await operate(gateway, "DELETE", `/admin/bans/${first.pubkey}`);
    assertOk(await ban(third));
  });

  test("past the bound on signing keys it is CONFLICT, and tokens go on working", async (t) => {
    const gateway = await capped({}, t, { signing_keys: 4 });
    const grant = await login(gateway);
    const responses = await race(8, () => asAdmin(gateway, "/admin/keys/rotate", { method: "POST" }));
    assert.deepEqual(Object.keys(tally(responses)), ["200", "CONFLICT"]);
    assert.equal((await operate(gateway, "GET", "/admin/keys")).keys.length, 4);
    for (const { access_token } of [grant, await login(gateway)]) assertOk(await me(gateway, bearer(access_token)));
  });

  test("past the bound on a key's pairings it is an RPC error, and other keys are not affected", async (t) => {
    const other = newKey();
    const gateway = await capped(hosting(hosted, {}, { keys: { other: { secret: other.nsec } } }), t, { pairings: 2 });
    const newClient = () => new HttpClient(gateway, hosted.pubkey);
    const [first] = await race(2, () => pair(gateway, newClient(), { name: "team" }));
    assertError(await newClient().connect(parseUri(await bunkerUri(gateway, "team")).secret), /pair|clients/);
    assertSigned(await first.sign(1), hosted);
    await pair(gateway, new HttpClient(gateway, other.pubkey), { name: "other" });
    await first.result("logout");
    await pair(gateway, newClient(), { name: "team" });
  });
});

describe("relays", () => {
  const relays = { allow_private: true, timeout: "2s" };
  const nobodyOn = (url) => formatUri("bunker", { pubkey: newKey().pubkey, relays: [url] });

  test("past the bound on open relays a login fails, unless one is unused", async (t) => {
    const [gateway, relay] = [await capped({ relays }, t, { relay_links: 2 }), await nodeRelay()];
    const leaving = await scriptedSigner(t, [`${relay.url}/a`], { script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: leaving.bunker }, { from: crowd(0) });
    await startConnect(gateway, { bunker: nobodyOn(`${relay.url}/b`) }, { from: crowd(1) });
    await untilUsed(gateway, "relay_links", 2);
    const signer = await scriptedSigner(t, [`${relay.url}/c`]);
    assert.match(assertFailed(await connectTo(gateway, signer.bunker), "RELAY_UNREACHABLE"), /too many relays/);

    leaving.reply(await leaving.asked("sign_event"));
    assertConnected(await outcome(gateway, id), leaving.user);
    await waitFor(async () => (await connectTo(gateway, signer.bunker)).status === "done", "a place");
  });

  test("past the bound on logins that wait on one relay, that relay is passed over", async (t) => {
    const gateway = await capped({ relays }, t, { relay_logins: 3 });
    const [full, other] = [await nodeRelay(), await nodeRelay()];
    await race(3, (index) => startConnect(gateway, { bunker: nobodyOn(full.url) }, { from: crowd(index) }));
    const signer = await scriptedSigner(t, [full.url]);
    assert.match(assertFailed(await connectTo(gateway, signer.bunker), "RELAY_UNREACHABLE"), /too many logins/);
    const wider = await scriptedSigner(t, [full.url, other.url]);
    const { id } = await startConnect(gateway, { bunker: wider.bunker }, { from: MODEST });
    assertConnected(await outcome(gateway, id), wider.user);
  });
});
