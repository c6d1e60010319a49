// A random walk through a world, with a comparison after each step.
import assert from "node:assert/strict";
import { inspect } from "node:util";
import { KINDS, compare, dropDoubtfulGrants, expected, proofs, thin } from "./credentials.js";
import { STEPS, Step } from "./steps.js";

const DECK = Object.entries(STEPS).flatMap(([kind, { weight }]) => Array(weight).fill(kind));
const COMPARE_ALL_EVERY = 50;
/** How many credentials are drawn for a comparison: among those of the people concerned, and among all. */
const SAMPLE = { concerned: 4, all: 1 };
const STEPS_SHOWN = 40;
/** Every stretch of this many steps must let people in, and keep people out. */
const STRETCH = 500;

const isRestart = (number) => number % (number < 1000 ? 300 : 1000) === 0;

function drawKind(world) {
  for (;;) {
    const kind = world.random.pick(DECK);
    if (STEPS[kind].needs?.(world) ?? true) return kind;
  }
}

/** Every credential that is new or whose verdict has changed, a sample of the others, and now and then all. */
function toCompare(world, step, all) {
  const chosen = new Set();
  for (const credential of all) {
    const verdict = expected(world, credential);
    if (verdict !== credential.verdict) chosen.add(credential);
    credential.verdict = verdict;
  }
  if (step.kind === "restart" || step.number % COMPARE_ALL_EVERY === 0) return all;
  const concerned = all.filter(({ key }) => step.names.includes(key));
  for (const [among, list] of Object.entries({ concerned, all }))
    for (let drawn = 0; drawn < SAMPLE[among] && list.length; drawn++) chosen.add(world.random.pick(list));
  return [...chosen];
}

function describe({ owners, keyBans, wholeBans, stored, listed, apps }) {
  return inspect({ owners, keyBans, wholeBans, stored, listed, apps }, { depth: 3, breakLength: 120 });
}

/** Takes `count` steps. Gives how often each kind of step and credential had each outcome, as in `"link: refused"`. */
export async function walk(world, seed, count) {
  const [signed, latest, counts] = [proofs(), [], new Map()];
  const note = (kind, outcome) => counts.set(`${kind}: ${outcome}`, (counts.get(`${kind}: ${outcome}`) ?? 0) + 1);
  let stretch = [];
  for (let number = 1; number <= count; number++) {
    const step = new Step(world, number, isRestart(number) ? "restart" : drawKind(world));
    latest.push(step);
    if (latest.length > STEPS_SHOWN) latest.shift();
    try {
      await STEPS[step.kind].take(step);
      note(step.kind, step.status === 200 ? "done" : "refused");
      dropDoubtfulGrants(world);
      const credentials = toCompare(world, step, [...signed, ...world.credentials]);
      const verdicts = await Promise.all(credentials.map((credential) => compare(world, credential)));
      for (const [index, { kind }] of credentials.entries()) note(kind, verdicts[index]);
      thin(world);
      stretch.push(...verdicts);
      if (number % STRETCH === 0) {
        const share = stretch.filter((verdict) => verdict === "in").length / stretch.length;
        assert.ok(share > 0.2 && share < 0.8, `the world is stuck: ${share} of the latest credentials got in`);
        stretch = [];
      }
    } catch (cause) {
      const story = `The last steps:\n${latest.join("\n")}\n\nThe model: ${describe(world.model)}`;
      throw new Error(`seed ${seed}, step ${number}: ${cause.message}\n\n${story}`, { cause });
    }
  }
  return counts;
}

/** What a walk must have met, for its agreement to mean anything. */
export const OUTCOMES = [
  ...Object.entries(STEPS).flatMap(([kind, { neverRefused }]) =>
    (neverRefused ? ["done"] : ["done", "refused"]).map((outcome) => `${kind}: ${outcome}`),
  ),
  ...Object.keys(KINDS).flatMap((kind) => [`${kind}: in`, `${kind}: out`]),
];
