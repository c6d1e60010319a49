// Requests that stay open: bodies as streams, and WebSockets. As in http.js, every host is 127.0.0.1.
import { on, once } from "node:events";
import http from "node:http";
import { WebSocket } from "ws";

/** Starts a request and leaves its body and its response to the caller. Options are those of `http.request`. */
export function open(url, { headers, ...options } = {}) {
  const { host, port, pathname, search } = new URL(url);
  const signal = AbortSignal.timeout(300_000);
  return http.request({
    host: "127.0.0.1",
    port,
    path: pathname + search,
    headers: { host, ...headers },
    agent: false,
    signal,
    ...options,
  });
}

/** Opens a WebSocket to an http:// URL and gives `{socket, next}`, where `next()` awaits the next message. */
export async function openSocket(url, { headers, protocols } = {}) {
  const { host, port, pathname } = new URL(url);
  const socket = new WebSocket(`ws://127.0.0.1:${port}${pathname}`, protocols, {
    headers: { host, ...headers },
    handshakeTimeout: 60_000,
  });
  const messages = on(socket, "message", { signal: AbortSignal.timeout(120_000) });
  await once(socket, "open");
  return { socket, next: async () => (await messages.next()).value[0] };
}
