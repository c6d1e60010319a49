// Alternating rounds, and their report.
import assert from "node:assert/strict";

export const ROUNDS = Number(process.env.ROUNDS ?? 9);
assert.ok(Number.isInteger(ROUNDS) && ROUNDS > 0, "ROUNDS must be a whole number above zero");

export const median = (values) => values.toSorted((one, other) => one - other)[values.length >> 1];
export const number = (value) => Math.round(value).toLocaleString("en");

/** One round's figures, from a count of operations and a meter's reading. */
export function sample(count, { cpuSeconds, seconds }) {
  assert.ok(count > 0 && cpuSeconds > 0, `${count} operations took ${cpuSeconds} s of CPU`);
  return { micros: (cpuSeconds * 1e6) / count, rate: count / seconds, busy: cpuSeconds / seconds };
}

/** Gives each contender as `{name, samples}`, with what `measure(contender)` gave in each round. */
export async function alternate(contenders, measure, warmUp = measure) {
  for (const contender of contenders) await warmUp(contender);
  const results = contenders.map(({ name }) => ({ name, samples: [] }));
  for (let round = 0; round < ROUNDS; round++) {
    for (let turn = 0; turn < contenders.length; turn++) {
      const index = (round + turn) % contenders.length;
      results[index].samples.push(await measure(contenders[index]));
    }
  }
  return results;
}

/** Prints each result, and the first one's CPU as a multiple of each other's. */
export function report(title, results) {
  const [first] = results;
  console.log(`\n${title}`);
  for (const { name, samples } of results) {
    const [micros, rate, busy] = ["micros", "rate", "busy"].map((key) => median(samples.map((each) => each[key])));
    const figures = `${micros.toFixed(1)} µs of CPU, ${number(rate)}/s, ${number(busy * 100)}% busy`;
    const ratios = samples.map((each, round) => first.samples[round].micros / each.micros);
    const [middle, least, most] = [median(ratios), Math.min(...ratios), Math.max(...ratios)].map((x) => x.toFixed(2));
    const comparison = name === first.name ? "" : `; ${first.name}: ${middle}x this CPU (${least} to ${most})`;
    console.log(`  ${name}: ${figures}${comparison}`);
  }
}
