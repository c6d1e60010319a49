// The account page's links to the apps that admit the user.
import { call } from "./api.js";
import { byId, el } from "./dom.js";

/** @typedef {{name: string, title: string, url: string | null, app_tokens: boolean}} App */

/**
 * @param {string} title
 * @param {string} url
 */
function tile(title, url) {
  const [initial = ""] = title.trim();
  const mark = el("span", { class: "avatar", "aria-hidden": "true" }, initial.toUpperCase());
  const lines = el(
    "span",
    { class: "lines" },
    el("bdi", { class: "name" }, title),
    el("span", { class: "detail" }, new URL(url).host),
  );
  return el("li", {}, el("a", { class: "person", href: url }, mark, lines));
}

/** Shows the apps that have an address, and gives them all. */
export async function showApps() {
  /** @type {{apps: App[]}} */
  const { apps } = await call("GET", "/v1/me/apps");
  const tiles = apps.flatMap(({ title, url }) => (url ? [tile(title, url)] : []));
  byId("apps").replaceChildren(...tiles);
  byId("apps-section").hidden = tiles.length === 0;
  return apps;
}
