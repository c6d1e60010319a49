// Browser storage that never throws: when it is full or blocked, values last as long as the page.

/** One key of a browser store. */
export class Slot {
  #key;
  #store;
  /** What could not be written; `undefined` while the store has the latest value. @type {string | null | undefined} */
  #unsaved;

  /**
   * @param {string} key
   * @param {"localStorage" | "sessionStorage" | null} [store] Null keeps the value in memory.
   */
  constructor(key, store = "localStorage") {
    this.#key = key;
    this.#store = store;
  }

  /**
   * Even naming `localStorage` throws where site data is blocked.
   * @template T
   * @param {(store: Storage) => T} action
   */
  #attempt(action) {
    try {
      return this.#store && { result: action(globalThis[this.#store]) };
    } catch {
      return null;
    }
  }

  text() {
    if (this.#unsaved !== undefined) return this.#unsaved;
    return this.#attempt((store) => store.getItem(this.#key))?.result ?? null;
  }

  /** The stored JSON value, or null when it is missing or malformed. @returns {any} */
  read() {
    try {
      return JSON.parse(this.text() ?? "null");
    } catch {
      return null;
    }
  }

  /**
   * Gives whether the value reached the store.
   * @param {unknown} value
   */
  write(value) {
    const text = JSON.stringify(value);
    const saved = Boolean(this.#attempt((store) => store.setItem(this.#key, text)));
    this.#unsaved = saved ? undefined : text;
    return saved;
  }

  remove() {
    this.#unsaved = this.#attempt((store) => store.removeItem(this.#key)) ? undefined : null;
  }
}
