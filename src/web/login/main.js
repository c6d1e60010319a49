// /login: prove a key, then go on to the app that asked, or to the account page.
import { TurnstrError, call, hasStatus } from "../shared/api.js";
import { isBan, refusedNewcomer } from "../shared/causes.js";
import { Chooser } from "../shared/chooser.js";
import { Turnstr } from "../client.js";
import { byId, copyButton, el, notify, showView, withLinks } from "../shared/dom.js";
import { isLooping } from "./loop.js";
import { BANNED, explain, reword } from "../shared/messages.js";
import { offerRecovery } from "../shared/offer.js";
import { act, cookieUser, loadSite, requireCookie, showProblem, signOutBanned, start } from "../shared/page.js";
import { person } from "../shared/person.js";
import { actFor, signOutShown } from "../shared/shown.js";
import { switcher } from "../shared/switcher.js";
import { onSignIn, onVisible, withCookieLock } from "../shared/tabs.js";

/**
 * @import {User} from "../shared/api.js"
 * @import {Attempt} from "../shared/chooser.js"
 * @import {Site} from "../shared/page.js"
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
  if (!user && site.banned && failure === "FORBIDDEN") return showBan(site, client);
  if (!user || again) return offerSignIn(site, client, failure);
  // The address keeps its error over a reload, though access may have been granted since.
  if (failure && !(failure === "FORBIDDEN" && site.app?.admitted)) return showRefusal(site, client, user, failure);
  if (site.continue_url && isLooping(site.storage_prefix, site.continue_url))
    return showRefusal(site, client, user, failure ?? "COOKIES_BLOCKED");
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
    byId("newcomer").hidden = true;
    const login = attempt.type === "nip07" ? client.loginWithExtension(attempt) : client.loginWithSigner(attempt);
    const { account, new_account } = await login.catch((error) => refuseKey(site, error));
    actFor(account);
    await requireCookie(client);
    if (new_account && site.mail && !(await isKeptOut(site))) offerRecovery(() => proceed(site));
    else proceed(site);
  }

  const lead = switcher(client, (way) => chooser.begin(way));
  const chooser = new Chooser(byId("chooser"), { verb: "Sign in", run, lead });
  showView("choose");
  if (site.banned) chooser.fail(new TurnstrError("BANNED", `${BANNED} ${whomToAsk(site)}`));
  else if (failure) chooser.fail(handOverError(failure));
  followOtherTabs(site, client, chooser);
}

/**
 * Goes on once another tab has signed in.
 * @param {Site} site
 * @param {Turnstr} client
 * @param {Chooser} chooser
 */
function followOtherTabs(site, client, chooser) {
  const look = () =>
    // Leaving in the middle of this tab's own login would lose its cookie.
    withCookieLock(async () => {
      const user = await cookieUser(client).catch(() => null);
      if (!user || client.pubkey) return;
      chooser.reset();
      proceed(site);
    });
  onSignIn(look);
  // A tab that was asleep may have missed the message. But one that is busy is back from its own signer, and
  // with `again` the cookie was there all along.
  if (!again) onVisible(() => chooser.isBusy || look());
}

/**
 * Throws a login's error again, in words that say what to do.
 * @param {Site} site
 * @param {unknown} error
 * @returns {never}
 */
function refuseKey(site, error) {
  if (isBan(error)) throw new TurnstrError("BANNED", `This key is banned from this service. ${whomToAsk(site)}`);
  const npub = refusedNewcomer(error);
  if (!npub) return reword({ FORBIDDEN: whyForbidden(site) })(error);
  byId("newcomer-npub").textContent = npub;
  byId("newcomer-copy").replaceChildren(copyButton("Copy", npub, byId("newcomer-npub")));
  byId("newcomer").hidden = false;
  const remedy = `To ask for access, send your public key to whoever runs the site. ${site.app?.contact ?? ""}`;
  throw new TurnstrError("CLOSED", `This key is not allowed into ${appName(site)} yet. ${remedy.trim()}`);
}

/** @param {Site} site */
const whomToAsk = (site) => site.app?.contact ?? "Ask whoever runs the site.";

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
  actFor(user.account);
  byId("refused-user").replaceChildren(person(user.pubkey, user.profile, "Signed in"));
  byId("npub").textContent = user.npub;
  byId("copy").replaceChildren(copyButton("Copy", user.npub, byId("npub")));
  const why = forbidden
    ? "This key is not allowed into this app. Ask whoever runs it for access, or use another key."
    : explain(handOverError(code));
  showWaysOn(site, { forbidden, why, signOut: () => signOutShown(client) });
}

/**
 * The gateway does not say who a banned cookie stands for.
 * @param {Site} site
 * @param {Turnstr} client
 */
function showBan(site, client) {
  byId("refused-key").hidden = true;
  showWaysOn(site, { forbidden: true, why: BANNED, signOut: () => signOutBanned(client) });
}

/**
 * @param {Site} site
 * @param {{forbidden: boolean, why: string, signOut: () => Promise<void>}} refusal
 */
function showWaysOn(site, { forbidden, why, signOut }) {
  byId("refused-heading").textContent = forbidden ? `No access to ${appName(site)}` : `Could not open ${appName(site)}`;
  byId("contact").replaceChildren(...withLinks(site.app?.contact ?? ""));
  byId("contact-row").hidden = !site.app?.contact;
  byId("retry").addEventListener("click", () => proceed(site));
  byId(forbidden ? "switch" : "retry").classList.add("primary");
  act(byId("switch"), byId("refused-alert"), async () => {
    await signOut();
    history.replaceState(null, "", `/login${here}${location.hash}`);
    location.reload();
  });
  showView("refused");
  notify(byId("refused-alert"), why);
}
