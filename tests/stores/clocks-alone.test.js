// A lone gateway has no other clock to ask. Its own runs an hour ahead, and is then put right.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { fakeClock, freshProof, me, operate, serving, sessionOf } from "../support/cluster.js";
import { prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { login, newKey, nip98, now, signedChallenge } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";

const HOUR = 3600;

async function alone(t) {
  const gateway = await prepareGateway();
  t.after(() => gateway.kill());
  const setClock = fakeClock(gateway);
  await serving([await gateway.start()]);
  return { gateway, setClock };
}

const spentProofs = (gateway) => gateway.metric("turnstr_map_entries", { map: "spent_proofs" });

describe("after a clock that ran ahead is put right", { concurrency: true }, () => {
  for (const restarts of [false, true])
    test(`new proofs pass and used ones do not${restarts ? ", after a clean restart too" : ""}`, async (t) => {
      const { gateway, setClock } = await alone(t);
      const [grant, early] = [await login(gateway), freshProof(gateway)];
      assertOk(await me(gateway, early));

      setClock(HOUR);
      const late = { authorization: nip98(newKey(), `${gateway.url}/v1/me`, "GET", { created_at: now() + HOUR }) };
      assertOk(await me(gateway, late));
      // A proof that has expired by the wrong clock could be swept now. The gauge is set by each sweep.
      setClock(HOUR + 600);
      await waitFor(async () => (await spentProofs(gateway)) >= 5, "a sweep that forgets nothing");
      if (restarts) await gateway.restart();

      setClock(0);
      assertOk(await gateway.admin("/readyz"));
      assertOk(await me(gateway, freshProof(gateway)));
      await assertSignedIn(gateway, await login(gateway));
      await assertSignedIn(gateway, grant);
      assertRefused(await me(gateway, early), 401, "REPLAYED");
    });

  test("a new session is dated by the right time", async (t) => {
    const { gateway, setClock } = await alone(t);
    setClock(HOUR);
    await login(gateway);
    setClock(0);
    const id = sessionOf(await login(gateway));
    const began = parseInt(id.replace("-", "").slice(0, 12), 16) / 1000;
    assert.ok(began < now() + 60, `it began ${began - now()} s from now`);
  });

  test("a crash meanwhile leaves it unready and says why, until reset-proofs, which revives nothing", async (t) => {
    const { gateway, setClock } = await alone(t);
    const proof = freshProof(gateway);
    assertOk(await me(gateway, proof));
    setClock(HOUR);
    const event = await signedChallenge(gateway, newKey());
    assertOk(await gateway.post("/v1/login", { event }));
    await gateway.restart("SIGKILL");

    setClock(0);
    const { status, json } = await gateway.admin("/readyz");
    assert.equal(status, 503);
    assert.ok(json.clock.proofs_refused_for > HOUR - 60);
    assertOk(await gateway.admin("/readyz/checks"));
    assert.equal((await gateway.admin("/admin/proofs/reset", { method: "POST" })).status, 401);

    const { code, output } = await gateway.cli(["reset-proofs"]);
    assert.equal(code, 0, output);
    await serving([gateway]);
    assertRefused(await me(gateway, proof), 401, "REPLAYED");

    // The hour goes by, and the challenge is within its time again.
    setClock(HOUR);
    assert.equal((await gateway.post("/v1/login", { event })).status, 401);
  });

  test("reset-proofs voids nothing when there is no need", async (t) => {
    const { gateway } = await alone(t);
    const event = await signedChallenge(gateway, newKey());
    assert.equal((await operate(gateway, "POST", "/admin/proofs/reset")).reset, false);
    assertOk(await gateway.post("/v1/login", { event }));
  });
});
