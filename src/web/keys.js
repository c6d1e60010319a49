// The account page's linked keys.
import { TurnstrError, call } from "./api.js";
import { warnOfApps } from "./apps.js";
import { Chooser, signChallenge } from "./chooser.js";
import { byId, el, formatDate, notify } from "./dom.js";
import { act } from "./page.js";
import { person, shortNpub } from "./person.js";

/**
 * @import {App} from "./apps.js"
 * @import {Attempt} from "./chooser.js"
 * @import {Turnstr} from "./client.js"
 * @typedef {{pubkey: string, linked_at: number, current: boolean, apps_lost: string[]}} Key
 */

/** @returns {Promise<Key[]>} */
const fetchKeys = async () => (await call("GET", "/v1/me/keys")).keys;

/**
 * @param {Turnstr} client
 * @param {Promise<App[]>} admitting The apps that admit the key in use.
 * @param {() => Promise<void>} onUnlink A key's sessions and tokens end with it.
 */
export async function showKeys(client, admitting, onUnlink) {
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
        await call("DELETE", `/v1/me/keys/${pubkey}`);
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
    const event = await signChallenge(attempt, () => call("POST", "/v1/me/keys/challenge", { body: {} }));
    if (keys.some((key) => key.pubkey === event.pubkey))
      throw new TurnstrError(
        "LINKED",
        "That key is linked already. Switch your signer to the new key, then try again.",
      );
    await call("POST", "/v1/me/keys", { body: { event } });
    await refresh();
    dialog.close();
    notify(region, "The key is linked.", "success");
  }

  const chooser = new Chooser(byId("chooser"), { verb: "Link", run });
  byId("link").addEventListener("click", () => dialog.showModal());
  byId("link-close").addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => chooser.reset());
  const [apps] = await Promise.all([admitting, refresh()]);
  warnOfApps(
    byId("link-warning"),
    apps.filter((app) => app.by_key).map((app) => app.title),
    "These apps admit the key that you are using, not your account:",
    "A new key will not open them until whoever runs them adds it.",
  );
}

/**
 * Asks first if some app admits this key and none of the others. That is looked up now, since lists change.
 * @param {Turnstr} client
 * @param {string} pubkey
 */
async function mayUnlink(client, pubkey) {
  const lost = (await fetchKeys()).find((key) => key.pubkey === pubkey)?.apps_lost ?? [];
  if (lost.length === 0) return true;
  const dialog = /** @type {HTMLDialogElement} */ (byId("unlink-dialog"));
  // One answer must not count for a second key, whose button was pressed meanwhile.
  if (dialog.open) return false;
  byId("unlink-key").replaceChildren(person(pubkey, client.profileCache.get(pubkey)));
  warnOfApps(
    byId("unlink-warning"),
    lost,
    "Of your keys, only this one opens these apps:",
    "Your account loses them until whoever runs them adds another of your keys.",
  );
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  return dialog.returnValue === "unlink";
}
