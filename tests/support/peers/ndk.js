// NDK, held to the relays that it is given.
import WebSocket from "ws";

// NDK looks for this global, which Node 20 lacks.
globalThis.WebSocket ??= WebSocket;

export const ndkModule = await import("@nostr-dev-kit/ndk");

export async function connectedNdk(relays, signer) {
  const ndk = new ndkModule.default({
    explicitRelayUrls: relays,
    signer,
    enableOutboxModel: false,
    autoConnectUserRelays: false,
  });
  ndk.relayAuthDefaultPolicy = signer && (async () => true);
  await ndk.connect();
  return ndk;
}
