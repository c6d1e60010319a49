// An app with several servers behind the built-in proxy, and servers that speak byte by byte.
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import path from "node:path";
import { startApp } from "./app.js";
import { PUBLIC } from "./door.js";
import { gatewayFor } from "./gateway.js";
import { assertOk, request } from "./http.js";
import { freePort, tempDir } from "./process.js";
import { listen } from "./relays.js";

/** An echoing app that ends with `t`. `close()` stops it, and `reopen()` starts it again. */
export async function appFor(t, name, handler) {
  const app = await startApp(name, handler);
  t.after(app.close);
  return { ...app, reopen: () => once(app.server.listen(app.port, "127.0.0.1"), "listening") };
}

/** The same on a Unix socket, whose `url` is for `upstream`. */
export async function unixAppFor(t, name) {
  const [app, file] = [await appFor(t, name), path.join(tempDir(), "app.sock")];
  const server = http.createServer().unref();
  for (const event of ["request", "upgrade"]) server.on(event, (...args) => app.server.emit(event, ...args));
  server.keepAliveTimeout = 0;
  const close = () => {
    server.close();
    server.closeAllConnections();
  };
  const reopen = () => once(server.listen(file), "listening");
  t.after(close);
  await reopen();
  return { ...app, url: `unix:${file}`, close, reopen };
}

/** A server that calls `answer(socket, text)` for each request head. Gives `{url, heads, sockets}`. */
export async function rawServerFor(t, answer) {
  const [port, heads, sockets] = [await freePort(), [], []];
  const server = net.createServer({ noDelay: true }, (socket) => {
    sockets.push(socket.setEncoding("latin1"));
    socket.on("data", (text) => {
      if (!/^[A-Z]+ \S+ HTTP\/1\.1\r\n/.test(text)) return;
      heads.push(text);
      answer(socket, text);
    });
  });
  t.after(await listen(server, port));
  return { url: `http://127.0.0.1:${port}`, heads, sockets };
}

/** An address at which nothing listens. */
export const nowhere = async () => ({ url: `http://127.0.0.1:${await freePort()}` });

/**
 * A gateway with the public app "wiki" on these servers. `app` adds to its settings, and `settings` to the gateway's.
 * Gives `{gateway, origin, send(path, options), whoAnswers(count)}`. The last counts GETs by the echo's name.
 */
export async function balancerFor(t, servers, app = {}, settings = {}) {
  const upstream = servers.map(({ url }) => url);
  const gateway = await gatewayFor(t, ({ port }) => ({
    ...settings,
    apps: { wiki: { origins: [`http://wiki.localhost:${port}`], allow: ["*"], upstream, ...PUBLIC, ...app } },
  }));
  const origin = `http://wiki.localhost:${gateway.port}`;
  const send = (target = "/", options = {}) => request(origin + target, options);
  async function whoAnswers(count) {
    const counts = {};
    for (let sent = 0; sent < count; sent++) {
      const { app: name } = assertOk(await send());
      counts[name] = (counts[name] ?? 0) + 1;
    }
    return counts;
  }
  return { gateway, origin, send, whoAnswers };
}
