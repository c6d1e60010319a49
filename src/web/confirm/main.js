// /confirm: the link that makes a recovery address count. It takes a click, since mail scanners open links too.
import { TurnstrError, call } from "../shared/api.js";
import { isIncompleteLink } from "../shared/causes.js";
import { byId, el, showView } from "../shared/dom.js";
import { act, loadSite, showProblem, start } from "../shared/page.js";

const token = location.hash.slice(1);

start(async () => {
  await loadSite();
  if (!token) return showIncomplete();
  act(byId("confirm"), byId("alert"), async () => {
    try {
      await call("POST", "/v1/email/confirm", { body: { token } });
    } catch (error) {
      if (!(error instanceof TurnstrError) || error.passing) throw error;
      if (isIncompleteLink(error)) return showIncomplete();
      if (error.code !== "BAD_TOKEN") throw error;
      return showDeadEnd("This link has expired", "A link works once, and only for a short time.");
    }
    history.replaceState(null, "", location.pathname);
    showView("done");
  });
  showView("ask");
});

const showIncomplete = () => showDeadEnd("This link is incomplete", "Copy all of it from the email.");

/**
 * @param {string} heading
 * @param {string} text
 */
function showDeadEnd(heading, text) {
  const account = el("a", { class: "button primary", href: "/account" }, "Go to your account");
  showProblem(heading, `${text} You can send a new one from your account page.`, account);
}
