// How a key's owner is shown. Names and pictures come from strangers.
import { el, icon } from "./dom.js";
import { toNpub } from "./npub.js";
import { webUrl } from "./signers.js";

/** @typedef {{name?: string | null, picture?: string | null}} Hints */

/** @param {string} pubkey */
export function shortNpub(pubkey) {
  const npub = toNpub(pubkey);
  return `${npub.slice(0, 9)}…${npub.slice(-4)}`;
}

/**
 * The picture once it has loaded; until then, an initial on a colour drawn from the key.
 * @param {string} pubkey
 * @param {Hints | null} [hints]
 */
export function avatar(pubkey, hints) {
  const initial = /[\p{L}\p{N}]/u.exec(hints?.name ?? "")?.[0].toUpperCase();
  const circle = el("span", { class: "avatar", "aria-hidden": "true" }, initial ?? icon("key"));
  circle.style.setProperty("--hue", String(parseInt(pubkey.slice(-4), 16) % 360));
  const picture = webUrl(hints?.picture);
  if (picture?.protocol === "https:") {
    const image = el("img", { alt: "", referrerpolicy: "no-referrer", src: picture.href });
    image.addEventListener("load", () => circle.replaceChildren(image));
  }
  return circle;
}

/**
 * An avatar, a name and a second line. The npub always shows, since anyone can take any name.
 * @param {string} pubkey
 * @param {Hints | null} [hints]
 * @param {string} [detail]
 */
export function person(pubkey, hints, detail) {
  const second = [hints?.name && shortNpub(pubkey), detail].filter(Boolean).join(" · ");
  const lines = el(
    "span",
    { class: "lines" },
    el("bdi", { class: "name" }, hints?.name || shortNpub(pubkey)),
    el("span", { class: "detail" }, second),
  );
  return el("span", { class: "person" }, avatar(pubkey, hints), lines);
}
