// What users and operators do. A step chooses its subject, asks the model, asks the gateway, and then tells the model.
import assert from "node:assert/strict";
import { serving } from "../cluster.js";
import { assertOk } from "../http.js";
import { tokenOf } from "../mail.js";
import { bearer, sha256 } from "../nostr.js";
import { Client } from "../oidc.js";
import { watch } from "./credentials.js";
import { APPS, GROUPS, KEYS, originOf } from "./world.js";

/** The cookie that marks a browser during single sign-on. */
const MARK = "0123456789abcdef".repeat(2);

/** One step under way: its random choices, which lean towards what can succeed, and its record. */
export class Step {
  /** The keys and accounts that it concerns. */
  names = [];
  details = "";
  /** The status that it was answered with. */
  status = null;

  constructor(world, number, kind) {
    Object.assign(this, { world, number, kind, model: world.model, gateway: world.gateway });
  }

  toString() {
    return `${this.number}. ${this.kind}: ${this.details} → ${this.status}`;
  }

  /** Records what the step is about. Every key and account in those words counts as concerned. */
  about(details) {
    this.details = details;
    const named = details.match(/\b[kA]\d+\b/g) ?? [];
    this.names = named.flatMap((name) => this.model.namesOf(name));
  }

  /** Asserts one of the model's `refusals`, or success if there are none. Gives whether it succeeded. */
  answered({ status, text }, refusals = []) {
    this.status = status;
    const wanted = refusals.length ? refusals : [200];
    assert.ok(wanted.includes(status), `expected ${wanted.join(" or ")}, got ${status} ${text.slice(0, 300)}`);
    return status === 200;
  }

  watch(source, values, app) {
    source.step ??= this.number;
    watch(this.world, source, values, app);
  }

  oneIn(count) {
    return this.world.random.below(count) === 0;
  }

  pick(list) {
    return this.world.random.pick(list);
  }

  /** Three times in four, one of `list` that is `likely`, if there is one. Otherwise any. */
  prefer(list, likely) {
    const preferred = list.filter(likely);
    return this.pick(preferred.length && !this.oneIn(4) ? preferred : list);
  }

  /** A key to sign in with. It makes few accounts, so that keys are left to link. */
  key() {
    return this.prefer(KEYS, (key) => this.model.owners.has(key) === this.model.accounts.length >= 2);
  }

  freeKey() {
    return this.prefer(KEYS, (key) => !this.model.owners.has(key));
  }

  /** A key or an account. */
  name(likely = (name) => this.model.accountOf(name)) {
    return this.prefer([...KEYS, ...this.model.accounts], likely);
  }

  user(likely = ({ key }) => !this.model.isBanned(key)) {
    const live = this.world.users.filter(({ session }) => this.model.isLive(session));
    return this.prefer(this.oneIn(10) ? this.world.users : live, ({ session }) => likely(session));
  }

  app(key) {
    return this.prefer(Object.keys(this.model.apps), (app) => !key || this.model.admits(key, app));
  }

  group() {
    return this.pick(["staff", "staff", "staff", ...Object.keys(GROUPS)]);
  }

  /** One of the browsers, or else a client that has no cookies. */
  browser() {
    return this.pick([...this.world.browsers, undefined]);
  }
}

const who = ({ session }) => `${session.key} of ${session.account} (step ${session.step})`;
const where = (browser) => (browser ? `in ${browser.name}` : "with no cookies");
const cookiesIn = (jar) => [...(jar?.values() ?? [])].map(({ pair }) => pair);

/** Adds to a list that holds only the latest few. */
function remember(list, item, count) {
  list.push(item);
  if (list.length > count) list.shift();
}

async function signedLogin({ world, gateway }, key, app) {
  return world.sign(key, assertOk(await gateway.post("/v1/challenge", { app })).event);
}

const postFrom = ({ gateway }, browser, target, json) =>
  gateway.post(target, json, { headers: { cookie: cookiesIn(browser?.jars.gateway).join("; ") } });

/** Takes the answer of a route that has begun `session`, in a browser if there is one. */
function signedIn(step, session, { json, cookies }, browser) {
  const { world, model } = step;
  const { name, pair } = cookies.find((cookie) => cookie.name === (session.app ? `turnstr-${session.app}` : "turnstr"));
  world.learn(session.account, json.account);
  step.watch(session, {
    [session.app ? "app cookie" : "gateway cookie"]: pair,
    "access token": json.access_token,
    "refresh token": json.refresh_token,
  });
  const user = { session, cookie: pair, token: json.access_token };
  if (!session.app) remember(world.users, user, 8);
  if (!browser) return;

  const jar = browser.jars.gateway;
  const earlier = [...jar].filter(([own]) => !session.app || own === name).map(([, cookie]) => cookie.session);
  step.names.push(...[...jar.values()].map((cookie) => cookie.session.key));
  model.replaceCookies(earlier, session);
  if (jar.has("turnstr")) model.join(jar.get("turnstr").session, session);
  jar.set(name, { pair, session });
  if (!session.app) browser.user = user;
}

async function signIn(step, key, app, browser) {
  const { model } = step;
  step.about(`${key} to ${app ?? "the gateway"} ${where(browser)}`);
  const response = await postFrom(step, browser, "/v1/login", { event: await signedLogin(step, key, app) });
  if (step.answered(response, model.whyNotEnter(key, app))) signedIn(step, model.signIn(key, app), response, browser);
}

/** Reads a redirect as a status: 200 with a `code`, 401 on the way to sign in, and else 403. */
function handedOver(response) {
  const { location } = response.headers;
  if (!location) return response;
  const { pathname, searchParams } = new URL(location);
  const [code, error] = ["code", "error"].map((name) => searchParams.get(name));
  return { status: code ? 200 : pathname === "/login" && error !== "FORBIDDEN" ? 401 : 403, text: location, code };
}

async function recover(step, unlinking) {
  const { world, model, gateway } = step;
  const [link, key, browser] = [
    step.prefer(world.links, (one) => model.links.has(one)),
    step.freeKey(),
    step.browser(),
  ];
  step.about(`${link.account} to ${key} ${where(browser)}`);
  const { token } = link;
  let response = await gateway.post("/v1/recover/challenge", { token });
  if (response.status === 200) {
    const json = { token, event: world.sign(key, response.json.event), unlink_old_keys: unlinking };
    response = await postFrom(step, browser, "/v1/recover/complete", json);
  }
  if (step.answered(response, model.whyNotRecover(link, key, { unlinking })))
    signedIn(step, model.recover(link, key, { unlinking }), response, browser);
}

/** Whoever is a stored member already needs nothing of an invitation, so a link that is closed to them may say either. */
function accepted(step, response, invitation, key, refusals) {
  const { model } = step;
  const isHarmless = response.status === 200 && model.isStored(invitation.group, key);
  return step.answered(response, [...refusals, ...(isHarmless ? [] : model.whyNotAccept(invitation, key))]);
}

const invitationFor = (step) => step.prefer(step.model.invitations, ({ uses }) => uses > 0);

async function reload(step, details) {
  step.about(details);
  step.world.writeSettings();
  step.answered(await step.world.asOperator("POST", "/admin/reload"));
}

/** Has an app deny `entry`, in place of what an earlier step had it deny. */
function deny(step, entry) {
  const app = step.app();
  const earlier = step.model.apps[app].deny.slice(APPS[app].deny.length);
  step.model.apps[app].deny = [...APPS[app].deny, entry];
  return reload(step, `${entry} at ${app}, in place of [${earlier}]`);
}

const hasUsers = ({ users, model }) => users.some(({ session }) => model.isLive(session));
const hasLinks = ({ links, model }) => links.some((link) => model.links.has(link));
const hasInvitations = ({ model }) => model.invitations.length > 0;

/**
 * Each kind of step. `weight` is how often it is drawn, `needs` what the world must have for it, and `neverRefused`
 * marks those that have one outcome only.
 */
export const STEPS = {
  "sign in": { weight: 11, take: (step) => signIn(step, step.key(), undefined, step.browser()) },

  "sign in again in a browser": {
    weight: 5,
    take(step) {
      const browser = step.pick(step.world.browsers);
      const key = step.prefer(KEYS, (one) => step.model.accountOf(one) === browser.user?.session.account);
      return signIn(step, key, undefined, browser);
    },
  },

  "sign in to an app": {
    weight: 5,
    take(step) {
      const key = step.key();
      return signIn(step, key, step.app(key), step.browser());
    },
  },

  "single sign-on": {
    weight: 7,
    needs: hasUsers,
    async take(step) {
      const { model, gateway } = step;
      const browser = step.browser();
      const user = browser?.user && model.isLive(browser.user.session) ? browser.user : step.user();
      const { session } = user;
      const app = step.app(session.key);
      step.about(`${who(user)} to ${app} ${where(browser)}`);
      const query = new URLSearchParams({ return_to: `${originOf(app)}/`, browser: sha256(MARK) });
      const answer = handedOver(await gateway.get(`/v1/sso?${query}`, { cookie: user.cookie }));
      if (!step.answered(answer, model.whyNotUse(session, app))) return;

      const jar = browser?.jars[app] ?? new Map();
      const { cookies } = await gateway.get(`/.turnstr/callback?${new URLSearchParams({ code: answer.code })}`, {
        host: new URL(originOf(app)).host,
        cookie: [`turnstr.sso-0=${MARK}`, ...cookiesIn(jar)].join("; "),
      });
      const cookie = cookies.find(({ name }) => name === `turnstr-${app}`);
      assert.ok(cookie, "the callback set no cookie");
      const earlier = [...jar.values()].map((one) => one.session);
      step.names.push(...earlier.map(({ key }) => key));
      model.replaceCookies(earlier, session);
      jar.set(cookie.name, { pair: cookie.pair, session });
      step.watch(session, { "app cookie": cookie.pair }, app);
    },
  },

  "sign in by OpenID Connect": {
    weight: 4,
    needs: hasUsers,
    async take(step) {
      const user = step.user();
      const app = step.app(user.session.key);
      step.about(`${who(user)} to ${app}`);
      const client = new Client(step.gateway, app);
      const answer = handedOver(await client.authorize(user, { scope: "openid groups" }));
      if (!step.answered(answer, step.model.whyNotUse(user.session, app))) return;
      const { access_token, refresh_token } = await client.redeem(answer.code);
      step.watch(step.model.makeGrant(user.session, app), {
        "OIDC token at its app": access_token,
        "OIDC token at userinfo": access_token,
        "OIDC refresh token": refresh_token,
      });
    },
  },

  "sign out": {
    weight: 4,
    needs: ({ credentials }) => credentials.some(({ kind }) => kind === "access token"),
    async take(step) {
      const { world, model, gateway } = step;
      const tokens = world.credentials.filter(({ kind }) => kind === "access token");
      const { source: session, value } = step.prefer(tokens, ({ source }) => model.isLive(source));
      const all = !session.app && step.oneIn(4);
      step.about(`${who({ session })}${all ? " everywhere" : ""}`);
      const response = await gateway.post("/v1/logout", { all }, { headers: bearer(value) });
      const isDone = step.answered(response, model.whyNotUse(session));
      // A banned key's logout is refused, and still ends that one session.
      if (isDone && all) model.signOutEverywhere(session.account);
      else if (model.isLive(session)) model.signOut(session);
    },
  },

  "make a token": {
    weight: 6,
    needs: hasUsers,
    async take(step) {
      const user = step.user();
      const app = step.app(user.session.key);
      step.about(`${who(user)} for ${app}`);
      const response = await step.world.asUser(user, "POST", "/v1/me/tokens", { app, name: `step ${step.number}` });
      if (step.answered(response, step.model.whyNotUse(user.session, app)))
        step.watch(step.model.makeToken(user.session, app), { "app token": response.json.token });
    },
  },

  link: {
    weight: 9,
    needs: hasUsers,
    async take(step) {
      const { world, model } = step;
      const [user, key] = [step.user(), step.freeKey()];
      step.about(`${key} by ${who(user)}`);
      let response = await world.asUser(user, "POST", "/v1/me/keys/challenge", {});
      if (response.status === 200)
        response = await world.asUser(user, "POST", "/v1/me/keys", { event: world.sign(key, response.json.event) });
      if (step.answered(response, model.whyNotLink(user.session, key))) model.link(user.session.account, key);
    },
  },

  "unlink by the user": {
    weight: 7,
    needs: ({ users, model }) =>
      users.some(({ session }) => model.isLive(session) && model.keysOf(session.account).length > 1),
    async take(step) {
      const { world, model } = step;
      const user = step.user(({ account }) => model.keysOf(account).length > 1);
      const { account } = user.session;
      const key = step.prefer(KEYS, (one) => model.accountOf(one) === account);
      step.about(`${key} by ${who(user)}`);
      const refusals = [
        model.whyNotUse(user.session),
        model.whyNotUnlink(key, account),
        model.whyNotShed(account, [key]),
      ];
      if (step.answered(await world.asUser(user, "DELETE", `/v1/me/keys/${world.spell(key)}`), refusals.flat()))
        model.unlink(key);
    },
  },

  "unlink by the operator": {
    weight: 2,
    async take(step) {
      const { world, model } = step;
      const key = step.prefer(KEYS, (one) => model.namesOf(one).length > 2);
      step.about(key);
      const response = await world.asOperator("DELETE", `/admin/account-keys/${world.spell(key)}`);
      if (step.answered(response, model.whyNotUnlink(key))) model.unlink(key);
    },
  },

  "ask for a recovery link": {
    weight: 3,
    needs: (world) => hasUsers(world) && !hasLinks(world),
    async take(step) {
      const { world, model, gateway } = step;
      const user = step.user(({ account }) => world.confirmed.has(account));
      const { account } = user.session;
      step.about(who(user));
      if (!step.answered(await world.asUser(user, "GET", "/v1/me/email"), model.whyNotUse(user.session))) return;
      const email = `${account.toLowerCase()}@example.test`;
      if (!world.confirmed.has(account)) {
        const token = await world.mailedToken(email, () => world.asUser(user, "PATCH", "/v1/me", { email }));
        assertOk(await gateway.post("/v1/email/confirm", { token }));
        world.confirmed.add(account);
      }
      const link = { account, token: await world.mailedToken(email, () => gateway.post("/v1/recover", { email })) };
      model.links.add(link);
      remember(world.links, link, 3);
    },
  },

  "recover and keep the old keys": { weight: 8, needs: hasLinks, take: (step) => recover(step, false) },
  "recover and unlink the old keys": { weight: 12, needs: hasLinks, take: (step) => recover(step, true) },

  "delete by the user": {
    weight: 3,
    needs: hasUsers,
    async take(step) {
      const { world, model } = step;
      const user = step.user();
      const { account } = user.session;
      step.about(who(user));
      const refusals = [...model.whyNotUse(user.session), ...model.whyNotShed(account, model.keysOf(account))];
      if (step.answered(await world.asUser(user, "DELETE", "/v1/me"), refusals))
        model.delete(account, { byOperator: false });
    },
  },

  "delete by the operator": {
    weight: 3,
    async take(step) {
      const { world, model } = step;
      const name = step.pick([...KEYS, ...model.accounts]);
      step.about(name);
      const account = model.accountOf(name);
      if (
        step.answered(await world.asOperator("DELETE", `/admin/accounts/${world.ids.get(name)}`), account ? [] : [404])
      )
        model.delete(account, { byOperator: true });
    },
  },

  invite: {
    weight: 3,
    async take(step) {
      const { world, model } = step;
      const [group, uses] = [step.pick(["staff", ...Object.keys(GROUPS)]), step.pick([1, 2, 5])];
      step.about(`${uses} to ${group}`);
      const response = await world.asOperator("POST", "/admin/invites", { group, uses });
      if (!step.answered(response, model.whyNotInvite(group))) return;
      Object.assign(model.invite(group, uses), { token: tokenOf(response.json.url), step: step.number });
      model.invitations = model.invitations.slice(-4);
    },
  },

  "accept an invitation": {
    weight: 4,
    needs: (world) => hasUsers(world) && hasInvitations(world),
    async take(step) {
      const { world, model } = step;
      const [user, invitation] = [step.user(), invitationFor(step)];
      const { key } = user.session;
      step.about(`${who(user)} to ${invitation.group} (step ${invitation.step})`);
      const response = await world.asUser(user, "POST", "/v1/invites/accept", { token: invitation.token });
      if (accepted(step, response, invitation, key, model.whyNotUse(user.session))) model.accept(invitation, key);
    },
  },

  "sign in by an invitation": {
    weight: 4,
    needs: hasInvitations,
    async take(step) {
      const { model } = step;
      const [key, invitation, browser] = [step.key(), invitationFor(step), step.browser()];
      step.about(`${key} to ${invitation.group} (step ${invitation.step}) ${where(browser)}`);
      const json = { token: invitation.token, event: await signedLogin(step, key) };
      const response = await postFrom(step, browser, "/v1/invites/login", json);
      if (!accepted(step, response, invitation, key, model.whyNotEnter(key))) return;
      signedIn(step, model.signInBy(invitation, key), response, browser);
    },
  },

  "add to a group": {
    weight: 6,
    neverRefused: true,
    async take(step) {
      const { world, model } = step;
      const [group, name] = [step.group(), step.name()];
      step.about(`${name} to ${group}`);
      step.answered(await world.asOperator("PUT", `/admin/groups/${group}/${world.spell(name)}`));
      model.stored[group].add(name);
    },
  },

  "remove from a group": {
    weight: 7,
    async take(step) {
      const { world, model } = step;
      const group = step.prefer(Object.keys(GROUPS), (one) => model.stored[one].size > 0);
      const name = step.name((one) => model.isStored(group, one));
      step.about(`${name} from ${group}`);
      const response = await world.asOperator("DELETE", `/admin/groups/${group}/${world.spell(name)}`);
      if (step.answered(response, model.whyNotRemove(group, name))) model.remove(group, name);
    },
  },

  "ban a person": {
    weight: 2,
    neverRefused: true,
    async take(step) {
      const name = step.name();
      step.about(name);
      step.answered(await step.world.asOperator("PUT", `/admin/bans/${step.world.spell(name)}`, {}));
      step.model.ban(name);
    },
  },

  "ban a key alone": {
    weight: 3,
    async take(step) {
      const { world, model } = step;
      const name = step.name();
      step.about(name);
      const response = await world.asOperator("PUT", `/admin/bans/${world.spell(name)}`, { key_only: true });
      if (step.answered(response, model.whyNotBanKey(name))) model.banKey(name);
    },
  },

  unban: {
    weight: 10,
    needs: ({ model }) => KEYS.some((key) => model.isBanned(key)),
    async take(step) {
      const { world, model } = step;
      const name = step.name((one) => model.whyNotUnban(one).length === 0);
      step.about(name);
      if (step.answered(await world.asOperator("DELETE", `/admin/bans/${world.spell(name)}`), model.whyNotUnban(name)))
        model.unban(name);
    },
  },

  "deny a key": { weight: 1, neverRefused: true, take: (step) => deny(step, step.key()) },

  "deny an account": {
    weight: 1,
    neverRefused: true,
    needs: ({ model }) => model.accounts.length > 0,
    take: (step) => deny(step, step.pick(step.model.accounts)),
  },

  "deny a group": {
    weight: 1,
    neverRefused: true,
    take: (step) => deny(step, `group:${step.pick(Object.keys(GROUPS))}`),
  },

  "reload the first settings": {
    weight: 3,
    neverRefused: true,
    take(step) {
      Object.assign(step.model, structuredClone({ apps: APPS, listed: GROUPS }));
      return reload(step, "all apps and groups");
    },
  },

  "reload with a name listed": {
    weight: 2,
    neverRefused: true,
    take(step) {
      const { apps, listed } = step.model;
      const [name, place] = [step.name(), step.pick([...Object.keys(listed), "wiki"])];
      (listed[place] ?? apps[place].allow).push(name);
      return reload(step, `${name} in ${place}`);
    },
  },

  "reload without an app": {
    weight: 1,
    neverRefused: true,
    needs: ({ model }) => "desk" in model.apps,
    take(step) {
      delete step.model.apps.desk;
      return reload(step, "desk");
    },
  },

  // It is slow, so it has its own timetable.
  restart: {
    weight: 0,
    neverRefused: true,
    async take(step) {
      const signal = step.pick(["SIGTERM", "SIGKILL"]);
      step.about(`after ${signal}`);
      await serving([await step.gateway.restart(signal)]);
      step.answered(await step.gateway.get("/healthz"));
    },
  },
};
