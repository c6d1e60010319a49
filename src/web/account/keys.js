// The account page's linked keys.
import { TurnstrError } from "../shared/api.js";
import { fetchApps, warnOfLosses } from "../shared/apps.js";
import { Chooser, signChallenge } from "../shared/chooser.js";
import { byId, el, formatDate, notify } from "../shared/dom.js";
import { act } from "../shared/page.js";
import { person, shortNpub } from "../shared/person.js";
import { callAsShown } from "../shared/shown.js";

/**
 * @import {Attempt} from "../shared/chooser.js"
 * @import {Turnstr} from "../client.js"
 * @typedef {{pubkey: string, linked_at: number, current: boolean, apps_lost: string[], tokens: string[]}} Key
 */

/** @returns {Promise<Key[]>} */
const fetchKeys = async () => (await callAsShown("GET", "/v1/me/keys")).keys;

const fetchChallenge = () => callAsShown("POST", "/v1/me/keys/challenge", { body: {} });

/**
 * Gives the function that loads and shows the list.
 * @param {Turnstr} client
 * @param {() => Promise<unknown>} onUnlink A key's sessions and tokens end with it, and so does a mailed link.
 */
export function setUpKeys(client, onUnlink) {
  const region = byId("keys-alert");
  const dialog = /** @type {HTMLDialogElement} */ (byId("link-dialog"));
  /** @type {Key[]} */
  let keys = [];

  /** @param {Key} key */
  function row({ pubkey, linked_at, current }) {
    const owner = person(
      pubkey,
      client.profileCache.get(pubkey),
      `Linked ${formatDate(linked_at)}`.replaceAll(" ", "\u00a0"),
    );
    if (current) return el("li", {}, owner, el("span", { class: "tag" }, "In use"));
    const unlink = el(
      "button",
      { type: "button", class: "small", "aria-label": `Unlink ${shortNpub(pubkey)}` },
      "Unlink",
    );
    return el(
      "li",
      {},
      owner,
      act(unlink, region, async () => {
        if (!(await mayUnlink(client, pubkey))) return;
        await callAsShown("DELETE", `/v1/me/keys/${pubkey}`, { leaving: pubkey });
        await Promise.all([refresh(), onUnlink()]);
        byId("keys-heading").focus();
        notify(region, "That key no longer opens this account.", "success");
      }),
    );
  }

  async function refresh() {
    keys = await fetchKeys();
    byId("keys").replaceChildren(...keys.map(row));
  }

  /** @param {Attempt} attempt */
  async function run(attempt) {
    const event = await signChallenge(attempt, fetchChallenge);
    if (keys.some((key) => key.pubkey === event.pubkey))
      throw new TurnstrError(
        "LINKED",
        "That key is linked already. Switch your signer to the new key, then try again.",
      );
    await callAsShown("POST", "/v1/me/keys", { body: { event } });
    await refresh();
    dialog.close();
    notify(region, "The key is linked.", "success");
  }

  const chooser = new Chooser(byId("chooser"), { verb: "Link", run });
  act(byId("link"), region, async () => {
    // If that takes a new proof, it is asked for now, before the user switches their signer to the new key.
    await fetchChallenge();
    warnOfLosses(
      byId("link-warning"),
      (await fetchApps()).filter((app) => app.by_key).map((app) => app.title),
      "These apps admit the key that you are using, not your account:",
      "A new key will not open them until whoever runs them adds it.",
    );
    dialog.showModal();
  });
  byId("link-close").addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => chooser.reset());
  return refresh;
}

/**
 * Asks first if app tokens end with this key, or some app admits no other. That is looked up now, since both change.
 * @param {Turnstr} client
 * @param {string} pubkey
 */
async function mayUnlink(client, pubkey) {
  const { apps_lost: lost = [], tokens = [] } = (await fetchKeys()).find((key) => key.pubkey === pubkey) ?? {};
  if (lost.length + tokens.length === 0) return true;
  const dialog = /** @type {HTMLDialogElement} */ (byId("unlink-dialog"));
  // One answer must not count for a second key, whose button was pressed meanwhile.
  if (dialog.open) return false;
  byId("unlink-key").replaceChildren(person(pubkey, client.profileCache.get(pubkey)));
  warnOfLosses(
    byId("unlink-warning"),
    lost,
    "Of your keys, only this one opens these apps:",
    "Your account loses them until whoever runs them adds another of your keys.",
  );
  warnOfLosses(
    byId("unlink-tokens"),
    tokens,
    "These app tokens were made with this key, and end with it:",
    "The programs that use them will need new ones.",
  );
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  return dialog.returnValue === "unlink";
}
