// HTTP as written: any Host, any path, no redirects followed, and only ever to loopback.
import assert from "node:assert/strict";
import http from "node:http";
import net from "node:net";
import { freePort } from "./process.js";

/**
 * Sends one request to the port of `url` on 127.0.0.1. The host of `url` goes in `Host`, and its path is not normalised.
 * Options: `method`, `headers`, `json` or `body`, `port` (connect there instead), `from` (a 127.x source address), `timeout`.
 * Gives `{status, headers, rawHeaders, body, text, json, cookies}`; `json` is undefined unless the body parses.
 */
export function request(url, { method, headers = {}, json, body, port, from, timeout = 60_000 } = {}) {
  const [, host, target] = /^https?:\/\/([^/?]+)(.*)$/s.exec(url);
  const payload = json === undefined ? body : JSON.stringify(json);
  const defaults = { host };
  if (json !== undefined) defaults["content-type"] = "application/json";
  if (payload !== undefined) defaults["content-length"] = Buffer.byteLength(payload);
  const given = Object.entries(headers).filter(([, value]) => value !== undefined);
  if (given.some(([name]) => name.toLowerCase() === "transfer-encoding")) delete defaults["content-length"];

  return new Promise((resolve, reject) => {
    const outgoing = http.request({
      host: "127.0.0.1",
      port: port ?? new URL(`http://${host}`).port,
      localAddress: from,
      path: target || "/",
      method: method ?? (payload === undefined ? "GET" : "POST"),
      headers: { ...defaults, ...Object.fromEntries(given) },
      agent: false,
      signal: AbortSignal.timeout(timeout),
    });
    outgoing.on("error", reject);
    outgoing.on("response", (incoming) => readResponse(incoming).then(resolve, reject));
    outgoing.end(payload);
  });
}

async function readResponse(incoming) {
  const body = Buffer.concat(await incoming.toArray());
  const text = body.toString();
  const { statusCode: status, headers, rawHeaders } = incoming;
  return {
    status,
    headers,
    rawHeaders,
    body,
    text,
    json: parseJson(text),
    cookies: (headers["set-cookie"] ?? []).map(parseCookie),
  };
}

/** The value of a JSON text, or undefined. */
export function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** `pair` is what a browser sends back. Attribute names are in lower case, and flags are `true`. */
function parseCookie(line) {
  const split = (part) => /^([^=]*)(?:=(.*))?$/.exec(part).slice(1);
  const [pair, ...rest] = line.split(/;\s*/);
  const [name, value] = split(pair);
  const attributes = Object.fromEntries(rest.map(split).map(([key, setting]) => [key.toLowerCase(), setting ?? true]));
  return { name, value, pair, attributes };
}

/** Writes bytes to a port and gives all that comes back before the server closes, so send `Connection: close`. */
export async function rawRequest(port, bytes, { timeout = 30_000 } = {}) {
  const socket = net.connect({ host: "127.0.0.1", port, signal: AbortSignal.timeout(timeout) });
  socket.write(bytes);
  return Buffer.concat(await socket.toArray()).toString("latin1");
}

/** Serves `handler` on a free port and gives `{server, port, url, close}`. */
export async function serve(handler) {
  const port = await freePort();
  const server = http.createServer(handler).unref();
  await new Promise((resolve, reject) => server.once("error", reject).listen(port, "127.0.0.1", resolve));
  const close = () => {
    server.close();
    server.closeAllConnections();
  };
  return { server, port, url: `http://127.0.0.1:${port}`, close };
}

/** Asserts a 200 and gives its JSON. */
export function assertOk(response) {
  assert.equal(response.status, 200, `expected 200, got ${response.status} ${response.text}`);
  return response.json;
}

/** Asserts the gateway's error format with this status and code, and gives the message. */
export function assertRefused(response, status, code) {
  const { json, headers, text } = response;
  assert.equal(
    `${response.status} ${json?.code}`,
    `${status} ${code}`,
    `expected ${status} ${code}, got ${response.status} ${text}`,
  );
  assert.equal(json.success, false);
  assert.ok(json.message, "an error has a message");
  assert.equal(json.error, json.message);
  assert.equal(headers["x-turnstr-error"], code);
  if (status === 401) assert.ok(headers["www-authenticate"], "a 401 has WWW-Authenticate");
  if (status === 429 || status === 503) assert.match(headers["retry-after"] ?? "", /^[1-9]\d*$/);
  return json.message;
}

/** Counts responses by outcome, as in `{200: 1, REPLAYED: 39}`. */
export function tally(responses) {
  const counts = {};
  for (const { status, headers } of responses) {
    const outcome = headers["x-turnstr-error"] ?? status;
    counts[outcome] = (counts[outcome] ?? 0) + 1;
  }
  return counts;
}

/** Starts `count` calls of `action(index)` together and gives their results. */
export const race = (count, action) => Promise.all(Array.from({ length: count }, (_, index) => action(index)));
