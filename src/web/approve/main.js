// /nip46/approve/{id}: an owner of a hosted key decides on a request that goes beyond a client's permissions.
import { hasStatus } from "../shared/api.js";
import { Turnstr } from "../client.js";
import { armButtons } from "../shared/decision.js";
import { byId, el, formatTime, notice, outsideButton, showView } from "../shared/dom.js";
import { toNpub } from "../shared/npub.js";
import { act, cookieUser, loadSite, showProblem, start } from "../shared/page.js";
import { person } from "../shared/person.js";
import { describe, visible } from "./request.js";
import { actFor, callAsShown, signOutShown } from "../shared/shown.js";
import { webUrl } from "../shared/signers.js";

/** @import {Approval} from "./request.js" */

const endpoint = `/nip46/approvals/${location.pathname.split("/").pop()}`;
const signIn = () => location.replace(`/login?${new URLSearchParams({ return_to: location.href })}`);
const showGone = () =>
  showProblem("This request is over", "It has expired, or it was answered already. The app can ask again.");

start(async () => {
  const site = await loadSite();
  const client = new Turnstr({ storagePrefix: site.storage_prefix });
  const user = await cookieUser(client);
  if (!user) return signIn();
  actFor(user.account);
  byId("user").replaceChildren(person(user.pubkey, user.profile, "Signed in"));
  try {
    showRequest(await callAsShown("GET", endpoint));
  } catch (error) {
    if (hasStatus(error, 401)) signIn();
    else if (hasStatus(error, 403)) showNotOwner(client);
    else if (hasStatus(error, 404)) showGone();
    else throw error;
  }
});

/** @param {Turnstr} client */
function showNotOwner(client) {
  const region = el("div", { role: "alert" });
  const other = act(el("button", { type: "button", class: "primary" }, "Sign out and use another key"), region, () =>
    signOutShown(client).then(signIn),
  );
  showProblem(
    "Only an owner can answer this",
    "The key that you signed in with is not an owner of the key in this request.",
    region,
    other,
  );
}

/** @param {Approval} approval */
function showRequest(approval) {
  const { heading, warning, rows, always } = describe(approval);
  /** @type {(name: string | null, npub: string) => Node} */
  const party = (name, npub) =>
    el("span", {}, el("bdi", { class: "name" }, visible(name ?? "")), el("code", { class: "detail" }, npub));
  /** @type {[string, Node | string][]} */
  const facts = [["App", party(approval.client_name || "Unnamed app", toNpub(approval.client))], ...rows];
  if (approval.method !== "create_account") facts.splice(1, 0, ["Key", party(approval.key, approval.npub)]);

  byId("heading").textContent = heading;
  byId("warning").replaceChildren(warning ? notice(warning, "warning") : "");
  byId("facts").replaceChildren(...facts.flatMap(([term, value]) => [el("dt", {}, term), el("dd", {}, value)]));
  byId("raw").textContent = visible(
    JSON.stringify(approval.event ?? { method: approval.method, params: approval.params }, null, 2),
  );
  byId("always").hidden = !always;
  if (!always) byId("once").textContent = "Allow";
  byId("terms").textContent =
    `${always ? `“Always allow” lets this app ${always} without asking. ` : ""}This request expires ${formatTime(approval.expires_at)}.`;
  for (const decision of ["once", "always", "deny"]) act(byId(decision), byId("alert"), () => decide(decision));
  armButtons();
  showView("request");
}

/** @param {string} decision */
async function decide(decision) {
  try {
    await callAsShown("POST", endpoint, { body: { decision } });
  } catch (error) {
    if (hasStatus(error, 404)) return showGone();
    throw error;
  }
  const view = decision === "deny" ? "denied" : "allowed";
  // Anyone can put a callback into the link, so it is offered by name and never followed.
  const callback = webUrl(new URLSearchParams(location.search).get("callbackUrl"));
  if (callback) byId(view).append(outsideButton(callback, `Return to ${callback.host}`));
  showView(view);
}
