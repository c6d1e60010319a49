// The two places where a key can live: a browser extension (NIP-07), or a remote signer (NIP-46),
// with which the gateway talks on the browser's behalf.
import { TurnstrError, call, hasStatus } from "./api.js";

/**
 * @import {SignedEvent, Template} from "./api.js"
 * @typedef {{getPublicKey(): Promise<string>, signEvent(template: Template): Promise<SignedEvent>}} Extension
 * @typedef {{stage: "scan", uri: string, qr: string} | {stage: "pairing" | "signing"} | {stage: "auth_url", url: string}} Progress
 * @typedef {object} RemoteOptions
 * @property {string} [bunker] A bunker link or NIP-05 address. Without it, the first progress is a code to scan.
 * @property {(progress: Progress) => void} [onProgress]
 * @property {AbortSignal} [signal]
 */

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

/** @param {AbortSignal} [signal] */
export const extensionKey = (signal) =>
  ask(
    (extension) => extension.getPublicKey(),
    (key) => typeof key === "string",
    signal,
  );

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
export async function askRemoteSigner(gateway, request, { bunker, onProgress, signal }) {
  if (bunker && looksSecret(bunker))
    throw new TurnstrError("SECRET_KEY", "That looks like a secret key. It was not sent.");
  const { id, uri, qr } = await call("POST", new URL("v1/connect", gateway), {
    body: { ...request, bunker: bunker?.trim() },
    signal,
  });
  onProgress?.(uri ? { stage: "scan", uri, qr } : { stage: "pairing" });
  for (let seen = "pairing"; ;) {
    const { status, ...answer } = await poll(gateway, { id, seen }, signal);
    if (status === "failed") throw new TurnstrError(answer.code, answer.message);
    if (status !== "pending" && status !== "auth_url") return answer;
    const news = answer.auth_url ?? answer.stage ?? seen;
    if (news === seen) continue;
    seen = news;
    if (status === "pending") onProgress?.({ stage: answer.stage });
    else if (webUrl(news)) onProgress?.({ stage: "auth_url", url: news });
  }
}

/**
 * A phone drops the long poll when its owner switches to the signer app, so a broken one is tried again.
 * @param {URL} gateway
 * @param {{id: string, seen: string}} body
 * @param {AbortSignal} [signal]
 */
async function poll(gateway, body, signal) {
  for (let failures = 0; ; failures++) {
    try {
      return await call("POST", new URL("v1/connect/wait", gateway), { body, signal });
    } catch (error) {
      if (hasStatus(error, 404)) throw new TurnstrError("TIMED_OUT", "The request expired.");
      if (!(error instanceof TurnstrError && error.passing) || failures === 60) throw error;
      await pause(1000);
    }
  }
}
