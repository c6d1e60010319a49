// The built-in relay: one connection at its worst leaves a second one served.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { describe, test } from "node:test";
import { GREEDY, KIB, MIB, MODEST, capped, crowd, peakMemory, stopwatch, untilUsed } from "../support/budgets.js";
import { assertSignedIn, connectByQr, inbox, seal } from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { openLink } from "../support/relay-link.js";
import { builtinRelay } from "../support/relays.js";
import { hosting } from "../support/signer-clients.js";
import { scriptedSigner } from "../support/signers.js";

const [POLICY_VIOLATION, TRY_AGAIN_LATER] = [1008, 1013];

/** An open link, with `tcp` added: the connection under its WebSocket. */
async function dial(t, gateway, localAddress) {
  const link = await openLink(builtinRelay(gateway), { localAddress });
  t.after(() => link.close());
  return Object.assign(link, { tcp: link.socket._socket });
}

async function assertServed(t, gateway) {
  const signer = await scriptedSigner(t, [builtinRelay(gateway)]);
  assertSignedIn(await connectByQr(gateway, signer), signer.user);
}

/** An empty frame with this first byte, under a mask of zeros. */
const emptyFrame = (first) => Buffer.from([first, 0x80, 0, 0, 0, 0]);
const [OPENING, CONTINUATION, PING, PONG] = [0x01, 0x00, 0x89, 0x8a].map(emptyFrame);

test("12 MB of empty continuation frames end their connection, and are not kept", async (t) => {
  const gateway = await capped({}, t);
  const [link, before] = [await dial(t, gateway, GREEDY), peakMemory(gateway)];
  link.tcp.write(OPENING);
  link.tcp.write(Buffer.alloc(12_000_000, CONTINUATION));
  await waitFor(() => link.closed || peakMemory(gateway) > before + 32 * MIB, "the gateway to hang up");
  assert.ok(peakMemory(gateway) < before + 32 * MIB, `it grew by ${(peakMemory(gateway) - before) / MIB} MiB`);
  await assertServed(t, gateway);
});

test("fragments, pings and pongs over the rate close the connection with 1008", async (t) => {
  const gateway = await capped({ relays: { per_connection: "20/h" } }, t);
  for (const [first, rest] of [
    [OPENING, CONTINUATION],
    [PING, PING],
    [PONG, PONG],
  ]) {
    const link = await dial(t, gateway, GREEDY);
    link.tcp.write(Buffer.concat([first, ...Array(20).fill(rest)]));
    assert.equal(await waitFor(() => link.closed, "the gateway to hang up"), POLICY_VIOLATION);
  }
  await assertServed(t, gateway);
});

test("a message in fragments within the rate is answered, and each fragment counts", async (t) => {
  const gateway = await capped({ relays: { per_connection: "10/h" } }, t);
  const link = await dial(t, gateway, MODEST);
  const pieces = ["[", '"REQ"', ",", '"a"', ",", JSON.stringify(inbox(newKey().pubkey)[0]), "", "", "]"];
  pieces.forEach((piece, index) => link.socket.send(piece, { fin: index === pieces.length - 1 }));
  assert.deepEqual(await waitFor(() => link.messages[0], "an answer"), ["EOSE", "a"]);
  assert.equal((await link.subscribe(inbox(newKey().pubkey)).answer())[0], "EOSE");
  assert.match((await link.subscribe(inbox(newKey().pubkey)).answer()).join(" "), /^CLOSED.*rate-limited:/);
});

test("a client that goes on past its rate is read at no more than 1,000 messages a second", async (t) => {
  const gateway = await capped({ relays: { per_connection: "20/h" } }, t);
  const [link, seconds] = [await dial(t, gateway, GREEDY), stopwatch()];
  for (let sent = 0; sent < 2020; sent++) link.send(["REQ", "a", ...inbox("0".repeat(64))]);
  await assertServed(t, gateway);
  await waitFor(() => link.messages.length === 2020, "every answer");
  assert.ok(seconds() >= 2, `2,000 messages beyond the rate were read in ${seconds()} s`);
});

describe("large events", () => {
  const hosted = newKey();
  const large = seal(newKey(), hosted.pubkey, {}, { content: "x".repeat(700 * KIB) });

  test("an address's connections keep to its share of the memory for them, until they close", async (t) => {
    const gateway = await capped(hosting(hosted), t, { relay_bytes: 8 * MIB });
    const [first, second] = [await dial(t, gateway, GREEDY), await dial(t, gateway, GREEDY)];
    assert.equal((await first.publish(large)).accepted, true);
    // A message that never ends.
    first.socket.send("x".repeat(700 * KIB), { fin: false });
    await untilUsed(gateway, "relay_bytes", (bytes) => bytes >= 700 * KIB);
    second.post(large);
    assert.ok([TRY_AGAIN_LATER, 1006].includes(await waitFor(() => second.closed, "the gateway to hang up")));
    assert.equal((await (await dial(t, gateway, MODEST)).publish(large)).accepted, true);

    first.tcp.destroy();
    await untilUsed(gateway, "relay_bytes", (bytes) => bytes < 700 * KIB);
    assert.equal((await (await dial(t, gateway, GREEDY)).publish(large)).accepted, true);
  });

  test("one counts against the rate once more for each 128 KiB", async (t) => {
    const gateway = await capped({ ...hosting(hosted), relays: { per_connection: "7/h" } }, t);
    const link = await dial(t, gateway, GREEDY);
    assert.equal((await link.publish(large)).accepted, true);
    assert.equal((await link.subscribe(inbox(hosted.pubkey)).answer())[0], "EOSE");
    assert.match((await link.subscribe(inbox(hosted.pubkey)).answer()).join(" "), /^CLOSED.*rate-limited:/);
  });
});

test("a client that does not read has little kept for it, and one that reads misses nothing", async (t) => {
  const [hosted, sender] = [newKey(), newKey()];
  const gateway = await capped({ relays: { per_connection: "off" }, ...hosting(hosted) }, t);
  const [deaf, reader] = [await dial(t, gateway, GREEDY), await dial(t, gateway, MODEST)];
  const [missed, heard] = [deaf, reader].map((link) => link.subscribe(inbox(hosted.pubkey)));
  await Promise.all([missed.answer(), heard.answer()]);
  const large = seal(sender, hosted.pubkey, {}, { content: "x".repeat(120 * KIB) });

  deaf.tcp.pause();
  // Fewer than the 256 that may wait, so only their size can have any dropped.
  for (let sent = 0; sent < 240; sent++) assert.equal((await reader.publish(large)).accepted, true);
  await waitFor(() => heard.events.length === 240, "the reader to get all");
  deaf.tcp.resume();
  // What is queued comes before the answer to a later message.
  const later = deaf.subscribe(inbox(sender.pubkey));
  await waitFor(() => deaf.closed || deaf.messages.some(([, id]) => id === later.id), "the queue to drain");
  assert.ok(missed.events.length < 200, `${missed.events.length} were kept`);
});

test("when subscriptions name all the keys that they may, a signer's few still find room", async (t) => {
  const gateway = await capped({}, t, { relay_subscribed_keys: 1000 });
  const subscribe = async (from, keys) => {
    const filter = { "#p": Array.from({ length: keys }, () => randomBytes(32).toString("hex")) };
    return (await (await dial(t, gateway, from)).subscribe([filter]).answer()).join(" ");
  };
  for (const index of [0, 1]) assert.match(await subscribe(crowd(index), 500), /^EOSE/);
  await untilUsed(gateway, "relay_subscribed_keys", 1000);
  assert.match(await subscribe(MODEST, 21), /^CLOSED.*full/);
  assert.match(await subscribe(MODEST, 20), /^EOSE/);
  await assertServed(t, gateway);
});
