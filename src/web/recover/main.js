// /recover: ask for a recovery link, or, with one, link a new key to the account.
import { TurnstrError, call } from "../shared/api.js";
import { fetchApps, warnOfLosses } from "../shared/apps.js";
import { isIncompleteLink, isOldKey } from "../shared/causes.js";
import { Chooser, signChallenge } from "../shared/chooser.js";
import { Turnstr } from "../client.js";
import { byId, copyButton, el, notice, showView } from "../shared/dom.js";
import { explain, reword } from "../shared/messages.js";
import { act, loadSite, showProblem, start, valueOf } from "../shared/page.js";
import { person } from "../shared/person.js";
import { actFor, callAsShown } from "../shared/shown.js";
import { withCookieLock } from "../shared/tabs.js";

/** @import {Attempt} from "../shared/chooser.js" */

// In the fragment, the token reaches no log and no `Referer`.
const token = location.hash.slice(1);
const fetchChallenge = () => call("POST", "/v1/recover/challenge", { body: { token } });

const SPENT = "A recovery link works once, and only for a short time.";
const OLD_KEY =
  "That key is one of this account’s already, and recovery takes a new one. " +
  "Switch your signer to another key, then try again: this link still works. If you only want to get in, sign in as usual.";

start(async () => {
  const site = await loadSite();
  if (!site.mail) {
    showProblem(
      "Recovery is not available",
      "This service sends no email. Sign in with another linked key, or ask whoever runs the site.",
      el("a", { class: "button", href: "/login" }, "Back to sign-in"),
    );
  } else if (token) {
    await offerNewKey(new Turnstr({ storagePrefix: site.storage_prefix }));
  } else {
    act(byId("email-form"), byId("email-alert"), async () => {
      const email = valueOf("email");
      await call("POST", "/v1/recover", { body: { email } });
      byId("sent-to").textContent = email;
      showView("sent");
    });
    showView("ask");
  }
});

/** @param {Turnstr} client */
async function offerNewKey(client) {
  /** @type {{apps_lost: string[], tokens: number} | void} */
  const preview = await call("POST", "/v1/recover/preview", { body: { token } }).catch(showDeadLink);
  if (!preview) return;
  const { apps_lost: atRisk, tokens } = preview;

  /** @param {Attempt} attempt */
  async function run(attempt) {
    const event = await signChallenge(attempt, fetchChallenge).catch(rewordRefusal);
    const body = { token, event, unlink_old_keys: /** @type {HTMLInputElement} */ (byId("unlink")).checked };
    const grant = await withCookieLock(() => call("POST", "/v1/recover/complete", { body })).catch(rewordRefusal);
    client.adopt(grant, attempt.type);
    actFor(grant.account);
    history.replaceState(null, "", location.pathname);
    await Promise.all([
      showKeys(grant.pubkey, body.unlink_old_keys),
      atRisk.length > 0 && showLost(atRisk, grant.npub),
    ]);
    showView("done");
  }

  if (tokens > 0) {
    const yours = tokens === 1 ? "your app token" : `your ${tokens} app tokens`;
    byId("tokens-warning").append(notice(`Recovery also ends ${yours}. Afterwards you can make more.`, "warning"));
    byId("tokens-ended").textContent = `Recovery has ended ${yours}. You can make more on your account page.`;
  }
  warnOfLosses(
    byId("warning"),
    atRisk,
    "These apps admit your old key, not your account:",
    "A new key will not open them until whoever runs them adds it.",
  );
  new Chooser(byId("chooser"), { verb: "Recover", run });
  showView("choose");
}

/** @param {unknown} error */
function showDeadLink(error) {
  if (!(error instanceof TurnstrError) || error.passing) throw error;
  const anew = el("a", { class: "button primary", href: "/recover" }, "Get a new link");
  if (isIncompleteLink(error)) showProblem("This link is incomplete", "Copy all of it from the email.", anew);
  else if (error.code === "BAD_TOKEN") showProblem("This link has expired", SPENT, anew);
  else showProblem("This account cannot be recovered", explain(error));
}

/** @param {unknown} error */
function rewordRefusal(error) {
  if (isOldKey(error)) throw new TurnstrError("OLD_KEY", OLD_KEY);
  return reword({ BAD_TOKEN: `This link has expired. ${SPENT}` })(error);
}

/**
 * Says which keys open the account now. If the gateway cannot list them, it is as the user asked.
 * @param {string} newKey
 * @param {boolean} askedToUnlink
 */
async function showKeys(newKey, askedToUnlink) {
  /** @type {{keys: {pubkey: string}[]}} */
  const { keys } = await callAsShown("GET", "/v1/me/keys").catch(() => ({ keys: [] }));
  const isAlone = keys.length > 0 ? keys.length === 1 : askedToUnlink;
  byId(isAlone ? "kept" : "unlinked").hidden = true;
  byId("keys").replaceChildren(
    ...keys.map(({ pubkey }) => el("li", {}, person(pubkey, null, pubkey === newKey ? "New key" : "Old key"))),
  );
  byId("keys").hidden = keys.length === 0;
}

/**
 * Names the apps that do refuse the new key, which may be on some lists already.
 * @param {string[]} atRisk
 * @param {string} npub
 */
async function showLost(atRisk, npub) {
  const admitting = await fetchApps().catch(() => []);
  const lost = atRisk.filter((title) => !admitting.some((app) => app.title === title));
  warnOfLosses(
    byId("lost-warning"),
    lost,
    "Your new key does not open these apps yet:",
    "Send the public key below to whoever runs them.",
  );
  byId("npub").textContent = npub;
  byId("copy").replaceChildren(copyButton("Copy", npub, byId("npub")));
  byId("lost").hidden = lost.length === 0;
}
