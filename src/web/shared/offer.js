// The offer of a recovery email, which a new account gets after its first login.
import { button, el, icon, showView } from "./dom.js";
import { act } from "./page.js";
import { callAsShown } from "./shown.js";

const WHY =
  "If you ever lose your key, a link sent to this address lets you back in with a new one. " +
  "It recovers your account here, not the lost key.";

const badge = () => el("span", { class: "badge" }, icon("mail"));

/**
 * Adds a view to the page, and shows it.
 * @param {string} name
 * @param {string} look
 * @param {...Node} content
 */
function showNewView(name, look, ...content) {
  document.querySelector("main")?.append(el("section", { "data-view": name, class: look, hidden: "" }, ...content));
  showView(name);
}

/** @param {() => unknown} goOn Is called once the user has given an address, or declined to. */
export function offerRecovery(goOn) {
  const region = el("div", { role: "alert" });
  const field = el("input", { id: "email", type: "email", autocomplete: "email", required: "" });
  const form = el(
    "form",
    { class: "stack" },
    el("div", {}, el("label", { for: field.id }, "Email address"), field),
    el("button", { class: "primary" }, "Send confirmation link"),
    button({ class: "quiet" }, goOn, "Not now"),
  );
  act(form, region, async () => {
    const email = field.value.trim();
    await callAsShown("PATCH", "/v1/me", { body: { email } });
    showSent(email, goOn);
  });
  const intro = el(
    "div",
    { class: "intro" },
    badge(),
    el("h1", {}, "Add a recovery email"),
    el("p", {}, el("span", { class: "tag accent" }, "Strongly recommended")),
    el("p", { class: "muted" }, WHY),
  );
  showNewView("offer", "card", intro, region, form);
}

/**
 * @param {string} email
 * @param {() => unknown} goOn
 */
function showSent(email, goOn) {
  const address = el("strong", {}, email);
  showNewView(
    "sent",
    "card centred",
    badge(),
    el("h1", {}, "Check your inbox"),
    el("p", { class: "muted" }, "A link was sent to ", address, ". The address counts once you open it."),
    button({ class: "primary" }, goOn, "Continue"),
  );
}
