// A slow user is asked once for each thing, and a request that was lost still arrives.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startGateway } from "../support/gateway.js";
import { assertSignedIn, connectByQr, connectTo, isFor, unseal } from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { applesauceSigner, ndkSigner, scriptedSigner } from "../support/signers.js";

const gateway = await startGateway({ relays: { allow_private: true } });
const SIGNERS = { NDK: ndkSigner, applesauce: applesauceSigner };
const SLOW = { connect: 8000, sign_event: 18_000 };
const ONCE_EACH = ["connect", "sign_event"];

/** A relay that loses each event to `key` for which `isLost(method, event)` holds, though it says that it took it. */
async function lossyRelay(key, isLost) {
  const relay = await nodeRelay();
  relay.intercept = ([type, event], reply) => {
    if (type !== "EVENT" || !isFor(key.pubkey, event) || !isLost(unseal(key, event).message.method, event))
      return false;
    reply(["OK", event.id, true, ""]);
    return true;
  };
  return relay;
}

/** Loses the first event with each of these methods. */
function firstOf(...methods) {
  const left = new Set(methods);
  return (method) => left.delete(method);
}

/** As if the signer were away for a request and the probe behind it, on a relay that passes no event twice. */
function awayFor(method) {
  const missed = new Set();
  return (asked, { id }) => {
    if (missed.size === 0 ? asked === method : missed.size === 1) missed.add(id);
    return missed.has(id);
  };
}

// These tests mostly wait, so they wait together.
describe("prompts", { concurrency: true }, () => {
  for (const [name, startSigner] of Object.entries(SIGNERS)) {
    async function assertAskedOnce(t, url, options) {
      const signer = await startSigner(t, [url], options);
      assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
      assert.deepEqual(signer.prompts(), ONCE_EACH);
    }

    test(`${name}: a user who takes 8 s to pair and 18 s to sign is asked once for each`, (t) =>
      assertAskedOnce(t, builtinRelay(gateway), { thinks: SLOW }));

    test(`${name}: so too over a relay that passes no event twice`, async (t) =>
      assertAskedOnce(t, (await nodeRelay()).url, { thinks: SLOW }));

    test(`${name}: after a QR code, a user who takes 28 s to sign is asked once`, async (t) => {
      const signer = await startSigner(t, [builtinRelay(gateway)], { thinks: { sign_event: 28_000 } });
      assertSignedIn(await connectByQr(gateway, signer), signer.user);
      assert.equal(signer.prompts().filter((method) => method === "sign_event").length, 1);
    });

    for (const [fate, loss] of Object.entries({
      "requests that the relay lost": () => firstOf("connect", "sign_event"),
      "a request to pair that came while it was away": () => awayFor("connect"),
      "a request to sign that came while it was away": () => awayFor("sign_event"),
    })) {
      test(`${name} is asked once after ${fate}`, async (t) => {
        const user = newKey();
        await assertAskedOnce(t, (await lossyRelay(user, loss())).url, { user, key: user });
      });
    }
  }

  test("a signer that answers no probe gets the same event again, and then a new one under the same id", async (t) => {
    const [user, copies] = [newKey(), []];
    const relay = await lossyRelay(user, (method, { id }) => {
      if (method === "connect") copies.push(id);
      return new Set(copies).size < 2;
    });
    const signer = await scriptedSigner(t, [relay.url], { user });
    assertSignedIn(await connectTo(gateway, signer.bunker), user);
    assert.equal(copies[1], copies[0]);
    const first = relay.sent("EVENT").find(([{ id }]) => id === copies[0])[0];
    assert.equal((await signer.asked("connect")).id, unseal(user, first).message.id);
  });
});
