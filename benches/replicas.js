// What replicas write when PostgreSQL is far away. It needs tests/install, and a quiet machine.
//
//   TURNSTR_BIN=target/release/turnstr node benches/replicas.js [--seconds 3] [--rounds 3] [--clients 512] [--few 16]
//     [--sessions 100000]
//
// `--clients` load one replica until CPU is the limit, and `--few` load each so that waiting is. The gateways, the
// stores, the load and the link that adds the delay all run on this machine.
import assert from "node:assert/strict";
import net from "node:net";
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { Worker, isMainThread, parentPort, workerData } from "node:worker_threads";

/**
 * Carries bytes to `target`, and holds those that come back for `delay` ms. Node's timers are a millisecond coarse,
 * so while bytes are held the thread naps between its looks at the sockets.
 */
function runLink({ target, delay }) {
  const [held, nap] = [[], new Int32Array(new SharedArrayBuffer(4))];
  function release() {
    while (held[0]?.due <= performance.now()) held.shift().action();
    if (!held.length) return;
    Atomics.wait(nap, 0, 0, Math.min(held[0].due - performance.now(), 0.25));
    setImmediate(release);
  }
  function hold(action) {
    if (held.push({ due: performance.now() + delay, action }) === 1) setImmediate(release);
  }
  const server = net.createServer({ noDelay: true }, (near) => {
    const far = net.connect({ host: "127.0.0.1", port: target, noDelay: true });
    near.pipe(far);
    near.on("error", () => {}).on("close", () => far.destroy());
    far.on("data", (bytes) => hold(() => near.write(bytes)));
    far.on("error", () => {}).on("close", () => hold(() => near.end()));
  });
  server.listen(0, "127.0.0.1", () => parentPort.postMessage(server.address().port));
}

async function measure() {
  const { bench } = await import("../tests/support/bench.js");
  const { newStores, operate, startReplicas } = await import("../tests/support/cluster.js");
  const { login } = await import("../tests/support/nostr.js");
  const { succeed } = await import("../tests/support/store-server.js");
  const { startPostgres } = await import("../tests/support/stores.js");

  const defaults = Object.entries({ seconds: 3, rounds: 3, clients: 512, few: 16, sessions: 100_000 });
  const options = Object.fromEntries(defaults.map(([name, value]) => [name, { type: "string", default: `${value}` }]));
  const [seconds, rounds, clients, few, sessions] = defaults.map(([name]) => +parseArgs({ options }).values[name]);
  const median = (values) => values.toSorted((one, other) => one - other)[values.length >> 1];
  const number = (value) => Math.round(value).toLocaleString("en");

  const postgres = await startPostgres();

  async function roundTrip(url) {
    const timings = await succeed("psql", ["-XAt", url], { input: `\\timing on\n${"select 1;\n".repeat(31)}` });
    return median([...timings.matchAll(/^Time: ([\d.]+) ms/gm)].map(([, ms]) => Number(ms)));
  }

  /** Runs `work` on new replicas whose round trip to PostgreSQL is `delay` ms longer. */
  async function withReplicas(count, delay, work) {
    const link = new Worker(new URL(import.meta.url), { workerData: { target: postgres.port, delay } });
    const port = await new Promise((resolve) => link.once("message", resolve));
    const endings = [() => link.terminate()];
    const scope = { after: (ending) => endings.unshift(ending) };
    const { store, database } = await newStores(scope, postgres);
    const database_url = store.database_url.replace(`:${postgres.port}/`, `:${port}/`);
    const [far, near] = [await roundTrip(database_url), await roundTrip(store.database_url)];
    console.log(`\n${delay} ms added: a round trip takes ${far.toFixed(2)} ms, against ${near.toFixed(2)} ms without`);
    const settings = { server: { workers: undefined, verifiers: undefined }, audit: { file: "audit.log" } };
    await work(await startReplicas(scope, count, { ...store, database_url }, settings), database);
    for (const ending of endings) await ending();
  }

  /** Loads these replicas at once, and gives their successes a second in the middle round. */
  async function rate(replicas, scenario, connections) {
    const [totals, flags] = [[], { scenario, connections, keys: connections, duration: `${seconds}s`, threads: 1 }];
    let failed = 0;
    for (let round = 0; round < rounds; round++) {
      const start = replicas.length > 1 ? Math.ceil(Date.now() / 1000) + 1 : undefined;
      const reports = await Promise.all(replicas.map(({ url }) => bench(url, { ...flags, "start-at": start })));
      const starts = reports.map((report) => report.started_at_ms);
      assert.ok(Math.max(...starts) - Math.min(...starts) < 200, "the loads did not begin together");
      totals.push(reports.reduce((sum, report) => sum + report.throughput, 0));
      for (const report of reports) failed += report.failed;
    }
    const range = `${number(Math.min(...totals))} to ${number(Math.max(...totals))}`;
    const load = `${replicas.length} replica(s), ${connections} clients each`;
    console.log(`  ${scenario}, ${load}: ${number(median(totals))}/s (${range}), ${failed} failed`);
    return median(totals);
  }

  async function signOut(replica, database) {
    const { account } = await login(replica);
    // Copies of its one session, with ids that begin alike and so are of the same time.
    await postgres.sql(
      `insert into turnstr.sessions (id, account, pubkey, method, created_at, expires_at)
       select (left(id::text, 24) || lpad(to_hex(copy), 12, '0'))::uuid, account, pubkey, method, created_at, expires_at
       from turnstr.sessions, generate_series(2, ${sessions}) copy where account = '${account}'`,
      database,
    );
    const start = performance.now();
    const { ended } = await operate(replica, "DELETE", `/admin/sessions?of=${account}`);
    assert.equal(ended, sessions);
    console.log(`  signing out ${number(ended)} sessions: ${number(performance.now() - start)} ms`);
  }

  console.log(`${cpus().length} x ${cpus()[0].model}; the median of ${rounds} round(s) of ${seconds} s`);
  await withReplicas(1, 2, async (replicas, database) => {
    for (const scenario of ["refresh", "login"]) await rate(replicas, scenario, clients);
    await signOut(replicas[0], database);
  });
  await withReplicas(3, 20, async (replicas) => {
    for (const scenario of ["refresh", "login"]) {
      const [one, three] = [await rate(replicas.slice(0, 1), scenario, few), await rate(replicas, scenario, few)];
      console.log(`  ${scenario}, three against one: ${(three / one).toFixed(2)}x`);
    }
  });
  await postgres.stop();
}

if (isMainThread) await measure();
else runLink(workerData);
