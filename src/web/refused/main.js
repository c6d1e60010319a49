// The page for a refusal. The gateway has written all of its text, and this adds what can be done about it.
// Behind nginx the page travels in a header, so whatever needs a script anyway is made here, not in refused.html.
import { hasStatus } from "../shared/api.js";
import { button, byId, copyButton, el, withLinks } from "../shared/dom.js";
import { act, loadSite } from "../shared/page.js";
import { accountOf, signOutHere } from "../shared/sign-out.js";

const MAX_RETURN_URL = 4096;

const card = byId("refusal");
const status = Number(card.dataset.status);
const [npub, contact] = ["npub", "contact"].map((id) => document.getElementById(id));
const explanation = card.querySelector(".intro p");
const alertRegion = el("div", { role: "alert" });
const site = loadSite("/.turnstr/site").catch(() => null);

npub?.closest(".well")?.append(copyButton("Copy", npub.textContent, npub));
contact?.replaceChildren(...withLinks(contact.textContent));
explanation?.replaceChildren(...withCode(explanation.textContent));
card.append(alertRegion, el("div", { class: "stack" }, ...actions()));

/**
 * The gateway's messages put the names of fields and headers between backticks.
 * @param {string} text
 */
function withCode(text) {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 === 0 ? part : el("code", {}, part)));
}

/** The likeliest way on comes first. */
function actions() {
  const mayPass = status === 429 || status >= 500;
  const retry = mayPass && button({}, () => location.reload(), "Try again");
  const home = !mayPass && location.pathname !== "/" && el("a", { class: "button", href: "/" }, "Go to the start page");
  const swap = npub && act(el("button", { type: "button" }, "Sign out and use another key"), alertRegion, switchKey);
  const offered = (status === 403 ? [swap, home] : [retry, home, swap]).filter((action) => !!action);
  offered[0]?.classList.add("primary");
  return offered;
}

async function switchKey() {
  await signOutHere(await accountOf(npub?.textContent)).catch((error) => {
    // The session is over already, or its key is banned.
    if (!hasStatus(error, 401, 403)) throw error;
  });
  const gateway = (await site)?.public_url;
  const url = location.origin + location.pathname + location.search;
  const here = url.length <= MAX_RETURN_URL ? url : `${location.origin}/`;
  // Not a reload, which would send a form again, and on a public path would not lead to the sign-in page.
  location.replace(gateway ? `${gateway}/login?${new URLSearchParams({ return_to: here })}${location.hash}` : here);
}
