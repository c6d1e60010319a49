// /account: the profile, the username, signing out and deleting the account. Each list has a module of its own.
import { showApps } from "../shared/apps.js";
import { Turnstr } from "../client.js";
import { byId, copyButton, el, icon, showView } from "../shared/dom.js";
import { setUpEmail, showEmail } from "./email.js";
import { showGrants } from "./grants.js";
import { setUpKeys } from "./keys.js";
import { BANNED } from "../shared/messages.js";
import { act, cookieUser, loadSite, showProblem, signOutBanned, start } from "../shared/page.js";
import { avatar } from "../shared/person.js";
import { showSessions } from "./sessions.js";
import { actFor, callAsShown, signOutShown } from "../shared/shown.js";
import { setUpTokens } from "./tokens.js";

/** @import {Profile, User} from "../shared/api.js" */

start(async () => {
  const site = await loadSite();
  const client = new Turnstr({ storagePrefix: site.storage_prefix });
  const user = await cookieUser(client);
  if (!user) return site.banned ? showBan(client) : location.replace("/login");

  actFor(user.account, async ({ pubkey, type }) => {
    client.savedProfiles.activate(pubkey, type);
    if (pubkey === user.pubkey) return;
    const now = await cookieUser(client);
    if (now?.account === user.account) showProfile(Object.assign(user, now), now.profile);
    await Promise.all([showKeys(), showApps()]);
  });
  showProfile(user, user.profile);
  const showTokens = setUpTokens(showApps(), user.username);
  const showCredentials = () => Promise.all([showSessions(), showTokens(), showGrants()]);
  const showKeys = setUpKeys(client, () => Promise.all([showCredentials(), site.mail && showEmail()]));
  await Promise.all([showKeys(), showCredentials(), site.mail && setUpEmail()]);
  setUpLeaving(client, user);
  showView("account");
  await followProfile(client, user);
});

/** @param {Turnstr} client */
function showBan(client) {
  const region = el("div", { role: "alert" });
  const other = act(el("button", { type: "button", class: "primary" }, "Sign out and use another key"), region, () =>
    signOutBanned(client).then(() => location.replace("/login")),
  );
  showProblem("This key is banned", `${BANNED} Ask whoever runs the site.`, region, other);
}

/**
 * @param {User} user
 * @param {Profile | null} profile
 */
function showProfile(user, profile) {
  byId("avatar").replaceChildren(avatar(user.pubkey, profile));
  byId("name").textContent = profile?.name || "Your account";
  byId("nip05").replaceChildren(
    ...(profile?.nip05 ? [icon("check"), el("bdi", {}, profile.nip05.replace(/^_@/, ""))] : []),
  );
  byId("about").textContent = profile?.about ?? "";
  byId("npub").textContent = user.npub;
  byId("copy").replaceChildren(copyButton("Copy", user.npub, byId("npub")));
  byId("username").textContent = user.username;
  byId("copy-username").replaceChildren(copyButton("Copy name", user.username, byId("username")));
  byId("groups").replaceChildren(...user.groups.map((group) => el("li", { class: "tag" }, group)));
}

/**
 * The gateway asks relays for a profile only after the first login, so it may arrive later than this page.
 * @param {Turnstr} client
 * @param {User} user
 */
async function followProfile(client, user) {
  client.profileCache.forget(user.pubkey);
  for (const seconds of [0, 1, 2, 4, 8]) {
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    const profile = await client.profile(user.pubkey).catch(() => null);
    if (!profile?.name && !profile?.picture) continue;
    if (JSON.stringify(profile) !== JSON.stringify(user.profile)) showProfile(user, profile);
    return;
  }
}

/**
 * @param {Turnstr} client
 * @param {User} user
 */
function setUpLeaving(client, user) {
  /** @param {boolean} all */
  const signOut = (all) => signOutShown(client, all).then(() => location.replace("/login"));
  act(byId("sign-out"), byId("profile-alert"), () => signOut(false));
  act(byId("sign-out-all"), byId("sessions-alert"), () => signOut(true));

  const dialog = /** @type {HTMLDialogElement} */ (byId("delete-dialog"));
  byId("delete").addEventListener("click", () => {
    byId("sure-username").textContent = user.username;
    byId("sure-npub").textContent = user.npub;
    dialog.showModal();
  });
  byId("delete-cancel").addEventListener("click", () => dialog.close());
  act(byId("delete-confirm"), byId("delete-alert"), async () => {
    await callAsShown("DELETE", "/v1/me");
    client.savedProfiles.forget(user.pubkey);
    client.profileCache.forget(user.pubkey);
    dialog.close();
    showView("deleted");
  });
}
