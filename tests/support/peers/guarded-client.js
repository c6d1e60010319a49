// A library as the client of relays that want NIP-42: guarded-client.js LIBRARY
// Its input is a list of visits, `{url, secret, filter, event}`. Each reads and writes on a connection of its own, both
// at once and as early as the library allows. It prints a list of `{read, refusal}`: the ids that the filter found,
// and why the event was not taken, or null.
import { json } from "node:stream/consumers";
import { finalizeEvent } from "nostr-tools/pure";
import WebSocket from "ws";

globalThis.WebSocket ??= WebSocket;

const PATIENCE = 30_000;
const signerOf = (secret) => async (template) => finalizeEvent(template, Buffer.from(secret, "hex"));
const refusalOf = (publishing) =>
  publishing.then(
    () => null,
    (error) => error.message ?? String(error),
  );

/** Each gives the promises of the events found, and of the refusal. */
const libraries = {
  async "nostr-tools"({ url, secret, filter, event }) {
    const { SimplePool } = await import("nostr-tools/pool");
    const [pool, events] = [new SimplePool(), []];
    const options = { onauth: signerOf(secret), maxWait: PATIENCE };
    const reading = new Promise((resolve) => {
      pool.subscribeEose([url], filter, {
        ...options,
        onevent: (found) => events.push(found),
        onclose: () => resolve(events),
      });
    });
    return [reading, refusalOf(pool.publish([url], event, options)[0])];
  },

  async ndk({ url, secret, filter, event }) {
    const { connectedNdk, ndkModule } = await import("./ndk.js");
    const ndk = await connectedNdk([url], new ndkModule.NDKPrivateKeySigner(secret));
    const events = [];
    const reading = new Promise((resolve) => {
      const done = () => resolve(events);
      ndk
        .subscribe(filter, { groupable: false, onEvent: (found) => events.push(found), onEose: done })
        .on("closed", done);
    });
    const publishing = new ndkModule.NDKEvent(ndk, event).publish(undefined, PATIENCE);
    return [reading, refusalOf(publishing.catch((error) => Promise.reject([...error.errors.values()][0] ?? error)))];
  },

  async applesauce({ url, secret, filter, event }) {
    const { Relay } = await import("applesauce-relay");
    const [relay, events] = [new Relay(url), []];
    relay.challenge$.subscribe((challenge) => challenge && relay.authenticate({ signEvent: signerOf(secret) }));
    const reading = new Promise((resolve) => {
      const done = () => resolve(events);
      relay.request(filter).subscribe({ next: (found) => events.push(found), complete: done, error: done });
    });
    return [reading, relay.publish(event).then(({ ok, message }) => (ok ? null : message))];
  },
};

async function visit(wish) {
  const [events, refusal] = await Promise.all(await libraries[process.argv[2]](wish));
  return { read: events.map(({ id }) => id), refusal };
}

console.log(JSON.stringify(await Promise.all((await json(process.stdin)).map(visit))));
process.exit(0);
