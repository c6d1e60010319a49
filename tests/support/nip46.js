// NIP-46 on the wire, with nostr-tools' ciphers, and the gateway's /v1/connect as a page would use it.
import assert from "node:assert/strict";
import * as nip04 from "nostr-tools/nip04";
import * as nip44 from "nostr-tools/nip44";
import { assertOk } from "./http.js";
import { sign } from "./nostr.js";

export const NOSTR_CONNECT = 24133;

export const CIPHERS = {
  nip44: {
    encrypt: (key, peer, text) => nip44.encrypt(text, nip44.getConversationKey(key.secret, peer)),
    decrypt: (key, peer, text) => nip44.decrypt(text, nip44.getConversationKey(key.secret, peer)),
  },
  nip04: {
    encrypt: (key, peer, text) => nip04.encrypt(key.secret, peer, text),
    decrypt: (key, peer, text) => nip04.decrypt(key.secret, peer, text),
  },
};

/** The filters for messages to a key. */
export const inbox = (pubkey) => [{ kinds: [NOSTR_CONNECT], "#p": [pubkey] }];

export const isFor = (pubkey, event) => event.tags.some(([name, value]) => name === "p" && value === pubkey);

/** The event that carries `message` from `key` to the pubkey `to`. Other options replace its fields. */
export function seal(key, to, message, { cipher = "nip44", ...fields } = {}) {
  const content = CIPHERS[cipher].encrypt(key, to, JSON.stringify(message));
  return sign(key, { kind: NOSTR_CONNECT, tags: [["p", to]], content, ...fields });
}

/** Opens an event sent to `key`, and gives `{message, cipher}`. */
export function unseal(key, event) {
  const cipher = event.content.includes("?iv=") ? "nip04" : "nip44";
  return { message: JSON.parse(CIPHERS[cipher].decrypt(key, event.pubkey, event.content)), cipher };
}

/** The parts of a bunker:// or nostrconnect:// URI: `{pubkey, relays, secret, query}`. */
export function parseUri(uri) {
  const { host: pubkey, searchParams: query } = new URL(uri);
  return { pubkey, relays: query.getAll("relay"), secret: query.get("secret"), query };
}

/** A bunker:// or nostrconnect:// URI. Fields that are unset are left out. */
export function formatUri(scheme, { pubkey, relays, ...fields }) {
  const pairs = [
    ...relays.map((url) => ["relay", url]),
    ...Object.entries(fields).filter(([, value]) => value != null),
  ];
  return `${scheme}://${pubkey}?${new URLSearchParams(pairs)}`;
}

/** applesauce brings no relay code; this gives it some links. `subscribed()` waits for its latest subscription. */
export function applesauceTransport(links) {
  let latest = [];
  const observable = (filters) => ({
    [Symbol.observable ?? "@@observable"]() {
      return this;
    },
    subscribe(observer) {
      const subscriptions = (latest = links.map((link) => link.subscribe(filters, (event) => observer.next(event))));
      return { unsubscribe: () => subscriptions.forEach((subscription) => subscription.close()) };
    },
  });
  const subscribed = () => Promise.all(latest.map((subscription) => subscription.answer()));
  return {
    subscribed,
    subscriptionMethod: (_relays, filters) => observable(filters),
    publishMethod: async (_relays, event) => {
      await subscribed();
      for (const link of links) link.post(event);
    },
  };
}

/** Starts a login, and gives `{id, resume, expires_at, uri?, qr?}`. */
export const startConnect = async (gateway, body = {}, options) =>
  assertOk(await gateway.post("/v1/connect", body, options));

/** Polls until the login is no longer pending. Gives that answer, with `cookie` added if one was set. */
export async function outcome(gateway, id, seen) {
  for (;;) {
    const response = await gateway.post("/v1/connect/wait", { id, seen });
    const answer = assertOk(response);
    if (answer.status !== "pending") return { ...answer, cookie: response.cookies[0]?.pair };
    seen = answer.stage;
  }
}

/** Starts a login with a signer's token or address, and gives its outcome. */
export const connectTo = async (gateway, bunker, body) =>
  outcome(gateway, (await startConnect(gateway, { bunker, ...body })).id);

/** Starts a QR login, has `signer` scan the code, and gives the outcome. */
export async function connectByQr(gateway, signer, body) {
  const { id, uri } = await startConnect(gateway, body);
  await signer.scan(uri);
  return outcome(gateway, id);
}

export function assertSignedIn(answer, user) {
  assert.equal(answer.status, "done", JSON.stringify(answer));
  assert.equal(answer.pubkey, user.pubkey);
  return answer;
}

/** Asserts that a login failed with this code, and gives the message. */
export function assertFailed(answer, code) {
  assert.equal(`${answer.status} ${answer.code}`, `failed ${code}`, JSON.stringify(answer));
  assert.ok(answer.message, "a failure has a message");
  assert.equal(answer.cookie, undefined);
  return answer.message;
}
