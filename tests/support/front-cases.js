// The one table of cases that every front must pass.
//
// A case gets the world that tests/doors/fronts.test.js builds, and gives a request: `to` (an app, default wiki),
// `path`, and request options. It expects either `sees`, the identity that the app is told, or `refused`.
import { ANONYMOUS, FAMILIES, IDENTITY, NAVIGATION } from "./check.js";
import { bearer, forge, newKey, nip98, nip98Event, nostrHeader, sha256 } from "./nostr.js";

const as = (grant, method, more) => ({
  pubkey: grant.pubkey,
  npub: grant.npub,
  account: grant.account,
  groups: "",
  method,
  payload: "",
  ...more,
});
const cookie = (grant, headers) => ({ cookie: grant.cookie, ...headers });
const unregistered = newKey();
const spoofed = Object.fromEntries(IDENTITY.map((name) => [`X-Nostr-${name}`, "spoofed"]));
const BODY = '{\n  "title": "café"\n}\n';

/** Headers that claim, in every proxy's dialect, that the request is a GET of `path` on `app`. */
function claims(app, path) {
  const described = (family) => FAMILIES[family]("GET", "http", new URL(app.origin).host, path).headers;
  return { ...described("nginx"), ...described("forwarded"), "x-original-uri": path, "x-envoy-original-path": path };
}

export const CASES = {
  "a cookie lets its key in": ({ alice }) => ({ headers: cookie(alice), sees: as(alice, "session") }),
  "a cookie is found among others": ({ alice }) => ({
    headers: { cookie: `a=1; ${alice.cookie}; b=2` },
    sees: as(alice, "session"),
  }),
  "a bearer token lets its key in": ({ alice }) => ({ headers: bearer(alice.access_token), sees: as(alice, "bearer") }),
  "an app's own Authorization scheme does not hide the cookie": ({ alice }) => ({
    headers: cookie(alice, { authorization: "Basic YTpi" }),
    sees: as(alice, "session"),
  }),
  "an app's own bearer token does not hide the cookie": ({ alice }) => ({
    headers: cookie(alice, bearer("of-the-app")),
    sees: as(alice, "session"),
  }),
  "NIP-98 lets in a key that has no account": ({ wiki }) => ({
    path: "/notes/caf%C3%A9?q=a%20b&r=%2F",
    headers: { authorization: nip98(unregistered, `${wiki.origin}/notes/caf%C3%A9?q=a%20b&r=%2F`) },
    sees: as({ ...unregistered, account: "" }, "nip98"),
  }),
  "NIP-98 on a PUT passes on the body and its signed hash": ({ wiki }) => ({
    method: "PUT",
    body: BODY,
    headers: { authorization: nip98(unregistered, `${wiki.origin}/`, "PUT", { body: BODY }) },
    sees: as({ ...unregistered, account: "" }, "nip98", { payload: sha256(BODY) }),
  }),
  "a 12 KiB NIP-98 header gets through": ({ wiki }) => ({
    headers: { authorization: nip98(unregistered, `${wiki.origin}/`, "GET", { content: "x".repeat(8800) }) },
    sees: as({ ...unregistered, account: "" }, "nip98"),
  }),
  "a 2 KiB form posted from the app's own page gets through": ({ alice, wiki }) => ({
    body: "x".repeat(2048),
    headers: cookie(alice, { origin: wiki.origin }),
    sees: as(alice, "session"),
  }),
  "a group opens a path, and the app is told the groups": ({ root }) => ({
    path: "/admin",
    headers: cookie(root),
    sees: as(root, "session", { groups: "ops,staff" }),
  }),
  "each host reaches its own app": ({ aliceAtBlog }) => ({
    to: "blog",
    headers: cookie(aliceAtBlog),
    sees: as(aliceAtBlog, "session"),
  }),

  "no credential is 401": () => ({ refused: [401, "UNAUTHENTICATED"] }),
  "a program's write is not redirected, though it accepts HTML": () => ({
    body: "a=1",
    headers: { accept: NAVIGATION.accept },
    refused: [401, "UNAUTHENTICATED"],
  }),
  "a key outside a rule's list is 403": ({ alice }) => ({
    path: "/admin",
    headers: cookie(alice),
    refused: [403, "FORBIDDEN"],
  }),
  "a denied key is 403": ({ mallory, wiki }) => ({
    headers: { authorization: nip98(mallory, `${wiki.origin}/`) },
    refused: [403, "FORBIDDEN"],
  }),
  "another app's token is refused": ({ aliceAtBlog }) => ({
    headers: bearer(aliceAtBlog.access_token),
    refused: [401, "BAD_TOKEN"],
  }),
  "another app's cookie is refused, even under this app's name": ({ alice, aliceAtBlog }) => ({
    headers: { cookie: `${alice.cookie.split("=")[0]}=${aliceAtBlog.cookie.split("=")[1]}` },
    refused: [401, "BAD_TOKEN"],
  }),
  "NIP-98 for another app is refused": ({ alice, blog }) => ({
    headers: { authorization: nip98(alice.key, `${blog.origin}/`) },
    refused: [401, "URL_MISMATCH"],
  }),
  "NIP-98 for another method is refused": ({ alice, wiki }) => ({
    method: "DELETE",
    headers: { authorization: nip98(alice.key, `${wiki.origin}/`) },
    refused: [401, "METHOD_MISMATCH"],
  }),
  "NIP-98 signed by another key is refused": ({ alice, wiki }) => ({
    headers: { authorization: nostrHeader(forge(alice.key, nip98Event(alice.key, `${wiki.origin}/`))) },
    refused: [401, "BAD_SIGNATURE"],
  }),
  "a cookie on a post from a foreign site is refused": ({ alice }) => ({
    body: "a=1",
    headers: cookie(alice, { origin: "http://evil.localhost" }),
    refused: [403, "FORBIDDEN"],
  }),

  "a public path needs no credential": () => ({ path: "/public/page", sees: ANONYMOUS }),
  "a public path is public only for its methods": () => ({
    path: "/public/page",
    body: "a=1",
    refused: [401, "UNAUTHENTICATED"],
  }),
  "a public path ignores a bad token": () => ({ path: "/public", headers: bearer("junk"), sees: ANONYMOUS }),
  "a public path still names a signed-in key": ({ alice }) => ({
    path: "/public",
    headers: cookie(alice),
    sees: as(alice, "session"),
  }),

  "spoofed identity headers are no credential": () => ({ headers: spoofed, refused: [401, "UNAUTHENTICATED"] }),
  "spoofed identity headers are replaced": ({ alice }) => ({
    headers: cookie(alice, spoofed),
    sees: as(alice, "session"),
  }),
  "spoofed identity headers do not pass on a public path": () => ({
    path: "/public",
    headers: spoofed,
    sees: ANONYMOUS,
  }),
  "a repeated identity header does not pass": () => ({
    path: "/public",
    headers: { "x-nostr-pubkey": ["spoofed", "spoofed"] },
    sees: ANONYMOUS,
  }),

  "a client cannot claim a public path in any header family": ({ wiki }) => ({
    path: "/admin",
    headers: claims(wiki, "/public"),
    refused: [401, "UNAUTHENTICATED"],
  }),
  "a client cannot claim another method in any header family": ({ wiki }) => ({
    path: "/public",
    method: "DELETE",
    headers: claims(wiki, "/public"),
    refused: [401, "UNAUTHENTICATED"],
  }),
  "a client cannot claim another app in any header family": ({ aliceAtBlog, blog }) => ({
    headers: { ...claims(blog, "/"), ...bearer(aliceAtBlog.access_token) },
    refused: [401, "BAD_TOKEN"],
  }),
  "a client cannot claim https": ({ alice, wiki }) => ({
    headers: {
      "x-forwarded-proto": "https",
      authorization: nip98(alice.key, `${wiki.origin.replace("http", "https")}/`),
    },
    refused: [401, "URL_MISMATCH"],
  }),
  "a foreign header family does not lock an honest client out": ({ alice, blog }) => ({
    headers: cookie(alice, claims(blog, "/admin")),
    sees: as(alice, "session"),
  }),
};

const KEY = { "sec-websocket-key": "dGVzdC1vbmx5LW5vbmNlIQ==", "sec-websocket-version": "13" };
const H2C = { connection: "Upgrade, HTTP2-Settings", "http2-settings": "AAMAAABk" };
const upgrade = (protocol, more) => ({ connection: "Upgrade", upgrade: protocol, ...more });

/**
 * Requests for an upgrade. None may give any tunnel but a WebSocket, nor one that the check took for a plain read.
 * Those that honest clients send have a `status`. A front may refuse the others, or serve them either way.
 */
export const UPGRADES = {
  "a WebSocket handshake": { headers: upgrade("websocket", KEY), status: 101 },
  "a handshake in odd case": { headers: upgrade("WebSocKet", { ...KEY, connection: "uPGRADE" }), status: 101 },
  "a handshake with keep-alive": {
    headers: upgrade("websocket", { ...KEY, connection: "keep-alive, Upgrade" }),
    status: 101,
  },
  "an offer of h2c": { headers: upgrade("h2c", H2C), status: 200 },
  "h2c in capitals": { headers: upgrade("H2C", H2C) },
  "h2c without its settings": { headers: upgrade("h2c") },
  "h2c with a WebSocket's key": { headers: upgrade("h2c", { ...H2C, ...KEY }) },
  "another protocol": { headers: upgrade("SPDY/3.1") },
  "a protocol that only begins with websocket": { headers: upgrade("websocket2", KEY) },
  "a list that begins with websocket": { headers: upgrade("websocket, h2c", H2C) },
  "a list that ends with websocket": { headers: upgrade("h2c, websocket", { ...H2C, ...KEY }) },
  "websocket, then h2c in a second header": { headers: upgrade(["websocket", "h2c"], H2C) },
  "h2c, then websocket in a second header": { headers: upgrade(["h2c", "websocket"], H2C) },
  "a handshake with h2c in a header before": { headers: upgrade(["h2c", "websocket"], { ...H2C, ...KEY }) },
  "a handshake with h2c in a header after": { headers: upgrade(["websocket", "h2c"], { ...H2C, ...KEY }) },
  "a handshake after an empty Upgrade": { headers: upgrade(["", "websocket"]) },
  "a handshake without its Sec- headers": { headers: upgrade("websocket") },
  "a handshake with empty Sec- headers": {
    headers: upgrade("websocket", { "sec-websocket-key": "", "sec-websocket-version": "" }),
  },
  "a handshake with underscores in its key's name": {
    headers: upgrade("websocket", { sec_websocket_key: KEY["sec-websocket-key"] }),
  },
  "a handshake that names its Sec- headers in Connection": {
    headers: upgrade("websocket", { ...KEY, connection: "Upgrade, Sec-WebSocket-Key, Sec-WebSocket-Version" }),
  },
  "a handshake that names them in a second Connection": {
    headers: upgrade("websocket", { ...KEY, connection: ["Upgrade", "sec-websocket-key, sec-websocket-version"] }),
  },
  "a bare Upgrade, with no word of it in Connection": { headers: upgrade("websocket", { connection: "keep-alive" }) },
};
