// /account: the profile, the username, the recovery email, signing out and deleting the account.
import { call } from "./api.js";
import { showApps } from "./apps.js";
import { Turnstr } from "./client.js";
import { byId, copyButton, el, icon, notify, showView } from "./dom.js";
import { showGrants } from "./grants.js";
import { showKeys } from "./keys.js";
import { act, cookieUser, loadSite, start, valueOf } from "./page.js";
import { avatar } from "./person.js";
import { showSessions } from "./sessions.js";
import { setUpTokens } from "./tokens.js";

/** @import {Profile, User} from "./api.js" */

start(async () => {
  const site = await loadSite();
  const client = new Turnstr({ storagePrefix: site.storage_prefix });
  const user = await cookieUser(client);
  if (!user) return location.replace("/login");

  showProfile(user, user.profile);
  const admitting = showApps();
  const showTokens = setUpTokens(admitting, user.username);
  const showCredentials = async () => void (await Promise.all([showSessions(), showTokens(), showGrants()]));
  await Promise.all([showKeys(client, admitting, showCredentials), showCredentials(), site.mail && setUpEmail()]);
  setUpLeaving(client, user);
  showView("account");
  await followProfile(client, user);
});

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

async function setUpEmail() {
  const region = byId("email-alert");
  async function refresh() {
    const { email, pending } = await call("GET", "/v1/me/email");
    byId("email-advice").hidden = Boolean(email);
    byId("email-row").hidden = !email;
    byId("email-confirmed").textContent = email;
    byId("email-label").textContent = email ? "Change the address" : "Email address";
    notify(
      byId("email-pending"),
      pending && `A link was sent to ${pending}. The address counts once you open it.`,
      "warning",
    );
  }
  /** @param {string | null} email */
  async function change(email) {
    await call("PATCH", "/v1/me", { body: { email } });
    /** @type {HTMLFormElement} */ (byId("email-form")).reset();
    await refresh();
  }
  act(byId("email-form"), region, () => change(valueOf("email")));
  act(byId("email-remove"), region, () => change(null).then(() => byId("email").focus()));
  await refresh();
  byId("email-section").hidden = false;
}

/**
 * @param {Turnstr} client
 * @param {User} user
 */
function setUpLeaving(client, user) {
  /** @param {boolean} all */
  const signOut = (all) => client.logout({ all }).then(() => location.replace("/login"));
  act(byId("sign-out"), byId("profile-alert"), () => signOut(false));
  act(byId("sign-out-all"), byId("sessions-alert"), () => signOut(true));

  const dialog = /** @type {HTMLDialogElement} */ (byId("delete-dialog"));
  byId("delete").addEventListener("click", () => dialog.showModal());
  byId("delete-cancel").addEventListener("click", () => dialog.close());
  act(byId("delete-confirm"), byId("delete-alert"), async () => {
    await call("DELETE", "/v1/me");
    client.savedProfiles.forget(user.pubkey);
    client.profileCache.forget(user.pubkey);
    dialog.close();
    showView("deleted");
  });
}
