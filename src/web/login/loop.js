// Tells a redirect loop, as when a proxy drops the app's cookie, from a user who opens the same link again.
import { Slot } from "../shared/storage.js";

/** @typedef {{url: string, visits: number, bounces: number, leftAt: number}} Trail */

/** Returns in a row with no other page between them. */
const MOST_BOUNCES = 3;
/** An app's script may be what sends the browser back. Only their number tells such returns from a user's. */
const MOST_VISITS = 12;
const LONGEST_GAP_MS = 15_000;

/**
 * Counts a visit that is about to go on to `url`, and gives whether this tab keeps being sent back from there.
 * @param {string} storagePrefix
 * @param {string} url
 */
export function isLooping(storagePrefix, url) {
  const slot = new Slot(`${storagePrefix}:redirects`, "sessionStorage");
  /** @type {Trail | null} */
  const last = slot.read();
  const trail = { url, visits: 1, bounces: 0, leftAt: Date.now() };
  if (last?.url === url) {
    // A page is hidden when the next one arrives. If this one was on its way by then, it is that next one.
    if (Date.now() - performance.now() <= last.leftAt) trail.bounces = last.bounces + 1;
    if (Date.now() - last.leftAt < LONGEST_GAP_MS) trail.visits = last.visits + 1;
  }
  if (trail.bounces >= MOST_BOUNCES || trail.visits >= MOST_VISITS) {
    slot.remove();
    return true;
  }
  slot.write(trail);
  addEventListener("pagehide", () => slot.write({ ...trail, leftAt: Date.now() }));
  return false;
}
