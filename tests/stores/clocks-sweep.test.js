// The sweep takes all that has expired, and nothing on a wrong clock's word. It comes every 30 s, so these wait together.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import {
  addSessions,
  clusterFor,
  fakeClock,
  logout,
  newStores,
  prepareReplicas,
  serving,
  sessionOf,
} from "../support/cluster.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { login, now } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut, refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

const MONTH = 31 * 24 * 3600;
const postgres = await startPostgres({ auth: "trust" });
after(() => postgres.stop());

async function keptAndGone(gateway) {
  const [kept, gone] = [await login(gateway), await login(gateway)];
  assertOk(await logout(gateway, gone));
  return { kept, gone };
}

async function assertUnharmed(gateway, { kept, gone }) {
  await serving([gateway]);
  await assertSignedOut(gateway, gone);
  assertOk(await refresh(gateway, kept));
  await assertSignedIn(gateway, await login(gateway));
}

/** The time up to which a lone gateway has swept. */
const sweptUntil = async (gateway) => parseInt(await gateway.sql("select value from meta where name = 'swept_until'"));

/** A lone gateway whose clock is wrong by `seconds` during a sweep, and right afterwards. */
async function aloneThroughSweep(t, seconds) {
  const gateway = await prepareGateway();
  t.after(() => gateway.kill());
  const setClock = fakeClock(gateway);
  await gateway.start();
  const sessions = await keptAndGone(gateway);
  setClock(seconds);
  // This row has expired by any clock.
  await gateway.sql("insert into early_proofs (hash, expires_at) values (x'00', 1)");
  const isSwept = async () => (await gateway.sql("select count(*) from early_proofs where expires_at = 1")) === "0";
  await waitFor(isSwept, "a sweep", { timeout: 80_000, interval: 1000 });
  setClock(0);
  return { gateway, sessions };
}

describe("one sweep", { concurrency: true }, () => {
  test("takes 30,000 expired sessions, and no live one", async (t) => {
    const { replicas, database } = await clusterFor(t, postgres, 1, { store: { timeout: "20s" } });
    const grant = await login(replicas[0]);
    await addSessions(postgres, database, grant, 30_000, now() - 3600);
    const left = () =>
      postgres.sql(`select id from turnstr.sessions where account = '${grant.account}' limit 2`, database);
    // At one page a sweep, this would take three minutes.
    await waitFor(async () => (await left()) === sessionOf(grant), "the sweep", { timeout: 80_000, interval: 1000 });
    await assertSignedIn(replicas[0], grant);
  });

  test("by a replica that is 31 days ahead takes no session and no revocation", async (t) => {
    const { store, database } = await newStores(t, postgres);
    const [right, wrong] = await prepareReplicas(t, 2, store);
    const setClock = fakeClock(wrong);
    await wrong.start();
    // The other starts later, so its sweep comes after the wrong one's.
    await serving([wrong]);
    const sessions = await keptAndGone(wrong);
    setClock(MONTH);
    await serving([await right.start()]);
    await addSessions(postgres, database, sessions.kept, 1, now() - 3600);
    const expired = `select count(*) from turnstr.sessions where expires_at < ${now()}`;
    await waitFor(async () => (await postgres.sql(expired, database)) === "0", "the sweep", {
      timeout: 80_000,
      interval: 1000,
    });

    assert.equal(await postgres.sql("select count(*) from turnstr.revocations", database), "1");
    setClock(0);
    for (const replica of [right, wrong]) await assertUnharmed(replica, sessions);
  });

  test("by a lone gateway that is 31 days ahead takes none either", async (t) => {
    const { gateway, sessions } = await aloneThroughSweep(t, MONTH);
    await assertUnharmed(gateway, sessions);
  });

  test("by a lone gateway that is 31 days behind does not hold later sweeps back", async (t) => {
    const { gateway } = await aloneThroughSweep(t, -MONTH);
    const behind = now() - (await sweptUntil(gateway));
    assert.ok(behind < 600, `later sweeps go on from ${behind} s ago`);
  });
});
