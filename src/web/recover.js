// /recover: ask for a recovery link, or, with one, link a new key to the account.
import { TurnstrError, call } from "./api.js";
import { fetchApps, warnOfApps } from "./apps.js";
import { Chooser, signChallenge } from "./chooser.js";
import { Turnstr } from "./client.js";
import { byId, copyButton, el, showView } from "./dom.js";
import { reword } from "./messages.js";
import { act, loadSite, showProblem, start, valueOf } from "./page.js";

/** @import {Attempt} from "./chooser.js" */

// In the fragment, the token reaches no log and no `Referer`.
const token = location.hash.slice(1);
const fetchChallenge = () => call("POST", "/v1/recover/challenge", { body: { token } });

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
  const spent = "A recovery link works once, and only for a short time.";
  /** @type {string[]} */
  let atRisk;
  try {
    atRisk = (await call("POST", "/v1/recover/preview", { body: { token } })).apps_lost;
  } catch (error) {
    if (!(error instanceof TurnstrError) || error.passing) throw error;
    return showProblem(
      "This link has expired",
      spent,
      el("a", { class: "button primary", href: "/recover" }, "Get a new link"),
    );
  }

  /** @param {Attempt} attempt */
  async function run(attempt) {
    const refusals = reword({ BAD_TOKEN: `This link has expired. ${spent}` });
    const event = await signChallenge(attempt, fetchChallenge).catch(refusals);
    const unlink = /** @type {HTMLInputElement} */ (byId("unlink")).checked;
    const body = { token, event, unlink_old_keys: unlink };
    const { npub } = client.adopt(await call("POST", "/v1/recover/complete", { body }).catch(refusals), attempt.type);
    history.replaceState(null, "", location.pathname);
    if (atRisk.length > 0) await showLost(atRisk, npub);
    byId(unlink ? "kept" : "unlinked").hidden = true;
    showView("done");
  }

  warnOfApps(
    byId("warning"),
    atRisk,
    "These apps admit your old key, not your account:",
    "A new key will not open them until whoever runs them adds it.",
  );
  new Chooser(byId("chooser"), { verb: "Recover", run });
  showView("choose");
}

/**
 * Names the apps that do refuse the new key, which may be on some lists already.
 * @param {string[]} atRisk
 * @param {string} npub
 */
async function showLost(atRisk, npub) {
  const admitting = await fetchApps().catch(() => []);
  const lost = atRisk.filter((title) => !admitting.some((app) => app.title === title));
  warnOfApps(
    byId("lost-warning"),
    lost,
    "Your new key does not open these apps yet:",
    "Send the public key below to whoever runs them.",
  );
  byId("npub").textContent = npub;
  byId("copy").replaceChildren(copyButton("Copy", npub, byId("npub")));
  byId("lost").hidden = lost.length === 0;
}
