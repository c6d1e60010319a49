// Redis, alone or as a master and its replica under a Sentinel.
import { freePort, waitFor } from "./process.js";
import { slowLink } from "./slow-link.js";
import { IN_URL, PASSWORD, Server, succeed } from "./store-server.js";

/** It saves nothing unless told to `SAVE`, so it restarts empty. */
class Redis extends Server {
  /** The server that this one copies from when it next starts. */
  master = null;
  /** The slow link by which other servers know this one, if any. */
  link = null;

  get knownPort() {
    return (this.link ?? this).port;
  }

  get url() {
    return `${this.tls ? "rediss" : "redis"}://:${IN_URL}@127.0.0.1:${this.port}`;
  }

  get networkSettings() {
    const { certFile, keyFile } = this.tls ?? {};
    const tls = [
      `tls-cert-file ${certFile}`,
      `tls-key-file ${keyFile}`,
      `tls-ca-cert-file ${certFile}`,
      "tls-auth-clients no",
      "tls-replication yes",
    ];
    return [
      "bind 127.0.0.1",
      `requirepass ${PASSWORD}`,
      ...(this.tls ? ["port 0", `tls-port ${this.port}`, ...tls] : [`port ${this.port}`]),
    ];
  }

  commandLine() {
    const settings = [...this.networkSettings, 'save ""', `masterauth ${PASSWORD}`, "repl-diskless-sync-delay 0"];
    if (this.master) settings.push(`replicaof 127.0.0.1 ${this.master.knownPort}`);
    if (this.link) settings.push(`replica-announce-port ${this.link.port}`);
    return ["redis-server", this.write("redis.conf", settings.join("\n"))];
  }

  async answers() {
    return (await this.command("PING")) === "PONG";
  }

  /** Sends one command and gives what redis-cli prints. */
  command(...words) {
    const tls = this.tls ? ["--tls", "--cacert", this.tls.certFile] : [];
    return succeed("redis-cli", ["-e", "-h", "127.0.0.1", "-p", this.port, ...tls, ...words], {
      env: { REDISCLI_AUTH: PASSWORD },
    });
  }
}

export async function startRedis({ tls, master = null, linked = false } = {}) {
  const redis = new Redis(await freePort(), tls);
  return Object.assign(redis, { master, link: linked ? await slowLink(redis.port, { delay: 0 }) : null }).start();
}

/** Watches the two `nodes` under the name `main`. */
class Sentinel extends Redis {
  nodes = [];

  get url() {
    return `${this.tls ? "rediss" : "redis"}+sentinel://:${IN_URL}@127.0.0.1:${this.port}/main?sentinel_password=${IN_URL}`;
  }

  commandLine = () => ["redis-sentinel", "sentinel.conf"];

  /** The node that Sentinel takes for the master. */
  async leader() {
    const [, port] = (await this.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")).split("\n");
    return this.nodes.find((node) => node.knownPort === Number(port));
  }

  /** Waits until the other node copies the master and could take over, and gives the master. */
  settled() {
    return waitFor(
      async () => {
        const replica = await this.command("SENTINEL", "REPLICAS", "main");
        const field = (name) => new RegExp(`^${name}\\n(.*)$`, "m").exec(replica)?.[1];
        const leader = await this.leader();
        const follows =
          field("flags") === "slave" &&
          field("master-link-status") === "ok" &&
          Number(field("master-port")) === leader.knownPort;
        return follows && (await leader.command("INFO", "replication")).includes("state=online") && leader;
      },
      "the Redis replica to follow its master",
      { timeout: 60_000, interval: 100 },
    );
  }

  /**
   * Has the replica promoted, and gives the old master. `how` is "kill" (it then restarts as a replica),
   * "freeze" (it is then thawed), or "planned". After the last two it takes writes for some seconds more.
   * `meanwhile(master, replica)` runs just before.
   */
  async failOver(how, meanwhile) {
    const old = await this.settled();
    const promoted = this.nodes.find((node) => node !== old);
    await meanwhile?.(old, promoted);
    const downAfter = (ms) => this.command("SENTINEL", "SET", "main", "down-after-milliseconds", ms);
    if (how === "planned") await waitFor(() => this.command("SENTINEL", "FAILOVER", "main"), "Sentinel to begin");
    else await Promise.all([how === "kill" ? old.stop() : old.freeze(), downAfter(1000)]);
    await waitFor(async () => (await this.leader()) === promoted, "Sentinel to promote the replica", {
      timeout: 90_000,
      interval: 100,
    });
    await downAfter(PATIENT);
    old.thaw();
    if (how === "kill") {
      old.master = promoted;
      await old.start();
    }
    return old;
  }

  stopAll() {
    return Promise.all([this, ...this.nodes].map((server) => server.stop()));
  }
}

// Milliseconds of silence before a master counts as down: a busy machine must not cause a failover.
const PATIENT = 60_000;

/** With `linked`, Sentinel and its clients reach each node through that node's `link`. */
export async function startSentinel({ tls, linked } = {}) {
  const master = await startRedis({ tls, linked });
  const sentinel = new Sentinel(await freePort(), tls);
  sentinel.nodes = [master, await startRedis({ tls, master, linked })];
  const watch = [
    `monitor main 127.0.0.1 ${master.knownPort} 1`,
    `auth-pass main ${PASSWORD}`,
    `down-after-milliseconds main ${PATIENT}`,
    "failover-timeout main 5000",
  ];
  sentinel.write("sentinel.conf", [...sentinel.networkSettings, ...watch.map((line) => `sentinel ${line}`)].join("\n"));
  await sentinel.start();
  // Look more often than every 10 s, and never take a stalled machine for a jump of the clock.
  await sentinel.command(
    "SENTINEL",
    "DEBUG",
    "info-period",
    500,
    "ping-period",
    250,
    "publish-period",
    750,
    "tilt-trigger",
    PATIENT,
  );
  await sentinel.settled();
  return sentinel;
}
