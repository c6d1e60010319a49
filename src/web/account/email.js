// The account page's recovery email.
import { byId, formatTime, notify } from "../shared/dom.js";
import { act, valueOf } from "../shared/page.js";
import { callAsShown } from "../shared/shown.js";
import { onVisible } from "../shared/tabs.js";

/** @typedef {{email: string | null, pending: string | null, pending_until: number | null}} Email */

/** The browser's clock may be ahead of the gateway's, and a timer cannot run for weeks. */
const [SOONEST_LOOK_MS, LATEST_LOOK_MS] = [2000, 3_600_000];

let timer = 0;

export async function setUpEmail() {
  const region = byId("email-alert");
  /** @param {string | null} email */
  async function change(email) {
    show(await callAsShown("PATCH", "/v1/me", { body: { email } }));
    /** @type {HTMLFormElement} */ (byId("email-form")).reset();
  }
  act(byId("email-form"), region, () => change(valueOf("email")));
  act(byId("email-remove"), region, () => change(null).then(() => byId("email").focus()));
  act(byId("email-withdraw"), region, async () => {
    show(await callAsShown("DELETE", "/v1/me/email/pending"));
    byId("email").focus();
    notify(region, "The address is withdrawn, and its link no longer works.", "success");
  });
  await showEmail();
  // The link may have been opened, or made void, in another tab.
  onVisible(() => showEmail().catch(() => {}));
  byId("email-section").hidden = false;
}

export const showEmail = async () => show(await callAsShown("GET", "/v1/me/email"));

/** @param {Email} state */
function show({ email, pending, pending_until }) {
  byId("email-advice").hidden = Boolean(email);
  byId("email-row").hidden = !email;
  byId("email-confirmed").textContent = email;
  byId("email-label").textContent = email ? "Change the address" : "Email address";
  showPending(pending, pending_until);
}

/**
 * @param {string | null} address
 * @param {number | null} until
 */
function showPending(address, until) {
  const region = byId("email-pending");
  const life = until ? ` The link works until ${formatTime(until)}.` : "";
  const text = address ? `A link was sent to ${address}. The address counts once you open it.${life}` : "";
  // The same notice again would be read out, and scrolled to, again.
  if (region.textContent !== text) notify(region, text, "warning");
  byId("email-withdraw").hidden = !address;

  clearTimeout(timer);
  if (!address || !until) return;
  const left = (until + 1) * 1000 - Date.now();
  const wait = Math.min(Math.max(left, SOONEST_LOOK_MS), LATEST_LOOK_MS);
  timer = setTimeout(() => showEmail().catch(() => showPending(null, null)), wait);
}
