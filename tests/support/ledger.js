// A crowd of clients that writes down every answer, and the promises that those answers must keep.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { freshProof, logout, me } from "./cluster.js";
import { bearer, newKey, sign } from "./nostr.js";
import { refresh } from "./sessions.js";

/** Repeatable choices: `below(n)`, `pick(list)` and `shuffle(list)`. */
export function seeded(seed) {
  let draws = 0;
  const bytes = () => createHash("sha256").update(`${seed} ${draws++}`).digest();
  const below = (bound) => bytes().readUInt32BE() % bound;
  const shuffle = (list) =>
    list
      .map((item) => [below(2 ** 32), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  return { bytes, below, shuffle, pick: (list) => list[below(list.length)] };
}

const OUTAGE = ["UNAVAILABLE", "OVERLOADED", "no answer"];
const SPENT = ["REPLAYED", "BAD_CHALLENGE", "CHALLENGE_EXPIRED", "STALE_EVENT"];

/** What each action may be answered, whatever is broken at the time. */
const EXPECTED = {
  challenge: [200, ...OUTAGE],
  login: [200, ...SPENT, ...OUTAGE],
  nip98: [200, ...SPENT, ...OUTAGE],
  replay: [200, ...SPENT, ...OUTAGE],
  check: [200, "REVOKED", ...OUTAGE],
  refresh: [200, "REVOKED", ...OUTAGE],
  logout: [200, "REVOKED", ...OUTAGE],
};

export class Ledger {
  /** Every answer, as `{action, gateway, subject, sent, received, outcome}`. The times count events, so they order exactly. */
  answers = [];
  /** Proofs that were accepted, oldest first, as `{send}`. */
  proofs = [];
  /** The grant of each acknowledged login. */
  sessions = [];
  #clock = 0;

  constructor(gateways, random) {
    this.gateways = gateways;
    this.keys = Array.from({ length: 20 }, () => newKey(random.bytes()));
  }

  async #record(action, gateway, subject, send) {
    const sent = this.#clock++;
    const response = await send(gateway).catch(() => null);
    const outcome = response ? (response.headers["x-turnstr-error"] ?? response.status) : "no answer";
    this.answers.push({ action, gateway, subject, sent, received: this.#clock++, outcome });
    return outcome === 200 ? response : null;
  }

  count(action, outcome) {
    return this.answers.filter((answer) => answer.action === action && (!outcome || answer.outcome === outcome)).length;
  }

  async #present(action, gateway, proof) {
    const response = await this.#record(action, gateway, proof, proof.send);
    if (!response) return;
    this.proofs.push(proof);
    if (response.json.refresh_token) this.sessions.push({ ...response.json, cookie: response.cookies[0].pair });
  }

  /** Sends a new proof to one gateway, or to two at once. */
  #race(action, random, send) {
    const proof = { send };
    return Promise.all(
      Array.from({ length: 1 + random.below(2) }, () => this.#present(action, random.pick(this.gateways), proof)),
    );
  }

  async #login(random) {
    const key = random.below(4) ? random.pick(this.keys) : newKey(random.bytes());
    const response = await this.#record("challenge", random.pick(this.gateways), null, (gateway) =>
      gateway.post("/v1/challenge", {}),
    );
    if (!response) return;
    const event = sign(key, response.json.event);
    await this.#race("login", random, (gateway) => gateway.post("/v1/login", { event }));
  }

  replay(gateway, proof) {
    return this.#present("replay", gateway, proof);
  }

  #check(gateway, session, byCookie) {
    return this.#record("check", gateway, session, () =>
      me(gateway, byCookie ? { cookie: session.cookie } : bearer(session.access_token)),
    );
  }

  async #refresh(gateway, session) {
    const response = await this.#record("refresh", gateway, session, () => refresh(gateway, session));
    if (response) session.refresh_token = response.json.refresh_token;
  }

  /** Does one thing that a user, or someone who overheard one, might do. */
  act(random) {
    const gateway = random.pick(this.gateways);
    const [session, proof] = [this.sessions, this.proofs].map((list) => random.pick(list.slice(-40)));
    const login = () => this.#login(random);
    if (!session) return login();
    return random.pick([
      login,
      login,
      () => {
        const headers = freshProof(gateway, random.pick(this.keys));
        return this.#race("nip98", random, (target) => me(target, headers));
      },
      () => this.replay(gateway, proof),
      () => this.replay(gateway, proof),
      () => this.#check(gateway, session, random.below(2)),
      () => this.#refresh(gateway, session),
      () => this.#record("logout", gateway, session, () => logout(gateway, session)),
    ])();
  }

  /** Asks every gateway about every session, and has one refresh it: only a refresh shows that the store still holds it. */
  async rollCall() {
    for (const [index, session] of this.sessions.entries()) {
      const checks = this.gateways.map((gateway) => this.#check(gateway, session, true));
      await Promise.all([...checks, this.#refresh(this.gateways[index % this.gateways.length], session)]);
    }
  }

  /** Asserts the three promises. Answers from `calm` on were given with nothing broken, by gateways started after all others. */
  audit(calm) {
    const final = new Set(this.answers.slice(calm));
    const histories = new Map();
    for (const answer of this.answers)
      histories.set(answer.subject, [...(histories.get(answer.subject) ?? []), answer]);
    const tell = (history) =>
      history
        .map(
          ({ action, gateway, sent, received, outcome }) =>
            `\n  ${sent}-${received} ${action} on :${gateway.port}: ${outcome}`,
        )
        .join("");

    for (const answer of this.answers) {
      assert.ok(EXPECTED[answer.action].includes(answer.outcome), `an unexpected answer:${tell([answer])}`);
      assert.ok(!final.has(answer) || !OUTAGE.includes(answer.outcome), `no recovery:${tell([answer])}`);
    }
    for (const proof of this.proofs) {
      const history = histories.get(proof);
      assert.equal(
        history.filter(({ outcome }) => outcome === 200).length,
        1,
        `a proof was accepted twice:${tell(history)}`,
      );
    }
    for (const session of this.sessions) {
      const history = histories.get(session);
      const logouts = history.filter(({ action }) => action === "logout");
      for (const answer of history) {
        // A logout that got no answer may or may not have happened.
        const excused = logouts.some(({ sent }) => sent < answer.received);
        assert.ok(answer.outcome !== "REVOKED" || excused, `an acknowledged login was lost:${tell(history)}`);

        // Other replicas may lag a moment on checks, but never on a refresh, and none may forget what it has said.
        const ended = history.filter(
          ({ action, outcome, received }) =>
            received < answer.sent &&
            (action === "logout" ? [200, "REVOKED"].includes(outcome) : action === "check" && outcome === "REVOKED"),
        );
        const mustKnow = ended.some(
          ({ gateway }) => gateway === answer.gateway || answer.action === "refresh" || final.has(answer),
        );
        assert.ok(
          answer.outcome !== 200 || answer.action === "logout" || !mustKnow,
          `an acknowledged logout was undone:${tell(history)}`,
        );
      }
    }
  }
}
