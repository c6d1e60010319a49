// What changes to one person cost among very many. It needs tests/install, and a quiet machine.
//
//   TURNSTR_BIN=target/release/turnstr node benches/people.js [--members 190000] [--invited 400] [--sessions 1000000]
//
// The members and sessions are written straight into SQLite, while the gateway is stopped.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { cpus } from "node:os";
import path from "node:path";
import { parseArgs } from "node:util";
import { keepDoing, operate } from "../tests/support/cluster.js";
import { startGateway } from "../tests/support/gateway.js";
import { assertOk, race, tally } from "../tests/support/http.js";
import { IN, OUT, guarding, invite, newKeys, outcomes, reportOf } from "../tests/support/lists.js";
import { bearer, login, newKey, signedChallenge } from "../tests/support/nostr.js";
import { run, sleep, waitFor } from "../tests/support/process.js";
import { assertSignedOut } from "../tests/support/sessions.js";

const defaults = Object.entries({ members: 190_000, invited: 400, sessions: 1_000_000 });
const options = Object.fromEntries(defaults.map(([name, value]) => [name, { type: "string", default: `${value}` }]));
const [members, invited, sessions] = defaults.map(([name]) => Number(parseArgs({ options }).values[name]));

const PATIENT = { timeout: 600_000, interval: 500 };
const RUN_SQL = `import sqlite3, sys
with sqlite3.connect(sys.argv[1], timeout=60) as db: print(*db.execute(sys.argv[2]).fetchone() or [])`;

const median = (values) => values.toSorted((one, other) => one - other)[values.length >> 1];
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 0 });

const statusOf = ({ child }, field) =>
  Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1]);
const megabytes = (gateway, field) => number((statusOf(gateway, field) * 1024) / 1e6);

/** Gives the `result` of `action`, and its time in `ms`. */
async function timed(action) {
  const started = performance.now();
  return { result: await action(), ms: performance.now() - started };
}

/** Runs one statement on a gateway's database, and gives its first row. */
async function sql({ dataDir }, statement) {
  const args = ["-c", RUN_SQL, path.join(dataDir, "turnstr.db"), statement];
  const { code, stdout, output } = await run("python3", args, PATIENT);
  assert.equal(code, 0, output);
  return stdout.trim();
}

/** Stops the gateway, runs an insert that draws on the `count` rows of the table `many`, and starts it again. */
async function fill(gateway, count, insert) {
  await gateway.stop();
  await sql(
    gateway,
    `with recursive many(n) as (select 1 union all select n + 1 from many where n < ${count}) ${insert}`,
  );
  await gateway.start();
}

async function acceptAndRemove() {
  const gateway = await startGateway(guarding({ staff: [] }));
  await fill(gateway, members, "insert into group_members select 'staff', lower(hex(randomblob(32))), 0 from many");
  assert.equal((await reportOf(gateway, "staff")).size, members);
  console.log(`  at rest: ${megabytes(gateway, "VmRSS")} MB, ${statusOf(gateway, "Threads")} threads`);

  const [{ token }, keys, events] = [await invite(gateway, "staff", { uses: invited }), newKeys(invited), []];
  for (const key of keys) events.push(await signedChallenge(gateway, key));
  const stopCounting = keepDoing(() => sleep(5).then(() => statusOf(gateway, "Threads")));
  // Each comes from an address of its own, as one address may have only a share of the database's queue.
  const from = (index) => `127.0.${1 + (index >> 7)}.${1 + (index & 127)}`;
  const accepting = await timed(() =>
    race(invited, (index) => gateway.post("/v1/invites/login", { token, event: events[index] }, { from: from(index) })),
  );
  assert.deepEqual(tally(accepting.result), { 200: invited });

  const { account } = accepting.result[0].json;
  const removal = await timed(() => operate(gateway, "DELETE", `/admin/groups/staff/account:${account}`));
  assert.deepEqual(await outcomes(gateway, "staff", keys[0], keys.at(-1)), [OUT, IN]);
  const threads = Math.max(...(await stopCounting()));
  console.log(`  all accepted in ${number(accepting.ms)} ms`);
  console.log(`  at most ${megabytes(gateway, "VmHWM")} MB (the aim is under 150), and ${threads} threads`);
  console.log(`  one removal then: ${number(removal.ms)} ms (the aim is under 1,000)`);
  await gateway.stop();
}

async function signOutEverywhere() {
  const gateway = await startGateway({ tokens: { access_ttl: "1h" } });
  const [crowded, other] = [await login(gateway), newKey()];
  // An id begins with its session's time, which the copies keep.
  await fill(
    gateway,
    sessions - 1,
    `insert into sessions (id, account, pubkey, method, created_at, expires_at)
     select cast(substr(id, 1, 7) || randomblob(9) as blob), account, pubkey, method, created_at, expires_at
     from many, (select * from sessions limit 1)`,
  );
  const left = async () =>
    Number(
      await sql(gateway, `select count(*) from sessions where account = x'${crowded.account.replaceAll("-", "")}'`),
    );
  const logIn = async () => {
    const event = await signedChallenge(gateway, other);
    return timed(() => gateway.post("/v1/login", { event }));
  };
  const report = (logins) => {
    const times = logins.map(({ ms }) => ms);
    const answers = JSON.stringify(tally(logins.map(({ result }) => result)));
    return `median ${number(median(times))} ms, longest ${number(Math.max(...times))} ms, answers ${answers}`;
  };

  const stopWarming = keepDoing(logIn);
  await sleep(1000);
  console.log(`  its logins before: ${report(await stopWarming())}`);
  const stored = await left();
  const stopLoggingIn = keepDoing(logIn);
  const { ms } = await timed(async () =>
    assertOk(await gateway.post("/v1/logout", { all: true }, { headers: bearer(crowded.access_token), ...PATIENT })),
  );
  await waitFor(async () => (await left()) === 0, "the sessions to go", PATIENT);
  console.log(`  its logins meanwhile: ${report(await stopLoggingIn())}`);
  await assertSignedOut(gateway, crowded);
  console.log(
    `  signing out of ${number(stored)} took ${number(ms)} ms, and at most ${megabytes(gateway, "VmHWM")} MB`,
  );
  await gateway.stop();
}

console.log(`${cpus().length} x ${cpus()[0].model}`);
console.log(`${number(invited)} invitations accepted at once, among ${number(members)} stored members`);
await acceptAndRemove();
console.log(`An account with ${number(sessions)} sessions signs out everywhere, while another key logs in`);
await signOutEverywhere();
