// Clients of the hosted signer: four libraries, and one that sends what a test tells it to.
import assert from "node:assert/strict";
import { verifyEvent } from "nostr-tools/pure";
import { assertOk } from "./http.js";
import { inbox, isFor, parseUri, seal, unseal } from "./nip46.js";
import { bearer, newKey, now } from "./nostr.js";
import { peerBin, spawnProcess, waitFor } from "./process.js";
import { RelayLink } from "./relay-link.js";
import { peerScript } from "./relays.js";
import { randomHex } from "./signers.js";

export const LIBRARIES = ["nostr-tools", "ndk", "applesauce", "rust-nostr"];

/**
 * Has a library pair and get a kind 1 note signed. `start` is a bunker:// URI, or a relay on which to await a signer.
 * Gives `{uri, result()}`: the URI that it uses, and a wait for `{pubkey, event}`.
 */
export async function libraryClient(t, library, start, content) {
  const child =
    library === "rust-nostr"
      ? spawnProcess(peerBin("python"), [peerScript("rust_client.py"), start, content])
      : spawnProcess(process.execPath, [peerScript("client.js"), library, start, content]);
  t.after(() => child.kill());
  const lines = () =>
    child.stdout
      .split("\n")
      .slice(0, -1)
      .filter((line) => line.startsWith("{"))
      .map((line) => JSON.parse(line));
  const { uri } = await waitFor(() => lines()[0], `${library} to start`);
  const result = async () => {
    assert.equal((await child.exited(60_000)).code, 0, child.output);
    return lines()[1];
  };
  return { uri, result };
}

class Client {
  /** `signer` is the pubkey to talk to. */
  constructor(signer, { key = newKey(), cipher = "nip44" }) {
    Object.assign(this, { signer, key, cipher });
  }

  /** A request, not yet sent: `{id, event}`. Other options are those of `seal`. */
  request(method, params = [], { id = randomHex(), ...options } = {}) {
    return { id, event: seal(this.key, this.signer, { id, method, params }, { cipher: this.cipher, ...options }) };
  }

  /** Checks the signer's event, and gives its message. */
  read(event) {
    assert.ok(verifyEvent(event), "the answer is signed");
    assert.deepEqual([event.kind, event.pubkey, isFor(this.key.pubkey, event)], [24133, this.signer, true]);
    const { message, cipher } = unseal(this.key, event);
    assert.equal(cipher, this.cipher, "the answer is in the request's cipher");
    return message;
  }

  /** Sends a request and gives the first answer, `{id, result, error}`. */
  call(...args) {
    return this.send(this.request(...args));
  }

  /** Like `call`, but asserts success and gives the result. */
  async result(...args) {
    return assertResult(await this.call(...args));
  }

  connect(secret = "", perms = "", ...rest) {
    return this.call("connect", [this.signer, secret, perms, ...rest]);
  }

  sign(kind, fields) {
    return this.call("sign_event", [template(kind, fields)]);
  }
}

export class HttpClient extends Client {
  constructor(gateway, signer, options = {}) {
    super(signer, options);
    this.gateway = gateway;
  }

  /** Gives the HTTP response. */
  post({ event }) {
    return this.gateway.post("/nip46/request", { event });
  }

  async send(request) {
    const answer = this.read(assertOk(await this.post(request)).event);
    assert.equal(answer.id, request.id);
    return answer;
  }
}

class RelayClient extends Client {
  /** The signer's events by id, so one that came on several relays counts once. */
  events = new Map();
  links = [];

  post({ event }) {
    return Promise.all(this.links.map((link) => link.publish(event)));
  }

  answers(id) {
    return [...this.events.values()]
      .map((event) => this.read(event))
      .filter((answer) => id === undefined || answer.id === id);
  }

  /** Waits for the `nth` answer to the request with this id. */
  answer(id, nth = 1) {
    return waitFor(() => this.answers(id)[nth - 1], `answer ${nth} to ${id}`);
  }

  async send(request) {
    await this.post(request);
    return this.answer(request.id);
  }
}

/** A client that is subscribed on these relays until `t` ends. Options: `key` and `cipher`. */
export async function relayClient(t, relays, signer, options = {}) {
  const client = new RelayClient(signer, options);
  client.links = relays.map((url) => new RelayLink(url, { key: client.key, reconnect: true }));
  t.after(() => client.links.forEach((link) => link.close()));
  const keep = (event) => isFor(client.key.pubkey, event) && client.events.set(event.id, event);
  await Promise.all(client.links.map((link) => link.subscribe(inbox(client.key.pubkey), keep).answer()));
  return client;
}

/** The parameter of `sign_event`. */
export const template = (kind, fields) =>
  JSON.stringify({ kind, created_at: now(), tags: [], content: "hello", ...fields });

/** A request to the admin API, with its token. */
export const asAdmin = (gateway, target, options) =>
  gateway.admin(target, { headers: bearer(gateway.adminToken), ...options });

/** A fresh bunker:// URI for the hosted key of this name, or for the only one. */
export async function bunkerUri(gateway, name) {
  return assertOk(await asAdmin(gateway, `/nip46/bunker-uri${name ? `?key=${name}` : ""}`)).bunkerUri;
}

/** Pairs `client` by a fresh secret, asking for `perms`, and gives it back. */
export async function pair(gateway, client, { name, perms } = {}) {
  assert.equal(assertResult(await client.connect(parseUri(await bunkerUri(gateway, name)).secret, perms)), "ack");
  return client;
}

/** Asserts a success, which has a string for its result and no `error`, and gives the result. */
export function assertResult(answer) {
  assert.deepEqual(Object.keys(answer).sort(), ["id", "result"], JSON.stringify(answer));
  assert.equal(typeof answer.result, "string");
  return answer.result;
}

/** Asserts an error, not an `auth_url`, whose text matches. */
export function assertError(answer, pattern = /./) {
  assert.ok(
    [undefined, "", "error"].includes(answer.result) && typeof answer.error === "string",
    `expected an error, got ${JSON.stringify(answer)}`,
  );
  assert.match(answer.error, pattern);
}

/** Asserts that the answer is an event validly signed by `key`, and gives it. */
export function assertSigned(answer, key) {
  const event = JSON.parse(assertResult(answer));
  assert.ok(verifyEvent({ ...event }), "the signature holds");
  assert.equal(event.pubkey, key.pubkey);
  return event;
}

/** Asserts an `auth_url` that leads to the gateway's approval page, and gives the approval's id. */
export function assertAsked(answer, gateway) {
  assert.equal(answer.result, "auth_url", JSON.stringify(answer));
  const page = `${gateway.publicUrl}/nip46/approve/`;
  assert.ok(answer.error.startsWith(page), answer.error);
  return new URL(answer.error).pathname.split("/").at(-1);
}

/** Sends a signed-in user's decision on an approval, and gives the response. */
export const decide = (gateway, grant, id, decision) =>
  gateway.post(`/nip46/approvals/${id}`, { decision }, { headers: bearer(grant.access_token) });

/** Settings for a gateway that hosts `key` as "team". `options` go on that key, and `signer` beside it. */
export const hosting = (key, options = {}, signer = {}) => ({
  signer: {
    per_client: "off",
    ...signer,
    keys: { team: { secret: key.nsec, permissions: ["sign_event:1"], ...options }, ...signer.keys },
  },
});

/** The pairings that the admin API lists. */
export const pairings = async (gateway) => assertOk(await asAdmin(gateway, "/admin/pairings")).pairings;
