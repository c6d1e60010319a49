// Whether what workers share makes a bearer check dearer. There is no app here, and a right answer is an empty 200.
//
// Two workers of one process are set against two processes of one worker. Each worker is pinned to a core of its own,
// and has connections from the load on both cores, so that only the sharing differs. The worker that runs alone has
// core 0 to itself, with all the load on core 1.
import assert from "node:assert/strict";
import { FAMILIES, check } from "../../tests/support/check.js";
import { bearer } from "../../tests/support/nostr.js";
import { LOAD_CORE, SERVER_CORE, pinThread, startMeter } from "./cores.js";
import { HOST } from "./peers.js";
import { alternate, report, sample } from "./rounds.js";
import { assertRefuses, signIn, spoil, startTurnstr, writeTokens } from "./turnstr.js";
import { CONNECTIONS, wrk } from "./wrk.js";

const CORES = [SERVER_CORE, LOAD_CORE];
const { target, headers } = FAMILIES.forwarded("GET", "http", HOST, "/");

/** A gateway with one worker on each of `cores`. */
async function startOn(cores) {
  const apps = { wiki: { origins: [`http://${HOST}`], allow: ["*"] } };
  const gateway = await startTurnstr({ server: { workers: cores.length }, apps }, cores.join());
  const tokens = await signIn(gateway);
  const ask = (token) => check(gateway, `http://${HOST}/`, { headers: bearer(token) });
  await assertRefuses("turnstr", spoil(tokens[0]), ask);

  const server = { child: gateway.child, url: gateway.url + target, tokenFile: writeTokens(tokens) };
  const workers = await busyThreads(server);
  assert.equal(workers.length, cores.length, `the busy threads are ${JSON.stringify(workers)}`);
  for (const [index, worker] of workers.entries()) await pinThread(cores[index], worker);
  return server;
}

/** The threads that do over a tenth of the work under load. A worker's name does not set it apart. */
async function busyThreads({ child, url, tokenFile }) {
  const meter = startMeter([child]);
  await wrk(url, { tokenFile, length: 0, headers });
  const { threads, cpuSeconds } = meter();
  return threads.filter((thread) => thread.cpuSeconds > cpuSeconds / 10);
}

/** Loads each of `targets` from each of `loadCores`. */
async function checks({ targets, loadCores }) {
  const meter = startMeter([...new Set(targets)].map(({ child }) => child));
  const connections = CONNECTIONS / targets.length / loadCores.length;
  const loads = await Promise.all(
    targets.flatMap(({ url, tokenFile }) =>
      loadCores.map((core) => wrk(url, { tokenFile, length: 0, headers, connections, core })),
    ),
  );
  const total = (key) => loads.reduce((sum, load) => sum + load[key], 0);
  return sample(total("count"), { ...meter(), seconds: total("seconds") / loads.length });
}

export async function workers() {
  const [both, first, second] = [await startOn(CORES), await startOn([SERVER_CORE]), await startOn([LOAD_CORE])];
  const contenders = [
    { name: "two workers", targets: [both, both], loadCores: CORES },
    { name: "two processes", targets: [first, second], loadCores: CORES },
    { name: "one worker alone", targets: [first], loadCores: [LOAD_CORE] },
  ];
  report(`A bearer check at ${target}`, await alternate(contenders, checks));
  for (const { child } of [both, first, second]) await child.kill();
}
