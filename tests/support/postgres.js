// PostgreSQL, and PgBouncer in front of it.
import { freePort } from "./process.js";
import { IN_URL, PASSWORD, Server, succeed } from "./store-server.js";

/** The gateway signs in as `turnstr`, which owns its database but is no superuser. */
class Postgres extends Server {
  #databases = 0;

  commandLine() {
    const tls = this.tls ? ["ssl=on", `ssl_cert_file=${this.tls.certFile}`, `ssl_key_file=${this.tls.keyFile}`] : [];
    const rules = `local all all trust\n${this.tls ? "hostssl" : "host"} all all 127.0.0.1/32 scram-sha-256\n`;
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

  url(database = "postgres") {
    return `postgres://turnstr:${IN_URL}@127.0.0.1:${this.port}/${database}`;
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
    const name = `db${++this.#databases}`;
    await this.sql(`create database ${name} owner turnstr`);
    return name;
  }
}

export async function startPostgres({ tls } = {}) {
  const postgres = new Postgres(await freePort(), tls);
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
