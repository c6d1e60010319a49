// /oauth/logout: asks before a client signs its user out, or says that it is done.
import { armButtons, leadOn } from "./decision.js";
import { loadSite } from "./page.js";

loadSite().catch(() => {}); // Signing out must work without the title.

const confirm = document.getElementById("confirm");
if (confirm) leadOn(confirm);
armButtons();
