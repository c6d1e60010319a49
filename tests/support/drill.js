// A fault drill: clients work without pause while faults strike in a seeded order.
// TURNSTR_TEST_DRILL=long picks the long form, and TURNSTR_TEST_SEED another order.
import { serving } from "./cluster.js";
import { race } from "./http.js";
import { Ledger, seeded } from "./ledger.js";
import { sleep, waitFor } from "./process.js";

export const LONG = process.env.TURNSTR_TEST_DRILL === "long";
const SEED = process.env.TURNSTR_TEST_SEED ?? "1";
const CLIENTS = 6;

/** A client that lost an answer sends its old refresh token again, which must not count as theft however long the fault lasts. */
export const DRILL_SETTINGS = { tokens: { refresh_grace: "1h", access_ttl: "1h" } };

/** Waits until the clients have logged in and out some more. */
export function traffic(ledger, logins = 3) {
  const goal = { logins: ledger.sessions.length + logins, logouts: ledger.count("logout", 200) + 1 };
  return waitFor(
    () => ledger.sessions.length >= goal.logins && ledger.count("logout", 200) >= goal.logouts,
    "logins and logouts",
    { timeout: 60_000 },
  );
}

/**
 * Strikes the faults that `plan` names, in a seeded order, then restarts every gateway and audits the ledger.
 * Each of `faults` is `async (random, ledger) => …`, and mends what it breaks. A client rests for up to `restMs`
 * between actions; for `graceMs`, see the ledger.
 */
export async function drill(t, gateways, faults, plan, { restMs = 60, graceMs } = {}) {
  t.diagnostic(`seed ${SEED}`);
  const random = seeded(SEED);
  const ledger = new Ledger(gateways, random, graceMs);
  const recoveries = new Map(plan.map((name) => [name, []]));

  let working = true;
  const clients = race(CLIENTS, async (index) => {
    const own = seeded(`${SEED} client ${index}`);
    while (working) await Promise.all([ledger.act(own), sleep(own.below(restMs))]);
  });
  const strike = async (name) => {
    await traffic(ledger, 1 + random.below(3));
    const spentBefore = ledger.proofs.length;
    await faults[name](random, ledger);
    const mended = performance.now();
    await serving(gateways);
    const seconds = (performance.now() - mended) / 1000;
    for (const proof of ledger.proofs.slice(Math.max(0, spentBefore - 6), spentBefore + 6))
      await ledger.replay(random.pick(gateways), proof);
    await ledger.spread();
    recoveries.get(name).push(seconds);
  };
  try {
    for (const name of random.shuffle(plan))
      await strike(name).catch((cause) => Promise.reject(new Error(`at the fault "${name}"`, { cause })));
  } finally {
    working = false;
    await clients;
    for (const [name, seconds] of recoveries)
      t.diagnostic(`${name} × ${seconds.length}: serving again after at most ${Math.max(0, ...seconds).toFixed(1)} s`);
  }

  await Promise.all(gateways.map((gateway) => gateway.restart()));
  await serving(gateways);
  const calm = ledger.answers.length;
  await ledger.rollCall();
  summarize(t, ledger, plan);
  ledger.audit(calm);
}

function summarize(t, ledger, plan) {
  const { answers, sessions, proofs, dropped, lateRetries } = ledger;
  const got = (...outcomes) => answers.filter(({ outcome }) => outcomes.includes(outcome)).length;
  t.diagnostic(
    `${plan.length} faults, ${answers.length} requests: ${got("UNAVAILABLE", "OVERLOADED")} got 503, ${got("no answer")} no answer`,
  );
  t.diagnostic(
    `${sessions.length} logins, ${ledger.count("logout", 200)} logouts, ${proofs.length} proofs accepted, ${ledger.count("replay")} replays`,
  );
  t.diagnostic(
    `${lateRetries} refreshes retried after the grace time; failovers dropped ${dropped.logins.size} logins and ${dropped.logouts.size} logouts`,
  );
}
