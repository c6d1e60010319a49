// /login: prove a key, then go on to the app that asked, or to the account page.
import { TurnstrError, call, hasStatus } from "./api.js";
import { Chooser } from "./chooser.js";
import { Turnstr } from "./client.js";
import { byId, copyButton, el, notify, showView, withLinks } from "./dom.js";
import { explain, reword } from "./messages.js";
import { offerRecovery } from "./offer.js";
import { act, cookieUser, loadSite, requireCookie, showProblem, start } from "./page.js";
import { person } from "./person.js";
import { Slot } from "./storage.js";
import { switcher } from "./switcher.js";

/**
 * @import {User} from "./api.js"
 * @import {Attempt} from "./chooser.js"
 * @import {Site} from "./page.js"
 */

const query = new URLSearchParams(location.search);
const returnTo = query.get("return_to");
/** A client wants a fresh signature, even from someone who is signed in. */
const again = query.get("again") === "1";
const here = returnTo === null ? "" : `?${new URLSearchParams({ return_to: returnTo })}`;

start(async () => {
  const site = await loadSite(`/v1/site${here}`).catch(refuseReturnUrl);
  if (!site) return;
  const client = new Turnstr({ storagePrefix: site.storage_prefix });
  const user = await cookieUser(client);
  const failure = query.get("error");
  if (!user || again) return offerSignIn(site, client, failure);
  if (failure) return showRefusal(site, client, user, failure);
  if (isLooping(site)) return showRefusal(site, client, user, "COOKIES_BLOCKED");
  proceed(site);
});

/** @param {unknown} error */
async function refuseReturnUrl(error) {
  if (!hasStatus(error, 400, 403)) throw error;
  await loadSite();
  showProblem(
    "This link cannot be used",
    "It would take you to a site that this service does not know. Go back to the app, and sign in from there.",
    el("a", { class: "button", href: "/account" }, "Go to your account"),
  );
  return null;
}

/**
 * The fragment of the URL first asked for came here with the redirect. It goes back the same way, unseen by any server.
 * @param {Site} site
 */
function proceed({ continue_url }) {
  if (!continue_url) location.replace("/account");
  else location.replace(continue_url.includes("#") ? continue_url : continue_url + location.hash);
}

/** @param {Site} site */
const appName = (site) => site.app?.title ?? site.title;

/**
 * Whether this tab keeps being sent back for the same address, as when a proxy drops the app's cookie.
 * @param {Site} site
 */
function isLooping(site) {
  if (!site.continue_url) return false;
  const slot = new Slot(`${site.storage_prefix}:redirects`, "sessionStorage");
  const last = slot.read();
  const count = last?.url === site.continue_url && Date.now() - last.at < 15_000 ? last.count + 1 : 1;
  slot.write({ url: site.continue_url, at: Date.now(), count: count % 4 });
  return count === 4;
}

/**
 * The code comes from the address bar, so it only picks among our own sentences.
 * @param {string} code
 */
const handOverError = (code) => new TurnstrError(code, "Signing in to the app did not finish. Please try again.");

/**
 * @param {Site} site
 * @param {Turnstr} client
 * @param {string | null} failure
 */
function offerSignIn(site, client, failure) {
  if (site.app) byId("heading").append(" to ", el("bdi", {}, site.app.title));
  // The return URL of an OpenID Connect client is on the gateway, so its host says nothing of the app.
  const destination = site.app && returnTo ? new URL(returnTo).host : location.host;
  if (again) byId("subheading").textContent = "This app asks you to sign in again, to be sure that it is you.";
  else if (destination !== location.host)
    byId("subheading").textContent = `Use your Nostr key to continue to ${destination}.`;
  byId("recover").hidden = !site.mail;

  /** @param {Attempt} attempt */
  async function run(attempt) {
    const login = attempt.type === "nip07" ? client.loginWithExtension(attempt) : client.loginWithSigner(attempt);
    const { new_account } = await login.catch(reword({ FORBIDDEN: whyForbidden(site) }));
    await requireCookie(client);
    if (new_account && site.mail && !(await isKeptOut(site))) offerRecovery(() => proceed(site));
    else proceed(site);
  }

  const lead = switcher(client, (way) => chooser.begin(way));
  const chooser = new Chooser(byId("chooser"), { verb: "Sign in", run, lead });
  showView("choose");
  if (failure) chooser.fail(handOverError(failure));
}

/**
 * Whether the app will refuse the key that has just signed in. Only the hand-over decides, so a failure means no.
 * @param {Site} site
 */
async function isKeptOut(site) {
  if (!site.app) return false;
  /** @type {Site | null} */
  const now = await call("GET", `/v1/site${here}`).catch(() => null);
  return now?.app?.admitted === false;
}

/** @param {Site} site */
function whyForbidden(site) {
  const remedy = site.app?.contact ?? "Try another key, or ask whoever runs the site for access.";
  const refused = `This key is not allowed into ${appName(site)}. ${remedy}`;
  return new URL(site.public_url).origin === location.origin
    ? refused
    : `Signing in was refused. This service expects to be opened at ${site.public_url}: please try there.`;
}

/**
 * Signed in, but the app did not take it. Going on by itself would loop.
 * @param {Site} site
 * @param {Turnstr} client
 * @param {User} user
 * @param {string} code
 */
function showRefusal(site, client, user, code) {
  const forbidden = code === "FORBIDDEN";
  byId("refused-heading").textContent = forbidden ? `No access to ${appName(site)}` : `Could not open ${appName(site)}`;
  byId("refused-user").replaceChildren(person(user.pubkey, user.profile, "Signed in"));
  byId("npub").textContent = user.npub;
  byId("copy").replaceChildren(copyButton("Copy", user.npub, byId("npub")));
  byId("contact").replaceChildren(...withLinks(site.app?.contact ?? ""));
  byId("contact-row").hidden = !site.app?.contact;
  byId("retry").addEventListener("click", () => proceed(site));
  byId(forbidden ? "switch" : "retry").classList.add("primary");
  act(byId("switch"), byId("refused-alert"), async () => {
    await client.logout();
    history.replaceState(null, "", `/login${here}${location.hash}`);
    location.reload();
  });
  showView("refused");
  notify(
    byId("refused-alert"),
    forbidden
      ? "This key is not allowed into this app. Ask whoever runs it for access, or use another key."
      : explain(handOverError(code)),
  );
}
