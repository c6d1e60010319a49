// PostgreSQL, and PgBouncer in front of it.
import { rmSync } from "node:fs";
import { freePort, waitFor } from "./process.js";
import { slowLink } from "./slow-link.js";
import { IN_URL, PASSWORD, Server, succeed } from "./store-server.js";

/** The gateway signs in as `turnstr`, which owns its database but is no superuser. */
class Postgres extends Server {
  databases = 0;
  auth = "scram-sha-256";

  commandLine() {
    const tls = this.tls ? ["ssl=on", `ssl_cert_file=${this.tls.certFile}`, `ssl_key_file=${this.tls.keyFile}`] : [];
    const standbys = "local replication all trust\nhost replication all 127.0.0.1/32 trust\n";
    const rules = `${standbys}local all all trust\n${this.tls ? "hostssl" : "host"} all all 127.0.0.1/32 ${this.auth}\n`;
    const settings = [
      "shared_buffers=16MB",
      "dynamic_shared_memory_type=mmap",
      `hba_file=${this.write("hba.conf", rules)}`,
      ...tls,
    ];
    return [
      "postgres",
      "-D",
      "data",
      "-h",
      "127.0.0.1",
      "-p",
      this.port,
      "-k",
      this.dir,
      ...settings.flatMap((setting) => ["-c", setting]),
    ];
  }

  answers() {
    return this.sql("select 1");
  }

  /** SIGINT is a clean stop. SIGQUIT, like SIGKILL, is a crash that the next start recovers from. */
  stop(signal = "SIGINT") {
    return super.stop(signal);
  }

  /** `port` may be that of a link to this server. */
  url(database = "postgres", port = this.port) {
    return `postgres://turnstr:${IN_URL}@127.0.0.1:${port}/${database}`;
  }

  /** Runs SQL as the superuser and gives what psql prints. */
  sql(text, database = "postgres") {
    return succeed(
      "psql",
      ["-XqAt", "-v", "ON_ERROR_STOP=1", "-h", this.dir, "-p", this.port, "-U", "postgres", "-d", database],
      { input: text },
    );
  }

  /** A query's rows, as objects. */
  async rows(query, database) {
    return JSON.parse(await this.sql(`select coalesce(json_agg(row), '[]') from (${query}) row`, database));
  }

  /** Everything in a database, as SQL text. */
  dump(database) {
    return succeed("pg_dump", ["-h", this.dir, "-p", this.port, "-U", "postgres", database]);
  }

  /** Makes an empty database and gives its name. */
  async newDatabase() {
    const name = `db${++this.databases}`;
    await this.sql(`create database ${name} owner turnstr`);
    return name;
  }

  /** A copy of this server that streams its commits, some time after they are acknowledged. */
  async startStandby() {
    const standby = new Standby(await freePort());
    Object.assign(standby, {
      primary: this,
      stream: await slowLink(this.port, { delay: 0 }),
      databases: this.databases,
      auth: this.auth,
    });
    const from = ["-h", this.dir, "-p", this.port, "-U", "postgres"];
    await succeed(
      "pg_basebackup",
      [...from, "-D", "data", "--checkpoint=fast", "--no-sync", "--no-manifest"],
      standby.options,
    );
    standby.write("data/standby.signal", "");
    standby.write(
      "data/postgresql.auto.conf",
      `primary_conninfo = 'host=127.0.0.1 port=${standby.stream.port} user=postgres'\nfsync = off\n`,
    );
    await standby.start();
    await standby.caughtUp();
    return standby;
  }
}

class Standby extends Postgres {
  /** Waits until it has all that the primary has committed by now. */
  async caughtUp() {
    const position = await this.primary.sql("select pg_current_wal_flush_lsn()");
    await waitFor(
      async () => (await this.sql(`select pg_last_wal_receive_lsn() >= '${position}'`)) === "t",
      "the standby to catch up",
    );
  }

  /** From now on, the primary acknowledges only what this one has. */
  async synchronize() {
    await this.primary.sql("alter system set synchronous_standby_names = '*'; select pg_reload_conf()");
    await waitFor(
      async () => (await this.primary.sql("select sync_state from pg_stat_replication")) === "sync",
      "the standby to be synchronous",
    );
    await this.caughtUp();
  }

  /** From now on, it hears of no commit. */
  fallBehind() {
    this.stream.close();
  }

  /** Crashes the primary for good, and takes writes. */
  async takeOver() {
    await this.primary.stop("SIGQUIT");
    this.stream.close();
    rmSync(this.primary.dir, { recursive: true });
    await this.sql("select pg_promote(wait => false)");
    await waitFor(async () => (await this.sql("select pg_is_in_recovery()")) === "f", "the promotion");
    return this;
  }
}

/** `auth: "trust"` suits tests that reconnect a lot, since SCRAM is slow in a debug build. */
export async function startPostgres({ tls, auth } = {}) {
  const postgres = new Postgres(await freePort(), tls);
  if (auth) postgres.auth = auth;
  await succeed(
    "initdb",
    ["-D", "data", "-U", "postgres", "-E", "UTF8", "--no-locale", "--no-sync", "--auth=trust"],
    postgres.options,
  );
  await postgres.start();
  await postgres.sql(`create role turnstr login password '${PASSWORD}'; alter database postgres owner to turnstr`);
  return postgres;
}

class PgBouncer extends Server {
  commandLine = () => ["pgbouncer", "pgbouncer.ini"];
  answers = () => true;
  url = Postgres.prototype.url;
}

/** A transaction-mode pooler. It deals out three connections in turn and wipes each after use, so nothing can lean on a session. */
export async function startPgBouncer(postgres, { tls } = {}) {
  const pooler = new PgBouncer(await freePort(), tls);
  const settings = {
    listen_addr: "127.0.0.1",
    listen_port: pooler.port,
    unix_socket_dir: "",
    auth_type: "scram-sha-256",
    auth_file: pooler.write("users.txt", `"turnstr" "${PASSWORD}"\n`),
    pool_mode: "transaction",
    default_pool_size: 3,
    server_round_robin: 1,
    server_reset_query_always: 1,
    server_login_retry: 1,
    ...(tls && {
      client_tls_sslmode: "require",
      client_tls_cert_file: pooler.tls.certFile,
      client_tls_key_file: pooler.tls.keyFile,
    }),
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  pooler.write(
    "pgbouncer.ini",
    `[databases]\n* = host=127.0.0.1 port=${postgres.port}\n[pgbouncer]\n${lines.join("")}`,
  );
  return pooler.start();
}
