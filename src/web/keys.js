// The account page's linked keys.
import { TurnstrError, call } from "./api.js";
import { Chooser, signChallenge } from "./chooser.js";
import { byId, el, formatDate, notify } from "./dom.js";
import { act } from "./page.js";
import { person, shortNpub } from "./person.js";

/**
 * @import {Attempt} from "./chooser.js"
 * @import {Turnstr} from "./client.js"
 * @typedef {{pubkey: string, linked_at: number, current: boolean}} Key
 */

/**
 * @param {Turnstr} client
 * @param {() => Promise<void>} onUnlink A key's sessions and tokens end with it.
 */
export async function showKeys(client, onUnlink) {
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
        await call("DELETE", `/v1/me/keys/${pubkey}`);
        await Promise.all([refresh(), onUnlink()]);
        byId("keys-heading").focus();
        notify(region, "That key no longer opens this account.", "success");
      }),
    );
  }

  async function refresh() {
    ({ keys } = await call("GET", "/v1/me/keys"));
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
  await refresh();
}
