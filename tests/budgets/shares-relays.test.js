// Remote logins and other people's relays: one client at its worst leaves a second one served.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { GREEDY, KIB, MIB, MODEST, capped, crowd, stopwatch, untilUsed, used } from "../support/budgets.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { assertFailed, assertSignedIn, connectTo, formatUri, outcome, seal, startConnect } from "../support/nip46.js";
import { newKey, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { HttpClient, asAdmin, hosting, pair, relayClient } from "../support/signer-clients.js";
import { randomHex, scriptedSigner, silence } from "../support/signers.js";

const STRANGERS = { relays: { allow_private: true } };

/** Signs in from the second address, through a signer on this relay. */
async function assertServed(t, gateway, relay = builtinRelay(gateway)) {
  const signer = await scriptedSigner(t, [relay]);
  const { id } = await startConnect(gateway, { bunker: signer.bunker }, { from: MODEST });
  assertSignedIn(await outcome(gateway, id), signer.user);
}

describe("the memory of remote logins", () => {
  /** A signer that puts a tag of this many bytes in what it signs. */
  function wordySigner(t, gateway, bytes) {
    const padded = (template) => ({ ...template, tags: [...template.tags, ["padding", "x".repeat(bytes)]] });
    const sign_event = ({ params }, { user }) => ({
      result: JSON.stringify(sign(user, padded(JSON.parse(params[0])))),
    });
    return scriptedSigner(t, [builtinRelay(gateway)], { script: { sign_event } });
  }

  /** Starts logins and lets each finish uncollected, until one is refused. Gives `{ids, refusal}`. */
  async function abandon(gateway, signer, addressOf) {
    const ids = [];
    while (ids.length < 40) {
      const response = await gateway.post("/v1/connect", { bunker: signer.bunker }, { from: addressOf(ids.length) });
      if (response.status !== 200) return { ids, refusal: response };
      await signer.asked("logout", ids.push(response.json.id));
    }
    assert.fail("40 uncollected logins were kept");
  }

  test("a login event of 60 kB fails the login, and is not kept", async (t) => {
    const gateway = await capped({}, t);
    const signer = await wordySigner(t, gateway, 60_000);
    const { id } = await startConnect(gateway, { bunker: signer.bunker }, { from: GREEDY });
    await signer.asked("logout");
    await untilUsed(gateway, "board_bytes", (bytes) => bytes > 0);
    assert.ok((await used(gateway, "board_bytes")) < 16 * KIB);
    assertFailed(await outcome(gateway, id), "TOO_LARGE");
  });

  test("uncollected logins count against their address until they are collected", async (t) => {
    const gateway = await capped({}, t, { board_bytes: 256 * KIB });
    const signer = await wordySigner(t, gateway, 3000);
    const { ids, refusal } = await abandon(gateway, signer, () => GREEDY);
    assertRefused(refusal, 429, "RATE_LIMITED");
    assert.ok((await used(gateway, "board_bytes")) < 40 * KIB, "its share, and the login that took it over");
    await assertServed(t, gateway);

    for (const id of ids) assertSignedIn(await outcome(gateway, id), signer.user);
    await startConnect(gateway, { bunker: signer.bunker }, { from: GREEDY });
  });

  test("a crowd that fills it gets 503, and the logins that it holds are intact", async (t) => {
    const gateway = await capped({}, t, { board_bytes: 96 * KIB });
    const signer = await wordySigner(t, gateway, 3000);
    const { ids, refusal } = await abandon(gateway, signer, crowd);
    assertRefused(refusal, 503, "OVERLOADED");
    for (const id of ids) assertSignedIn(await outcome(gateway, id), signer.user);
    await assertServed(t, gateway);
  });
});

// These tests mostly wait for the gateway's pace, so they wait together.
describe("a relay that a user named", { concurrency: 2 }, () => {
  /** The signer that the first address's logins name. */
  const rogue = newKey();
  const forged = (to, fields) => ({ ...seal(rogue, to, {}, fields), sig: sign(newKey(), {}).sig });
  const eventsIn = (gateway) => gateway.metric("turnstr_relay_events_total", { direction: "in" });
  const verified = (gateway) => gateway.metric("turnstr_actor_wait_seconds_count", { actor: "verifier" });

  /** Starts a login on these relays that nobody answers, and gives the key that the gateway listens for. */
  async function awaitedOn(gateway, relays) {
    const authors = (relay) => relay.sent("EVENT").map(([event]) => event.pubkey);
    const earlier = relays.flatMap(authors);
    const bunker = formatUri("bunker", { pubkey: rogue.pubkey, relays: relays.map(({ url }) => url) });
    await startConnect(gateway, { bunker }, { from: GREEDY });
    const newOn = (relay) => authors(relay).find((key) => !earlier.includes(key));
    return waitFor(() => relays.every(newOn) && newOn(relays[0]), "the gateway's request");
  }

  /** Sends events many times, and waits until the gateway has read it all. */
  async function flood(relay, events, count) {
    for (let sent = 0; sent < count; sent++) [events].flat().forEach((event) => relay.tellAll("EVENT", event));
    await relay.caughtUp();
  }

  test("its badly signed events are read at 1,000 a second, and 10 a second are verified", async (t) => {
    const [gateway, relay] = [await capped(STRANGERS, t), await nodeRelay()];
    const [event, seconds] = [forged(await awaitedOn(gateway, [relay])), stopwatch()];
    await Promise.all([flood(relay, event, 7000), assertServed(t, gateway)]);
    assert.ok(seconds() > 2.5, `3,000 events beyond the burst were read in ${seconds()} s`);
    const count = await verified(gateway);
    assert.ok(count >= 50 && count <= 70 + 10 * seconds(), `${count} were verified in ${seconds()} s`);
  });

  test("its large events are read at 1 MiB a second", async (t) => {
    const [gateway, relay] = [await capped(STRANGERS, t), await nodeRelay()];
    const event = forged(await awaitedOn(gateway, [relay]), { content: "x".repeat(MIB / 10) });
    const seconds = stopwatch();
    await Promise.all([flood(relay, event, 70), assertServed(t, gateway)]);
    assert.ok(seconds() > 2.5, `3 MiB beyond the burst were read in ${seconds()} s`);
  });

  test("its events from anyone but the login's signer are not verified", async (t) => {
    const [gateway, relay] = [await capped(STRANGERS, t), await nodeRelay()];
    await flood(relay, seal(newKey(), await awaitedOn(gateway, [relay]), {}), 100);
    assert.deepEqual([await eventsIn(gateway), await verified(gateway)], [0, 0]);
  });

  test("all the logins of one address take 500 events a second, over however many relays", async (t) => {
    const [gateway, relays, events] = [await capped(STRANGERS, t), await race(3, () => nodeRelay()), []];
    while (events.length < 20) events.push(forged(await awaitedOn(gateway, relays)));
    const seconds = stopwatch();
    await Promise.all([...relays.map((relay) => flood(relay, events, 50)), assertServed(t, gateway)]);
    const count = await eventsIn(gateway);
    assert.ok(count >= 500 && count <= 510 + 500 * seconds(), `${count} of 3,000 were taken up in ${seconds()} s`);
  });

  test("its flood for a login does not shut out that login's other relay", async (t) => {
    const [gateway, hostile, honest] = [await capped(STRANGERS, t), await nodeRelay(), await nodeRelay()];
    const signer = await scriptedSigner(t, [honest.url], { key: rogue, script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: `${signer.bunker}&relay=${hostile.url}` });
    const request = await signer.asked("sign_event");
    await waitFor(() => hostile.sent("EVENT").length, "the login's subscription");
    await flood(hostile, forged(request.event.pubkey), 200);
    signer.reply(request);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("a finished login gives up its place on it at once, and still says logout", async (t) => {
    const gateway = await capped(STRANGERS, t, { relay_links: 1 });
    for (const relay of await race(3, () => nodeRelay())) {
      const signer = await scriptedSigner(t, [relay.url]);
      assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
      await signer.asked("logout");
    }
  });

  test("a flood for one login leaves another on the same relay served", async (t) => {
    const [gateway, relay] = [await capped(STRANGERS, t), await nodeRelay()];
    const event = seal(rogue, await awaitedOn(gateway, [relay]), {});
    const signer = await scriptedSigner(t, [relay.url], { script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: signer.bunker }, { from: MODEST });
    const answer = signer.answerEvent(await signer.asked("sign_event"));
    for (let sent = 0; sent < 500; sent++) relay.tellAll("EVENT", event);
    relay.tellAll("EVENT", answer);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("it brings a hosted key 200 events a second, and the key's other clients are served", async (t) => {
    const [hosted, relay] = [newKey(), await nodeRelay()];
    const gateway = await capped({ ...STRANGERS, ...hosting(hosted) }, t);
    const uri = formatUri("nostrconnect", { pubkey: newKey().pubkey, relays: [relay.url], secret: randomHex() });
    assertOk(await asAdmin(gateway, "/admin/pairings", { json: { uri } }));
    await waitFor(() => relay.sent("EVENT").length, "the signer's answer");
    const other = await relayClient(t, [builtinRelay(gateway)], hosted.pubkey);
    const [event, seconds] = [forged(hosted.pubkey), stopwatch()];
    const [pong] = await Promise.all([other.result("ping"), flood(relay, event, 2000)]);
    const count = await eventsIn(gateway);
    assert.ok(count >= 200 && count <= 200 * (seconds() + 1) + 1, `${count} were taken up in ${seconds()} s`);
    assert.equal(pong, "pong");
  });
});

describe("a configured relay", () => {
  const hosted = newKey();

  test("a flood for one key keeps to its share of the events that wait to be verified", async (t) => {
    const relay = await nodeRelay();
    const settings = { server: { verifiers: 1 }, relays: { urls: [relay.url] }, ...hosting(hosted) };
    const gateway = await capped(settings, t, { arriving_events: 8 });
    const signer = await scriptedSigner(t, [builtinRelay(gateway)], { script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: `${signer.bunker}&relay=${relay.url}` }, { from: MODEST });
    const answer = signer.answerEvent(await signer.asked("sign_event"));
    await waitFor(() => relay.sent("EVENT").length, "the login's subscription");

    const noise = seal(newKey(), hosted.pubkey, {});
    const shed = () => gateway.metric("turnstr_actor_shed_total", { actor: "relay" });
    const flood = () => Array.from({ length: 300 }, () => relay.tellAll("EVENT", noise));
    await waitFor(() => (flood(), shed()), "events to be dropped");
    flood();
    relay.tellAll("EVENT", answer);
    flood();
    assertSignedIn(await outcome(gateway, id), signer.user);
    await untilUsed(gateway, "arriving_events", 0);
  });

  /** A gateway whose relay is down. Its clients' answers wait for that relay, until `delivered` starts it. */
  async function withRelayDown(t, bounds) {
    const relay = await nodeRelay();
    relay.stop();
    const gateway = await capped({ relays: { urls: [relay.url] }, ...hosting(hosted) }, t, bounds);
    const newClient = async () => {
      const { key } = await pair(gateway, new HttpClient(gateway, hosted.pubkey));
      return relayClient(t, [builtinRelay(gateway)], hosted.pubkey, { key });
    };
    /** Gives, for each client, the ids of its answers that reach the relay. */
    const delivered = async (...clients) => {
      const last = await newClient();
      await last.call("ping");
      await relay.start();
      const eventsFor = (client) =>
        relay
          .sent("EVENT")
          .flat()
          .filter(({ id }) => client.events.has(id));
      await waitFor(() => eventsFor(last).length, "the last answer");
      return clients.map((client) => eventsFor(client).map((event) => client.read(event).id));
    };
    return { newClient, delivered };
  }

  test("one recipient's events push only its own out of the relay's outbox", async (t) => {
    const { newClient, delivered } = await withRelayDown(t, { relay_outbox: 16 });
    const [modest, greedy] = [await newClient(), await newClient()];
    await modest.call("ping", [], { id: "first" });
    for (let index = 0; index < 20; index++) await greedy.call("ping", [], { id: String(index) });
    assert.deepEqual(await delivered(modest, greedy), [["first"], ["18", "19"]]);
  });

  test("an outbox that a crowd has filled drops its oldest", async (t) => {
    const { newClient, delivered } = await withRelayDown(t, { relay_outbox: 8 });
    const clients = [];
    while (clients.length < 9) clients.push(await newClient());
    for (const client of clients) await client.call("ping");
    assert.deepEqual(
      (await delivered(...clients)).map((ids) => ids.length),
      [0, 0, 1, 1, 1, 1, 1, 1, 1],
    );
  });
});
