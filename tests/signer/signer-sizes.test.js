// Large requests to a hosted key: long follow lists are signed, and beyond the limit the size is named.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { KIB, seenFrom } from "../support/budgets.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { CIPHERS, formatUri, inbox } from "../support/nip46.js";
import { login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { openLink } from "../support/relay-link.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { HttpClient, asAdmin, assertAsked, assertError, assertSigned, decide } from "../support/signer-clients.js";
import { hosting, pair, relayClient, template } from "../support/signer-clients.js";

const [MAX_PARAMS, MAX_MESSAGE] = [768 * KIB, 1536 * KIB];
const [hosted, owner] = [newKey(), newKey()];
const [configured, clientsOwn] = [await nodeRelay(), await nodeRelay()];
const gateway = await startGateway({
  ...hosting(hosted, { owners: [owner.npub], permissions: ["sign_event:3", "nip44_encrypt", "nip44_decrypt"] }),
  relays: { urls: [configured.url], allow_private: true },
});
await waitFor(() => configured.sent("REQ").length, "the signer to listen");

const follows = (count) =>
  Array.from({ length: count }, (_, n) => [
    "p",
    randomBytes(32).toString("hex"),
    "wss://relay.example.com",
    `friend${n}`,
  ]);
const overHttp = (options) => pair(gateway, new HttpClient(gateway, hosted.pubkey, options));
const overRelay = async (t, url) => pair(gateway, await relayClient(t, [url], hosted.pubkey));

const CLIENTS = {
  HTTP: () => overHttp(),
  "HTTP with NIP-04": () => overHttp({ cipher: "nip04" }),
  "the built-in relay": (t) => overRelay(t, builtinRelay(gateway)),
  "a configured relay": (t) => overRelay(t, configured.url),
  async "the client's own relay"(t) {
    const client = await relayClient(t, [clientsOwn.url], hosted.pubkey);
    const uri = formatUri("nostrconnect", { pubkey: client.key.pubkey, relays: [clientsOwn.url], secret: "s3cret" });
    assertOk(await asAdmin(gateway, "/admin/pairings", { json: { uri } }));
    await waitFor(() => client.events.size, "the signer's answer");
    client.events.clear();
    return client;
  },
};

for (const [name, newClient] of Object.entries(CLIENTS)) {
  test(`over ${name}, 860 and 5,000 follows are signed, and 7,500 are told their size`, async (t) => {
    const client = await newClient(t);
    for (const tags of [follows(860), follows(5000)]) {
      assert.deepEqual(assertSigned(await client.sign(3, { tags }), hosted).tags, tags);
      // A client on a relay decrypts all that it has kept, whenever it looks for an answer.
      client.events?.clear();
    }
    const event = template(3, { tags: follows(7500) });
    assertError(await client.call("sign_event", [event]), new RegExp(`${event.length} bytes.*${MAX_PARAMS}`));
  });
}

test("the limit is 768 KiB to the byte", async () => {
  const client = await overHttp();
  const ofSize = (bytes) => ({ content: "x".repeat(bytes - template(3, { content: "" }).length) });
  assertSigned(await client.sign(3, ofSize(MAX_PARAMS)), hosted);
  assertError(await client.sign(3, ofSize(MAX_PARAMS + 1)), new RegExp(`${MAX_PARAMS + 1} bytes`));
});

test("a text of more than 64 KiB is encrypted and decrypted", async () => {
  const [client, peer, text] = [await overHttp(), newKey(), "é".repeat(100_000)];
  const sealed = await client.result("nip44_encrypt", [peer.pubkey, text]);
  assert.ok(CIPHERS.nip44.decrypt(peer, hosted.pubkey, sealed) === text);
  assert.ok((await client.result("nip44_decrypt", [peer.pubkey, sealed])) === text);
});

test("an owner can approve a list of 5,000", async () => {
  // The answers kept from the tests above fill their address's share.
  const client = await pair(gateway, new HttpClient(seenFrom(gateway, "127.0.0.2"), hosted.pubkey));
  const tags = follows(5000);
  const request = client.request("sign_event", [template(30000, { tags })]);
  assertOk(
    await decide(gateway, await login(gateway, owner), assertAsked(await client.send(request), gateway), "once"),
  );
  assert.equal(assertSigned(await client.send(request), hosted).tags.length, 5000);
});

test("a message of more than 1.5 MiB is told the limit, over HTTP and by the built-in relay", async (t) => {
  const limit = new RegExp(`${MAX_MESSAGE} bytes`);
  const headers = { "content-length": MAX_MESSAGE + 1 };
  assert.match(assertRefused(await gateway.request("/nip46/request", { body: "{", headers }), 413, "TOO_LARGE"), limit);
  assert.equal(assertOk(await gateway.get("/relay")).limitation.max_message_length, MAX_MESSAGE);

  const link = await openLink(builtinRelay(gateway));
  t.after(() => link.close());
  let reason;
  link.socket.on("close", (_, text) => (reason = String(text)));
  link.send(["EVENT", { content: "x".repeat(MAX_MESSAGE) }]);
  assert.equal(await waitFor(() => link.closed, "the gateway to hang up"), 1009);
  assert.match(reason, limit);
});

test("any other message to the built-in relay keeps to 128 KiB", async (t) => {
  const link = await openLink(builtinRelay(gateway));
  t.after(() => link.close());
  link.send(["REQ", "a", { ...inbox(hosted.pubkey)[0], search: "x".repeat(128 * KIB) }]);
  assert.match((await waitFor(() => link.messages[0], "an answer")).join(" "), /^NOTICE.*131072 bytes/);
});
