// Logins over relays that are down, slow, forgetful, strict or dishonest.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { untilUsed } from "../support/budgets.js";
import { gatewayFor } from "../support/gateway.js";
import { race } from "../support/http.js";
import {
  assertFailed,
  assertSignedIn,
  connectByQr,
  connectTo,
  formatUri,
  outcome,
  parseUri,
  seal,
  startConnect,
} from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { deadRelay, nodeRelay, rustRelay, silentRelay } from "../support/relays.js";
import { scriptedSigner, silence } from "../support/signers.js";

/** A relay, a signer on it, and a gateway that has no other. */
async function setUp(t, { script, settings, startRelay = nodeRelay } = {}) {
  const relay = await startRelay();
  const signer = await scriptedSigner(t, [relay.url], { script });
  const gateway = await gatewayFor(t, {
    ...settings,
    relays: { urls: [relay.url], builtin: false, ...settings?.relays },
  });
  return { relay, signer, gateway };
}

const isRequest = ([type, event], signer) => type === "EVENT" && event.pubkey !== signer.key.pubkey;

// These tests mostly wait for the gateway's timers, so they wait together.
describe("relays", { concurrency: 4 }, () => {
  test("nothing is published and no QR code shown before EOSE, and no filter has `since`", async (t) => {
    const { relay, signer, gateway } = await setUp(t, { settings: { relays: { timeout: "60s" } } });
    const held = [];
    relay.intercept = ([type, id], reply) => type === "REQ" && held.push(() => reply(["EOSE", id]));
    let shown = false;
    const started = startConnect(gateway).then(() => (shown = true));
    await Promise.all([waitFor(() => held.length), startConnect(gateway, { bunker: signer.bunker })]);
    await untilUsed(gateway, "pending_logins", 2);
    await relay.caughtUp();
    assert.deepEqual(relay.sent("EVENT"), []);
    assert.deepEqual([shown, signer.requests], [false, []]);

    await waitFor(() => (held.splice(0).forEach((release) => release()), shown && signer.requests.length));
    await started;
    for (const [, ...filters] of relay.sent("REQ")) assert.ok(filters.every((filter) => !("since" in filter)));
  });

  test("a dead or silent first relay holds up neither kind of login", async (t) => {
    const relay = await nodeRelay();
    const urls = [await deadRelay(), await silentRelay(), relay.url];
    // Waiting out this time-out would outlast the test's own.
    const gateway = await gatewayFor(t, { relays: { urls, builtin: false, timeout: "2m" } });
    const signer = await scriptedSigner(t, [relay.url]);
    assertSignedIn(await connectByQr(gateway, signer), signer.user);
    assertSignedIn(
      await connectTo(gateway, formatUri("bunker", { pubkey: signer.key.pubkey, relays: urls, secret: signer.secret })),
      signer.user,
    );
  });

  test("when no relay answers, the user is told which were tried", async (t) => {
    const gateway = await gatewayFor(t, { relays: { allow_private: true, timeout: "1s" } });
    const relays = [await deadRelay(), await silentRelay()];
    const message = assertFailed(
      await connectTo(gateway, formatUri("bunker", { pubkey: newKey().pubkey, relays })),
      "RELAY_UNREACHABLE",
    );
    assert.ok(message.includes(new URL(relays[0]).host), message);
  });

  test("a relay that refuses every event is reported, with its reason", async (t) => {
    const { relay, signer, gateway } = await setUp(t, { settings: { relays: { timeout: "2s" } } });
    relay.intercept = ([type, event], reply) =>
      type === "EVENT" && (reply(["OK", event.id, false, "blocked: members only"]), true);
    assert.match(assertFailed(await connectTo(gateway, signer.bunker), "RELAY_UNREACHABLE"), /members only/);
  });

  for (const [name, startRelay] of Object.entries({
    "@nostr-relay/core": nodeRelay,
    "a NIP-42 relay": () => rustRelay({ nip42: true }),
  })) {
    test(`a login survives a restart of ${name} while the user decides`, async (t) => {
      const { relay, signer, gateway } = await setUp(t, { script: { sign_event: silence }, startRelay });
      const { id } = await startConnect(gateway, { bunker: signer.bunker });
      const request = await signer.asked("sign_event");
      await relay.stop();
      await relay.start();
      // This answer may well be sent before the gateway is back to hear it.
      signer.script = {};
      signer.reply(request);
      assertSignedIn(await outcome(gateway, id), signer.user);
    });
  }

  test("a relay that was down at the start is used once it is up", async (t) => {
    const url = await deadRelay();
    const gateway = await gatewayFor(t, { relays: { urls: [url], timeout: "1s", allow_private: true } });
    const { id, uri } = await startConnect(gateway);
    // A later login that runs out of time shows that the time-out has passed for this one too.
    const hopeless = formatUri("bunker", { pubkey: newKey().pubkey, relays: [await silentRelay()] });
    assertFailed(await connectTo(gateway, hopeless), "RELAY_UNREACHABLE");
    assert.equal(await gateway.metric("turnstr_relay_up"), 1);
    const relay = await nodeRelay({ port: Number(new URL(url).port) });
    await waitFor(() => JSON.stringify(relay.sent("REQ")).includes(parseUri(uri).pubkey));
    const signer = await scriptedSigner(t, [url]);
    await signer.scan(uri);
    assertSignedIn(await outcome(gateway, id), signer.user);
    assert.equal(await gateway.metric("turnstr_relay_up"), 2);
  });

  test("a subscription that the relay closes is made again", async (t) => {
    const { relay, signer, gateway } = await setUp(t);
    const { id, uri } = await startConnect(gateway);
    const subscriptions = () =>
      relay.sent("REQ").filter((request) => JSON.stringify(request).includes(parseUri(uri).pubkey)).length;
    const before = subscriptions();
    relay.tellAll("CLOSED", "error: shutting down idle subscriptions");
    await waitFor(() => subscriptions() > before);
    await signer.scan(uri);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("a lost request is sent again in a new event under the same id", async (t) => {
    const { signer, gateway } = await setUp(t, { script: { get_public_key: silence } });
    const { id } = await startConnect(gateway, { bunker: signer.bunker });
    // If `connect` is slow, a probe comes first, under an id of its own.
    const [first, second] = await waitFor(() => {
      const asked = signer.requests.filter(({ method }) => method === "get_public_key");
      const copies = asked.filter((request) => request.id === asked.at(-1).id);
      return copies.length > 1 && copies;
    }, "a request to come again under its id");
    assert.notEqual(second.event.id, first.event.id);
    signer.reply(second);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("after `rate-limited` the gateway pauses, and then gets through", async (t) => {
    const { relay, signer, gateway } = await setUp(t);
    let refused = 0;
    let until;
    relay.intercept = (message, reply) => {
      if (!isRequest(message, signer) || Date.now() > (until ??= Date.now() + 2000)) return false;
      reply(["OK", message[1].id, false, "rate-limited: slow down"]);
      return ++refused;
    };
    assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
    // Each attempt may bring the request and its probe.
    assert.ok(refused >= 1 && refused <= 8, `${refused} events in two seconds`);
  });

  test("a pong that nobody asked for, and a ping, leave the connection standing", async (t) => {
    const { relay, signer, gateway } = await setUp(t, { script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: signer.bunker });
    const request = await signer.asked("sign_event");
    for (const socket of relay.clients.keys()) {
      socket.pong();
      socket.pong("heartbeat");
      socket.ping("there?");
    }
    signer.reply(request);
    assertSignedIn(await outcome(gateway, id), signer.user);
    assert.equal(relay.dialled, 2, "the signer and the gateway");
  });

  test("answers that the relay replays do not disturb later steps", async (t) => {
    const { relay, signer, gateway } = await setUp(t, { script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: signer.bunker });
    const request = await signer.asked("sign_event");
    for (const [event] of relay.sent("EVENT")) relay.tellAll("EVENT", event);
    relay.tellAll("EVENT", signer.answerEvent(await signer.asked("connect"), { error: "already connected" }));
    signer.reply(request);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("a forged event under an id that the gateway has seen is ignored", async (t) => {
    const { relay, signer, gateway } = await setUp(t, { script: { sign_event: silence } });
    const { id } = await startConnect(gateway, { bunker: signer.bunker });
    const request = await signer.asked("sign_event");
    const [known] = relay.sent("EVENT").find(([event]) => event.pubkey === signer.key.pubkey);
    const refusal = signer.answerEvent(request, { error: "forged" });
    relay.tellAll("EVENT", { ...refusal, id: known.id, sig: known.sig });
    relay.tellAll("EVENT", { ...refusal, sig: known.sig });
    relay.tellAll("EVENT", { ...refusal, sig: known.sig });
    await relay.caughtUp();
    await untilUsed(gateway, "arriving_events", 0);
    signer.reply(request);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("a forgery sent ahead does not shut out the real event with its id", async (t) => {
    const { relay, signer, gateway } = await setUp(t);
    const { id, uri } = await startConnect(gateway);
    const { pubkey, secret } = parseUri(uri);
    const real = seal(signer.key, pubkey, { id: "1", result: secret });
    relay.tellAll("EVENT", { ...real, content: seal(signer.key, pubkey, { id: "1", result: "ack" }).content });
    signer.post(real);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("a relay that replays hundreds of old events still serves a login", async (t) => {
    const { relay, signer, gateway } = await setUp(t);
    const old = Array(1000).fill(seal(newKey(), newKey().pubkey, { id: "1", result: "ack" }));
    relay.intercept = ([type, id], reply) => type === "REQ" && old.forEach((event) => reply(["EVENT", id, event]));
    assertSignedIn(await connectByQr(gateway, signer), signer.user);
    assert.equal(relay.dialled, 2, "the signer and the gateway");
  });

  test("an oversized event is passed over, and the shared connection stands", async (t) => {
    const { relay, signer, gateway } = await setUp(t);
    const { id, uri } = await startConnect(gateway);
    relay.tellAll("EVENT", seal(newKey(), parseUri(uri).pubkey, {}, { content: "x".repeat(500_000) }));
    signer.post(seal(signer.key, parseUri(uri).pubkey, { id: "1", result: parseUri(uri).secret }));
    await waitFor(() => signer.requests.length || relay.dialled > 2);
    assert.equal(relay.dialled, 2, "the signer and the gateway");
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("a relay that a user named has only so many of its events taken up", async (t) => {
    const relay = await nodeRelay();
    const signer = await scriptedSigner(t, [relay.url], { script: { connect: silence } });
    const gateway = await gatewayFor(t, { relays: { allow_private: true } });
    await startConnect(gateway, { bunker: signer.bunker });
    const noise = seal(newKey(), (await signer.asked("connect")).event.pubkey, {});
    for (let i = 0; i < 2000; i++) relay.tellAll("EVENT", noise);
    // Its answer to this shows that the gateway has read all that came before.
    signer.links[0].key = null;
    for (const socket of relay.clients.keys()) socket.send(JSON.stringify(["AUTH", "last"]));
    await waitFor(() => relay.sent("AUTH").length);
    assert.ok((await gateway.metric("turnstr_relay_events_total", { direction: "in" })) < 2000);
  });

  test("many logins share one connection and a few subscriptions", async (t) => {
    const { relay, signer, gateway } = await setUp(t, { settings: { login: { max_pending_per_ip: 100 } } });
    const logins = [...(await race(30, () => startConnect(gateway)))];
    for (let i = 0; i < 30; i++) logins.push(await startConnect(gateway));
    assert.equal(relay.dialled, 2, "the signer and the gateway");
    await waitFor(() => [...relay.clients.values()].every((subscriptions) => subscriptions.size <= 10));
    for (const { id, uri } of [logins[0], logins[31], logins[59]]) {
      await signer.scan(uri);
      assertSignedIn(await outcome(gateway, id), signer.user);
    }
  });

  test("a relay that only one user named is closed after the login", async (t) => {
    const relay = await nodeRelay();
    const signer = await scriptedSigner(t, [relay.url]);
    const gateway = await gatewayFor(t, { relays: { allow_private: true } });
    assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
    await signer.asked("logout");
    await waitFor(() => relay.clients.size === 1, "the gateway to hang up", { timeout: 90_000 });
  });
});
