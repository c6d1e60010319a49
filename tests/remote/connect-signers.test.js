// Logins by remote signers that we did not write, over every relay that we have.
import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { assertFailed, assertSignedIn, connectByQr, connectTo, startConnect } from "../support/nip46.js";
import { bearer } from "../support/nostr.js";
import { peerBin, run, waitFor } from "../support/process.js";
import { builtinRelay, loopbackCertificate, nodeRelay, rustRelay } from "../support/relays.js";
import { applesauceSigner, ndkSigner, scriptedSigner, silence } from "../support/signers.js";

const ca = await loopbackCertificate();

const RELAYS = {
  "the built-in relay": async () => null,
  "@nostr-relay/core": nodeRelay,
  "@nostr-relay/core with TLS": () => nodeRelay({ tls: ca }),
  "rust-nostr's relay": rustRelay,
  "rust-nostr's relay demanding NIP-42": () => rustRelay({ nip42: true }),
};

for (const [relayName, startRelay] of Object.entries(RELAYS)) {
  describe(`over ${relayName}`, () => {
    let gateway, url;
    before(async () => {
      const relay = await startRelay();
      gateway = await startGateway(relay ? { relays: { urls: [relay.url], builtin: false } } : {}, {
        SSL_CERT_FILE: ca.file,
      });
      url = relay?.url ?? builtinRelay(gateway);
    });

    for (const [name, startSigner] of Object.entries({ NDK: ndkSigner, applesauce: applesauceSigner })) {
      test(`${name}'s signer signs in by bunker URI and by QR code`, async (t) => {
        const signer = await startSigner(t, [url], { ca });
        const first = assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
        assert.equal(assertOk(await gateway.get("/v1/me", bearer(first.access_token))).pubkey, signer.user.pubkey);

        await waitFor(
          () => !signer.provider?.client,
          "applesauce to be told logout, and so be free for another client",
        );
        const second = assertSignedIn(await connectByQr(gateway, signer), signer.user);
        assert.deepEqual([first.new_account, second.new_account, second.account], [true, false, first.account]);
      });
    }
  });
}

test("real signers' refusals of a secret are reported as such", async (t) => {
  const gateway = await startGateway();
  for (const startSigner of [ndkSigner, applesauceSigner]) {
    const { bunker } = await startSigner(t, [builtinRelay(gateway)]);
    assertFailed(await connectTo(gateway, bunker.replace(/secret=\w+/, "secret=0123")), "WRONG_SECRET");
  }
});

test("rust-nostr can read the URI and the event template", async (t) => {
  const gateway = await startGateway();
  const signer = await scriptedSigner(t, [builtinRelay(gateway)], { script: { sign_event: silence } });
  const { uri } = await startConnect(gateway);
  await signer.scan(uri);
  const [template] = (await signer.asked("sign_event")).params;

  const script =
    "import sys, nostr_sdk as n; n.NostrConnectUri.parse(sys.argv[1]); print(n.UnsignedEvent.from_json(sys.argv[2]).author().to_hex())";
  const { output } = await run(peerBin("python"), ["-c", script, uri, template]);
  assert.equal(output.trim(), signer.user.pubkey);
});

test("a relay whose certificate is not trusted is unreachable", async (t) => {
  const relay = await nodeRelay({ tls: ca });
  const gateway = await startGateway({ relays: { allow_private: true, timeout: "1s" } });
  const signer = await scriptedSigner(t, [relay.url], { ca });
  assertFailed(await connectTo(gateway, signer.bunker), "RELAY_UNREACHABLE");
  assert.deepEqual(signer.requests, []);
});
