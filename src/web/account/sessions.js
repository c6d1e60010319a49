// The account page's list of sessions.
import { byId, el, formatTime, icon, notify } from "../shared/dom.js";
import { showGrants } from "./grants.js";
import { act } from "../shared/page.js";
import { callAsShown } from "../shared/shown.js";

/** @typedef {{id: string, app: string | null, user_agent: string | null, created_at: number, current: boolean}} Session */

// In order: a browser's user agent also names those that it descends from.
const BROWSERS = {
  Edge: /Edg(e|A|iOS)?\//,
  Opera: /OPR\//,
  Firefox: /Firefox\/|FxiOS\//,
  Chrome: /Chrom(e|ium)\/|CriOS\//,
  Safari: /Safari\//,
};
const SYSTEMS = {
  iPhone: /iPhone/,
  iPad: /iPad/,
  Android: /Android/,
  Windows: /Windows/,
  macOS: /Macintosh/,
  ChromeOS: /CrOS/,
  Linux: /Linux/,
};

/** @param {string} agent */
function deviceName(agent) {
  const [browser, system] = [BROWSERS, SYSTEMS].map(
    (names) => Object.entries(names).find(([, pattern]) => pattern.test(agent))?.[0],
  );
  if (!browser) return agent || "Unknown device";
  return system ? `${browser} on ${system}` : browser;
}

/** @param {Session} session */
function row({ id, app, user_agent, created_at, current }) {
  const agent = user_agent ?? "";
  const name = deviceName(agent);
  const since = `Since ${formatTime(created_at)}${app ? ` · ${app}` : ""}`;
  const lines = el(
    "span",
    { class: "lines" },
    el("bdi", { class: "name" }, name),
    el("span", { class: "detail" }, since),
  );
  const device = el(
    "span",
    { class: "person" },
    el("span", { class: "avatar plain" }, icon(/Mobile/.test(agent) ? "phone" : "screen")),
    lines,
  );
  if (current) return el("li", {}, device, el("span", { class: "tag" }, "This browser"));

  const region = byId("sessions-alert");
  const revoke = el("button", { type: "button", class: "small", "aria-label": `Revoke ${name}, ${since}` }, "Revoke");
  return el(
    "li",
    {},
    device,
    act(revoke, region, async () => {
      await callAsShown("DELETE", `/v1/me/sessions/${encodeURIComponent(id)}`);
      await Promise.all([showSessions(), showGrants()]);
      byId("sessions-heading").focus();
      notify(region, "That session has ended.", "success");
    }),
  );
}

export async function showSessions() {
  /** @type {{sessions: Session[]}} */
  const { sessions } = await callAsShown("GET", "/v1/me/sessions");
  sessions.sort((a, b) => Number(b.current) - Number(a.current) || b.created_at - a.created_at);
  byId("sessions").replaceChildren(...sessions.map(row));
}
