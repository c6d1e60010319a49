// /.turnstr/logout, on an app's host. It takes a click, so that a link or an image cannot sign anyone out.
import { hasStatus } from "../shared/api.js";
import { isBan } from "../shared/causes.js";
import { byId, el, showView } from "../shared/dom.js";
import { act, loadSite, showProblem, start } from "../shared/page.js";
import { signOutHere, userHere } from "../shared/sign-out.js";

/** @import {Site} from "../shared/page.js" */

start(async () => {
  // Signing out must work without the title.
  const [site, user] = await Promise.all([loadSite("/.turnstr/site").catch(() => null), userHere()]);
  byId("npub").textContent = user?.npub ?? "";
  byId("user").hidden = !user;
  act(byId("sign-out"), byId("alert"), async () => {
    try {
      await signOutHere(user?.account);
    } catch (error) {
      if (hasStatus(error, 401)) return showNothingEnded(site);
      // A banned key is refused, but its session has ended.
      if (!isBan(error)) throw error;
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
