// Every way to sign in over HTTP, as its clients do it.
//
// `begin(gateway, pubkey, {origin, ...requestOptions})` gives `{template, send}`: the event to sign, and the call
// that hands the signed event in. `origin` is where the client believes the gateway to be.
import { assertOk } from "./http.js";
import { bearer, nostrHeader, sign } from "./nostr.js";

const httpTags = (url) => [
  ["u", url],
  ["method", "POST"],
];

/** Adds what all dialects share. `refused` is the status of a bad proof. */
function dialect(name, path, traits, ask) {
  const begin = async (gateway, pubkey, { origin = gateway.publicUrl, ...options } = {}) => {
    const { template, wrap = (event) => ({ json: { event } }) } = await ask({
      gateway,
      pubkey,
      options,
      url: origin + path,
    });
    const send = (event, more = options) => {
      const { json, headers } = wrap(event);
      return gateway.post(path, json, { ...more, headers: { ...more.headers, ...headers } });
    };
    return { template, send };
  };
  const attempt = async (gateway, key, options) => {
    const { template, send } = await begin(gateway, key.pubkey, options);
    return send(sign(key, template));
  };
  return { name, path, refused: 401, ...traits, begin, attempt };
}

export const native = dialect("native", "/v1/login", { challenged: true }, async ({ gateway, options }) => ({
  template: assertOk(await gateway.post("/v1/challenge", {}, options)).event,
}));

export const middlewareEvent = dialect(
  "nostr-auth-middleware with a challenge event",
  "/auth/nostr/verify",
  { challenged: true },
  async ({ gateway, pubkey, options }) => {
    const { event, challengeId } = assertOk(await gateway.post("/auth/nostr/challenge", { pubkey }, options));
    return {
      template: { kind: 22242, tags: [["challenge", event.id]], content: `nostr:auth:${event.id}` },
      wrap: (signedEvent) => ({ json: { challengeId, signedEvent } }),
    };
  },
);

export const middlewareText = dialect(
  "nostr-auth-middleware with a challenge text",
  "/auth/nostr/verify",
  { challenged: true },
  async ({ gateway, pubkey, options }) => {
    const { challenge } = assertOk(await gateway.request(`/auth/nostr/challenge/${pubkey}`, options));
    const tags = [
      ["p", pubkey],
      ["challenge", challenge],
    ];
    return { template: { kind: 22242, tags, content: `Let me in: ${challenge}` } };
  },
);

export const keycastChallenge = dialect(
  "Keycast with a challenge",
  "/api/auth/nip07/verify",
  { challenged: true },
  async ({ gateway, options, url }) => {
    const { challenge } = assertOk(await gateway.post("/api/auth/nip07/challenge", undefined, options));
    return {
      template: { tags: [...httpTags(url), ["challenge", challenge]] },
      wrap: (event) => ({ json: { signed_event: event } }),
    };
  },
);

export const keycastSiteless = dialect(
  "Keycast with a challenge and no URL",
  "/api/auth/nip07/verify",
  { challenged: true },
  async ({ gateway, options }) => ({
    template: { content: assertOk(await gateway.post("/api/auth/nip07/challenge", undefined, options)).challenge },
    wrap: (event) => ({ json: { signed_event: event } }),
  }),
);

export const keycastHeader = dialect("Keycast with a NIP-98 header", "/api/auth/login", {}, ({ url }) => ({
  template: { tags: httpTags(url) },
  wrap: (event) => ({ headers: { authorization: nostrHeader(event) } }),
}));

export const btcMap = dialect("BTC Map admin", "/auth/nostr/login", { refused: 400 }, ({ url }) => ({
  template: { tags: httpTags(url) },
}));

export const DIALECTS = [native, middlewareEvent, middlewareText, keycastChallenge, keycastHeader, btcMap];

/** Those whose events name no site. */
export const SITELESS = [middlewareEvent, middlewareText, keycastSiteless];

/** The request headers with which the client of a successful login goes on. */
export function credentialOf(response) {
  const { access_token, token = access_token } = assertOk(response);
  return token ? bearer(token) : { cookie: response.cookies[0].pair };
}
