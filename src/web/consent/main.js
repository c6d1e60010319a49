// /oauth/authorize: the user decides whether a client may sign them in. The gateway has written all of the text.
import { Turnstr } from "../client.js";
import { armButtons, leadOn } from "../shared/decision.js";
import { byId, notify } from "../shared/dom.js";
import { act, loadSite } from "../shared/page.js";
import { accountOf } from "../shared/sign-out.js";
import { webUrl } from "../shared/signers.js";

const site = loadSite().catch(() => null); // Answering must work without the title.

for (const id of ["allow", "deny"]) leadOn(byId(id), sayIfStaying);
act(byId("switch"), byId("alert"), async () => {
  const client = new Turnstr({ storagePrefix: (await site)?.storage_prefix });
  await client.logout({ account: await accountOf(byId("npub").textContent) });
  location.reload();
});
armButtons();

/** An address with an app's own scheme opens that app, and leaves this page on show. */
function sayIfStaying() {
  if (webUrl(byId("destination").textContent)) return;
  notify(byId("alert"), "Once the app has opened, you can close this page.", "success");
}
