// What the hosted signer answers: every method in both ciphers, and requests that are wrong, old or repeated.
import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { getConversationKey } from "nostr-tools/nip44";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { CIPHERS, seal } from "../support/nip46.js";
import { newKey, now, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import {
  HttpClient,
  assertError,
  assertResult,
  assertSigned,
  hosting,
  pair,
  relayClient,
  template,
} from "../support/signer-clients.js";

const [key, friend] = [newKey(), newKey()];
const CIPHER_METHODS = ["nip04_encrypt", "nip04_decrypt", "nip44_encrypt", "nip44_decrypt", "nip44_get_key"];
const gateway = await startGateway(hosting(key, { permissions: ["sign_event", ...CIPHER_METHODS] }));
const paired = (on = gateway, options) => pair(on, new HttpClient(on, key.pubkey, options));

for (const cipher of Object.keys(CIPHERS)) {
  for (const transport of ["HTTP", "the built-in relay"]) {
    test(`every method works in ${cipher} over ${transport}`, async (t) => {
      const client =
        transport === "HTTP"
          ? new HttpClient(gateway, key.pubkey, { cipher })
          : await relayClient(t, [builtinRelay(gateway)], key.pubkey, { cipher });
      await pair(gateway, client);
      assert.equal(await client.result("ping"), "pong");
      assert.equal(await client.result("get_public_key"), key.pubkey);
      assert.equal(assertSigned(await client.sign(1), key).content, "hello");
      assert.deepEqual(JSON.parse(await client.result("get_relays")), {
        [builtinRelay(gateway)]: { read: true, write: true },
      });
      assert.equal(await client.result("switch_relays"), "null");

      for (const [name, { encrypt, decrypt }] of Object.entries(CIPHERS)) {
        assert.equal(
          decrypt(friend, key.pubkey, await client.result(`${name}_encrypt`, [friend.pubkey, "to you ✓"])),
          "to you ✓",
        );
        assert.equal(
          await client.result(`${name}_decrypt`, [friend.pubkey, encrypt(friend, key.pubkey, "to me ✓")]),
          "to me ✓",
        );
      }
      assert.equal(
        await client.result("nip44_get_key", [friend.pubkey]),
        Buffer.from(getConversationKey(friend.secret, key.pubkey)).toString("hex"),
      );

      assert.equal(await client.result("logout"), "ack");
      assertError(await client.call("get_public_key"));
    });
  }
}

test("an event is signed exactly as given, with or without pubkey, id and sig", async () => {
  const client = await paired();
  const fields = {
    kind: 30023,
    created_at: 1_600_000_000,
    tags: [["d", ""], ["p", "not a key", "", "x"], ["-"]],
    content: "\u0001 / \u2028 é 🙂",
  };
  for (const extra of [{}, { pubkey: key.pubkey }, { pubkey: "", id: "", sig: "" }]) {
    const { kind, created_at, tags, content } = assertSigned(await client.sign(30023, { ...fields, ...extra }), key);
    assert.deepEqual({ kind, created_at, tags, content }, fields);
  }
});

describe("an error, never silence, answers", () => {
  let client;
  before(async () => (client = await paired()));
  const cases = {
    "an unknown method": ["dance", []],
    "a missing parameter": ["sign_event", []],
    "a number for a parameter": ["nip44_encrypt", [friend.pubkey, 7]],
    "parameters that are no list": ["sign_event", "oops"],
    "a template that is no JSON": ["sign_event", ["{"]],
    "a kind out of range": ["sign_event", [template(65_537)]],
    "a template for another key": ["sign_event", [template(1, { pubkey: friend.pubkey })]],
    "a peer that is no key": ["nip44_encrypt", ["f".repeat(64), "text"]],
    "a broken NIP-44 text": ["nip44_decrypt", [friend.pubkey, "AAAA"]],
    "a broken NIP-04 text": ["nip04_decrypt", [friend.pubkey, "AAAA?iv=AAAA"]],
  };
  for (const [name, request] of Object.entries(cases))
    test(name, async () => assertError(await client.call(...request)));
});

test("NIP-44 carries a result of more than 64 KiB", async () => {
  const text = "x".repeat(60_000);
  const sealed = await (await paired()).result("nip44_encrypt", [friend.pubkey, text]);
  assert.ok(sealed.length > 65_536);
  assert.equal(CIPHERS.nip44.decrypt(friend, key.pubkey, sealed), text);
});

test("/nip46/info lists only the methods that are enabled", async (t) => {
  const info = assertOk(await gateway.get("/nip46/info"));
  assert.deepEqual([info.pubkey, info.relays], [key.pubkey, [builtinRelay(gateway)]]);
  const always = ["connect", "ping", "get_public_key", "get_relays", "switch_relays", "logout", "sign_event"];
  assert.deepEqual(info.supportedMethods.sort(), [...always, ...CIPHER_METHODS].sort());

  const modest = await gatewayFor(t, hosting(key));
  assert.deepEqual(assertOk(await modest.get("/nip46/info")).supportedMethods.sort(), always.sort());
});

test("without a [signer] section its routes are absent", async (t) => {
  const plain = await gatewayFor(t);
  for (const target of ["/nip46/info", "/nip46/bunker-uri", "/.well-known/nostr.json?name=_"])
    assertRefused(await plain.get(target), 404, "NOT_FOUND");
  const client = new HttpClient(plain, key.pubkey);
  assertRefused(await client.post(client.request("ping")), 404, "NOT_FOUND");
});

test("a request must be signed, fresh, of the right kind, and for a hosted key", async () => {
  const client = await paired();
  const request = (fields) => client.request("sign_event", [template(1)], fields).event;
  const post = (event) => client.post({ event });
  const honest = request();
  assertRefused(await post({ ...honest, sig: request().sig }), 401, "BAD_SIGNATURE");
  for (const shift of [-3600, 3600])
    assertRefused(await post(request({ created_at: now() + shift })), 401, "STALE_EVENT");
  assertRefused(await post(request({ kind: 4 })), 401, "WRONG_KIND");
  assertRefused(await post(seal(client.key, friend.pubkey, { id: "1", method: "ping", params: [] })), 404, "NOT_FOUND");
  assertRefused(await post(request({ content: "no cipher" })), 400, "MALFORMED");
  assertSigned(client.read(assertOk(await post(honest)).event), key);
});

test("a replayed request is refused, even when signed anew, raced or sent after a restart", async (t) => {
  const own = await gatewayFor(t, hosting(key));
  const client = await paired(own);
  const request = client.request("sign_event", [template(1)]);
  assert.deepEqual(tally(await race(10, () => client.post(request))), { 200: 1, REPLAYED: 9 });
  assertRefused(await client.post({ event: sign(client.key, request.event) }), 401, "REPLAYED");
  for (const signal of ["SIGTERM", "SIGKILL"]) {
    await own.restart(signal);
    assertRefused(await client.post(request), 401, "REPLAYED");
  }
});

test("a request that arrives on three relays, and again in a new event, is carried out once", async (t) => {
  const relays = [await nodeRelay(), await nodeRelay()];
  const own = await gatewayFor(t, { ...hosting(key), relays: { urls: relays.map(({ url }) => url) } });
  await waitFor(() => relays.every((relay) => relay.sent("REQ").length));
  const client = await pair(
    own,
    await relayClient(t, [builtinRelay(own), ...relays.map(({ url }) => url)], key.pubkey),
  );
  const params = [template(1)];
  const first = client.request("sign_event", params);
  assertSigned(await client.send(first), key);
  await client.post(client.request("sign_event", params, { id: first.id }));
  await client.result("ping");

  assert.equal(
    new Set(client.answers(first.id).map(assertResult)).size,
    1,
    "signatures are random, so a second would differ",
  );
  assert.equal(await own.metric("turnstr_signer_requests_total", { method: "sign_event", result: "ok" }), 1);
});

test("an event near NIP-44's size limit is signed over either kind of relay", async (t) => {
  const relay = await nodeRelay();
  const own = await gatewayFor(t, { ...hosting(key), relays: { urls: [relay.url] } });
  await waitFor(() => relay.sent("REQ").length);
  const content = "x".repeat(64_000);
  for (const url of [builtinRelay(own), relay.url]) {
    const client = await pair(own, await relayClient(t, [url], key.pubkey));
    assert.equal(assertSigned(await client.sign(1, { content }), key).content, content);
  }
});

test("a relay cannot put words in a client's mouth", async (t) => {
  const relay = await nodeRelay();
  const own = await gatewayFor(t, { ...hosting(key), relays: { urls: [relay.url], builtin: false } });
  await waitFor(() => relay.sent("REQ").length);
  const client = await pair(own, await relayClient(t, [relay.url], key.pubkey));
  const [[known]] = relay.sent("EVENT");
  const [forged, stale] = [
    client.request("sign_event", [template(1)]),
    client.request("sign_event", [template(1)], { created_at: now() - 3600 }),
  ];
  relay.tellAll("EVENT", { ...forged.event, id: known.id, sig: known.sig });
  relay.tellAll("EVENT", stale.event);
  assertSigned(await client.sign(1), key);
  assert.deepEqual(
    [forged, stale].flatMap(({ id }) => client.answers(id)).filter(({ result }) => result),
    [],
  );
});

test("each client has a rate limit of its own, which forgeries do not use up", async (t) => {
  const own = await gatewayFor(t, hosting(key, {}, { per_client: "3/h" }));
  const [busy, calm] = [await paired(own), await paired(own)];
  const forgery = () => ({ event: { ...busy.request("ping").event, sig: calm.request("ping").event.sig } });
  assert.deepEqual(tally(await race(5, () => busy.post(forgery()))), { BAD_SIGNATURE: 5 });
  for (let i = 0; i < 2; i++) assertSigned(await busy.sign(1), key);
  assertError(await busy.sign(1), /too many|rate|limit/i);
  assertSigned(await calm.sign(1), key);
});

test("each signature leaves an audit line, and no key or plaintext is logged", async (t) => {
  const own = await gatewayFor(t, {
    ...hosting(key, { permissions: ["sign_event:1", "nip44_encrypt"] }),
    log: { level: "trace" },
  });
  const client = await paired(own);
  const event = assertSigned(await client.sign(1, { content: "a private thought" }), key);
  await client.result("nip44_encrypt", [friend.pubkey, "a private letter"]);
  const line = await waitFor(() =>
    own.logs().find((record) => record.audit === "signer" && JSON.stringify(record).includes(event.id)),
  );
  assert.ok(Object.values(line).includes(client.key.pubkey), JSON.stringify(line));
  await own.stop();
  for (const secret of [key.hex, key.nsec, "a private"]) assert.ok(!own.output.includes(secret), secret);
});
