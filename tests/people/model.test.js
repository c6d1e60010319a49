// Random steps of users and operators, after each of which the gateway and a model of the manual must agree on who
// gets in. TURNSTR_TEST_SEED picks other steps, and TURNSTR_TEST_STEPS their number. A long run outlasts the time
// that tests/run allows, so start it by itself:
//
//   TURNSTR_BIN=FILE TURNSTR_TEST_STEPS=100000 node tests/people/model.test.js
import assert from "node:assert/strict";
import { test } from "node:test";
import { newStores } from "../support/cluster.js";
import { OUTCOMES, walk } from "../support/model/walk.js";
import { World } from "../support/model/world.js";
import { startPostgres } from "../support/stores.js";

const SEED = process.env.TURNSTR_TEST_SEED ?? "1";
const STEPS = Number(process.env.TURNSTR_TEST_STEPS ?? 700);

async function assertAgreement(t, settings) {
  const counts = await walk(await World.start(t, SEED, settings), SEED, STEPS);
  t.diagnostic(`seed ${SEED}, ${STEPS} steps: ${OUTCOMES.map((one) => `${one} ${counts.get(one) ?? 0}`).join(", ")}`);
  assert.deepEqual(
    OUTCOMES.filter((outcome) => !counts.has(outcome)),
    [],
    "some outcomes never occurred; take more steps",
  );
}

test("on SQLite, every credential opens what the model says, after every step", (t) => assertAgreement(t, {}));

test("on PostgreSQL and Redis, every credential opens what the model says, after every step", async (t) => {
  const postgres = await startPostgres();
  t.after(() => postgres.stop());
  const { store } = await newStores(t, postgres);
  await assertAgreement(t, { store });
});
