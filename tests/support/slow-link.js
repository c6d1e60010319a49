// A TCP link to a loopback port, as bad as a phone's: it delays each way, and loses what a test tells it to.
import net from "node:net";
import { freePort, waitFor } from "./process.js";

/** Gives a function that runs actions in the order given, each `link.delay` ms later. */
function delayed(link) {
  let last = Promise.resolve();
  return (action) => {
    const due = new Promise((resolve) => setTimeout(resolve, link.delay));
    last = Promise.all([last, due]).then(action);
  };
}

class SlowLink {
  #sockets = new Set();
  /** The losses that are still to happen. */
  #losses = new Set();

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
      const loss = [...this.#losses].find(({ pattern }) => pattern.test(bytes.toString("latin1")));
      if (!this.#losses.delete(loss)) return;
      connection.silent = true;
      if (loss.noticed) client.resetAndDestroy();
      server.destroy();
    });
  }

  #carry(from, to, connection, inspect = () => {}) {
    const later = delayed(this);
    const pass = (action) => connection.silent || later(action);
    this.#sockets.add(from.unref());
    from.on("data", (bytes) => {
      inspect(bytes);
      pass(() => to.writable && to.write(bytes));
    });
    from.on("end", () => (connection.silent ? from.destroy() : later(() => to.end())));
    from.on("error", () => {});
    from.on("close", () => {
      this.#sockets.delete(from);
      pass(() => to.destroySoon());
    });
  }

  #lose(loss) {
    this.#losses.add(loss);
    return { happened: () => waitFor(() => !this.#losses.has(loss), `an answer like ${loss.pattern}`) };
  }

  /**
   * Loses the next answer whose bytes match, and all that follows on its connection. The client is told nothing,
   * and goes on waiting. Gives `{happened()}`, which waits for the loss.
   */
  swallow(pattern = /^/) {
    return this.#lose({ pattern, noticed: false });
  }

  /** The same, but the client's connection is reset. */
  drop(pattern = /^/) {
    return this.#lose({ pattern, noticed: true });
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
