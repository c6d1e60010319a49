// Plays a proxy that asks the gateway about a request, and reads the identity headers.
import assert from "node:assert/strict";

export const IDENTITY = ["pubkey", "npub", "account", "groups", "method", "payload"];

/** The `X-Nostr-*` values among `headers`, by their last word. One that is absent reads as empty. */
export const identity = (headers) =>
  Object.fromEntries(IDENTITY.map((name) => [name, headers[`x-nostr-${name}`] ?? ""]));

/** What an app is told of a request that needed, and had, no credential. */
export const ANONYMOUS = { ...identity({}), method: "public" };

/** What a browser sends when it follows a link. */
export const NAVIGATION = {
  accept: "text/html,application/xhtml+xml,*/*;q=0.8",
  "sec-fetch-mode": "navigate",
  "sec-fetch-dest": "document",
};

/** For each endpoint, the request that describes another request to it. */
export const FAMILIES = {
  nginx: (method, proto, host, uri) => ({
    target: "/v1/check/nginx",
    headers: { "x-original-method": method, "x-original-url": `${proto}://${host}${uri}` },
  }),
  forwarded: (method, proto, host, uri) => ({
    target: "/v1/check/forwarded",
    headers: {
      "x-forwarded-method": method,
      "x-forwarded-proto": proto,
      "x-forwarded-host": host,
      "x-forwarded-uri": uri,
    },
  }),
  envoy: (method, proto, host, uri) => ({
    target: `/v1/check/envoy${uri}`,
    method,
    headers: { host, "x-forwarded-proto": proto },
  }),
};

/** Asks about `url`. `method` and `headers` are the client's, `family` picks the endpoint, and the rest are request options. */
export function check(gateway, url, { family = "forwarded", method = "GET", headers, ...options } = {}) {
  const { target, ...asked } = FAMILIES[family](method, .../^(\w+):\/\/([^/]+)(.*)$/s.exec(url).slice(1));
  return gateway.request(target, { ...asked, headers: { ...asked.headers, ...headers }, ...options });
}

/** "200", or a refusal's real status and code, as in "403 FORBIDDEN". */
export const outcome = ({ status, headers }) =>
  [headers["x-turnstr-status"] ?? status, headers["x-turnstr-error"]].filter(Boolean).join(" ");

/** Asserts that `location` is the sign-in page of the gateway at `publicUrl`, set to return to `url`. */
export function assertSignIn(location, publicUrl, url) {
  const { origin, pathname, searchParams } = new URL(location);
  assert.deepEqual([origin + pathname, searchParams.get("return_to")], [`${publicUrl}/login`, url]);
}
