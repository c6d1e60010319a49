// /invite#TOKEN: says what an invitation is to, and joins its group. It takes a click, since a link may work only once.
import { call, hasStatus } from "../shared/api.js";
import { showApps, titleItems } from "../shared/apps.js";
import { Chooser, signChallenge } from "../shared/chooser.js";
import { Turnstr } from "../client.js";
import { byId, el, formatTime, notice, showView } from "../shared/dom.js";
import { explain } from "../shared/messages.js";
import { offerRecovery } from "../shared/offer.js";
import { act, cookieUser, loadSite, requireCookie, showProblem, start } from "../shared/page.js";
import { person } from "../shared/person.js";
import { actFor, callAsShown, signOutShown } from "../shared/shown.js";
import { switcher } from "../shared/switcher.js";
import { withCookieLock } from "../shared/tabs.js";

/**
 * @import {Grant, User} from "../shared/api.js"
 * @import {Attempt} from "../shared/chooser.js"
 * @import {Site} from "../shared/page.js"
 * @typedef {{group: string, apps: string[], expires_at: number}} Invitation
 */

// In the fragment, the token reaches no log and no `Referer`.
const token = location.hash.slice(1);

start(async () => {
  const site = await loadSite();
  if (!token) return showIncomplete();
  const client = new Turnstr({ storagePrefix: site.storage_prefix });
  /** @type {[Invitation | null, User | null]} */
  const [invitation, user] = await Promise.all([send("show"), cookieUser(client)]);
  if (!invitation) return;
  describe(invitation);
  if (user) offerAccepting(client, user, invitation);
  else offerSignIn(site, client);
  showView("invite");
});

/**
 * Calls a route of invitations. If this one cannot be used, the page says so, and the result is null.
 * @param {"show" | "accept" | "login"} route
 * @param {object} [more]
 */
async function send(route, more) {
  try {
    return await (route === "accept" ? callAsShown : call)("POST", `/v1/invites/${route}`, {
      body: { token, ...more },
    });
  } catch (error) {
    if (hasStatus(error, 404))
      showDeadEnd("This invitation is over", `${explain(error)} If you have accepted it already, just sign in.`);
    else if (route === "show" && hasStatus(error, 400)) showIncomplete();
    // Another tab has signed out, so the page must offer to sign in.
    else if (route === "accept" && hasStatus(error, 401)) location.reload();
    else throw error;
    return null;
  }
}

/**
 * @param {string} heading
 * @param {string} text
 */
const showDeadEnd = (heading, text) =>
  showProblem(heading, text, el("a", { class: "button", href: "/login" }, "Sign in"));

const showIncomplete = () =>
  showDeadEnd("This link is incomplete", "Copy all of it, with the whole part after the # sign.");

/** @param {Invitation} invitation */
function describe({ group, apps, expires_at }) {
  for (const id of ["group", "joined-group"]) byId(id).textContent = group;
  byId("expiry").textContent = `This invitation expires ${formatTime(expires_at)}.`;
  byId("opens").replaceChildren(...titleItems(apps));
  byId("opens-section").hidden = apps.length === 0;
}

/**
 * @param {Turnstr} client
 * @param {User} user
 * @param {Invitation} invitation
 */
function offerAccepting(client, user, { group }) {
  actFor(user.account);
  byId("user").replaceChildren(person(user.pubkey, user.profile, "Signed in"));
  if (user.groups.includes(group))
    byId("member").append(notice("You are in this group already. Accepting may use up the link.", "warning"));
  act(byId("accept"), byId("alert"), async () => {
    if (await send("accept")) await showJoined();
  });
  act(byId("switch"), byId("alert"), () => signOutShown(client).then(() => location.reload()));
  byId("signed-in").hidden = false;
}

/**
 * The usual login would refuse a newcomer while registration is closed, so the signature goes with the invitation.
 * @param {Site} site
 * @param {Turnstr} client
 */
function offerSignIn(site, client) {
  /** @param {Attempt} attempt */
  async function run(attempt) {
    const event = await signChallenge(attempt, () => call("POST", "/v1/challenge", { body: {} }));
    /** @type {Grant | null} */
    const grant = await withCookieLock(() => send("login", { event }));
    if (!grant) return;
    client.adopt(grant, attempt.type);
    actFor(grant.account);
    await requireCookie(client);
    if (!grant.new_account || !site.mail) return showJoined();
    forgetLink();
    offerRecovery(showJoined);
  }

  const lead = switcher(client, (way) => chooser.begin(way));
  const chooser = new Chooser(byId("chooser"), { verb: "Join", run, lead });
  byId("assurance").hidden = false;
}

/** A link that has uses left stays out of the tab's history, and a reload does not find it used up. */
const forgetLink = () => history.replaceState(null, "", "/account");

async function showJoined() {
  forgetLink();
  await showApps().catch(() => {}); // The account page has them too.
  showView("joined");
}
