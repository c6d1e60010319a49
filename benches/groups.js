// What a group with a source costs. It needs tests/install, and a quiet machine.
//
//   TURNSTR_BIN=target/release/turnstr node benches/groups.js [--scale 1] [--rounds 9] [--seconds 3] [--changes 20]
//
// The graph is synthetic, and rust-nostr's relay serves it on loopback.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync } from "node:fs";
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { FAMILIES, check } from "../tests/support/check.js";
import { prepareGateway, startGateway } from "../tests/support/gateway.js";
import {
  guarding,
  listOf,
  newKeys,
  originOf,
  publish,
  reportOf,
  strangers,
  untilSize,
} from "../tests/support/lists.js";
import { bearer, login, newKey } from "../tests/support/nostr.js";
import { run, sleep, waitFor } from "../tests/support/process.js";
import { openLink } from "../tests/support/relay-link.js";
import { rustRelay } from "../tests/support/relays.js";

const defaults = Object.entries({ scale: 1, rounds: 9, seconds: 3, changes: 20 });
const options = Object.fromEntries(defaults.map(([name, value]) => [name, { type: "string", default: `${value}` }]));
const [scale, rounds, seconds, changes] = defaults.map(([name]) => Number(parseArgs({ options }).values[name]));

const [FOLLOWS, KEYS] = [300, 25_000].map((count) => Math.ceil(count * scale));
const LONGEST = Math.ceil(5413 * Math.min(scale, 1));
const TICKS_A_SECOND = Number(execFileSync("getconf", ["CLK_TCK"]));
const PATIENT = { timeout: 600_000, interval: 50 };
const APP = `${originOf("web")}/`;

const median = (values) => values.toSorted((one, other) => one - other)[values.length >> 1];
const number = (value, digits = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });

let seed = 1;
/** Park and Miller's generator, so that every run has a graph of the same shape. */
const random = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647;

/** Real follow lists are about log-logistic in length: the median is 317, three in four pass 100, and the longest is 5,413. */
function lengthAt(quantile) {
  const odds = quantile / (1 - quantile);
  return Math.min(LONGEST, Math.ceil(317 * Math.min(scale, 1) * odds ** (odds < 1 ? 1.05 : 0.45)));
}

/** A key's follows, and their lists, which name every key once and a third of the keys again and again. */
function newGraph(factor) {
  const [root, authors, keys] = [newKey(), newKeys(FOLLOWS * factor), strangers(KEYS * factor)];
  let named = 0;
  const lengths = authors.map((_, index) => lengthAt((index + 0.5) / authors.length));
  const edges = lengths.reduce((sum, length) => sum + length);
  const lists = lengths.map((length) => {
    const list = new Set(keys.slice(named, (named += Math.min(length, Math.ceil((length * keys.length) / edges)))));
    while (list.size < length) list.add(keys[Math.floor((keys.length / 3) * random() ** 2)]);
    return [...list];
  });
  const members = [root, ...authors, ...new Set(lists.flat())];
  return { root, authors, lists, members, edges };
}

const publishGraph = (relay, { root, authors, lists }) =>
  publish(relay, listOf(root, authors), ...authors.map((author, index) => listOf(author, lists[index])));

const megabytes = ({ child }, field) =>
  (new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1] * 1024) / 1e6;

/** User and system time in seconds, from a `stat` file. */
function cpuOf(file) {
  const fields = readFileSync(file, "utf8").split(") ").at(-1).split(" ");
  return (Number(fields[11]) + Number(fields[12])) / TICKS_A_SECOND;
}

/** The CPU time of the process, and that of each of its threads. */
function cpuTimes({ child: { pid } }) {
  const threads = readdirSync(`/proc/${pid}/task`).map((id) => [id, cpuOf(`/proc/${pid}/task/${id}/stat`)]);
  return { all: cpuOf(`/proc/${pid}/stat`), threads: new Map(threads) };
}

const settingsFor = (web) => guarding({ web }, { server: { workers: 1 }, tokens: { access_ttl: "1h" } });

/** Starts a gateway with nothing stored, and measures it until the whole graph is in force. */
async function load(relay, graph, idle) {
  const gateway = await prepareGateway(settingsFor({ follows: graph.root.npub, hops: 2, relays: [relay.url] }));
  const started = performance.now();
  await untilSize(await gateway.start(), "web", graph.members.length, PATIENT);
  const time = (performance.now() - started) / 1000;
  const cpu = cpuTimes(gateway).all;
  await sleep(seconds * 1000);
  const [added, peak] = ["VmRSS", "VmHWM"].map((field) => megabytes(gateway, field) - idle);
  console.log(
    `  ${number(graph.authors.length)} follows, ${number(graph.edges)} edges, ${number(graph.members.length)} members:`,
    `${number(time, 2)} s (${number(cpu, 2)} s of CPU), ${number(added, 1)} MB added (${number(peak, 1)} MB at most)`,
  );
  return { gateway, time, added };
}

/** The times from publishing a list that adds or removes a key to that key's request being decided by it. */
async function delays(gateway, relay, author, list) {
  const [key, link, times] = [newKey(), await openLink(relay.url), []];
  link.post(listOf(author, [...list, key]));
  const { access_token } = await waitFor(() => login(gateway, key, { app: "web" }), "a login", PATIENT);
  for (let change = 0; change < changes; change++) {
    const isIn = change % 2 === 1;
    const event = listOf(author, isIn ? [...list, key] : list);
    const isDecided = async () =>
      (await check(gateway, APP, { headers: bearer(access_token) })).status === (isIn ? 200 : 403);
    const started = performance.now();
    link.post(event);
    await waitFor(isDecided, "the change to count", { interval: 2 });
    times.push(performance.now() - started);
  }
  link.close();
  await publish(relay, listOf(author, list));
  return `median ${number(median(times))} ms, slowest ${number(Math.max(...times))} ms`;
}

/** Microseconds of CPU for each bearer check: in the whole gateway, and in its busiest thread, which is the worker. */
async function checkCost({ gateway, token }) {
  const { target, headers } = FAMILIES.forwarded("GET", "http", new URL(APP).host, "/");
  const lines = Object.entries({ ...headers, ...bearer(token) }).flatMap((pair) => ["-H", pair.join(": ")]);
  const before = cpuTimes(gateway);
  const { stdout, output } = await run("wrk", ["-t1", "-c32", `-d${seconds}s`, ...lines, gateway.url + target]);
  const after = cpuTimes(gateway);
  assert.doesNotMatch(output, /Non-2xx|Socket errors/);
  const checks = Number(/(\d+) requests in/.exec(stdout)[1]);
  const worker = Math.max(...[...after.threads].map(([id, time]) => time - (before.threads.get(id) ?? 0)));
  return { all: ((after.all - before.all) * 1e6) / checks, worker: (worker * 1e6) / checks };
}

/** Runs `action` while one list changes twice a second. Each change rebuilds the graph. */
async function whileChanging(relay, author, list, action) {
  const events = Array.from({ length: seconds * 2 }, (_, index) => listOf(author, [...list, ...strangers(1 + index)]));
  const link = await openLink(relay.url);
  const changing = Promise.all(events.map((event, index) => sleep(index * 500).then(() => link.post(event))));
  const [result] = await Promise.all([action(), changing]);
  link.close();
  return result;
}

async function compareChecks(relay, graph, gateway) {
  const fixed = await startGateway(settingsFor(graph.members.map(({ pubkey }) => pubkey)));
  const holder = async (at) => ({ gateway: at, token: (await login(at, graph.root, { app: "web" })).access_token });
  const [listed, sourced] = [await holder(fixed), await holder(gateway)];
  const [author, list] = [graph.authors[0], graph.lists[0]];
  const ways = {
    "a static list": () => checkCost(listed),
    "a sourced group": () => checkCost(sourced),
    "the same, rebuilt twice a second": async () => {
      const cost = await whileChanging(relay, author, list, () => checkCost(sourced));
      assert.ok((await reportOf(gateway, "web")).size > graph.members.length, "no change was heard");
      await publish(relay, listOf(author, list));
      await untilSize(gateway, "web", graph.members.length);
      return cost;
    },
  };
  const costs = Object.entries(ways).map(([name, measure]) => ({ name, measure, rounds: [] }));
  for (const { measure } of costs.slice(0, 2)) await measure();
  for (let round = 0; round < rounds; round++) {
    for (const way of round % 2 ? costs.toReversed() : costs) way.rounds.push(await way.measure());
  }
  for (const way of costs) {
    const told = (part) => {
      const [own, base] = [way, costs[0]].map((of) => median(of.rounds.map((cost) => cost[part])));
      return `${number(own, 2)} µs (${number(own / base, 3)}x)`;
    };
    console.log(`  ${way.name}: ${told("worker")} in the worker, ${told("all")} in all`);
  }
  await fixed.stop();
}

console.log(`${cpus().length} x ${cpus()[0].model}`);
const [relay, graph] = [await rustRelay({ imports: true }), newGraph(1)];
await publishGraph(relay, graph);
const empty = await startGateway(settingsFor([]));
await sleep(seconds * 1000);
const idle = megabytes(empty, "VmRSS");
await empty.stop();

console.log(`From the start to a loaded graph, and resident memory over an idle gateway's ${number(idle, 1)} MB`);
const small = await load(relay, graph, idle);
{
  const [ownRelay, tenfold] = [await rustRelay({ imports: true }), newGraph(10)];
  await publishGraph(ownRelay, tenfold);
  const large = await load(ownRelay, tenfold, idle);
  const [time, added] = ["time", "added"].map((part) => number(large[part] / small[part], 1));
  console.log(`  ${number(tenfold.edges / graph.edges, 1)}x the edges: ${time}x the time, ${added}x the memory`);
  await Promise.all([large.gateway.stop(), ownRelay.stop()]);
}

console.log(`From publishing a change to its deciding a request, over ${changes} changes`);
console.log(`  first hop: ${await delays(small.gateway, relay, graph.root, graph.authors)}`);
const middle = graph.authors.length >> 1;
console.log(`  second hop: ${await delays(small.gateway, relay, graph.authors[middle], graph.lists[middle])}`);

console.log(`CPU for each bearer check, as the median of ${rounds} alternating rounds of ${seconds} s`);
await compareChecks(relay, graph, small.gateway);
