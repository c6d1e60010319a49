// Who gets in, as the manual tells it. Nothing here talks to a gateway.
//
// Keys ("k1"), accounts ("A1") and groups ("group:staff") are known by name, and a list may hold any of them.
// A `whyNot…` method gives the status of every refusal that applies, so an empty list means that all is well.

const [ENDED, FORBIDDEN, NOT_FOUND, CONFLICT] = [401, 403, 404, 409];

/** The statuses of those `[status, applies]` pairs that apply. */
const reasons = (...pairs) => pairs.filter(([, applies]) => applies).map(([status]) => status);

export const isAccount = (name) => name.startsWith("A");

export class Model {
  /** The account of each key that has one. */
  owners = new Map();
  /** The keys that are banned `key_only`. */
  keyBans = new Set();
  /** For each key under a whole ban, that ban: `{account, named}`. Its keys share the object. */
  wholeBans = new Map();
  /** Each `{group, uses, barred}`. */
  invitations = [];
  /** What has not ended. A session is `{key, account, app, joined}`, a token `{key, account, app}`. */
  sessions = new Set();
  tokens = new Set();
  /** OpenID Connect's grants, each `{key, account, app, session}`. */
  grants = new Set();
  /** Recovery links that are still good, each `{account}`. */
  links = new Set();
  #accountsMade = 0;

  /** `apps` has `{allow, deny}` for each app, and `groups` the members that the settings list. */
  constructor({ apps, groups }) {
    this.apps = structuredClone(apps);
    this.listed = structuredClone(groups);
    this.stored = Object.fromEntries(Object.keys(groups).map((group) => [group, new Set()]));
  }

  // People

  get accounts() {
    return [...new Set(this.owners.values())];
  }

  accountOf(name) {
    return isAccount(name) ? name : this.owners.get(name);
  }

  keysOf(account) {
    return [...this.owners.keys()].filter((key) => this.owners.get(key) === account);
  }

  /** Every name of the person whom `name` stands for: an account and all its keys, or a key that has no account. */
  namesOf(name) {
    const account = this.accountOf(name);
    return account ? [account, ...this.keysOf(account)] : [name];
  }

  // The decision

  isBanned(key) {
    return this.keyBans.has(key) || this.wholeBans.has(key);
  }

  isStored(group, name) {
    return this.namesOf(name).some((own) => this.stored[group].has(own));
  }

  /** A key in the settings stands for itself alone, and a stored one for its person. */
  #covers(entry, key) {
    if (!entry.startsWith("group:")) return ["*", key, this.accountOf(key)].includes(entry);
    const group = entry.slice("group:".length);
    return this.isStored(group, key) || this.listed[group].some((member) => this.#covers(member, key));
  }

  /** A denial spreads from every name of a person, except a key that is banned `key_only`. */
  #denies(app, name) {
    const names = this.namesOf(name).filter((own) => !this.keyBans.has(own));
    const membersOf = (group) => [...this.listed[group], ...this.stored[group]];
    return this.apps[app].deny
      .flatMap((entry) => (entry.startsWith("group:") ? membersOf(entry.slice("group:".length)) : [entry]))
      .some((denied) => names.includes(denied));
  }

  isDeniedAnywhere(name) {
    return Object.keys(this.apps).some((app) => this.#denies(app, name));
  }

  isOnlyDenied(group) {
    const isIn = (list) => Object.values(this.apps).some((app) => app[list].includes(`group:${group}`));
    return isIn("deny") && !isIn("allow");
  }

  /** Whether a key may enter an app, or the gateway itself if there is no `app`. */
  admits(key, app) {
    if (this.isBanned(key)) return false;
    if (!app) return true;
    return app in this.apps && !this.#denies(app, key) && this.apps[app].allow.some((one) => this.#covers(one, key));
  }

  /** The groups that an app is told. */
  groupsOf(key) {
    return Object.keys(this.listed).filter((group) => !this.isOnlyDenied(group) && this.#covers(`group:${group}`, key));
  }

  /** Whether a session, a token or a grant has not ended. It may still be suspended. */
  isLive(thing) {
    return this.sessions.has(thing) || this.tokens.has(thing) || this.grants.has(thing);
  }

  // Sessions

  whyNotEnter(key, app) {
    return reasons([FORBIDDEN, !this.admits(key, app)]);
  }

  whyNotUse(session, app) {
    return [...reasons([ENDED, !this.isLive(session)]), ...this.whyNotEnter(session.key, app)];
  }

  signIn(key, app) {
    if (!this.owners.has(key)) this.owners.set(key, `A${++this.#accountsMade}`);
    const session = { key, account: this.owners.get(key), app };
    session.joined = [session];
    this.sessions.add(session);
    return session;
  }

  /** A browser that held the cookies of `earlier` sessions is given that of `session`. One that has ended is not joined. */
  replaceCookies(earlier, session) {
    for (const old of earlier) {
      if (old.account === session.account) this.join(old, session);
      else this.signOut(old);
    }
  }

  join(old, session) {
    if (!this.isLive(old) || old.account !== session.account) return;
    const joined = [...new Set([...old.joined, ...session.joined])];
    for (const one of joined) one.joined = joined;
  }

  signOut(session) {
    this.#end(this.sessions, (one) => session.joined.includes(one));
  }

  signOutEverywhere(account) {
    this.#end(this.sessions, (one) => one.account === account);
  }

  #end(things, isMeant) {
    for (const thing of things) if (isMeant(thing)) things.delete(thing);
    for (const grant of this.grants) if (!this.sessions.has(grant.session)) this.grants.delete(grant);
  }

  makeToken({ key, account }, app) {
    const token = { key, account, app };
    this.tokens.add(token);
    return token;
  }

  makeGrant(session, app) {
    const grant = { key: session.key, account: session.account, app, session };
    this.grants.add(grant);
    return grant;
  }

  disconnect(account, app) {
    this.#end(this.grants, (grant) => grant.account === account && grant.app === app);
  }

  // Keys and accounts

  whyNotAdd(key) {
    return reasons([FORBIDDEN, this.isBanned(key)], [CONFLICT, this.owners.has(key)]);
  }

  /** Linking a key that the account has already changes nothing, and is no fault. */
  whyNotLink(session, key) {
    const isOwn = this.accountOf(key) === session.account;
    return [...this.whyNotUse(session), ...(isOwn ? this.whyNotEnter(key) : this.whyNotAdd(key))];
  }

  link(account, key) {
    this.owners.set(key, account);
  }

  whyNotUnlink(key, account = this.accountOf(key)) {
    if (!account || this.accountOf(key) !== account) return [NOT_FOUND];
    return reasons([CONFLICT, this.keysOf(account).length === 1]);
  }

  /** A user who is denied may give up no key, unless all of them are banned `key_only`. */
  whyNotShed(account, keys) {
    return reasons([FORBIDDEN, this.isDeniedAnywhere(account) && !keys.every((key) => this.keyBans.has(key))]);
  }

  unlink(key) {
    for (const [group, members] of Object.entries(this.stored))
      if (!this.isOnlyDenied(group) && members.delete(key)) members.add(this.accountOf(key));
    this.owners.delete(key);
    for (const things of [this.sessions, this.tokens]) this.#end(things, (thing) => thing.key === key);
  }

  whyNotRecover(link, key, { unlinking }) {
    const old = this.keysOf(link.account);
    return [
      ...reasons([ENDED, !this.links.has(link)], [FORBIDDEN, old.some((one) => this.wholeBans.has(one))]),
      ...this.whyNotAdd(key),
      ...(unlinking ? this.whyNotShed(link.account, old) : []),
    ];
  }

  recover({ account }, key, { unlinking }) {
    const old = this.keysOf(account);
    this.link(account, key);
    if (unlinking) for (const one of old) this.unlink(one);
    this.#endAllOf(account);
    return this.signIn(key);
  }

  delete(account, { byOperator }) {
    const keys = this.keysOf(account);
    for (const [group, members] of Object.entries(this.stored)) {
      if (byOperator && this.isStored(group, account)) this.#bar(group, account);
      if (!this.isOnlyDenied(group)) for (const name of [account, ...keys]) members.delete(name);
      else if (members.delete(account)) for (const key of keys) members.add(key);
    }
    for (const key of keys) this.owners.delete(key);
    this.#endAllOf(account);
  }

  #endAllOf(account) {
    for (const things of [this.sessions, this.tokens, this.links]) this.#end(things, (one) => one.account === account);
  }

  // Groups

  whyNotInvite(group) {
    return reasons([CONFLICT, this.isOnlyDenied(group)]);
  }

  invite(group, uses) {
    const invitation = { group, uses, barred: new Set() };
    this.invitations.push(invitation);
    return invitation;
  }

  whyNotAccept({ uses, barred }, key) {
    return reasons([NOT_FOUND, uses === 0], [FORBIDDEN, this.namesOf(key).some((name) => barred.has(name))]);
  }

  accept(invitation, key, { isNew = false } = {}) {
    if (!isNew && this.isStored(invitation.group, key)) return;
    this.stored[invitation.group].add(this.accountOf(key));
    invitation.uses--;
  }

  /** Making an account takes a use of the invitation, even if the key is a stored member. */
  signInBy(invitation, key) {
    const isNew = !this.owners.has(key);
    const session = this.signIn(key);
    this.accept(invitation, key, { isNew });
    return session;
  }

  whyNotRemove(group, name) {
    return reasons([NOT_FOUND, !this.isStored(group, name)]);
  }

  remove(group, name) {
    this.#bar(group, name);
    for (const own of this.namesOf(name)) this.stored[group].delete(own);
  }

  /** The invitations that exist now do not bring this person back. */
  #bar(group, name) {
    for (const { barred } of this.invitations.filter((invitation) => invitation.group === group))
      for (const own of this.namesOf(name)) barred.add(own);
  }

  // Bans

  ban(name) {
    const account = this.accountOf(name);
    const ban = (account && this.#wholeBanOf(account)) || { account };
    ban.named = name;
    for (const key of account ? this.keysOf(account) : [name]) this.wholeBans.set(key, ban);
    this.#end(this.grants, ({ key }) => this.isBanned(key));
  }

  whyNotBanKey(name) {
    return reasons([400, isAccount(name)]);
  }

  banKey(key) {
    if (this.wholeBans.get(key)?.named === key) this.#lift(this.wholeBans.get(key));
    this.keyBans.add(key);
    this.#end(this.links, (link) => link.account === this.accountOf(key));
    this.#end(this.grants, (grant) => grant.key === key);
  }

  whyNotUnban(name) {
    return reasons([NOT_FOUND, !this.keyBans.has(name) && !this.#wholeBanOf(name)]);
  }

  unban(name) {
    const ban = this.#wholeBanOf(name);
    if (!this.keyBans.delete(name) || ban?.named === name) this.#lift(ban);
  }

  #wholeBanOf(name) {
    return this.wholeBans.get(name) ?? [...this.wholeBans.values()].find((ban) => ban.account === name);
  }

  #lift(ban) {
    for (const [key, own] of this.wholeBans) if (own === ban) this.wholeBans.delete(key);
  }
}
