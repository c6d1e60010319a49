// What guarding a relay costs, beside nginx passing the same WebSockets blindly. It needs tests/install, two cores
// and a quiet machine.
//
//   TURNSTR_BIN=target/release/turnstr node benches/relay.js [--rounds 7] [--seconds 2] [--idle 10000]
//
// The server under test has core 0. This process has core 1, and is both the clients and a relay that keeps nothing.
// Each connection has one event under way at a time, so neither server gains by passing many in one write.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import http from "node:http";
import { cpus } from "node:os";
import path from "node:path";
import { parseArgs } from "node:util";
import { WebSocketServer } from "ws";
import { crowd } from "../tests/support/budgets.js";
import { startGateway } from "../tests/support/gateway.js";
import { dial, guardingRelay, note } from "../tests/support/guarded.js";
import { race } from "../tests/support/http.js";
import { newKeys } from "../tests/support/lists.js";
import { ROOT, freePort, sleep, startServer, tempDir, waitFor } from "../tests/support/process.js";
import { listen } from "../tests/support/relays.js";

const defaults = Object.entries({ rounds: 7, seconds: 2, idle: 10_000, "relay-port": 0 });
const options = Object.fromEntries(defaults.map(([name, value]) => [name, { type: "string", default: `${value}` }]));
const [rounds, seconds, wantedIdle, relayPort] = defaults.map(([name]) => Number(parseArgs({ options }).values[name]));

const OPEN_FILES = Number(/open files +\S+ +(\d+)/.exec(readFileSync("/proc/self/limits", "utf8"))[1]);
/** The gateway keeps these for itself, and a guarded connection takes two of the rest. */
const RESERVE = Math.min(Math.max(OPEN_FILES >> 3, 128), 4096);
const idle = Math.min(wantedIdle, (OPEN_FILES - RESERVE - 200) >> 1);

const CONNECTIONS = 32;
const EVENTS_EACH = 8;

const median = (values) => values.toSorted((one, other) => one - other)[values.length >> 1];
const number = (value, digits = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const pin = (pid, core) => execFileSync("taskset", ["-a", "-p", "-c", `${core}`, `${pid}`]);

/** The seconds that the threads of a process have run. Unlike `stat`, this is not rounded to ticks. */
const cpuOf = (pid) =>
  readdirSync(`/proc/${pid}/task`)
    .map((id) => parseInt(readFileSync(`/proc/${pid}/task/${id}/schedstat`, "utf8")) / 1e9)
    .reduce((sum, time) => sum + time);

const megabytes = (pid) => (/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1] * 1024) / 1e6;

/** A relay that takes every event and subscription. Gives its sockets, by the tag of their clients. */
async function startRelay(port) {
  const [server, sockets] = [http.createServer(), new Map()];
  new WebSocketServer({ server }).on("connection", (socket, { headers }) => {
    sockets.set(
      headers["x-test-link"],
      socket.on("error", () => {}),
    );
    socket.on("message", (data) => {
      const [verb, subject] = JSON.parse(data);
      socket.send(JSON.stringify(verb === "EVENT" ? ["OK", subject.id, true, ""] : ["EOSE", subject]));
    });
  });
  await listen(server, port);
  return sockets;
}

async function startNginx(upstreamPort) {
  const [dir, port] = [tempDir(), await freePort()];
  chmodSync(dir, 0o755);
  const folders = ["client_body", "proxy", "fastcgi", "scgi", "uwsgi"].map((kind) => `${kind}_temp_path temp;`);
  writeFileSync(
    path.join(dir, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; error_log stderr; events { worker_connections 1024; }
     http { access_log off; ${folders.join(" ")}
       server { listen 127.0.0.1:${port}; location / {
         proxy_pass http://127.0.0.1:${upstreamPort}; proxy_http_version 1.1; proxy_read_timeout 1h;
         proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade; } } }`,
  );
  const command = existsSync("/usr/sbin/nginx") ? "/usr/sbin/nginx" : "nginx";
  return { port, child: await startServer(command, ["-p", dir, "-c", "nginx.conf"], { port }) };
}

/** A gateway with every limit at work, but too high to be reached. */
function startGuard(upstreamPort, members) {
  const club = { allow: ["group:members"] };
  return startGateway(
    guardingRelay(
      { url: `ws://127.0.0.1:${upstreamPort}` },
      { club },
      {
        server: { workers: 1, verifiers: 1 },
        groups: { members: members.map(({ pubkey }) => pubkey) },
        proxy: { relay_per_ip: "1000000/s" },
      },
    ),
  );
}

/** Members who have subscribed through a server, each with its relay's socket and its own events. */
function seat(server, sockets, members, isGuarded) {
  return race(members.length, async (index) => {
    const key = members[index];
    const client = await dial(server, "club", { keys: isGuarded ? [key] : [] });
    assert.equal(await client.subscribe("a"), "ok");
    const template = {
      content: "x".repeat(200),
      tags: [
        ["e", "e".repeat(64)],
        ["p", key.pubkey],
      ],
    };
    const events = Array.from({ length: EVENTS_EACH }, () => JSON.stringify(note(key, template)));
    return { near: client.socket.removeAllListeners("message"), far: sockets.get(client.tag), events };
  });
}

/** How one event is sent, and what its client must then hear. */
const LOADS = {
  delivered: { send: ({ far }, event) => far.send(`["EVENT","a",${event}]`), heard: '["EVENT"' },
  published: { send: ({ near }, event) => near.send(`["EVENT",${event}]`), heard: ",true," },
};

/** Microseconds of the server's CPU for each event, and how many of them went on its signature. */
async function measure({ server, seats }, { send, heard }) {
  const verifying = async () => (await server.metric?.("turnstr_verifier_busy_seconds_total")) ?? 0;
  const [verified, cpu, end] = [await verifying(), cpuOf(server.child.pid), performance.now() + seconds * 1000];
  let [count, busy] = [0, seats.length];
  for (const own of seats) {
    let turn = 0;
    const next = () => send(own, own.events[turn++ % EVENTS_EACH]);
    own.near.removeAllListeners("message").on("message", (data) => {
      assert.ok(data.includes(heard));
      count++;
      if (performance.now() < end) next();
      else busy--;
    });
    next();
  }
  await sleep(seconds * 1000);
  await waitFor(() => busy === 0, "the last events");
  const used = cpuOf(server.child.pid) - cpu;
  return { cpu: (used * 1e6) / count, signature: (((await verifying()) - verified) * 1e6) / count };
}

/** The medians for nginx and for the guard. */
async function compare(sides, load) {
  const results = sides.map(() => []);
  for (const side of sides) await measure(side, load);
  for (let round = 0; round < rounds; round++) {
    for (const index of round % 2 ? [1, 0] : [0, 1]) results[index].push(await measure(sides[index], load));
  }
  const middle = (of, part) => median(of.map((result) => result[part]));
  return results.map((of) => ({ cpu: middle(of, "cpu"), signature: middle(of, "signature") }));
}

async function compareCpu(members) {
  const port = await freePort();
  const sockets = await startRelay(port);
  const servers = [await startNginx(port), await startGuard(port, members)];
  const sides = [];
  for (const [index, server] of servers.entries()) {
    pin(server.child.pid, 0);
    sides.push({ server, seats: await seat(server, sockets, members, index === 1) });
  }
  const size = sides[0].seats[0].events[0].length;
  console.log(`CPU for each event of ${size} bytes, as the median of ${rounds} alternating rounds of ${seconds} s`);
  const time = (microseconds) => `${number(microseconds, 1)} µs`;
  {
    const [nginx, guard] = await compare(sides, LOADS.delivered);
    console.log(`  delivered: ${time(guard.cpu)}; nginx ${time(nginx.cpu)} (${number(guard.cpu / nginx.cpu, 2)}x)`);
  }
  const [nginx, guard] = await compare(sides, LOADS.published);
  console.log(
    `  published, with its OK: ${time(guard.cpu)}; nginx ${time(nginx.cpu)} and the signature check ${time(guard.signature)}`,
    `(${number(guard.cpu / (nginx.cpu + guard.signature), 2)}x their sum)`,
  );
  console.log(
    "  The check's cost is from turnstr_verifier_busy_seconds_total, which is time on the clock. It overstates",
  );
  console.log("  the cost, and so lowers the ratio, whenever the worker takes the core in the middle of a check.");
  await Promise.all(servers.map(({ child }) => child.kill()));
}

/** The relay has a process of its own here, so that this one needs only one open file for each connection. */
async function measureIdle(members) {
  const port = await freePort();
  const args = [path.join(ROOT, "benches/relay.js"), "--relay-port", `${port}`];
  await startServer(process.execPath, args, { port });
  const gateway = await startGuard(port, members);
  pin(gateway.child.pid, 0);
  const before = megabytes(gateway.child.pid);
  let dialled = 0;
  await race(50, async () => {
    while (dialled < idle) {
      const index = dialled++;
      const client = await dial(gateway, "club", { localAddress: crowd(index % 1000) });
      assert.equal(await client.authenticate(members[index % members.length]), "ok");
      assert.equal(await client.subscribe("a"), "ok");
    }
  });
  await sleep(seconds * 1000);
  assert.equal(await gateway.metric("turnstr_guarded_connections"), idle);
  const after = megabytes(gateway.child.pid);
  console.log(
    `Resident memory with ${number(idle)} idle connections, each with a key and a subscription: ${number(after, 1)} MB`,
    `(${number(before, 1)} MB with none, so ${number(((after - before) * 1000) / idle, 1)} kB each)`,
  );
  if (idle < wantedIdle)
    console.log(`  The limit of ${number(OPEN_FILES)} open files leaves no room for ${number(wantedIdle)}.`);
}

// Sockets and children keep no process alive.
const alive = setInterval(() => {}, 1000);
if (relayPort) {
  await startRelay(relayPort);
} else {
  console.log(`${cpus().length} x ${cpus()[0].model}`);
  pin(process.pid, 1);
  const members = newKeys(CONNECTIONS);
  await compareCpu(members);
  await measureIdle(members);
  clearInterval(alive);
}
