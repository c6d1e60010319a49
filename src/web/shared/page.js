// What all pages share: the operator's title and logo, who is signed in, and showing failures.
import { TurnstrError, call, hasStatus } from "./api.js";
import { isBan } from "./causes.js";
import { byId, el, icon, notify, showView } from "./dom.js";
import { explain } from "./messages.js";

/**
 * @import {User} from "./api.js"
 * @import {Turnstr} from "../client.js"
 * @typedef {object} Site
 * @property {string} title
 * @property {string | null} logo
 * @property {string} storage_prefix
 * @property {string} public_url
 * @property {boolean} mail
 * @property {boolean} banned Whether the gateway's cookie is that of a banned key.
 * @property {{name: string, title: string, contact: string | null, admitted: boolean | null} | null} app
 * @property {string | null} continue_url
 */

/**
 * Fetches the site's settings and puts its title and logo on the page.
 * @param {string} [url]
 * @returns {Promise<Site>}
 */
export async function loadSite(url = "/v1/site") {
  /** @type {Site} */
  const site = await call("GET", url);
  const mark = el("span", { class: "mark" }, icon("key"));
  const logo = site.logo ? el("img", { alt: "", referrerpolicy: "no-referrer", src: site.logo }) : mark;
  logo.addEventListener("error", () => logo.replaceWith(mark));
  byId("brand").replaceChildren(logo, el("span", {}, site.title));
  document.title += ` · ${site.title}`;
  return site;
}

/**
 * Whom the gateway's cookie stands for, or null.
 * @param {Turnstr} client
 * @returns {Promise<User | null>}
 */
export async function cookieUser(client) {
  try {
    const user = await call("GET", "/v1/me");
    // Cookies ignore ports, so an app on the same host name lends its own. That one opens nothing here.
    // Nor does one from a login that named no site.
    return user.app || user.siteless ? null : user;
  } catch (error) {
    if (!(error instanceof TurnstrError && hasStatus(error, 401, 403))) throw error;
    // A cookie that no longer works: the logout happened on another site, out of reach of this one's storage.
    if (error.code !== "UNAUTHENTICATED") client.savedProfiles.deactivate();
    return null;
  }
}

/**
 * The user just signed in as; throws when the browser dropped the cookie.
 * @param {Turnstr} client
 */
export async function requireCookie(client) {
  const user = await cookieUser(client);
  if (!user) throw new TurnstrError("COOKIES_BLOCKED", "The browser did not keep the cookie.");
  return user;
}

/**
 * Signs a banned key out. The gateway ends its session, and still answers with the ban.
 * @param {Turnstr} client
 */
export const signOutBanned = (client) =>
  client.logout().catch((error) => {
    if (!isBan(error)) throw error;
    client.savedProfiles.deactivate();
  });

/**
 * Replaces the page with a dead end.
 * @param {string} heading
 * @param {string} text
 * @param {...Node} actions
 */
export function showProblem(heading, text, ...actions) {
  const badge = el("span", { class: "badge warning" }, icon("alert"));
  byId("problem").replaceChildren(badge, el("h1", {}, heading), el("p", { class: "muted" }, text), ...actions);
  showView("problem");
}

/**
 * Starts a page. One that the Back button restores is loaded anew, since its session may have changed.
 * @param {() => Promise<void>} main
 */
export function start(main) {
  addEventListener("pageshow", (event) => event.persisted && location.reload());
  addEventListener("hashchange", () => location.reload());
  main().catch((error) => {
    const again = el("button", { type: "button" }, "Try again");
    again.addEventListener("click", () => location.reload());
    showProblem("This page could not be loaded", explain(error), again);
  });
}

/**
 * Runs `action` for a click on a button or the submission of a form, one at a time. A failure shows in `region`.
 * @template {HTMLElement} T
 * @param {T} control
 * @param {HTMLElement} region
 * @param {() => Promise<unknown>} action
 */
export function act(control, region, action) {
  control.addEventListener(control instanceof HTMLFormElement ? "submit" : "click", async (event) => {
    event.preventDefault();
    // `disabled` would throw the keyboard's focus away.
    if (control.hasAttribute("data-busy")) return;
    control.toggleAttribute("data-busy", true);
    notify(region);
    await action().catch((error) => notify(region, explain(error)));
    control.toggleAttribute("data-busy", false);
  });
  return control;
}

/** @param {string} id */
export const valueOf = (id) => /** @type {HTMLInputElement} */ (byId(id)).value.trim();
