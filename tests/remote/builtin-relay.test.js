// The relay at /relay: enough NIP-01 and NIP-11 for signers, and of no use for anything else.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { assertSignedIn, connectByQr, connectTo, inbox, parseUri, seal, startConnect } from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { openLink } from "../support/relay-link.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { scriptedSigner } from "../support/signers.js";

const gateway = await startGateway({ relays: { max_connections_per_ip: 100 } });
const information = () => gateway.get("/relay", { accept: "application/nostr+json", origin: "https://signer.example" });
const { limitation } = (await information()).json;

async function dial(t, on = gateway, { path = "/relay", ...options } = {}) {
  const link = await openLink(`ws://127.0.0.1:${on.port}${path}`, options);
  t.after(() => link.close());
  return link;
}

async function subscribed(link, filters) {
  const subscription = link.subscribe(filters);
  assert.equal((await subscription.answer())[0], "EOSE");
  return subscription;
}

/** A key that the gateway is listening for. */
const awaited = async () => parseUri((await startConnect(gateway)).uri).pubkey;
const messageTo = (pubkey, fields) => seal(newKey(), pubkey, { id: "1", result: "hello" }, fields);

async function assertRejected(link, event, prefix) {
  const { accepted, reason } = await link.publish(event);
  assert.equal(accepted, false);
  assert.match(reason, prefix);
}

test("NIP-11 describes it to any origin", async () => {
  const response = await information();
  const { supported_nips } = assertOk(response);
  assert.match(response.headers["content-type"], /^application\/nostr\+json/);
  assert.equal(response.headers["access-control-allow-origin"], "*");
  assert.ok([1, 11].every((nip) => supported_nips.includes(nip)));
  assert.ok(limitation.max_message_length > 0 && limitation.max_subscriptions > 0);
});

test("a web signer on any origin may connect, and its pings are answered", async (t) => {
  const link = await dial(t, gateway, { origin: "https://signer.example" });
  let ponged = false;
  link.socket.once("pong", () => (ponged = true)).ping();
  await waitFor(() => ponged);
  await link.subscribe([{ ids: ["a".repeat(64)], limit: 1 }]).answer();
  await subscribed(link, [{ ...inbox(newKey().pubkey)[0], limit: 0 }]);
});

test("an event reaches the matching subscriptions, until they are closed, and is not stored", async (t) => {
  const [link, pubkey] = [await dial(t), await awaited()];
  const first = messageTo(pubkey);
  const [kept, closed] = [await subscribed(link, inbox(pubkey)), await subscribed(link, inbox(pubkey))];
  const others = [
    await subscribed(link, inbox(newKey().pubkey)),
    await subscribed(link, [{ ...inbox(pubkey)[0], authors: [newKey().pubkey] }]),
  ];
  assert.equal((await link.publish(first)).accepted, true);
  await waitFor(() => kept.events.length && closed.events.length);

  closed.close();
  const late = await subscribed(link, inbox(pubkey));
  const second = messageTo(pubkey);
  await link.publish(second);
  await waitFor(() => kept.events.length === 2 && late.events.length);
  const delivered = ({ id }) =>
    link.messages.filter(([type, to]) => type === "EVENT" && to === id).map(([, , event]) => event.id);
  assert.deepEqual([kept, closed, late, ...others].map(delivered), [
    [first.id, second.id],
    [first.id],
    [second.id],
    [],
    [],
  ]);
});

test("a filter that names no key sees nobody's traffic", async (t) => {
  const [link, pubkey] = [await dial(t), await awaited()];
  const broad = [link.subscribe([{}]), link.subscribe([{ kinds: [24133] }])];
  const narrow = await subscribed(link, inbox(pubkey));
  await link.publish(messageTo(pubkey));
  await link.publish(messageTo(pubkey));
  await waitFor(() => narrow.events.length === 2);
  assert.deepEqual(
    broad.flatMap(({ events }) => events),
    [],
  );
});

test("it carries no other kind, nothing between strangers and no forgery", async (t) => {
  const [link, pubkey, stranger] = [await dial(t), await awaited(), newKey().pubkey];
  const { events } = await subscribed(link, [{ "#p": [pubkey, stranger] }]);
  await assertRejected(link, messageTo(pubkey, { kind: 1 }), /^(blocked|restricted):/);
  await assertRejected(link, messageTo(stranger), /^(blocked|restricted):/);
  await assertRejected(link, { ...messageTo(pubkey), sig: messageTo(pubkey).sig }, /^invalid:/);
  await assertRejected(link, { ...messageTo(stranger), pubkey }, /^(invalid|blocked|restricted):/);
  const last = messageTo(pubkey);
  await link.publish(last);
  await waitFor(() => events.length);
  assert.deepEqual(
    events.map(({ id }) => id),
    [last.id],
  );
});

test("naming an awaited key as well does not carry a message to a stranger", async (t) => {
  const [link, pubkey, stranger] = [await dial(t), await awaited(), newKey().pubkey];
  const [smuggled, honest] = [await subscribed(link, inbox(stranger)), await subscribed(link, inbox(pubkey))];
  await link.publish(
    messageTo(stranger, {
      tags: [
        ["p", pubkey],
        ["p", stranger],
      ],
    }),
  );
  const last = messageTo(pubkey);
  await link.publish(last);
  await waitFor(() => honest.events.some(({ id }) => id === last.id));
  assert.deepEqual(smuggled.events, []);
});

test("a login's key is forgotten after the login", async (t) => {
  const signer = await scriptedSigner(t, [builtinRelay(gateway)]);
  assertSignedIn(await connectByQr(gateway, signer), signer.user);
  const { pubkey } = (await signer.asked("logout")).event;
  const link = await dial(t);
  await waitFor(
    async () => /^(blocked|restricted):/.test((await link.publish(messageTo(pubkey))).reason),
    "a refusal",
    { interval: 250 },
  );
});

test("nonsense gets a notice, and the connection goes on", async (t) => {
  const link = await dial(t);
  for (const text of ["{", "[]", '["EVENT"]', '["DANCE",1]']) link.send(text);
  await subscribed(link, inbox(newKey().pubkey));
  assert.equal(link.messages.filter(([type]) => type === "NOTICE").length, 4);
});

test("a message over the stated size ends the connection, whole or in fragments", async (t) => {
  const half = "x".repeat(limitation.max_message_length / 2 + 1);
  const [whole, fragmented] = [await dial(t), await dial(t)];
  whole.send(half + half);
  fragmented.socket.send(half, { fin: false });
  fragmented.socket.send(half, { fin: false });
  await waitFor(() => whole.closed && fragmented.closed);
});

test("subscriptions stop at the stated number, and closing one makes room", async (t) => {
  const link = await dial(t);
  const filters = inbox(newKey().pubkey);
  const open = [];
  while (open.length < limitation.max_subscriptions) open.push(await subscribed(link, filters));
  assert.equal((await link.subscribe(filters).answer())[0], "CLOSED");
  open[0].close();
  await subscribed(link, filters);
});

test("a flood is rate-limited, and others are still served", async (t) => {
  const link = await dial(t, gateway, { localAddress: "127.0.0.2" });
  const event = messageTo(await awaited());
  await waitFor(() => {
    for (let i = 0; i < 200; i++) link.send(["EVENT", event]);
    return link.messages.some((message) => /^rate-limited:/.test(message.at(-1)));
  });
  const signer = await scriptedSigner(t, [builtinRelay(gateway)]);
  assertSignedIn(await connectByQr(gateway, signer), signer.user);
});

test("connections are bounded per client address and in all", async (t) => {
  const small = await gatewayFor(t, { relays: { max_connections: 3, max_connections_per_ip: 2 } });
  const from = (address) => dial(t, small, { headers: { "x-forwarded-for": address } });
  const first = await from("192.0.2.1");
  await from("192.0.2.1");
  await assert.rejects(from("192.0.2.1"), /429/);
  await from("192.0.2.2");
  await assert.rejects(from("192.0.2.3"), /503/);
  first.close();
  await waitFor(() => from("192.0.2.1"));
});

test("the gateway reaches its own relay without dialling its public address", async (t) => {
  const front = await nodeRelay();
  const behind = await gatewayFor(t, { server: { public_url: `http://127.0.0.1:${front.port}` } });
  const signer = await scriptedSigner(t, [`ws://127.0.0.1:${behind.port}/relay`]);
  assertSignedIn(await connectByQr(behind, signer), signer.user);
  assert.equal(front.dialled, 0);
});

test("its address may have a trailing slash, as NDK writes it", async (t) => {
  const signer = await scriptedSigner(t, [(await dial(t, gateway, { path: "/relay/" })).url]);
  assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
});

test("it is absent when switched off", async (t) => {
  const without = await gatewayFor(t, { relays: { builtin: false, urls: [(await nodeRelay()).url] } });
  await assert.rejects(dial(t, without), /404/);
});
