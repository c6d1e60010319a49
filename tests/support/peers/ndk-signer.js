// NDK's remote signer: ndk-signer.js KEY SECRET RELAY...
// It prints "ready", and then takes nostrconnect:// URIs on standard input, one a line.
// It prints "prompt METHOD" when it asks its user, who takes the milliseconds that the JSON in THINKS gives.
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { connectedNdk, ndkModule } from "./ndk.js";

const [key, secret, ...relays] = process.argv.slice(2);
const signer = new ndkModule.NDKPrivateKeySigner(key);
const ndk = await connectedNdk(relays, signer);

class Backend extends ndkModule.NDKNip46Backend {
  async applyToken(_client, token) {
    if (token !== secret) throw new Error("Invalid token");
  }
}

const thinks = JSON.parse(process.env.THINKS ?? "{}");

function permit({ method }) {
  if (["connect", "sign_event"].includes(method)) console.log(`prompt ${method}`);
  return sleep(thinks[method] ?? 0, true);
}

const backend = new Backend(ndk, signer, permit, relays);

/** Whether the relay serves a subscription. It has then also taken every earlier one on that socket. */
const isServed = (groupable = false) =>
  new Promise((resolve) => {
    const probe = ndk.subscribe(
      { kinds: [24133], "#p": [signer.pubkey], limit: 1 },
      { groupable, closeOnEose: true, onEose: () => resolve(true) },
    );
    setTimeout(() => (probe.stop(), resolve(false)), 500);
  });

// NDK does not repeat a subscription that was refused before its AUTH, and `start` does not wait for the relay.
while (!(await isServed()));
await backend.start();
// NDK holds a subscription back for a moment, to group it with others. This later one is held back as long.
while (!(await isServed(true)));
console.log("ready");

for await (const line of createInterface({ input: process.stdin })) {
  const uri = new URL(line);
  await backend.rpc.sendResponse("scan", uri.host, uri.searchParams.get("secret"));
}
