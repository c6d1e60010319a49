// What a browser remembers of people: the account switcher's list, and a cache of their profiles.
// The two are separate keys, so clearing one leaves the other.
import { toHex, toNpub } from "./npub.js";
import { Slot } from "./storage.js";

/**
 * @import {Profile} from "./api.js"
 * @typedef {"nip07" | "nip46" | "nsec"} AuthType
 * @typedef {{pubkey: string, npub: string, name: string, picture: string, authType: AuthType}} SavedProfile
 * @typedef {{version: 1, entries: SavedProfile[], activePubkey: string | null}} SavedList
 */

/** @param {unknown} value */
const hint = (value) => (typeof value === "string" ? value : "");

/**
 * A well-formed list from whatever was stored. The first entry for a key counts.
 * @param {any[]} stored
 * @param {unknown} active
 * @returns {SavedList}
 */
function normalise(stored, active) {
  /** @type {Map<string, SavedProfile>} */
  const entries = new Map();
  for (const entry of stored) {
    const pubkey = toHex(entry?.pubkey);
    if (!pubkey || entries.has(pubkey)) continue;
    const authType = ["nip46", "nsec"].includes(entry.authType) ? entry.authType : "nip07";
    entries.set(pubkey, {
      pubkey,
      npub: toNpub(pubkey),
      name: hint(entry.name),
      picture: hint(entry.picture),
      authType,
    });
  }
  return { version: 1, entries: [...entries.values()], activePubkey: entries.get(toHex(active) ?? "")?.pubkey ?? null };
}

export class SavedProfiles {
  #slot;

  /** @param {string} prefix */
  constructor(prefix) {
    this.#slot = new Slot(`${prefix}:savedProfiles:v1`);
  }

  /** Reads storage every time, since another tab may have written. @returns {SavedList} */
  read() {
    const stored = this.#slot.read();
    if (stored?.version !== 1 || !Array.isArray(stored.entries)) return this.#migrate();
    const list = normalise(stored.entries, stored.activePubkey);
    if (JSON.stringify(list) !== JSON.stringify(stored)) this.#slot.write(list);
    return list;
  }

  #migrate() {
    const legacy = new Slot("userPubKey");
    const pubkey = legacy.text();
    const list = normalise([{ pubkey }], pubkey);
    if (list.activePubkey && this.#slot.write(list)) legacy.remove();
    return list;
  }

  /**
   * Puts a key first, as the active one.
   * @param {string} pubkey
   * @param {AuthType} authType
   */
  activate(pubkey, authType) {
    const { entries } = this.read();
    const known = entries.find((entry) => entry.pubkey === toHex(pubkey));
    this.#slot.write(normalise([{ ...known, pubkey, authType }, ...entries], pubkey));
  }

  deactivate() {
    const list = this.read();
    if (list.activePubkey) this.#slot.write({ ...list, activePubkey: null });
  }

  /**
   * Updates a listed key's hints. A profile that has not arrived yet leaves them alone.
   * @param {Profile} profile
   */
  describe({ pubkey, name, picture }) {
    if (!name && !picture) return;
    const { entries, activePubkey } = this.read();
    if (!entries.some((entry) => entry.pubkey === pubkey)) return;
    this.#slot.write(
      normalise(
        entries.map((entry) => (entry.pubkey === pubkey ? { ...entry, name, picture } : entry)),
        activePubkey,
      ),
    );
  }

  /** @param {string} pubkey */
  forget(pubkey) {
    const { entries, activePubkey } = this.read();
    this.#slot.write(
      normalise(
        entries.filter((entry) => entry.pubkey !== toHex(pubkey)),
        activePubkey,
      ),
    );
  }

  clear() {
    this.#slot.remove();
  }
}

const CACHE_TTL_MS = 10 * 60 * 1000;
const CACHE_SIZE = 50;

export class ProfileCache {
  #slot;

  /** @param {string} prefix */
  constructor(prefix) {
    this.#slot = new Slot(`${prefix}:profileCache:v1`);
  }

  /** Live entries, the newest first. @returns {{profile: Profile, savedAt: number}[]} */
  #entries() {
    const stored = this.#slot.read();
    /** @type {any[]} */
    const entries = stored?.version === 1 && Array.isArray(stored.entries) ? stored.entries : [];
    return entries.filter((entry) => entry?.profile && Math.abs(Date.now() - entry.savedAt) < CACHE_TTL_MS);
  }

  /** @param {string} pubkey */
  get(pubkey) {
    return this.#entries().find((entry) => entry.profile.pubkey === pubkey)?.profile ?? null;
  }

  /** @param {Profile} profile */
  put(profile) {
    const others = this.#entries().filter((entry) => entry.profile.pubkey !== profile.pubkey);
    this.#slot.write({ version: 1, entries: [{ profile, savedAt: Date.now() }, ...others].slice(0, CACHE_SIZE) });
  }

  /** @param {string} pubkey */
  forget(pubkey) {
    this.#slot.write({ version: 1, entries: this.#entries().filter((entry) => entry.profile.pubkey !== pubkey) });
  }

  clear() {
    this.#slot.remove();
  }
}
