// The account page's list of the apps that the user has signed in to by OpenID Connect.
import { hasStatus } from "../shared/api.js";
import { appLabel } from "../shared/apps.js";
import { byId, el, formatTime, notify } from "../shared/dom.js";
import { act } from "../shared/page.js";
import { callAsShown } from "../shared/shown.js";

/** @typedef {{app: string, title: string, url: string | null, signed_in_at: number | null}} ClientGrant */

/** @param {ClientGrant} grant */
function row({ app, title, signed_in_at }) {
  const region = byId("grants-alert");
  const detail = signed_in_at ? `Signed in ${formatTime(signed_in_at)}` : "May sign you in without asking";
  const end = el("button", { type: "button", class: "small", "aria-label": `Disconnect ${title}` }, "Disconnect");
  const item = el("li", {}, el("span", { class: "person" }, ...appLabel(title, detail)), end);
  act(end, region, async () => {
    await callAsShown("DELETE", `/v1/me/grants/${encodeURIComponent(app)}`).catch((error) => {
      if (!hasStatus(error, 404)) throw error;
    });
    item.remove();
    byId("grants-heading").focus();
    notify(region, "That app is disconnected.", "success");
  });
  return item;
}

export async function showGrants() {
  /** @type {{grants: ClientGrant[]}} */
  const { grants } = await callAsShown("GET", "/v1/me/grants");
  byId("grants").replaceChildren(...grants.map(row));
  byId("grants-section").hidden = grants.length === 0;
}
