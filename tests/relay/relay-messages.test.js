// What the relay really receives. It must have no way to read a message differently from the gateway.
import assert from "node:assert/strict";
import { test } from "node:test";
import { verifyEvent } from "nostr-tools/pure";
import { answered, connect } from "../support/budgets.js";
import { startGateway } from "../support/gateway.js";
import { dial, drained, guardingRelay, note, originOf, passedOn, recordingRelay } from "../support/guarded.js";
import { newKeys } from "../support/lists.js";
import { nip98 } from "../support/nostr.js";

const [member, stranger] = newKeys(2);
const relay = await recordingRelay();
const gateway = await startGateway(guardingRelay(relay, { club: { allow: [member] } }));

async function join(options) {
  const client = await dial(gateway, "club", { keys: [member], ...options });
  return { client, link: relay.linkOf(client) };
}

const fieldsOf = (event) => JSON.stringify(event).slice(1, -1);
const plain = ({ id, pubkey, created_at, kind, tags, content, sig }) =>
  JSON.stringify(["EVENT", { id, pubkey, created_at, kind, tags, content, sig }]);

test("an event arrives in one spelling, without fields that nobody judged", async () => {
  const [{ client, link }, event] = [await join(), note(member)];
  const extra = `"PUBKEY":"${stranger.pubkey}","Content":"other","\u212aind":5`;
  await client.ask(` [ "\\u0045VENT" ,\n{${fieldsOf(event)},${extra}} ] `, "OK", event.id);
  assert.deepEqual(link.texts, [plain(event)]);
});

test("any text survives the rewriting, with its signature", async () => {
  const { client, link } = await join();
  const odd = `${String.fromCharCode(...Array(160).keys())}\u2028\u2029\ufeff\uffff😀</script>\\u0041`;
  const event = note(member, { content: odd, tags: [["t", odd], ["e", "", ""], []] });
  assert.equal(await client.publish(event), "ok");
  assert.ok(verifyEvent(link.all("EVENT")[0][0]));
});

test("a filter arrives as it was judged", async () => {
  const { client, link } = await join();
  await client.ask('["COUNT","a",{"kinds":[4],"\\u006binds":[1],"authors":null}]', "COUNT", "a");
  assert.deepEqual(link.texts, ['["COUNT","a",{"kinds":[1]}]']);
  const filter = { "#t": ["É"], "#K": ["1"], "&t": ["a"], since: 0, until: 2 ** 40, limit: 0, search: "a b" };
  await client.subscribe("b", filter);
  assert.deepEqual(link.messages[1], ["REQ", "b", filter]);
});

const [good, bad] = [note(member), note(stranger)];
const AMBIGUOUS = {
  "a repeated field": [`["EVENT",{${fieldsOf(good)},"content":"other"}]`, "OK"],
  "a field repeated by an escape": [`["EVENT",{"\\u0070ubkey":"${stranger.pubkey}",${fieldsOf(good)}}]`, "OK"],
  "a second event": [["EVENT", good, bad], "OK"],
  "a kind that wraps around": [["EVENT", { ...good, kind: 65537 }], "OK"],
  "a tag that is no text": [["EVENT", { ...good, tags: [["p", 1]] }], "OK"],
  "half a surrogate pair": [["EVENT", note(member, { content: "\ud800" })], "OK"],
  "an event with no signature": [["EVENT", { ...good, sig: undefined }], "OK"],
  "a subscription id before the event": [["EVENT", "a", bad], "NOTICE"],
  "a second message": [plain(good) + plain(bad), "NOTICE"],
  "a second line": [`${plain(good)}\n${plain(bad)}`, "NOTICE"],
  "a byte order mark": [`\ufeff${plain(bad)}`, "NOTICE"],
  "a verb in lower case": [["event", bad], "NOTICE"],
  "an unknown verb": [["IDS", "a", {}], "NOTICE"],
  "a relay's verb": [["OK", good.id, true, ""], "NOTICE"],
  "an object": [{ 0: "EVENT", 1: bad }, "NOTICE"],
  "an empty list": [[], "NOTICE"],
  "no text": ["", "NOTICE"],
  "an empty id": [["REQ", "", {}], "NOTICE"],
  "a NUL in an id": [["REQ", "a\0b", {}], "CLOSED"],
  "a filter that is a list": [["REQ", "a", [{}]], "CLOSED"],
  "a filter's field in capitals": [["COUNT", "a", { kinds: [1], KINDS: [4] }], "CLOSED"],
  "a filter's field that folds to another": [["COUNT", "a", { kinds: [1], "kind\u017f": [4] }], "CLOSED"],
  "deep nesting": [`["REQ","a",{"kinds":${"[".repeat(50_000)}${"]".repeat(50_000)}}]`, ["CLOSED", "NOTICE"]],
  "a sync with a second filter": [["NEG-OPEN", "a", { kinds: [1] }, {}, "61"], "NEG-ERR"],
};
for (const [what, [message, verb]] of Object.entries(AMBIGUOUS)) {
  test(`${what} is refused, and the connection goes on`, async () => {
    const { client, link } = await join();
    assert.match((await client.ask(message, verb)).at(-1), /^invalid: /);
    assert.deepEqual(await passedOn(client, link), []);
  });
}

test("fragments are judged together, and go on as one frame", async () => {
  const { client, link } = await join();
  let frames = "";
  link.request.socket.on("data", (bytes) => (frames += bytes[0].toString(16)));
  for (const event of [bad, good]) {
    for (const piece of plain(event).match(/.{1,100}/g)) client.socket.send(piece, { fin: false });
    client.socket.ping();
    client.socket.send("");
    assert.equal((await client.heard("OK", event.id))[2], event === good);
  }
  assert.deepEqual(link.texts, [plain(good)]);
  assert.match(frames, /^81/);
});

/** A frame with a mask of zeros. */
const frame = (first, payload) => Buffer.from([first, 0x80 + payload.length, 0, 0, 0, 0, ...Buffer.from(payload)]);
const REQ = '["REQ","a",{}]';
const BAD_FRAMES = {
  "a binary frame": [frame(0x82, REQ), 1003],
  "text that is not UTF-8": [frame(0x81, Buffer.from('["REQ","\xff",{}]', "latin1")), 1007],
  "a frame with no mask": [Buffer.from([0x81, REQ.length, ...Buffer.from(REQ)]), 1002],
  "a continuation of nothing": [frame(0x80, REQ), 1002],
  "a message within a message": [Buffer.concat([frame(0x01, "["), frame(0x81, REQ)]), 1002],
  "an unknown opcode": [frame(0x83, REQ), 1002],
};
for (const [what, [bytes, code]] of Object.entries(BAD_FRAMES)) {
  test(`${what} closes both sides`, async () => {
    const { client, link } = await join();
    client.wire.write(bytes);
    assert.equal(await client.ended(), code);
    await link.ended();
    assert.deepEqual(link.texts, []);
  });
}

test("compression is agreed with neither side", async () => {
  const { client, link } = await join({ perMessageDeflate: true });
  assert.deepEqual([client.socket.extensions, link.socket.extensions], ["", ""]);
});

test("a frame sent along with the handshake is judged too", async (t) => {
  const lines = [
    "GET / HTTP/1.1",
    "Host: club.localhost",
    "Connection: Upgrade",
    "Upgrade: websocket",
    "X-Test-Link: eager",
  ];
  lines.push("Sec-WebSocket-Version: 13", `Sec-WebSocket-Key: ${"A".repeat(22)}==`, "", "");
  const connection = await connect(t, gateway, Buffer.concat([Buffer.from(lines.join("\r\n")), frame(0x81, REQ)]));
  await gateway.child.until(() => connection.received.includes("auth-required"));
  assert.deepEqual(relay.linkOf({ tag: "eager" }).texts, []);
});

test("no half of a handshake gets a member a tunnel", async (t) => {
  const links = relay.links.length;
  for (const half of [
    "Connection: Upgrade\r\nUpgrade: websocket",
    "Connection: Upgrade\r\nUpgrade: \twebsocket\t",
    `Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${"A".repeat(22)}==`,
    `Connection: Upgrade\r\nUpgrade: h2c, websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${"A".repeat(22)}==`,
  ]) {
    const proof = nip98(member, `${originOf("club")}/`, "GET", { content: half });
    const connection = await connect(
      t,
      gateway,
      `GET / HTTP/1.1\r\nHost: club.localhost\r\nAuthorization: ${proof}\r\n${half}\r\n\r\n`,
    );
    assert.equal(await answered(connection), "400", half);
  }
  assert.equal(relay.links.length, links);
});

test("the relay learns the client's address, and none of its claims", async () => {
  const headers = { "x-real-ip": "192.0.2.1", "x-forwarded-for": "192.0.2.1", forwarded: "for=192.0.2.1" };
  const { link } = await join({
    localAddress: "127.0.6.9",
    headers: { ...headers, "x-nostr-pubkey": stranger.pubkey },
  });
  assert.equal(link.request.headers["x-forwarded-for"], "127.0.6.9");
  assert.doesNotMatch(link.request.rawHeaders.join(), new RegExp(`192\\.0\\.2\\.1|${stranger.pubkey}`));
});

test("the relay's own answers reach the client as they are", async () => {
  const { client, link } = await join();
  await client.subscribe("a");
  const answers = [
    ["EVENT", "a", { ...good, seen_on: ["elsewhere"] }],
    ["OK", good.id, false, "blocked: not today"],
    ["COUNT", "b", { count: 3, approximate: true }],
    ["CLOSED", "a", "error: shutting down"],
  ].map((answer) => JSON.stringify(answer, null, 1));
  for (const answer of answers) link.send(answer);
  await drained(client, link);
  assert.deepEqual(client.texts.slice(-5, -1), answers);
});

test("when either side goes, the other is closed", async () => {
  for (const leave of [(socket) => socket.terminate(), (socket) => socket.close(1000)]) {
    const [one, two] = [await join(), await join()];
    one.link.send(["NOTICE", "last words"]);
    leave(one.link.socket);
    assert.equal(await one.client.ended(), 1013);
    assert.deepEqual(one.client.messages.at(-1), ["NOTICE", "last words"]);
    leave(two.client.socket);
    await two.link.ended();
  }
});
