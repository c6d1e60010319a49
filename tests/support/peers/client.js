// A NIP-46 client that pairs and has a note signed: client.js LIBRARY START CONTENT
// START is a bunker:// URI, or a relay on which to await a signer.
// It prints `{uri}` (START, or its own nostrconnect:// URI), and then `{pubkey, event}`.
import { randomBytes } from "node:crypto";
import WebSocket from "ws";
import { applesauceTransport } from "../nip46.js";
import { newKey, now } from "../nostr.js";
import { RelayLink } from "../relay-link.js";

const [library, start, content] = process.argv.slice(2);
const isBunker = start.startsWith("bunker://");
const relays = isBunker ? new URL(start).searchParams.getAll("relay") : [start];
const note = { kind: 1, created_at: now(), tags: [["t", "test"]], content };
const print = (value) => console.log(JSON.stringify(value));

const libraries = {
  async "nostr-tools"() {
    globalThis.WebSocket ??= WebSocket;
    const { BunkerSigner, createNostrConnectURI, parseBunkerInput } = await import("nostr-tools/nip46");
    const key = newKey();
    const uri = isBunker
      ? start
      : createNostrConnectURI({
          clientPubkey: key.pubkey,
          relays,
          secret: randomBytes(16).toString("hex"),
          name: library,
        });
    print({ uri });
    const signer = isBunker
      ? BunkerSigner.fromBunker(key.secret, await parseBunkerInput(uri))
      : await BunkerSigner.fromURI(key.secret, uri);
    if (isBunker) await signer.connect();
    return { pubkey: await signer.getPublicKey(), event: await signer.signEvent(note) };
  },

  async ndk() {
    const { connectedNdk, ndkModule } = await import("./ndk.js");
    const { NDKEvent, NDKNip46Signer } = ndkModule;
    const ndk = await connectedNdk(relays);
    const signer = isBunker
      ? NDKNip46Signer.bunker(ndk, start)
      : NDKNip46Signer.nostrconnect(ndk, start, undefined, { name: library });
    print({ uri: signer.nostrConnectUri ?? start });
    const { pubkey } = await signer.blockUntilReady();
    const event = new NDKEvent(ndk, note);
    await event.sign(signer);
    return { pubkey, event: event.rawEvent() };
  },

  async applesauce() {
    const { NostrConnectSigner } = await import("applesauce-signers");
    const transport = applesauceTransport(await Promise.all(relays.map((url) => new RelayLink(url).opened())));
    const signer = isBunker
      ? await NostrConnectSigner.fromBunkerURI(start, transport)
      : new NostrConnectSigner({ relays, ...transport });
    print({ uri: isBunker ? start : signer.getNostrConnectURI({ name: library }) });
    await signer.waitForSigner();
    return { pubkey: await signer.getPublicKey(), event: await signer.signEvent(note) };
  },
};

// Links keep no process alive, and some libraries never let one end.
setInterval(() => {}, 1000);
print(await libraries[library]());
process.exit(0);
