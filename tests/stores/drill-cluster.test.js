// The fault drill on three replicas, PostgreSQL with standbys, and Redis under Sentinel, all behind links that fail.
import { test } from "node:test";
import { everywhere, fakeClock, linkToDatabase, newMasterKey, prepareReplicas, serving } from "../support/cluster.js";
import { LONG, drill, traffic } from "../support/drill.js";
import { freePort, sleep } from "../support/process.js";
import { startPostgres, startSentinel } from "../support/stores.js";

const HOUR = 3600;
const WRONG_CLOCKS = [2 * HOUR, -2 * HOUR, 31 * 24 * HOUR, -31 * 24 * HOUR, 120, -120];

/** Some pauses end within `store.timeout`, and some outlast it. */
const pause = (random) => sleep(300 + random.below(2400));

async function freeze(server, random) {
  server.freeze();
  await pause(random);
  server.thaw();
}

async function whilePaused({ child }, action) {
  child.signal("SIGSTOP");
  await action().finally(() => child.signal("SIGCONT"));
}

async function delay(links, ms) {
  for (const link of links) link.delay = ms;
  await sleep(800);
  for (const link of links) link.delay = 0;
}

function replicaFaults({ replicas, setClock, sentinel }) {
  const [skewed] = replicas;
  const skew = async (random, begin) => {
    setClock(random.pick(WRONG_CLOCKS));
    await begin?.();
    await everywhere([skewed], 503, () => skewed.admin("/readyz"));
    await sleep(300 + random.below(500));
    setClock(0);
  };
  return {
    "kill a replica": (random) => random.pick(replicas).restart("SIGKILL"),
    "freeze a replica": (random) => whilePaused(random.pick(replicas), () => pause(random)),
    "skew a replica's clock": (random) => skew(random),
    "start a replica with a wrong clock": (random) => skew(random, () => skewed.restart("SIGKILL")),
    "skew a replica's clock and empty Redis": (random) => skew(random, () => empty(sentinel)),
    "kill all replicas and empty Redis": async () => {
      await Promise.all(replicas.map((replica) => replica.kill()));
      await empty(sentinel);
      await Promise.all(replicas.map((replica) => replica.start()));
    },
  };
}

function postgresFaults(cluster) {
  const { replicas, links } = cluster;
  const leadTo = (standby) => {
    cluster.postgres = standby;
    for (const link of links) link.target = standby.port;
  };
  const failOverWithLoss = async (ledger, around) => {
    const standby = await cluster.postgres.startStandby();
    const since = ledger.now;
    await standby.caughtUp();
    standby.fallBehind();
    await traffic(ledger);
    const ids = async (query) => new Set((await standby.sql(query)).split("\n"));
    let live, until;
    await around(async () => {
      await standby.takeOver();
      [live, until] = [await ids("select id from turnstr.sessions"), ledger.now];
      leadTo(standby);
    });
    await serving(replicas);
    const known = await ids("select id from turnstr.sessions union select session from turnstr.revocations");
    ledger.noteLoss({ since, until, live, known });
  };
  return {
    "crash PostgreSQL": () => cluster.postgres.restart("SIGQUIT"),
    "restart PostgreSQL": () => cluster.postgres.restart(),
    "freeze PostgreSQL": (random) => freeze(cluster.postgres, random),
    "fail PostgreSQL over without loss": async (random, ledger) => {
      const standby = await cluster.postgres.startStandby();
      await standby.synchronize();
      await traffic(ledger);
      leadTo(await standby.takeOver());
    },
    "fail PostgreSQL over with loss": (random, ledger) => failOverWithLoss(ledger, (failOver) => failOver()),
    "fail PostgreSQL over with loss, past a paused replica": (random, ledger) =>
      failOverWithLoss(ledger, async (failOver) => {
        const [asleep, ...awake] = random.shuffle(replicas);
        await whilePaused(asleep, async () => {
          await failOver();
          await serving(awake);
        });
      }),
  };
}

function linkFaults({ links, sentinel, closedPort }) {
  const redisLinks = sentinel.nodes.map((node) => node.link);
  const [refreshed, written] = [/UPDATE [1-9]/, /INSERT 0 [1-9]/];
  return {
    "delay the links to PostgreSQL": (random) => delay(links, 2 + random.below(150)),
    "stall a link to PostgreSQL": (random) => delay([random.pick(links)], 500 + random.below(1000)),
    "cut the links to PostgreSQL": () => links.forEach((link) => link.cut()),
    "part a replica from PostgreSQL": async (random) => {
      const link = random.pick(links);
      const { target } = link;
      link.target = closedPort;
      link.cut();
      await sleep(300 + random.below(700));
      link.target = target;
    },
    "lose the answer to a refresh's COMMIT": (random) =>
      random
        .pick(links)
        .drop(/COMMIT/, { after: refreshed })
        .happened(),
    "lose the answer to any COMMIT": (random) =>
      random
        .pick(links)
        .drop(/COMMIT/, { after: written })
        .happened(),
    "lose the answer to a COMMIT in silence": (random) =>
      random
        .pick(links)
        .swallow(/COMMIT/, { after: random.pick([refreshed, written]) })
        .happened(),
    "delay the links to Redis": (random) => delay(redisLinks, 2 + random.below(150)),
    "cut the links to Redis": () => redisLinks.forEach((link) => link.cut()),
    "lose Redis's answer to a spent proof": async () =>
      (await sentinel.leader()).link.drop(/\*2\r\n:\d+\r\n:0\r\n/).happened(),
  };
}

const empty = async (sentinel) => (await sentinel.settled()).command("FLUSHALL");

function redisFaults({ sentinel }) {
  return {
    "freeze Redis": async (random) => freeze(await sentinel.settled(), random),
    "empty Redis": () => empty(sentinel),
    "fail over from a killed Redis": () => sentinel.failOver("kill"),
    "fail over from a live Redis": () => sentinel.failOver("planned"),
    "fail over from a frozen Redis": () => sentinel.failOver("freeze"),
  };
}

const SHORT = [
  "kill a replica",
  "skew a replica's clock and empty Redis",
  "fail PostgreSQL over with loss",
  "delay the links to PostgreSQL",
  "cut the links to PostgreSQL",
  "lose the answer to a refresh's COMMIT",
  "cut the links to Redis",
  "fail over from a killed Redis",
];

test("faults under load lose no login, undo no logout and let no proof pass twice", async (t) => {
  const [postgres, sentinel] = await Promise.all([startPostgres({ auth: "trust" }), startSentinel({ linked: true })]);
  const store = { database_url: postgres.url(), redis_url: sentinel.url, master_key: newMasterKey() };
  const replicas = await prepareReplicas(t, 3, store, { tokens: { refresh_grace: "1s", access_ttl: "1h" } });
  const links = await Promise.all(replicas.map((replica) => linkToDatabase(replica)));
  const cluster = {
    postgres,
    sentinel,
    replicas,
    links,
    setClock: fakeClock(replicas[0]),
    closedPort: await freePort(),
  };
  t.after(() => Promise.all([cluster.postgres.stop(), sentinel.stopAll()]));
  await Promise.all(replicas.map((replica) => replica.start()));
  await serving(replicas);

  const faults = {
    ...replicaFaults(cluster),
    ...postgresFaults(cluster),
    ...linkFaults(cluster),
    ...redisFaults(cluster),
  };
  // Each fault once, and more of those that are soon over.
  const quick = [...Object.keys(linkFaults(cluster)), "skew a replica's clock", "kill a replica"];
  const long = [...Object.keys(faults), ...quick, ...quick];
  await drill(t, replicas, faults, LONG ? long : SHORT, { graceMs: 1000, restMs: LONG ? 600 : 150 });
});
