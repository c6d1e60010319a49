// /.turnstr/logout, on an app's host. It takes a click, so that a link or an image cannot sign anyone out.
import { call, hasStatus } from "./api.js";
import { byId, el, showView } from "./dom.js";
import { act, loadSite, showProblem, start } from "./page.js";

/** @import {Site} from "./page.js" */

start(async () => {
  const site = await loadSite("/.turnstr/site").catch(() => null); // Signing out must work without the title.
  act(byId("sign-out"), byId("alert"), async () => {
    try {
      await call("POST", "/.turnstr/logout", { body: {} });
    } catch (error) {
      if (hasStatus(error, 401)) return showNothingEnded(site);
      throw error;
    }
    showView("done");
  });
  showView("ask");
});

/**
 * Without a live cookie of this app, nothing here leads to the gateway's session, which may well go on.
 * @param {Site | null} site
 */
function showNothingEnded(site) {
  const links = site
    ? [el("a", { class: "button primary", href: `${site.public_url}/account` }, "Go to your account")]
    : [];
  showProblem(
    "You are not signed in to this app",
    "You may still be signed in to others. To be sure, sign out on your account page.",
    ...links,
  );
}
