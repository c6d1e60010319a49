// The tabs of one browser share one cookie. Here they take turns to change it, and tell each other when they have.

const NAME = "turnstr:cookie";
/** A tab that is frozen, or whose connection has died, must not keep the others waiting for good. */
const LONGEST_WAIT_MS = 10_000;

/** One for the page, which therefore does not hear itself. @type {BroadcastChannel | undefined} */
let channel;
const openChannel = () => (channel ??= globalThis.BroadcastChannel && new BroadcastChannel(NAME));

/**
 * Runs `action` while no other tab runs one. Two logins that cross would each miss the other's cookie, and leave a
 * session that no logout ends. Every tab waits for `action`, so it must never wait for a signer.
 * @template T
 * @param {() => Promise<T>} action
 * @returns {Promise<T>}
 */
export async function withCookieLock(action) {
  // Browsers have no locks on plain http, and refuse them where site data is blocked.
  const locks = globalThis.navigator?.locks;
  if (!locks) return action();
  let began = false;
  try {
    return await locks.request(NAME, { signal: AbortSignal.timeout(LONGEST_WAIT_MS) }, () => {
      began = true;
      return action();
    });
  } catch (error) {
    if (began) throw error;
    return action();
  }
}

export const announceSignIn = () => openChannel()?.postMessage("signed in");

/** @param {() => unknown} listener Is called when another tab has signed in. */
export const onSignIn = (listener) => openChannel()?.addEventListener("message", listener);

/** @param {() => unknown} listener Is called when the user comes back to this tab. */
export const onVisible = (listener) =>
  document.addEventListener("visibilitychange", () => document.hidden || listener());
