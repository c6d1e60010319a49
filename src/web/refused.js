// The page for a refusal. The gateway has written all of its text.
import { loadSite } from "./page.js";

await loadSite("/.turnstr/site").catch(() => {});
