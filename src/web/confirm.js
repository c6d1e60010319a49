// /confirm: the link that makes a recovery address count. It takes a click, since mail scanners open links too.
import { TurnstrError, call } from "./api.js";
import { byId, el, showView } from "./dom.js";
import { act, loadSite, showProblem, start } from "./page.js";

start(async () => {
  await loadSite();
  act(byId("confirm"), byId("alert"), async () => {
    try {
      await call("POST", "/v1/email/confirm", { body: { token: location.hash.slice(1) } });
    } catch (error) {
      if (!(error instanceof TurnstrError) || error.passing) throw error;
      const account = el("a", { class: "button primary", href: "/account" }, "Go to your account");
      return showProblem(
        "This link has expired",
        "A link works once, and only for a short time. You can send a new one from your account page.",
        account,
      );
    }
    history.replaceState(null, "", location.pathname);
    showView("done");
  });
  showView("ask");
});
