// A small world: a real gateway, its model, and what the people in it hold.
import assert from "node:assert/strict";
import { serving } from "../cluster.js";
import { prepareGateway } from "../gateway.js";
import { assertOk } from "../http.js";
import { seeded } from "../ledger.js";
import { bearer } from "../nostr.js";
import { clientApp } from "../oidc.js";
import { waitFor } from "../process.js";
import { Model, isAccount } from "./model.js";
import { evenPoint, keepAlive, quickMailbox, quickSign } from "./quick.js";

export const KEYS = ["k1", "k2", "k3", "k4", "k5", "k6", "k7", "k8"];
/** At first, apps only allow `staff` and `crew`, and only deny `pests`. */
export const GROUPS = { staff: [], crew: [], pests: [] };
export const APPS = {
  wiki: { allow: ["group:staff", "group:crew"], deny: [] },
  blog: { allow: ["*"], deny: ["group:pests"] },
  desk: { allow: ["group:staff"], deny: [] },
};

/** The model has no clock, so nothing may run out during a run. */
const TIMELESS = {
  login: { fresh_for: "1d" },
  tokens: { access_ttl: "1d", orphan_grace: "1d" },
  mail: { link_ttl: "1d" },
};

export const originOf = (app) => `http://${app}.localhost`;

export class World {
  model = new Model({ apps: APPS, groups: GROUPS });
  /** The credentials that are watched; see credentials.js. */
  credentials = [];
  /** Recent logins to the gateway, each `{session, cookie, token}`. */
  users = [];
  /** Recent recovery links, spent ones too. */
  links = [];
  /** For the gateway's host and each app's, a browser's cookies by name, each `{pair, session}`. */
  browsers = ["b1", "b2"].map((name) => ({
    name,
    jars: Object.fromEntries(["gateway", ...Object.keys(APPS)].map((host) => [host, new Map()])),
  }));
  /** The accounts that have confirmed an address. */
  confirmed = new Set();
  /** The hex of each key and the id of each account, by the model's name for it, and the other way round. */
  ids = new Map();
  names = new Map();

  /** `settings` are laid over the world's own, and choose the stores. */
  static async start(t, seed, settings) {
    const world = new World(seed);
    const mailbox = (world.mailbox = await quickMailbox());
    const gateway = await prepareGateway({ mail: mailbox.settings, audit: { sample_above: "1/s" }, ...settings });
    t.after(() => gateway.kill().then(mailbox.close));
    world.gateway = keepAlive(t, gateway.configure(TIMELESS));
    world.writeSettings();
    await serving([await gateway.start()]);
    world.operator = bearer(gateway.adminToken);
    return world;
  }

  constructor(seed) {
    this.random = seeded(seed);
    this.keys = Object.fromEntries(KEYS.map((key) => [key, evenPoint(this.random.bytes())]));
    for (const key of KEYS) this.learn(key, this.keys[key].x);
  }

  /** Notes the id that the gateway has for a name. A name has one id, and an id one name. */
  learn(name, id) {
    assert.equal(this.names.get(id) ?? name, name, "the gateway gave another account");
    assert.equal(this.ids.get(name) ?? id, id, `the gateway made a new account in place of ${name}`);
    this.ids.set(name, id);
    this.names.set(id, name);
  }

  /** A name as the settings and the admin API spell it. */
  spell(name) {
    return isAccount(name) ? `account:${this.ids.get(name)}` : (this.ids.get(name) ?? name);
  }

  /** Writes the model's apps and groups to the gateway's file. */
  writeSettings() {
    const spelt = (list) => list.map((name) => this.spell(name));
    const apps = Object.entries(this.model.apps).map(([name, { allow, deny }]) => [
      name,
      clientApp(name, {}, { origins: [originOf(name)], allow: spelt(allow), deny: spelt(deny), app_tokens: true }),
    ]);
    const groups = Object.entries(this.model.listed).map(([name, members]) => [name, spelt(members)]);
    this.gateway.configure({ apps: undefined }).configure({
      apps: Object.fromEntries(apps),
      groups: Object.fromEntries(groups),
    });
  }

  sign(key, template) {
    return quickSign(this.keys[key], template);
  }

  asOperator(method, target, json) {
    return this.gateway.admin(target, { method, json, headers: this.operator });
  }

  /** Calls the gateway with a user's cookie or token. */
  asUser({ cookie, token }, method, target, json) {
    const headers = this.random.below(2) ? bearer(token) : { cookie, origin: this.gateway.url };
    return this.gateway.request(target, { method, json, headers });
  }

  /** Gives the token of the link that `ask()` has mailed to `address`. */
  async mailedToken(address, ask) {
    this.mailbox.tokens.delete(address);
    assertOk(await ask());
    return waitFor(() => this.mailbox.tokens.get(address), `a link to ${address}`, { interval: 2 });
  }
}
