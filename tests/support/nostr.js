// A Nostr user, played by nostr-tools: keys, signed events, logins and NIP-98 headers.
import { createHash } from "node:crypto";
import { npubEncode, nsecEncode } from "nostr-tools/nip19";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools/pure";
import { assertOk } from "./http.js";

export const now = () => Math.floor(Date.now() / 1000);
export const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** A key pair: `{secret (bytes), hex, nsec, pubkey, npub}`. */
export function newKey(secret = generateSecretKey()) {
  const pubkey = getPublicKey(secret);
  return {
    secret,
    hex: Buffer.from(secret).toString("hex"),
    nsec: nsecEncode(secret),
    pubkey,
    npub: npubEncode(pubkey),
  };
}

/** Signs a template. What it leaves out is filled in as for NIP-98: kind 27235, dated now, no content. */
export function sign(key, template) {
  const { kind = 27235, created_at = now(), tags = [], content = "" } = template;
  return finalizeEvent({ kind, created_at, tags, content }, key.secret);
}

/** An event that names `victim` and has the right id, but another key's signature. */
export function forge(victim, template) {
  return { ...sign(victim, template), sig: sign(newKey(), template).sig };
}

/** A NIP-98 event. `body` adds its `payload` tag, `tags` adds more, and other options replace template fields. */
export function nip98Event(key, url, method = "GET", { body, tags = [], ...fields } = {}) {
  const payload = body === undefined ? [] : [["payload", sha256(body)]];
  return sign(key, { tags: [["u", url], ["method", method], ...payload, ...tags], ...fields });
}

/** The `Authorization` value that carries an event. */
export const nostrHeader = (event) => `Nostr ${Buffer.from(JSON.stringify(event)).toString("base64")}`;

/** An `Authorization` value; takes the arguments of `nip98Event`. */
export const nip98 = (...args) => nostrHeader(nip98Event(...args));

/** Request headers that carry an access token. */
export const bearer = (token) => ({ authorization: `Bearer ${token}` });

/** Asks for a challenge and gives its signed event. `app` and `pubkey` go in the body, the rest are request options. */
export async function signedChallenge(gateway, key, { app, pubkey, ...options } = {}) {
  const { event } = assertOk(await gateway.post("/v1/challenge", { app, pubkey }, options));
  return sign(key, event);
}

/** Attempts a challenge login and gives the response. */
export async function tryLogin(gateway, key, { app, pubkey, ...options } = {}) {
  const event = await signedChallenge(gateway, key, { app, pubkey, ...options });
  return gateway.post("/v1/login", { event }, options);
}

/** Signs in and gives the grant, with `cookie` (a `Cookie` value) and `key` added. */
export async function login(gateway, key = newKey(), options = {}) {
  const response = await tryLogin(gateway, key, options);
  return { ...assertOk(response), cookie: response.cookies[0].pair, key };
}
