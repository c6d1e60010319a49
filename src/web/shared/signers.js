// The two places where a key can live: a browser extension (NIP-07), or a remote signer (NIP-46),
// with which the gateway talks on the browser's behalf.
import { TurnstrError, call, hasStatus } from "./api.js";
import { isOtherKey } from "./causes.js";
import { toHex } from "./npub.js";
import { withCookieLock } from "./tabs.js";

/**
 * @import {SignedEvent, Template} from "./api.js"
 * @typedef {{getPublicKey(): Promise<string>, signEvent(template: Template): Promise<SignedEvent>}} Extension
 * @typedef {{stage: "scan", uri: string, qr: string} | {stage: "pairing" | "signing"} | {stage: "auth_url", url: string}} Progress
 * @typedef {{id: string, resume: string, seen: string}} Poll
 * @typedef {object} RemoteOptions
 * @property {string} [bunker] A bunker link or NIP-05 address. Without it, the first progress is a code to scan.
 * @property {string} [pubkey] The signer must hold this key.
 * @property {(progress: Progress) => void} [onProgress]
 * @property {AbortSignal} [signal]
 */

/** Longer than the gateway holds a poll by default. If it is set to hold one longer, the next just takes over. */
const POLL_LIMIT_MS = 35_000;
/** How many polls in a row may fail. */
const POLL_FAILURES = 60;
/** A `seen` that is always out of date, so that the gateway answers at once. */
const NOTHING_SEEN = "about:blank";

/** @param {number} ms */
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Extensions add `window.nostr` late, and replace each other's: look at each use, and give it a second. */
async function findExtension() {
  for (let attempt = 0; attempt < 10; attempt++) {
    const { nostr } = /** @type {{nostr?: Extension}} */ (globalThis);
    if (nostr) return nostr;
    await pause(100);
  }
  throw new TurnstrError("NO_EXTENSION", "This browser has no Nostr extension.");
}

/**
 * Extensions say no by throwing, or by answering with nothing or `{error}`.
 * @template T
 * @param {(extension: Extension) => Promise<T>} question
 * @param {(answer: T) => boolean} agreed
 * @param {AbortSignal} [signal]
 */
async function ask(question, agreed, signal) {
  const extension = await findExtension();
  const answer = await Promise.resolve(extension)
    .then(question)
    .catch(() => null);
  signal?.throwIfAborted();
  if (!answer || !agreed(answer)) throw new TurnstrError("DECLINED", "The extension declined.");
  return answer;
}

/** @param {{pubkey?: string, signal?: AbortSignal}} options With `pubkey`, the extension must be set to that key. */
export async function extensionKey({ pubkey: wanted, signal }) {
  const pubkey = await ask(
    (extension) => extension.getPublicKey(),
    (key) => typeof key === "string",
    signal,
  );
  expectKey(wanted, pubkey, "extension");
  return pubkey;
}

const OTHER_KEY = {
  extension: "Your extension is set to another key. Switch to this one in the extension, then try again.",
  signer: "Your signer holds another key than the one that you chose. Switch to this one there, then try again.",
};

/**
 * @param {string | undefined} wanted The key that the user chose, if any.
 * @param {string} pubkey
 * @param {keyof typeof OTHER_KEY} holder
 */
export function expectKey(wanted, pubkey, holder) {
  if (wanted && toHex(wanted) !== toHex(pubkey)) throw new TurnstrError("OTHER_KEY", OTHER_KEY[holder]);
}

/**
 * @param {Template} template
 * @param {AbortSignal} [signal]
 */
export const signWithExtension = (template, signal) =>
  ask(
    (extension) => extension.signEvent(template),
    (event) => Boolean(event.sig),
    signal,
  );

/**
 * Whether a text may be a secret key: an nsec or ncryptsec, bare hex, or a seed phrase.
 * @param {string} text
 */
export const looksSecret = (text) =>
  /(nsec|ncryptsec)1[a-z0-9]{16}|^[0-9a-f]{64}$|^([a-z]+\s+){11,}[a-z]+$/i.test(text.trim());

/**
 * `text` as a URL that is safe to link to, or null.
 * @param {string | null | undefined} text
 */
export function webUrl(text) {
  try {
    const url = new URL(text ?? "");
    return ["https:", "http:"].includes(url.protocol) ? url : null;
  } catch {
    return null;
  }
}

/**
 * Runs one exchange with a remote signer, and gives the gateway's last answer.
 * @param {URL} gateway
 * @param {{app?: string, event?: Template}} request With `event`, that is signed and nobody is logged in.
 * @param {RemoteOptions} options
 * @returns {Promise<any>}
 */
export async function askRemoteSigner(gateway, request, { bunker, pubkey, onProgress, signal }) {
  if (bunker && looksSecret(bunker))
    throw new TurnstrError("SECRET_KEY", "That looks like a secret key. It was not sent.");
  signal?.throwIfAborted();
  // Only this answer names the login, so it is awaited even after an abort: the login must then be cancelled.
  const started = call("POST", new URL("v1/connect", gateway), {
    body: { ...request, pubkey, bunker: bunker?.trim() },
  });
  /** An address may have only so many logins under way. */
  const cancel = () =>
    started
      .then(({ id }) => call("POST", new URL("v1/connect/cancel", gateway), { body: { id }, keepalive: true }))
      .catch(() => {});
  const over = new AbortController();
  // A page that the browser keeps may come back, and go on waiting.
  addEventListener("pagehide", (event) => event.persisted || cancel(), { signal: over.signal });
  const aborted = new Promise((_resolve, reject) => {
    signal?.addEventListener("abort", () => reject(signal.reason), { signal: over.signal });
  });
  try {
    const { id, resume, uri, qr } = await Promise.race([started, aborted]);
    onProgress?.(uri ? { stage: "scan", uri, qr } : { stage: "pairing" });
    const setsCookie = !request.event && gateway.origin === globalThis.location?.origin;
    const { status, ...answer } = await follow(gateway, { id, resume }, setsCookie, { onProgress, signal });
    if (status !== "failed") return answer;
    const failure = new TurnstrError(answer.code, answer.message);
    throw isOtherKey(failure) ? new TurnstrError("OTHER_KEY", OTHER_KEY.signer) : failure;
  } catch (error) {
    // A login that the gateway has failed is over already.
    if (!(error instanceof TurnstrError) || error.passing) cancel();
    throw error;
  } finally {
    over.abort();
  }
}

/**
 * Reports a login's progress, and gives the answer that ends it. A poll that has waited only says that there is
 * something to collect. So if that sets the cookie, a poll that cannot wait follows it, in turn with the other tabs.
 * @param {URL} gateway
 * @param {{id: string, resume: string}} login With `resume`, an answer that was lost is given again.
 * @param {boolean} setsCookie
 * @param {RemoteOptions} options
 */
async function follow(gateway, login, setsCookie, { onProgress, signal }) {
  for (let seen = "pairing", collects = false; ; collects = setsCookie && !collects) {
    const answer = await poll(gateway, { ...login, seen: collects ? NOTHING_SEEN : seen }, signal);
    if (answer.status !== "pending" && answer.status !== "auth_url") return answer;
    const news = answer.auth_url ?? answer.stage ?? seen;
    if (news === seen) continue;
    seen = news;
    if (answer.status === "pending") onProgress?.({ stage: answer.stage });
    else if (webUrl(news)) onProgress?.({ stage: "auth_url", url: news });
  }
}

/**
 * A phone drops the long poll when its owner switches to the signer app, so a broken one is tried again.
 * @param {URL} gateway
 * @param {Poll} body
 * @param {AbortSignal} [signal]
 */
async function poll(gateway, body, signal) {
  for (let failures = 0; ;) {
    signal?.throwIfAborted();
    try {
      const answer = await pollOnce(gateway, body, signal);
      if (answer) return answer;
      if (++failures > POLL_FAILURES) throw new TurnstrError("NETWORK", "The gateway does not answer.");
    } catch (error) {
      if (hasStatus(error, 404)) throw new TurnstrError("TIMED_OUT", "The request expired.");
      // In the background, a page may have no network for as long as its owner stays away.
      if (!isHidden()) failures++;
      if (!(error instanceof TurnstrError && error.passing) || failures > POLL_FAILURES) throw error;
      await pause(1000);
    }
  }
}

/**
 * A connection can also die unnoticed. This gives null when it may have: the answer is overdue, or the page or its
 * network has just come back.
 * @param {URL} gateway
 * @param {Poll} body
 * @param {AbortSignal} [signal]
 */
async function pollOnce(gateway, body, signal) {
  const attempt = new AbortController();
  const [end, meanwhile] = [() => attempt.abort(), { signal: attempt.signal }];
  const overdue = setTimeout(end, POLL_LIMIT_MS);
  signal?.addEventListener("abort", end, meanwhile);
  addEventListener("online", end, meanwhile);
  globalThis.document?.addEventListener("visibilitychange", () => isHidden() || end(), meanwhile);
  const send = () => call("POST", new URL("v1/connect/wait", gateway), { body, signal: attempt.signal });
  try {
    return await (body.seen === NOTHING_SEEN ? withCookieLock(send) : send());
  } catch (error) {
    if (attempt.signal.aborted) return null;
    throw error;
  } finally {
    clearTimeout(overdue);
    end();
  }
}

const isHidden = () => Boolean(globalThis.document?.hidden);
