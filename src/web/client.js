// The browser module, served as /v1/client.js: sign in, stay signed in, and sign requests.
// The gateway's own pages are built on it.
import { TurnstrError, call, hasStatus } from "../assets/shared/api.js";
import { toHex } from "../assets/shared/npub.js";
import { ProfileCache, SavedProfiles } from "../assets/shared/profiles.js";
import { askRemoteSigner, expectKey, extensionKey, signWithExtension } from "../assets/shared/signers.js";
import { Slot } from "../assets/shared/storage.js";
import { announceSignIn, withCookieLock } from "../assets/shared/tabs.js";

export { TurnstrError };

/**
 * @import {Grant, Profile, SignedEvent, Template, User} from "../assets/shared/api.js"
 * @import {RemoteOptions} from "../assets/shared/signers.js"
 * @typedef {{pubkey: string, access_token: string, refresh_token: string, refreshAt: number}} Tokens
 */

/** Fires `change` at a login, at a logout, and when the session turns out to have ended. */
export class Turnstr extends EventTarget {
  #gateway;
  #app;
  #tokens;
  /** @type {Promise<void> | null} */
  #refreshing = null;

  /**
   * @param {object} [options]
   * @param {string} [options.url] The gateway. By default, where this module came from.
   * @param {string} [options.app] Whom the tokens are for. By default, the app that owns this page's origin.
   * @param {string} [options.storagePrefix]
   * @param {boolean} [options.persist] Keep the tokens in localStorage, for reloads and other tabs.
   */
  constructor({ url, app, storagePrefix = "turnstr", persist = false } = {}) {
    super();
    this.#gateway = url ? new URL(url.replace(/\/?$/, "/")) : new URL("..", import.meta.url);
    this.#app = app;
    this.#tokens = new Slot(`${storagePrefix}:session:v1:${app ?? ""}`, persist ? "localStorage" : null);
    this.savedProfiles = new SavedProfiles(storagePrefix);
    this.profileCache = new ProfileCache(storagePrefix);
  }

  /** The key that holds tokens here, or null. @returns {string | null} */
  get pubkey() {
    return this.#tokens.read()?.pubkey ?? null;
  }

  /**
   * @param {{pubkey?: string, signal?: AbortSignal}} [options] With `pubkey`, the extension must be set to that key.
   * @returns {Promise<Grant>}
   */
  async loginWithExtension({ pubkey: wanted, signal } = {}) {
    const pubkey = await extensionKey({ pubkey: wanted, signal });
    const challenge = await this.#call("POST", "v1/challenge", { body: { pubkey, app: this.#app }, signal });
    const event = await signWithExtension(challenge.event, signal);
    expectKey(wanted, event.pubkey, "extension");
    const grant = await withCookieLock(() => {
      signal?.throwIfAborted();
      return this.#call("POST", "v1/login", { body: { event } });
    });
    return this.adopt(grant, "nip07");
  }

  /**
   * @param {RemoteOptions} [options]
   * @returns {Promise<Grant>}
   */
  async loginWithSigner(options = {}) {
    return this.adopt(await askRemoteSigner(this.#gateway, { app: this.#app }, options), "nip46");
  }

  /**
   * Takes over a grant, however it was obtained.
   * @param {Grant} grant
   * @param {"nip07" | "nip46"} authType
   */
  adopt(grant, authType) {
    this.#keep(grant);
    this.savedProfiles.activate(grant.pubkey, authType);
    if (grant.profile) this.#remember(grant.profile);
    announceSignIn();
    this.dispatchEvent(new Event("change"));
    return grant;
  }

  /** An access token, refreshed first when it is about to expire; null when signed out. @returns {Promise<string | null>} */
  async accessToken() {
    if (this.#tokens.read()?.refreshAt <= Date.now()) await this.#refresh();
    return this.#tokens.read()?.access_token ?? null;
  }

  /** Who is signed in, by token or else by the gateway's cookie; null for nobody. @returns {Promise<User | null>} */
  async me() {
    const response = await this.fetch(new URL("v1/me", this.#gateway), { cache: "no-store" });
    if (response.status === 401) return null;
    const answer = await response.json();
    if (!response.ok) throw new TurnstrError(answer.code, answer.message, response.status);
    return answer;
  }

  /**
   * @param {object} [options]
   * @param {boolean} [options.all] Ends every session of the account. An app's may not ask that.
   * @param {string} [options.account] Fails with CONFLICT, and ends nothing, if the session is another account's.
   */
  async logout({ all = false, account } = {}) {
    try {
      const token = (await this.accessToken()) ?? undefined;
      await withCookieLock(() => this.#call("POST", "v1/logout", { body: { all }, token, account }));
    } catch (error) {
      // 401: this session is over already, but it could not end the others.
      if (all || !hasStatus(error, 401)) throw error;
    }
    this.#signedOut();
  }

  /**
   * The profile of the key that is signed in, or one that this browser remembers. Any other's fields are null.
   * @param {string} key hex or npub
   * @returns {Promise<Profile>}
   */
  async profile(key) {
    const pubkey = toHex(key);
    if (!pubkey) throw new TurnstrError("MALFORMED", "That is not a public key.");
    const cached = this.profileCache.get(pubkey);
    if (cached) return cached;
    const token = (await this.accessToken()) ?? undefined;
    return this.#remember(await this.#call("GET", `v1/profiles/${pubkey}`, { token }));
  }

  /**
   * `fetch` with the access token. After a 401 it refreshes and tries once more.
   * @param {RequestInfo | URL} input
   * @param {RequestInit} [init]
   */
  async fetch(input, init) {
    const request = new Request(input, init);
    const token = await this.accessToken();
    if (!token) return fetch(request);
    const response = await fetch(authorize(request.clone(), `Bearer ${token}`));
    if (response.status !== 401) return response;
    if (this.#tokens.read()?.access_token === token) await this.#refresh();
    const fresh = await this.accessToken();
    return fresh ? fetch(authorize(request, `Bearer ${fresh}`)) : response;
  }

  /**
   * `fetch` with a NIP-98 header that covers the URL, the method and the body. It needs no login.
   * @param {RequestInfo | URL} input
   * @param {RequestInit & {sign?: (template: Template) => Promise<SignedEvent>}} [init] `sign` defaults to the extension.
   */
  async nip98Fetch(input, { sign = signWithExtension, ...init } = {}) {
    const request = new Request(input, init);
    const tags = [
      ["u", request.url.split("#")[0]],
      ["method", request.method],
    ];
    const body = await request.clone().arrayBuffer();
    if (body.byteLength) tags.push(["payload", await sha256(body)]);
    // Without this, a signer with deterministic signatures would make a second request within a second a replay.
    tags.push(["nonce", hex(crypto.getRandomValues(new Uint8Array(8)))]);
    const event = await sign({ kind: 27235, created_at: Math.floor(Date.now() / 1000), tags, content: "" });
    const bytes = new TextEncoder().encode(JSON.stringify(event));
    return fetch(authorize(request, `Nostr ${btoa(String.fromCharCode(...bytes))}`));
  }

  /** A refresh token works once, so callers share one refresh. */
  #refresh() {
    return (this.#refreshing ??= this.#rotate().finally(() => (this.#refreshing = null)));
  }

  async #rotate() {
    const { refresh_token } = this.#tokens.read();
    const grant = await this.#call("POST", "v1/refresh", { body: { refresh_token } }).catch((error) => {
      if (!hasStatus(error, 400, 401, 403)) throw error;
    });
    // A login, a logout or another tab may have come between.
    if (this.#tokens.read()?.refresh_token !== refresh_token) return;
    if (grant) this.#keep(grant);
    else this.#signedOut();
  }

  /** @param {Grant} grant */
  #keep({ pubkey, access_token, refresh_token, expires_in }) {
    /** @type {Tokens} */
    const tokens = {
      pubkey,
      access_token,
      refresh_token,
      refreshAt: Date.now() + 1000 * Math.max(expires_in - 30, expires_in / 2),
    };
    // If the write fails, no spent refresh token may stay behind: using it again would end the session.
    this.#tokens.remove();
    this.#tokens.write(tokens);
  }

  #signedOut() {
    this.#tokens.remove();
    this.savedProfiles.deactivate();
    this.dispatchEvent(new Event("change"));
  }

  /**
   * An empty profile is not cached: the gateway may still be asking relays for it.
   * @param {Profile} profile
   */
  #remember(profile) {
    if (profile.name || profile.picture) this.profileCache.put(profile);
    this.savedProfiles.describe(profile);
    return profile;
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {import("../assets/shared/api.js").CallOptions} [options]
   */
  #call(method, path, options) {
    return call(method, new URL(path, this.#gateway), options);
  }
}

/**
 * @param {Request} request
 * @param {string} authorization
 */
function authorize(request, authorization) {
  request.headers.set("Authorization", authorization);
  return request;
}

/** @param {Uint8Array} bytes */
const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @param {ArrayBuffer} bytes */
async function sha256(bytes) {
  if (!crypto.subtle)
    throw new TurnstrError("INSECURE_PAGE", "Browsers hash a request body only on https pages and on localhost.");
  return hex(new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)));
}
