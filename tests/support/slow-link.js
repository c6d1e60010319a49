// A TCP link to a loopback port, as bad as a phone's: it delays each way, and loses what a test tells it to.
import net from "node:net";
import { freePort, waitFor } from "./process.js";

/** Gives a function that runs actions in the order given, each `link.delay` ms later. */
function delayed(link) {
  let last = Promise.resolve();
  return (action, released) => {
    const due = new Promise((resolve) => setTimeout(resolve, link.delay));
    last = Promise.all([last, due, released]).then(action);
  };
}

class SlowLink {
  #sockets = new Set();
  /** The losses that are still to happen. */
  #losses = new Set();
  /** If set, it changes the text of whatever passes, either way. */
  rewrite = null;

  constructor(port, target, delay) {
    Object.assign(this, { port, target, delay, url: `http://127.0.0.1:${port}` });
    this.server = net.createServer({ allowHalfOpen: true, noDelay: true }, (client) => this.#join(client)).unref();
  }

  #join(client) {
    const server = net.connect({
      host: "127.0.0.1",
      port: this.target,
      localAddress: client.remoteAddress,
      allowHalfOpen: true,
      noDelay: true,
    });
    const connection = { silent: false };
    this.#carry(client, server, connection);
    this.#carry(server, client, connection, (bytes) => {
      const text = bytes.toString("latin1");
      for (const loss of this.#losses) if (loss.after.test(text)) loss.connections.add(connection);
      const loss = [...this.#losses].find(
        ({ pattern, connections }) => connections.has(connection) && pattern.test(text),
      );
      if (!this.#losses.delete(loss)) return;
      connection.held = loss.released;
      if (connection.held) return;
      connection.silent = true;
      if (loss.noticed) client.resetAndDestroy();
      server.destroy();
    });
  }

  #carry(from, to, connection, inspect = () => {}) {
    const later = delayed(this);
    const pass = (action) => connection.silent || later(action, connection.held);
    this.#sockets.add(from.unref());
    from.on("data", (bytes) => {
      inspect(bytes);
      const sent = this.rewrite ? Buffer.from(this.rewrite(bytes.toString("latin1")), "latin1") : bytes;
      pass(() => to.writable && to.write(sent));
    });
    from.on("end", () => (connection.silent ? from.destroy() : later(() => to.end())));
    from.on("error", () => {});
    from.on("close", () => {
      this.#sockets.delete(from);
      pass(() => to.destroySoon());
    });
  }

  #lose({ after = /^/, ...rest }) {
    const loss = { ...rest, after, connections: new Set() };
    this.#losses.add(loss);
    return { happened: () => waitFor(() => !this.#losses.has(loss), `an answer like ${loss.pattern}`) };
  }

  /**
   * Loses the next answer whose bytes match, and all that follows on its connection. The client is told nothing,
   * and goes on waiting. Gives `{happened()}`, which waits for the loss. With `after`, only a connection that has
   * carried an answer like that is struck.
   */
  swallow(pattern = /^/, { after } = {}) {
    return this.#lose({ pattern, after, noticed: false });
  }

  /** The same, but the client's connection is reset. */
  drop(pattern = /^/, { after } = {}) {
    return this.#lose({ pattern, after, noticed: true });
  }

  /** Holds back the next answer that matches, and all else on its connection, until `release()`. */
  hold(pattern) {
    let release;
    const released = new Promise((resolve) => (release = resolve));
    return { ...this.#lose({ pattern, released }), release };
  }

  /** Breaks every open connection. New ones still get through. */
  cut() {
    for (const socket of this.#sockets) socket.destroy();
  }

  close = () => {
    this.server.close();
    this.cut();
  };
}

/**
 * A link to the port `target`, with `port`, `url` and `delay` (ms each way, which a test may change).
 * The target sees each client's own 127.x address, and need not be listening yet.
 */
export async function slowLink(target, { delay = 100 } = {}) {
  const link = new SlowLink(await freePort(), target, delay);
  await new Promise((resolve, reject) => link.server.once("error", reject).listen(link.port, "127.0.0.1", resolve));
  return link;
}
