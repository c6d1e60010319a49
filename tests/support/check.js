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

/** The same, once a service worker has passed it on. */
export const PASSED_ON = {
  ...NAVIGATION,
  "sec-fetch-mode": "same-origin",
  "sec-fetch-dest": "empty",
  "upgrade-insecure-requests": "1",
};

/** The same on plain http, where browsers send no `Sec-Fetch-*` unless the host is localhost. */
export const PLAIN_NAVIGATION = { accept: NAVIGATION.accept, "upgrade-insecure-requests": "1" };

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

/** Asserts that a page of `origin` may read a refusal, or, if that is `null`, that no other origin's may. */
export function assertReadableBy({ headers }, origin) {
  assert.equal(headers["access-control-allow-origin"], origin ?? undefined);
  assert.match(headers.vary ?? "", /origin/i);
  if (!origin) return;
  assert.equal(headers["access-control-allow-credentials"], "true");
  for (const name of [/retry-after/i, /x-request-id/i, /x-turnstr-error/i])
    assert.match(headers["access-control-expose-headers"], name);
}

/** Asserts that a refusal is a page with this status and code, which shows its request id and each of `words`. */
export function assertPage(response, status, code, words = []) {
  const { headers, rawHeaders, text } = response;
  assert.equal(outcome(response), `${status} ${code}`, text);
  assert.equal(headers["content-type"], "text/html; charset=utf-8", text);
  assert.equal(rawHeaders.filter((name) => /^content-type$/i.test(name)).length, 1);
  assert.match(text, /^<!doctype html>.*<\/html>\s*$/s);
  assert.match(headers["content-security-policy"], /default-src 'none'/);
  assert.deepEqual([headers["cache-control"], headers["access-control-allow-origin"]], ["no-store", undefined]);
  const shown = text.replace(/<[^>]*>/g, "").replace(/&#(\d+);/g, (_, point) => String.fromCodePoint(point));
  for (const word of [headers["x-request-id"], ...words]) assert.ok(shown.includes(word), `no ${word} in ${text}`);
}
