// The dialog that asks for a new signature before a change that a copied cookie must not be able to make.
import { TurnstrError, call } from "./api.js";
import { Chooser, signChallenge } from "./chooser.js";
import { button, el, icon } from "./dom.js";
import { announceSignIn, withCookieLock } from "./tabs.js";

/**
 * @import {Attempt} from "./chooser.js"
 * @typedef {{pubkey: string, type: "nip07" | "nip46"}} Proof
 * @typedef {() => Promise<{pubkey: string}[]>} FetchKeys
 */

const WHY = "This change needs a new signature. Sign with a key of this account, and it goes ahead.";

/** @type {Promise<Proof> | null} */
let asking = null;

/**
 * Signs in again, and throws if the user closes the dialog instead. Changes that wait together share one proof.
 * @param {FetchKeys} fetchKeys Gives the account's keys, and fails if it is no longer the one that is signed in.
 * @param {string} [leaving] A key that is about to be unlinked, which would end a session that it began.
 */
export const stepUp = (fetchKeys, leaving) => (asking ??= ask(fetchKeys, leaving).finally(() => (asking = null)));

/**
 * @param {FetchKeys} fetchKeys
 * @param {string} [leaving]
 */
async function ask(fetchKeys, leaving) {
  const root = el("div", { class: "stack" });
  const dialog = dialogAround(root);
  /** @type {Proof | undefined} */
  let proof;

  /** @param {Attempt} attempt */
  async function run(attempt) {
    const event = await signChallenge(attempt, () => call("POST", "/v1/challenge", { body: {} }));
    await withCookieLock(async () => {
      expectOwnKey(event.pubkey, await fetchKeys(), leaving);
      attempt.signal?.throwIfAborted();
      await call("POST", "/v1/login", { body: { event } });
    });
    announceSignIn();
    attempt.signal?.throwIfAborted();
    proof = { pubkey: event.pubkey, type: attempt.type };
    dialog.close();
  }

  const chooser = new Chooser(root, { verb: "Confirm", run, forNewcomers: false });
  document.body.append(dialog);
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve));
  chooser.reset();
  dialog.remove();
  if (!proof) throw new TurnstrError("NOT_CONFIRMED", "Nothing was changed, since that needs a new signature.");
  return proof;
}

/**
 * A login with any other key would end this session, and begin another account's.
 * @param {string} pubkey
 * @param {{pubkey: string}[]} keys
 * @param {string} [leaving]
 */
function expectOwnKey(pubkey, keys, leaving) {
  if (pubkey === leaving)
    throw new TurnstrError("WRONG_KEY", "That is the key that you are unlinking. Sign with one that stays.");
  if (!keys.some((key) => key.pubkey === pubkey))
    throw new TurnstrError(
      "WRONG_KEY",
      "That key is not linked to this account. Switch your signer to one that is, then try again.",
    );
}

/** @param {HTMLElement} content */
function dialogAround(content) {
  const heading = el("h2", { id: "step-up-heading", tabindex: "-1", autofocus: "" }, "Confirm that it is you");
  const why = el("p", { id: "step-up-why", class: "muted" }, WHY);
  const close = button({ class: "quiet square", "aria-label": "Close" }, () => dialog.close(), icon("close"));
  const dialog = el(
    "dialog",
    { "aria-labelledby": heading.id, "aria-describedby": why.id },
    el("div", { class: "card" }, el("div", {}, el("div", { class: "title" }, heading, close), why), content),
  );
  return dialog;
}
