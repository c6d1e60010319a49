// The hosted signer with clients that we did not write, and as the signer of another gateway's login.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { verifyEvent } from "nostr-tools/pure";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { assertSignedIn, connectTo, formatUri, outcome, parseUri, startConnect } from "../support/nip46.js";
import { login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay, rustRelay } from "../support/relays.js";
import {
  LIBRARIES,
  asAdmin,
  assertAsked,
  bunkerUri,
  decide,
  hosting,
  libraryClient,
  relayClient,
} from "../support/signer-clients.js";

const key = newKey();
const [independent, clientsOwn] = [await rustRelay(), await nodeRelay()];
const gateway = await startGateway({ ...hosting(key), relays: { urls: [independent.url], allow_private: true } });
const NOTE = 'Grüße, "world"\n/ 🙂';

async function assertSigns(client) {
  const { pubkey, event } = await client.result();
  assert.ok(verifyEvent(event));
  assert.deepEqual([pubkey, event.pubkey, event.kind, event.content], [key.pubkey, key.pubkey, 1, NOTE]);
}

for (const library of LIBRARIES) {
  describe(`${library} pairs and signs`, () => {
    for (const [name, url] of [
      ["the built-in relay", builtinRelay(gateway)],
      ["rust-nostr's relay", independent.url],
    ]) {
      test(`by bunker URI over ${name}`, async (t) => {
        const { pubkey, secret } = parseUri(await bunkerUri(gateway));
        await assertSigns(
          await libraryClient(t, library, formatUri("bunker", { pubkey, relays: [url], secret }), NOTE),
        );
      });
    }

    test("by its own URI, over a relay of its choice", async (t) => {
      const client = await libraryClient(t, library, clientsOwn.url, NOTE);
      await waitFor(
        () => JSON.stringify(clientsOwn.sent("REQ")).includes(parseUri(client.uri).pubkey),
        "the client to listen",
      );
      assertOk(await asAdmin(gateway, "/admin/pairings", { json: { uri: client.uri } }));
      await assertSigns(client);
    });
  });
}

test("the URI as it is printed works", async (t) => {
  await assertSigns(await libraryClient(t, "nostr-tools", await bunkerUri(gateway), NOTE));
});

test("the signer serves over a NIP-42 relay, also after that restarts", async (t) => {
  const relay = await rustRelay({ nip42: true });
  await gatewayFor(t, { ...hosting(key), relays: { urls: [relay.url], builtin: false } });
  for (let round = 0; round < 2; round++) {
    const client = await relayClient(t, [relay.url], key.pubkey);
    await waitFor(async () => (await client.post(client.request("ping")), client.answers().length), "a pong", {
      interval: 300,
    });
    await relay.stop();
    await relay.start();
  }
});

test("a hosted key signs in to a second gateway by its NIP-05 address", async (t) => {
  const owner = newKey();
  const home = await gatewayFor(t, hosting(key, { owners: [owner.npub], permissions: ["sign_event:27235"] }));
  const other = await gatewayFor(t, { relays: { allow_private: true } });
  const { id } = await startConnect(other, { bunker: `team@127.0.0.1:${home.port}` });

  const { auth_url } = await outcome(other, id);
  assertOk(
    await decide(home, await login(home, owner), assertAsked({ result: "auth_url", error: auth_url }, home), "once"),
  );
  assertSignedIn(await outcome(other, id, auth_url), key);
});

test("a hosted key signs in to its own gateway", async (t) => {
  const home = await gatewayFor(t, hosting(key, { permissions: ["sign_event:27235"] }));
  assertSignedIn(await connectTo(home, await bunkerUri(home)), key);
});
