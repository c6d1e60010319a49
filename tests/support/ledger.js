// A crowd of clients that writes down every answer, and the promises that those answers must keep.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { everywhere, freshProof, logout, me, sessionOf } from "./cluster.js";
import { bearer, newKey, sign } from "./nostr.js";
import { sleep } from "./process.js";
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

const TRY_AGAIN = ["UNAVAILABLE", "OVERLOADED"];
const OUTAGE = [...TRY_AGAIN, "no answer"];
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

const showsEnd = ({ action, outcome }) =>
  action === "logout" ? [200, "REVOKED"].includes(outcome) : action === "check" && outcome === "REVOKED";

export class Ledger {
  /** Every answer, as `{action, gateway, subject, sent, received, outcome}`. The times count events, so they order exactly. */
  answers = [];
  /** Proofs that were accepted, oldest first, as `{send}`. */
  proofs = [];
  /** The grant of each acknowledged login. */
  sessions = [];
  /** Refreshes that got 503, and then 200 after the grace time. */
  lateRetries = 0;
  /** The sessions whose acknowledged writes a failover has dropped. For logouts, with the time of that failover. */
  dropped = { logins: new Set(), refreshes: new Set(), logouts: new Map() };
  #clock = 0;
  #counts = new Map();
  #spreadUntil = 0;

  /** With `graceMs`, a refresh that gets 503 is tried again only after that long. */
  constructor(gateways, random, graceMs = 0) {
    Object.assign(this, { gateways, graceMs });
    this.keys = Array.from({ length: 20 }, () => newKey(random.bytes()));
  }

  async #record(action, gateway, subject, send) {
    const sent = this.#clock++;
    const response = await send(gateway).catch(() => null);
    const outcome = response ? (response.headers["x-turnstr-error"] ?? response.status) : "no answer";
    this.answers.push({ action, gateway, subject, sent, received: this.#clock++, outcome });
    for (const name of [action, `${action} ${outcome}`]) this.#counts.set(name, (this.#counts.get(name) ?? 0) + 1);
    return outcome === 200 ? response : null;
  }

  count(action, outcome) {
    return this.#counts.get(outcome ? `${action} ${outcome}` : action) ?? 0;
  }

  get now() {
    return this.#clock;
  }

  /**
   * Notes what a failover has dropped. The standby had every commit up to the time `since`, and was put to use at
   * `until`, so nothing outside is excused. `live` holds the ids of the sessions that it had then, and `known` of
   * all that it has had by now.
   */
  noteLoss({ since, until, live, known }) {
    const endedBefore = new Set(
      this.answers.filter((answer) => answer.received < since && showsEnd(answer)).map(({ subject }) => subject),
    );
    for (const { action, subject, outcome, sent, received } of this.answers) {
      if (received < since || sent >= until) continue;
      if (action === "refresh" && outcome === 200) this.dropped.refreshes.add(subject);
      if (action === "login" && outcome === 200 && !known.has(sessionOf(subject.session)))
        this.dropped.logins.add(subject.session);
      if (action === "logout" && live.has(sessionOf(subject)) && !endedBefore.has(subject))
        this.dropped.logouts.set(subject, until);
    }
  }

  /** Waits until every gateway refuses the latest sessions that were ended, and those that a failover dropped. */
  async spread() {
    const recent = this.answers.slice(this.#spreadUntil).filter(({ outcome }) => outcome === 200);
    this.#spreadUntil = this.answers.length;
    const ended = recent
      .filter(({ action, subject }) => action === "logout" && !this.dropped.logouts.has(subject))
      .map(({ subject }) => subject);
    const lost = recent.map(({ subject }) => subject?.session).filter((session) => this.dropped.logins.has(session));
    for (const { cookie } of [...ended.slice(-3), ...lost])
      await everywhere(this.gateways, "REVOKED", (gateway) => me(gateway, { cookie }));
  }

  async #present(action, gateway, proof) {
    const response = await this.#record(action, gateway, proof, proof.send);
    if (!response) return;
    this.proofs.push(proof);
    if (!response.json.refresh_token) return;
    proof.session = { ...response.json, cookie: response.cookies[0].pair };
    this.sessions.push(proof.session);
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
    if (this.graceMs && performance.now() < (session.heldUntil ?? 0)) return;
    session.heldUntil = Infinity;
    let status;
    const response = await this.#record("refresh", gateway, session, async () => {
      const answer = await refresh(gateway, session);
      status = answer.status;
      return answer;
    });
    if (response) session.refresh_token = response.json.refresh_token;
    if (response && session.wasTurnedAway && this.graceMs) this.lateRetries++;
    session.wasTurnedAway = status === 503;
    session.heldUntil = status === 503 ? performance.now() + this.graceMs : 0;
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
    await sleep(Math.max(0, ...this.sessions.map(({ heldUntil = 0 }) => heldUntil + 5 - performance.now())));
    for (const [index, session] of this.sessions.entries()) {
      const checks = this.gateways.map((gateway) => this.#check(gateway, session, true));
      await Promise.all([...checks, this.#refresh(this.gateways[index % this.gateways.length], session)]);
    }
  }

  /** Asserts the promises. Answers from `calm` on were given with nothing broken, by gateways started after all others. */
  audit(calm) {
    const final = new Set(this.answers.slice(calm));
    const histories = new Map(this.answers.map(({ subject }) => [subject, []]));
    for (const answer of this.answers) histories.get(answer.subject).push(answer);
    const broken = new Set();
    const expect = (holds, what, history) => holds || broken.add(`${what}:${history.map(tell).join("")}`);

    for (const answer of this.answers) {
      expect(EXPECTED[answer.action].includes(answer.outcome), "an unexpected answer", [answer]);
      expect(!final.has(answer) || !OUTAGE.includes(answer.outcome), "no recovery", [answer]);
    }
    for (const proof of this.proofs) {
      const history = histories.get(proof);
      expect(history.filter(({ outcome }) => outcome === 200).length === 1, "a proof was accepted twice", history);
    }
    for (const session of this.sessions) {
      const history = histories.get(session);
      for (const answer of history) {
        if (answer.outcome === "REVOKED")
          expect(this.#mayHaveEnded(session, history, answer), "an acknowledged login was lost", history);
        if (answer.outcome !== 200 || answer.action === "logout") continue;
        expect(!this.#mustKnowEnd(session, history, answer, final), "an acknowledged logout was undone", history);
        expect(!final.has(answer) || !this.dropped.logins.has(session), "a dropped session lives on", history);
      }
    }
    assert.equal(broken.size, 0, `${broken.size} broken promises\n${[...broken].slice(0, 20).join("\n")}`);
  }

  /** A logout that got no answer may have happened. So may a refresh, which is theft if it comes again too late. */
  #mayHaveEnded(session, history, answer) {
    const mayEnd = ({ action, outcome }) =>
      action === "logout" || (action === "refresh" && outcome === "no answer" && this.graceMs > 0);
    return (
      this.dropped.logins.has(session) ||
      this.dropped.refreshes.has(session) ||
      history.some((earlier) => earlier.sent < answer.received && mayEnd(earlier))
    );
  }

  /** Other replicas may lag a moment on checks, but never on a refresh, and none may forget what it has said. */
  #mustKnowEnd(session, history, answer, final) {
    // A replica may remember a logout that was dropped, so then only a new one counts.
    const droppedAt = this.dropped.logouts.get(session);
    const counts = (end) => (droppedAt ? end.outcome === 200 && end.sent > droppedAt : true);
    return history
      .filter((end) => end.received < answer.sent && showsEnd(end) && counts(end))
      .some(({ gateway }) => gateway === answer.gateway || answer.action === "refresh" || final.has(answer));
  }
}

const tell = ({ action, gateway, sent, received, outcome }) =>
  `\n  ${sent}-${received} ${action} on :${gateway.port}: ${outcome}`;
