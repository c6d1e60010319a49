// The bounds of a guarded relay, and back-pressure. Each gateway is killed if it outgrows the cap on memory.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { GREEDY, KIB, MIB, MODEST, capped, peakMemory, stopwatch, untilUsed } from "../support/budgets.js";
import { delivered, dial, guardingRelay, handshake, note, passedOn, recordingRelay } from "../support/guarded.js";
import { race } from "../support/http.js";
import { newKeys } from "../support/lists.js";
import { newKey } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";

const member = newKey();
const relay = await recordingRelay();
const APPS = { club: { allow: [member] }, square: { allow: [member], public_read: true } };
const guard = (t, proxy, bounds) => capped(guardingRelay(relay, APPS, { proxy }), t, bounds);
const gateway = await guard();
const join = (at = gateway, localAddress = undefined) => dial(at, "club", { keys: [member], localAddress });

/** A REQ of exactly this many bytes. */
const requestOf = (bytes, id = "a") => `["REQ","${id}",{"search":"${"x".repeat(bytes - 24 - id.length)}"}]`;

test("a handshake draws on its address's quota, and an AUTH on its key's", async (t) => {
  const tight = await capped(guardingRelay(relay, APPS, { limits: { per_ip: "2/h", per_pubkey: "2/h" } }), t);
  const [one, other] = [await join(tight), await join(tight)];
  assert.equal(await handshake(tight, "club"), "429 RATE_LIMITED");
  assert.match(await one.authenticate(member), /^rate-limited: /);
  assert.equal(await other.authenticate(newKey()), "ok");
});

describe("sizes and counts", { concurrency: true }, () => {
  test("a message has at most 512 KiB, whole or in fragments", async () => {
    const [whole, pieces] = await race(2, () => join());
    await whole.ask(requestOf(512 * KIB), "EOSE", "a");
    whole.send(requestOf(512 * KIB + 1));
    for (let count = 0; count < 9; count++) pieces.socket.send(" ".repeat(64 * KIB), { fin: false });
    assert.deepEqual([await whole.ended(), await pieces.ended()], [1009, 1009]);
  });

  test("a frame that announces a gigabyte is not waited for", async () => {
    const client = await join();
    client.wire.write(Buffer.from([0x81, 0xff, 0, 0, 0, 0, 0x40, 0, 0, 0, 0, 0, 0, 0]));
    client.wire.write(Buffer.alloc(MIB));
    assert.equal(await client.ended(), 1009);
  });

  test("the relay may send 2 MiB, and is dropped beyond that", async () => {
    const client = await join();
    await client.subscribe("a");
    const [link, sized] = [relay.linkOf(client), (bytes) => ({ ...note(member), content: "x".repeat(bytes) })];
    assert.equal((await delivered(client, link, "a", [sized(2 * MIB - KIB)])).length, 1);
    link.send(["EVENT", "a", sized(2 * MIB)]);
    assert.equal(await client.ended(), 1013);
  });

  test("a connection holds 100 subscriptions and syncs, and gets back those that end", async () => {
    const client = await join();
    assert.deepEqual(new Set(await race(99, (index) => client.subscribe(`s${index}`))), new Set(["ok"]));
    assert.equal(await client.query("NEG-OPEN", "sync", { kinds: [1] }), "ok");
    assert.match(await client.subscribe("more"), /^restricted: .*100/);
    assert.match(await client.query("NEG-OPEN", "more", { kinds: [1] }), /^restricted: .*100/);
    assert.equal(await client.subscribe("s0"), "ok");

    client.send(["CLOSE", "s0"]);
    assert.equal(await client.subscribe("more"), "ok");
    relay.linkOf(client).send(["CLOSED", "s1", "error: enough"]);
    await client.heard("CLOSED", "s1");
    assert.equal(await client.subscribe("yet more"), "ok");
  });

  test("a request has 100 filters and an id of 64 characters, and an event 20,000 tags", async () => {
    const client = await join();
    const tagged = (count) => note(member, { tags: Array(count).fill(["t"]) });
    for (const [most, attempt] of [
      [100, (count) => client.query("REQ", "a", ...Array(count).fill({}))],
      [64, (count) => client.subscribe("é".repeat(count))],
      [20_000, (count) => client.publish(tagged(count))],
    ]) {
      assert.equal(await attempt(most), "ok");
      assert.match(await attempt(most + 1), /^invalid: /);
    }
  });

  test("a connection has 20 keys, and an answer 16 KiB", async () => {
    const keys = newKeys(20);
    const client = await dial(gateway, "club", { keys });
    assert.match(await client.authenticate(member), /^restricted: .*20/);
    assert.match(await client.subscribe("a"), /^restricted: /);
    assert.equal(await client.authenticate(keys[0]), "ok");
    assert.match(await client.authenticate(keys[0], { content: "x".repeat(16 * KIB) }), /^invalid: /);
  });

  test("too many early messages, or too large ones, are answered without waiting for a key", async () => {
    for (const early of [Array(101).fill(requestOf(30)), Array(2).fill(requestOf(300 * KIB))]) {
      const client = await dial(gateway, "club");
      for (const message of early) client.send(message);
      await client.authenticate(member);
      assert.equal(client.all("CLOSED").length, early.length);
      assert.deepEqual(await passedOn(client, relay.linkOf(client)), []);
    }
  });
});

describe("an address's share", { concurrency: true }, () => {
  test("of connections", async (t) => {
    const own = await guard(t, { relay_max_connections_per_ip: 3 });
    const clients = await race(3, () => dial(own, "club", { localAddress: GREEDY }));
    const knock = (localAddress) => handshake(own, "square", { localAddress });
    assert.match(await knock(GREEDY), /^(429|503) /);
    assert.equal(await knock(MODEST), 101);
    clients[0].close();
    await waitFor(async () => (await knock(GREEDY)) === 101);
  });

  test("of messages", async (t) => {
    const own = await guard(t, { relay_per_ip: "10/h" });
    const [one, two] = await race(2, () => dial(own, "square", { localAddress: GREEDY }));
    for (let count = 0; count < 10; count++) assert.equal(await one.subscribe(`s${count}`), "ok");
    assert.match(await two.subscribe("a"), /^rate-limited: /);
    assert.match(await two.publish(note(member)), /^rate-limited: /);
    assert.match(await two.authenticate(member), /^rate-limited: /);
    assert.equal(await own.metric("turnstr_limiter_refusals_total", { limit: "guarded_relay" }), 3);
    one.send(["CLOSE", "s0"]);
    await relay.linkOf(one).heard("CLOSE", "s0");

    await t.test("one ping does not cost a quiet neighbour its connection", async () => {
      one.socket.ping();
      assert.match(await one.subscribe("a"), /^rate-limited: /);
    });

    await t.test("a flood of pings does", async () => {
      for (let count = 0; count < 1000; count++) two.socket.ping();
      assert.equal(await two.ended(), 1008);
    });

    await t.test("a large message counts once more for each 32 KiB", async () => {
      const modest = await dial(own, "square", { localAddress: MODEST });
      await modest.ask(requestOf(8 * 32 * KIB), "EOSE", "a");
      assert.equal(await modest.subscribe("b"), "ok");
      assert.match(await modest.subscribe("c"), /^rate-limited: /);
    });
  });

  test("of buffers", async (t) => {
    const own = await guard(t, {}, { guarded_bytes: 8 * MIB });
    const hoarders = await race(6, () => dial(own, "square", { localAddress: GREEDY }));
    for (const { socket } of hoarders) socket.send(" ".repeat(300 * KIB), { fin: false });
    await waitFor(() => hoarders.filter(({ closed }) => closed?.code === 1013).length >= 3, "hoarders to be closed");
    await (await join(own, MODEST)).ask(requestOf(200 * KIB), "EOSE", "a");
    for (const client of hoarders) client.close();
    await untilUsed(own, "guarded_bytes", 0);
  });

  test("the default limits serve a client's usual burst", async (t) => {
    const { apps } = guardingRelay(relay, APPS);
    const client = await join(await capped({ apps, limits: { per_ip: undefined, per_pubkey: undefined } }, t));
    const events = Array.from({ length: 60 }, () => note(member));
    const answers = [...events.map((event) => client.publish(event)), ...events.map(({ id }) => client.subscribe(id))];
    assert.deepEqual(new Set(await Promise.all(answers)), new Set(["ok"]));
  });
});

/** Sends `text` again and again, as fast as it is taken, until nothing has been for a second. Gives how often. */
async function fill({ socket }, text) {
  let [count, quiet, isOver] = [0, stopwatch(), false];
  const next = (error) => {
    quiet = stopwatch();
    if (error || isOver || count * text.length > 200 * MIB) return;
    count++;
    socket.send(text, next);
  };
  next();
  await waitFor(() => quiet() > 1, "the sender to be held up", { timeout: 120_000 });
  isOver = true;
  assert.ok(count * text.length < 100 * MIB, "the sender was never held up");
  return count;
}

describe("back-pressure", { concurrency: true }, () => {
  const event = JSON.stringify(["EVENT", "a", { ...note(member), content: "x".repeat(60 * KIB) }]);
  // One that could match private events would wait for the answer to the one before it.
  const request = JSON.stringify(["REQ", "b", { kinds: [1], search: "x".repeat(60 * KIB) }]);
  const WAYS = {
    "a client": { ends: (client, link) => [link, client], text: event, verb: "EVENT" },
    "a relay": { ends: (client, link) => [client, link], text: request, verb: "REQ" },
  };

  /** A connection whose one end reads nothing, and whose other has sent all that it can. */
  async function jammed(t, { ends, text }) {
    const own = await guard(t);
    const client = await join(own);
    await client.subscribe("a");
    const [[sender, receiver], before] = [ends(client, relay.linkOf(client)), peakMemory(own)];
    receiver.messages.length = 0;
    receiver.socket.pause();
    const count = await fill(sender, text);
    assert.ok(peakMemory(own) - before < 32 * MIB);
    return { own, client, sender, receiver, count };
  }

  for (const [who, way] of Object.entries(WAYS)) {
    test(`${who} that pauses holds up the other side alone, and loses nothing`, async (t) => {
      const { own, receiver, count } = await jammed(t, way);
      assert.equal(await (await join(own)).publish(note(member)), "ok");
      receiver.socket.resume();
      await waitFor(() => receiver.all(way.verb).length >= count, "all that was sent");
    });

    test(`${who} that takes nothing for 10 s is dropped`, async (t) => {
      const { own, sender } = await jammed(t, way);
      await untilUsed(own, "guarded_connections", 0);
      await sender.ended();
      await untilUsed(own, "guarded_bytes", 0);
    });
  }

  test("a client that reads slowly, at 50 kB/s, is kept", async (t) => {
    const own = await guard(t);
    const client = await join(own);
    await client.subscribe("a");
    client.wire.removeAllListeners("data").on("readable", () => {});
    for (let count = 0; count < 200; count++) relay.linkOf(client).send(event);
    // It reads by the clock, so that late timers do not lower its rate.
    for (let [read, elapsed] = [0, stopwatch()]; elapsed() < 11.5; await sleep(100))
      while (read < 50_000 * elapsed() && client.wire.read(5000)) read += 5000;
    assert.equal(await own.metric("turnstr_guarded_connections"), 1);
  });

  test("a stranger who reads none of its refusals is not read either", async (t) => {
    const client = await dial(await guard(t), "club");
    client.socket.pause();
    assert.ok((await fill(client, JSON.stringify(["REQ", "x".repeat(1000), {}]))) > 0);
  });
});
