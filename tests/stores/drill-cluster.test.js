// The fault drill on three replicas, PostgreSQL, and Redis under Sentinel.
import { test } from "node:test";
import { newMasterKey, startReplicas } from "../support/cluster.js";
import { DRILL_SETTINGS, LONG, drill } from "../support/drill.js";
import { sleep } from "../support/process.js";
import { startPostgres, startSentinel } from "../support/stores.js";

test("faults under load lose no login, undo no logout and let no proof pass twice", async (t) => {
  const [postgres, sentinel] = await Promise.all([startPostgres(), startSentinel()]);
  t.after(() => Promise.all([postgres.stop(), sentinel.stopAll()]));
  const store = { database_url: postgres.url(), redis_url: sentinel.url, master_key: newMasterKey() };
  const replicas = await startReplicas(t, 3, store, DRILL_SETTINGS);

  // Some freezes end within `store.timeout`, and some outlast it.
  const pause = (random) => sleep(1000 + random.below(2500));
  const freeze = async (server, random) => {
    server.freeze();
    await pause(random);
    server.thaw();
  };
  const emptyRedis = async () => (await sentinel.settled()).command("FLUSHALL");

  const short = {
    "kill a replica": (random) => random.pick(replicas).restart("SIGKILL"),
    "crash PostgreSQL": () => postgres.restart("SIGQUIT"),
    "freeze Redis": async (random) => freeze(await sentinel.settled(), random),
    "empty Redis": emptyRedis,
    "fail over from a killed Redis": () => sentinel.failOver("kill"),
    "fail over from a live Redis": () => sentinel.failOver("planned"),
  };
  const long = {
    ...short,
    "restart PostgreSQL": () => postgres.restart(),
    "freeze PostgreSQL": (random) => freeze(postgres, random),
    "fail over from a frozen Redis": () => sentinel.failOver("freeze"),
    "freeze a replica": async (random) => {
      const { child } = random.pick(replicas);
      child.signal("SIGSTOP");
      await pause(random);
      child.signal("SIGCONT");
    },
    "kill all replicas and empty Redis": async () => {
      await Promise.all(replicas.map((replica) => replica.kill()));
      await emptyRedis();
      await Promise.all(replicas.map((replica) => replica.start()));
    },
  };
  await drill(t, replicas, LONG ? long : short, LONG ? 4 : 1);
});
