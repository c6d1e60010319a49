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

/**
 * Strikes each of `faults` (name → `async (random) => …`, which also mends it) `rounds` times,
 * then restarts every gateway and audits the ledger.
 */
export async function drill(t, gateways, faults, rounds) {
  t.diagnostic(`seed ${SEED}`);
  const random = seeded(SEED);
  const ledger = new Ledger(gateways, random);
  const plan = random.shuffle(Object.keys(faults).flatMap((name) => Array(rounds).fill(name)));
  const recoveries = Object.fromEntries(Object.keys(faults).map((name) => [name, []]));

  let working = true;
  const clients = race(CLIENTS, async (index) => {
    const own = seeded(`${SEED} client ${index}`);
    while (working) await Promise.all([ledger.act(own), sleep(own.below(60))]);
  });
  try {
    for (const name of plan) {
      const [logins, logouts] = [ledger.sessions.length + 10 + random.below(10), ledger.count("logout", 200) + 2];
      await waitFor(
        () => ledger.sessions.length >= logins && ledger.count("logout", 200) >= logouts,
        `logins and logouts before "${name}"`,
      );
      const spentBefore = ledger.proofs.length;
      await faults[name](random);
      const mended = performance.now();
      await serving(gateways);
      recoveries[name].push((performance.now() - mended) / 1000);
      for (const proof of ledger.proofs.slice(Math.max(0, spentBefore - 15), spentBefore + 15))
        await ledger.replay(random.pick(gateways), proof);
    }
  } finally {
    working = false;
    await clients;
  }

  await Promise.all(gateways.map((gateway) => gateway.restart()));
  await serving(gateways);
  const calm = ledger.answers.length;
  await ledger.rollCall();
  ledger.audit(calm);

  const ended = new Set(
    ledger.answers
      .filter(({ action, outcome }) => action === "logout" && outcome === 200)
      .map(({ subject }) => subject),
  );
  const unanswered = (outcome) => ledger.answers.filter((answer) => answer.outcome === outcome).length;
  t.diagnostic(
    `${plan.length} faults, ${ledger.answers.length} requests: ${unanswered("UNAVAILABLE") + unanswered("OVERLOADED")} got 503, ${unanswered("no answer")} no answer`,
  );
  t.diagnostic(
    `${ledger.sessions.length} logins, ${ended.size} logouts, ${ledger.proofs.length} proofs accepted, ${ledger.count("replay")} replays`,
  );
  for (const [name, seconds] of Object.entries(recoveries))
    t.diagnostic(`${name} × ${rounds}: serving again after at most ${Math.max(...seconds).toFixed(1)} s`);
}
