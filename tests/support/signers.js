// Remote signers: NDK's, applesauce's, and one that follows a test's script.
// Each is started with `(t, relays, options)`, stops when `t` ends, and has `user`, `bunker` (a URI) and `scan(uri)`.
// Options: `user` (a key), and `ca` (a certificate from `loopbackCertificate`, for wss://).
// The two real ones also take `thinks`, their user's milliseconds for each method, and list their `prompts()`.
import { randomBytes } from "node:crypto";
import { applesauceTransport, formatUri, inbox, isFor, parseUri, seal, unseal } from "./nip46.js";
import { newKey, sign } from "./nostr.js";
import { sleep, spawnProcess, waitFor } from "./process.js";
import { RelayLink } from "./relay-link.js";
import { peerScript } from "./relays.js";

export const randomHex = () => randomBytes(16).toString("hex");

function openLinks(t, relays, key, ca) {
  const links = relays.map((url) => new RelayLink(url, { key, reconnect: true, ca: ca?.cert }));
  t.after(() => links.forEach((link) => link.close()));
  return links;
}

/** NDK's `NDKNip46Backend`, in a process of its own. Its key is the user's. */
export async function ndkSigner(t, relays, { user = newKey(), ca, thinks = {} } = {}) {
  const secret = randomHex();
  const env = { THINKS: JSON.stringify(thinks), ...(ca && { NODE_EXTRA_CA_CERTS: ca.file }) };
  const child = spawnProcess(process.execPath, [peerScript("ndk-signer.js"), user.hex, secret, ...relays], { env });
  t.after(() => child.kill());
  await child.until(() => child.stdout.includes("ready"));
  return {
    user,
    bunker: formatUri("bunker", { pubkey: user.pubkey, relays, secret }),
    prompts: () => [...child.stdout.matchAll(/^prompt (\w+)$/gm)].map(([, method]) => method),
    scan: async (uri) => child.process.stdin.write(`${uri}\n`),
  };
}

/** applesauce's `NostrConnectProvider`, which serves one client at a time. Its `key` is its own, unless given. */
export async function applesauceSigner(t, relays, { user = newKey(), key = newKey(), ca, thinks = {} } = {}) {
  const { NostrConnectProvider, PrivateKeySigner } = await import("applesauce-signers");
  const transport = applesauceTransport(openLinks(t, relays, key, ca));
  const keys = { upstream: new PrivateKeySigner(user.secret), signer: new PrivateKeySigner(key.secret) };
  const prompts = [];
  const prompt = (method) => () => (prompts.push(method), sleep(thinks[method] ?? 0, true));
  const hooks = { onConnect: prompt("connect"), onSignEvent: prompt("sign_event") };
  const provider = new NostrConnectProvider({ relays, bunkerSecret: randomHex(), ...keys, ...transport, ...hooks });
  await provider.start();
  await transport.subscribed();
  return {
    user,
    provider,
    prompts: () => prompts,
    bunker: await provider.getBunkerURI(),
    async scan(uri) {
      provider.bunkerSecret = undefined;
      await provider.handleNostrConnectURI(uri);
    },
  };
}

class ScriptedSigner {
  /** Every request it could read: `{id, method, params, cipher, event}`. */
  requests = [];
  #seen = new Set();

  constructor(links, { user, key, secret, ciphers, script }) {
    Object.assign(this, { links, user, key, secret, ciphers, script });
    this.bunker = formatUri("bunker", { pubkey: key.pubkey, relays: links.map((link) => link.url), secret });
  }

  listen() {
    return Promise.all(
      this.links.map((link) => link.subscribe(inbox(this.key.pubkey), (event) => this.#receive(event)).answer()),
    );
  }

  async #receive(event) {
    if (this.#seen.has(event.id) || !isFor(this.key.pubkey, event)) return;
    this.#seen.add(event.id);
    const { message, cipher } = unseal(this.key, event);
    if (!this.ciphers.includes(cipher) || !message.method) return;
    const request = { ...message, cipher, event };
    this.requests.push(request);
    const step = this.script[request.method];
    const answer = step ? await step(request, this) : this.honest(request);
    if (answer) this.reply(request, answer);
  }

  /** What an obliging signer would answer. */
  honest({ method, params }) {
    if (method === "connect")
      return !this.secret || params[1] === this.secret ? { result: "ack" } : { error: "invalid secret" };
    if (method === "get_public_key") return { result: this.user.pubkey };
    if (method === "sign_event") return { result: JSON.stringify(sign(this.user, JSON.parse(params[0]))) };
    return method === "logout" ? { result: "ack" } : { error: "unknown method" };
  }

  /** The event that answers a request, not yet sent. Options are those of `seal`. */
  answerEvent(request, answer = this.honest(request), options = {}) {
    return seal(this.key, request.event.pubkey, { id: request.id, ...answer }, { cipher: request.cipher, ...options });
  }

  reply(request, answer, options) {
    this.post(this.answerEvent(request, answer, options));
  }

  post(event) {
    for (const link of this.links) link.post(event);
  }

  /** Answers a QR code with its secret, or with `message`, and waits until a relay has taken that. */
  scan(uri, message, options) {
    const { pubkey, secret } = parseUri(uri);
    const event = seal(
      this.key,
      pubkey,
      { id: randomHex(), ...(message ?? { result: secret }) },
      { cipher: this.ciphers[0], ...options },
    );
    return Promise.all(this.links.map((link) => link.publish(event)));
  }

  /** Waits for the `nth` request with this method, and gives it. */
  asked(method, nth = 1) {
    return waitFor(
      () => this.requests.filter((request) => request.method === method)[nth - 1],
      `request ${nth} for ${method}`,
      { timeout: 60_000 },
    );
  }
}

/**
 * A signer that obliges, except where `script[method](request, signer)` gives another answer, or nothing to stay silent.
 * Further options: `key` (the signer's own), `secret` (null for none) and `ciphers` (those it can read).
 */
export async function scriptedSigner(t, relays, options = {}) {
  const { user = newKey(), key = user, secret = randomHex(), ciphers = ["nip44", "nip04"], script = {}, ca } = options;
  const signer = new ScriptedSigner(openLinks(t, relays, key, ca), { user, key, secret, ciphers, script });
  await signer.listen();
  return signer;
}

/** A script step that leaves the request unanswered, for the test to `reply` to. */
export const silence = () => undefined;
