// The account switcher: the keys that have signed in with this browser.
import { button, el, icon } from "./dom.js";
import { person, shortNpub } from "./person.js";

/**
 * @import {Way} from "./chooser.js"
 * @import {Turnstr} from "../client.js"
 * @import {SavedProfile} from "./profiles.js"
 */

/**
 * A list that is hidden while empty. Entries of type `nsec` are never offered.
 * @param {Turnstr} client
 * @param {(way: Way) => void} choose
 */
export function switcher(client, choose) {
  const list = el("ul", { class: "saved", "aria-label": "Saved accounts" });
  const root = el("div", { class: "stack" }, list, el("p", { class: "divider" }, "or use another key"));
  const offered = () => client.savedProfiles.read().entries.filter((entry) => entry.authType !== "nsec");

  /** @param {SavedProfile} entry */
  function row(entry) {
    const owner = person(entry.pubkey, entry, entry.authType === "nip46" ? "Signer app" : "Extension");
    /** @type {Way} */
    const way = { type: entry.authType === "nip46" ? "nip46" : "nip07", pubkey: entry.pubkey };
    const pick = button({ class: "pick" }, () => choose(way), owner);
    const forget = button(
      {
        class: "quiet square",
        "aria-label": `Forget ${entry.name || shortNpub(entry.pubkey)}`,
        title: "Forget on this device",
      },
      () => {
        client.savedProfiles.forget(entry.pubkey);
        client.profileCache.forget(entry.pubkey);
        item.remove();
        root.hidden = !list.children.length;
        (list.querySelector("button") ?? /** @type {HTMLElement | null} */ (root.nextElementSibling))?.focus();
      },
      icon("close"),
    );
    const item = el("li", {}, pick, forget);
    return item;
  }

  list.append(...offered().map(row));
  root.hidden = !list.children.length;
  return root;
}
