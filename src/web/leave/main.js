// Asks before an OpenID Connect client signs its user out, or says that a client or an app's form has done so.
import { armButtons, leadOn } from "../shared/decision.js";
import { loadSite } from "../shared/page.js";

// On an app's host, only /.turnstr/ reaches the gateway.
const isOnAppHost = location.pathname.startsWith("/.turnstr/");
loadSite(isOnAppHost ? "/.turnstr/site" : "/v1/site").catch(() => {}); // Signing out must work without the title.

const confirm = document.getElementById("confirm");
if (confirm) leadOn(confirm);
armButtons();
