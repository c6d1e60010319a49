// Where clients take back-channel logouts, on loopback.
import http from "node:http";
import https from "node:https";
import { decodeJwt } from "jose";
import { freePort, waitFor } from "./process.js";
import { listen } from "./relays.js";

class Inbox {
  /** Every request, as `{method, url, headers, form, token, claims}`. */
  received = [];
  /** By a client's name, a function that takes the response and the request's record, in place of a 200. */
  answers = {};

  constructor(port, certificate) {
    Object.assign(this, { port, url: `${certificate ? "https" : "http"}://127.0.0.1:${port}` });
    const take = (incoming, outgoing) => this.#take(incoming, outgoing);
    this.server = certificate ? https.createServer(certificate, take) : http.createServer(take);
  }

  async #take(incoming, outgoing) {
    const { method, url, headers } = incoming;
    const form = new URLSearchParams(Buffer.concat(await incoming.toArray().catch(() => [])).toString());
    const token = form.get("logout_token");
    const record = { method, url, headers, form, token, claims: token ? decodeJwt(token) : {} };
    this.received.push(record);
    (this.answers[record.claims.aud] ?? (() => outgoing.end()))(outgoing, record);
  }

  async start() {
    this.close = await listen(this.server, this.port);
    return this;
  }

  /** What a client adds to its `oidc` settings. */
  settings(name) {
    return { backchannel_logout_uri: `${this.url}/${name}/logout?from=gateway` };
  }

  /** The logouts that have come for the client and the session of an ID token with these claims. */
  about({ aud, sid }) {
    return this.received.filter(({ claims }) => claims.aud === aud && claims.sid === sid);
  }

  /** Waits for the `nth` of those, and gives it. */
  told(claims, nth = 1) {
    return waitFor(() => this.about(claims)[nth - 1], `logout ${nth} at ${claims.aud}`, { timeout: 90_000 });
  }
}

/** An inbox that does not listen yet. With a certificate it speaks TLS. */
export const prepareInbox = async (certificate) => new Inbox(await freePort(), certificate);

export const startInbox = async (certificate) => (await prepareInbox(certificate)).start();
