// Relays that we did not write, on loopback: @nostr-relay/core in this process, and rust-nostr's through Python.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import path from "node:path";
import { EventRepository } from "@nostr-relay/common";
import { NostrRelay } from "@nostr-relay/core";
import { matchFilter } from "nostr-tools/filter";
import { WebSocketServer } from "ws";
import { ROOT, freePort, peerBin, run, startServer, tempDir, waitFor } from "./process.js";

/** The path of a script in tests/support/peers. */
export const peerScript = (name) => path.join(ROOT, "tests/support/peers", name);

/** The address of a gateway's own relay. */
export const builtinRelay = (gateway) => `${gateway.publicUrl.replace(/^http/, "ws")}/relay`;

/** A certificate for 127.0.0.1 and localhost: `{key, cert, file}`. A gateway trusts it with `SSL_CERT_FILE: file`. */
export async function loopbackCertificate() {
  const cwd = tempDir();
  const { code, output } = await run(
    "openssl",
    [
      ...["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"],
      ...["-subj", "/CN=localhost", "-keyout", "key.pem", "-out", "cert.pem"],
      ...["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost", "-addext", "basicConstraints=critical,CA:FALSE"],
    ],
    { cwd },
  );
  assert.equal(code, 0, output);
  const file = path.join(cwd, "cert.pem");
  return { key: readFileSync(path.join(cwd, "key.pem")), cert: readFileSync(file), file };
}

/** Makes a server listen on loopback without keeping the test file alive. Gives a function that closes it and its sockets. */
export async function listen(server, port) {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket.unref().on("error", () => {})));
  await new Promise((resolve, reject) => server.unref().once("error", reject).listen(port, "127.0.0.1", resolve));
  return () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
}

class MemoryEvents extends EventRepository {
  events = [];

  constructor(cap) {
    super();
    this.cap = cap;
  }

  isSearchSupported() {
    return false;
  }

  upsert(event) {
    this.events.push(event);
    return { isDuplicate: false };
  }

  find(filter) {
    const found = this.events.filter((event) => matchFilter(filter, event));
    if (!this.cap) return found;
    found.sort((one, other) => other.created_at - one.created_at || one.id.localeCompare(other.id));
    return found.slice(0, Math.min(filter.limit ?? this.cap, this.cap));
  }

  async destroy() {}
}

class NodeRelay {
  /** Every message that clients have sent. */
  received = [];
  /** How many TCP connections it has had. */
  dialled = 0;
  /** The open WebSockets, each with the ids of its subscriptions. */
  clients = new Map();
  /** Set to `(message, reply) => true` to keep a message from the relay, and perhaps answer it. */
  intercept = null;
  #store;

  constructor(port, { tls, hostname, cap }) {
    this.#store = new MemoryEvents(cap);
    Object.assign(this, { port, tls, hostname, url: `${tls ? "wss" : "ws"}://127.0.0.1:${port}` });
  }

  /** Stored events. A test may add to them, unchecked. */
  get events() {
    return this.#store.events;
  }

  /** What followed the type in each message of this type. */
  sent(type) {
    return this.received.filter((message) => message[0] === type).map((message) => message.slice(1));
  }

  async start() {
    const relay = new NostrRelay(this.#store, { filterResultCacheTtl: 0, hostname: this.hostname });
    const server = (this.tls ? https.createServer(this.tls) : http.createServer()).on(
      "connection",
      () => this.dialled++,
    );
    new WebSocketServer({ server }).on("connection", (socket) => this.#accept(relay, socket));
    this.stop = await listen(server, this.port);
    return this;
  }

  #accept(relay, socket) {
    const subscriptions = new Set();
    this.clients.set(socket, subscriptions);
    relay.handleConnection(socket);
    socket.on("error", () => {});
    socket.on("close", () => {
      this.clients.delete(socket);
      relay.handleDisconnect(socket);
    });
    socket.on("message", (data) => {
      const message = JSON.parse(data);
      this.received.push(message);
      if (this.intercept?.(message, (answer) => socket.send(JSON.stringify(answer)))) return;
      if (message[0] === "REQ") subscriptions.add(message[1]);
      if (message[0] === "CLOSE") subscriptions.delete(message[1]);
      relay.handleMessage(socket, message);
    });
  }

  /** Challenges its clients, and waits for an answer. The gateway that gives it has read all that was sent before. */
  async caughtUp() {
    const earlier = this.sent("AUTH").length;
    for (const socket of this.clients.keys()) socket.send(JSON.stringify(["AUTH", `marker ${earlier}`]));
    await waitFor(() => this.sent("AUTH").length > earlier, "the gateway to read it all", { timeout: 60_000 });
  }

  /** Sends `[type, id, payload]` for every open subscription, as a faulty relay might. */
  tellAll(type, payload) {
    for (const [socket, ids] of this.clients) {
      for (const id of ids) socket.send(JSON.stringify([type, id, payload]));
    }
  }
}

/**
 * @nostr-relay/core, over `wss://` if `tls` is a certificate. It has `url`, `stop()` and `start()`.
 * It ignores tag filters for live events, and silently drops an id that it has seen.
 * With `hostname` it challenges each connection, and takes answers that name that host.
 * With `cap` it sends the newest events first, and no more for a filter than that or its `limit`.
 */
export async function nodeRelay({ port, ...options } = {}) {
  return new NodeRelay(port ?? (await freePort()), options).start();
}

/**
 * rust-nostr's relay: `{url, stop(), start()}`. With `nip42` it serves only those who authenticate.
 * It refuses events over 64 KiB. With `imports` it has `import(...events)`, which takes any size.
 */
export async function rustRelay({ nip42 = false, imports = false } = {}) {
  const port = await freePort();
  const args = [peerScript("rust_relay.py"), String(port), ...(nip42 ? ["--nip42"] : [])];
  if (imports) args.push("--import");
  const cwd = imports ? tempDir() : undefined;
  let child;
  const relay = {
    url: `ws://127.0.0.1:${port}`,
    start: async () => ((child = await startServer(peerBin("python"), args, { port, cwd })), relay),
    stop: () => child.kill(),
  };
  if (imports) {
    relay.import = (...events) => {
      for (const event of events) child.process.stdin.write(`${JSON.stringify(event)}\n`);
      return child.until(() => child.stdout.includes(events.at(-1).id), "import an event", { interval: 5 });
    };
  }
  return relay.start();
}

/** The address of a relay that refuses connections. */
export const deadRelay = async () => `ws://127.0.0.1:${await freePort()}`;

/** The address of a relay that accepts connections and never says a word. */
export async function silentRelay() {
  const port = await freePort();
  await listen(net.createServer(), port);
  return `ws://127.0.0.1:${port}`;
}
