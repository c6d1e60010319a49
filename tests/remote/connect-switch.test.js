// `switch_relays`: a signer that has paired may name the relays that it would rather use.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertSignedIn, connectByQr, connectTo, outcome, startConnect } from "../support/nip46.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { applesauceSigner, ndkSigner, scriptedSigner, silence } from "../support/signers.js";

const gateway = await startGateway({ relays: { allow_private: true } });
const naming = (urls) => () => ({ result: JSON.stringify(urls) });
const signerOn = (t, script, on = gateway) => scriptedSigner(t, [builtinRelay(on)], { script });

test("a signer that moves to its own relay is followed there", async (t) => {
  const relay = await nodeRelay();
  const before = await signerOn(t, {
    switch_relays: naming([relay.url]),
    get_public_key: silence,
    sign_event: silence,
  });
  const after = await scriptedSigner(t, [relay.url], { user: before.user });
  assertSignedIn(await connectByQr(gateway, before), before.user);
  assert.deepEqual((await before.asked("switch_relays")).params, []);
  await after.asked("logout");
});

test("an answer on the first relay still counts after the switch", async (t) => {
  const relay = await nodeRelay();
  const signer = await signerOn(t, { switch_relays: naming([relay.url]), sign_event: silence });
  const { id } = await startConnect(gateway, { bunker: signer.bunker });
  await waitFor(() => relay.sent("EVENT").length, "the gateway to follow");
  signer.reply(await signer.asked("sign_event"));
  assertSignedIn(await outcome(gateway, id), signer.user);
});

test("no answer, an error or nonsense changes nothing", async (t) => {
  for (const answer of [
    undefined,
    { error: "unknown method" },
    { result: "auth_url", error: "https://signer.example/approve" },
    ...[null, "null", "[]", "ack", '["ftp://127.0.0.1"]', "[1]", "{}"].map((result) => ({ result })),
  ]) {
    const signer = await signerOn(t, { switch_relays: () => answer });
    assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
  }
});

test("the relays that it names must pass the guard", async (t) => {
  const [guarded, relay] = [await gatewayFor(t), await nodeRelay()];
  const urls = [relay.url, `wss://127.0.0.1:${relay.port}`, `wss://localhost:${relay.port}`];
  const signer = await signerOn(t, { switch_relays: naming(urls) }, guarded);
  assertSignedIn(await connectTo(guarded, signer.bunker), signer.user);
  await signer.asked("logout");
  assert.equal(relay.dialled, 0);
});

test("no more than 10 of them are dialled", async (t) => {
  const relay = await nodeRelay();
  const urls = Array.from({ length: 30 }, (_, index) => `${relay.url}/${index}`);
  const before = await signerOn(t, { switch_relays: naming(urls), sign_event: silence });
  const after = await scriptedSigner(t, [relay.url], { user: before.user, script: { sign_event: silence } });
  const { id } = await startConnect(gateway, { bunker: before.bunker });
  await waitFor(() => relay.sent("REQ").length > 10, "the gateway to follow");
  after.reply(await after.asked("sign_event"));
  assertSignedIn(await outcome(gateway, id), before.user);
  assert.equal(relay.dialled, 11, "the signer, and the gateway ten times");
});

test("NDK's signer is followed to its other relay", async (t) => {
  const relay = await nodeRelay();
  const signer = await ndkSigner(t, [builtinRelay(gateway), relay.url], { thinks: { sign_event: 2000 } });
  assertSignedIn(await connectByQr(gateway, signer), signer.user);
  const isToSigner = ([event]) => event.tags[0][1] === signer.user.pubkey;
  await waitFor(() => relay.sent("EVENT").some(isToSigner), "a request on that relay");
  assert.deepEqual(signer.prompts(), ["sign_event"]);
});

test("applesauce's signer is followed to the relay that it names", async (t) => {
  const relay = await nodeRelay();
  const signer = await applesauceSigner(t, [builtinRelay(gateway)], { thinks: { sign_event: 2000 } });
  signer.provider.onSwitchRelays = () => [relay.url];
  assertSignedIn(await connectByQr(gateway, signer), signer.user);
  await waitFor(() => relay.sent("EVENT").length, "a request on that relay");
});
