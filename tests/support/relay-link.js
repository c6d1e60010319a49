// One WebSocket to a relay, as a signer or a client would hold it.
import WebSocket from "ws";
import { sign } from "./nostr.js";
import { waitFor } from "./process.js";

const later = (action) => setTimeout(action, 100).unref();

export class RelayLink {
  /** Every message that the relay has sent. */
  messages = [];
  /** The close code, once the socket has closed. */
  closed = null;
  #subscriptions = new Map();
  #unconfirmed = new Map();
  #serial = 0;

  /**
   * With `key` the link answers NIP-42, and with `reconnect` it outlives the relay.
   * Other options go to `ws`, such as `ca`, `headers` and `localAddress`.
   */
  constructor(url, { key, reconnect = false, ...options } = {}) {
    Object.assign(this, { url, key, reconnect, options });
    this.#dial();
  }

  #dial() {
    this.socket = new WebSocket(this.url, this.options)
      .on("upgrade", (response) => response.socket.unref())
      .on("open", () => {
        this.closed = null;
        for (const [id, { filters }] of this.#subscriptions) this.send(["REQ", id, ...filters]);
        for (const event of this.#unconfirmed.values()) this.send(["EVENT", event]);
      })
      .on("message", (data) => this.#receive(JSON.parse(data)))
      .on("error", (error) => (this.error = error))
      .on("close", (code) => {
        this.closed = code;
        later(() => this.reconnect && this.#dial());
      });
  }

  #receive(message) {
    this.messages.push(message);
    const [type, id, payload] = message;
    const mustAuthenticate = this.#mustAuthenticate(message);
    const subscription = this.#subscriptions.get(id);
    if (type === "EVENT") {
      subscription?.onEvent(payload);
    } else if (type === "AUTH" && this.key) {
      this.send([
        "AUTH",
        sign(this.key, {
          kind: 22242,
          tags: [
            ["relay", this.url],
            ["challenge", id],
          ],
        }),
      ]);
    } else if (type === "CLOSED" && mustAuthenticate && subscription) {
      later(() => this.send(["REQ", id, ...subscription.filters]));
    } else if (type === "OK" && mustAuthenticate) {
      later(() => this.#unconfirmed.has(id) && this.send(["EVENT", this.#unconfirmed.get(id)]));
    } else if (type === "OK") {
      this.#unconfirmed.delete(id);
    }
  }

  get isOpen() {
    return this.socket.readyState === WebSocket.OPEN;
  }

  /** Waits for the handshake, and throws its error if it fails. */
  async opened() {
    await waitFor(() => this.isOpen || this.closed, `${this.url} to answer`);
    if (!this.isOpen && this.error) throw this.error;
    return this;
  }

  /** Sends a message, or a text as it is. Nothing is sent while the socket is down. */
  send(message) {
    if (this.isOpen) this.socket.send(typeof message === "string" ? message : JSON.stringify(message));
  }

  /** Waits for the next message with one of these types and this id, passing over demands that the link meets itself. */
  #expect(types, id) {
    const from = this.messages.length;
    const matches = (message) => types.includes(message[0]) && message[1] === id && !this.#mustAuthenticate(message);
    return () =>
      waitFor(() => this.messages.slice(from).find(matches), `${types.join(" or ")} from ${this.url}`, { interval: 5 });
  }

  #mustAuthenticate(message) {
    return this.key && String(message.at(-1)).startsWith("auth-required");
  }

  /** Gives `{id, events, answer(), close()}`. `answer` waits for the relay's EOSE or CLOSED. */
  subscribe(filters, onEvent = () => {}) {
    const id = `sub${this.#serial++}`;
    const events = [];
    this.#subscriptions.set(id, { filters, onEvent: (event) => (events.push(event), onEvent(event)) });
    this.send(["REQ", id, ...filters]);
    const answer = this.#expect(["EOSE", "CLOSED"], id);
    const close = () => this.#subscriptions.delete(id) && this.send(["CLOSE", id]);
    return { id, events, answer, close };
  }

  /** Sends an event, now or as soon as the relay is there. */
  post(event) {
    this.#unconfirmed.set(event.id, event);
    this.send(["EVENT", event]);
  }

  /** Sends an event and gives the relay's `{accepted, reason}`. */
  async publish(event) {
    const answer = this.#expect(["OK"], event.id);
    this.post(event);
    const [, , accepted, reason] = await answer();
    return { accepted, reason };
  }

  close() {
    this.reconnect = false;
    this.socket.terminate();
  }
}

/** An open link. */
export const openLink = (url, options) => new RelayLink(url, options).opened();
