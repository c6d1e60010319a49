// The turnstr binary under test: one gateway on free ports, with its own folder.
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import path from "node:path";
import { parseJson, request } from "./http.js";
import { ROOT, freePort, run, spawnProcess, tempDir } from "./process.js";

export const BINARY = path.resolve(process.env.TURNSTR_BIN ?? path.join(ROOT, "target/debug/turnstr"));

/** Runs `turnstr ARGS` to its end; options and result are those of `run`. */
export const cli = (args, options) => run(BINARY, args, options);

const isTable = (value) => value?.constructor === Object;

/** Lays `patch` over `base`, table by table. An `undefined` removes a key. */
function merge(base, patch) {
  if (!isTable(patch)) return patch;
  const merged = isTable(base) ? { ...base } : {};
  for (const [key, value] of Object.entries(patch)) merged[key] = merge(merged[key], value);
  return merged;
}

class Gateway {
  /** The running process, or the last one. */
  child = null;
  /** Its limit on open files from the next start, if that is to be lower than ours. */
  openFiles = null;
  #earlierOutput = "";

  constructor(port, adminPort, env) {
    this.port = port;
    this.adminPort = adminPort;
    this.url = `http://127.0.0.1:${port}`;
    this.adminUrl = `http://127.0.0.1:${adminPort}`;
    this.env = env;
    this.dir = tempDir();
    this.configFile = path.join(this.dir, "turnstr.json");
    this.settings = {
      server: {
        listen: `127.0.0.1:${port}`,
        admin_listen: `127.0.0.1:${adminPort}`,
        data_dir: path.join(this.dir, "data"),
        workers: 2,
        verifiers: 2,
      },
      limits: { per_ip: "off", per_pubkey: "off", new_accounts: "off" },
    };
  }

  get dataDir() {
    return path.resolve(this.dir, this.settings.server.data_dir);
  }

  get publicUrl() {
    return this.settings.server.public_url ?? this.url;
  }

  get adminToken() {
    return this.settings.admin?.token ?? readFileSync(path.join(this.dataDir, "admin.token"), "utf8").trim();
  }

  /** Merges `patch` (or `patch(gateway)`) into the settings and rewrites the file. */
  configure(patch) {
    this.settings = merge(this.settings, typeof patch === "function" ? patch(this) : patch);
    renameSync(this.writeFile("turnstr.json.new", JSON.stringify(this.settings, null, 2)), this.configFile);
    return this;
  }

  /** Writes a private file beside the settings and gives its path. */
  writeFile(name, content) {
    const file = path.join(this.dir, name);
    writeFileSync(file, content, { mode: 0o600 });
    return file;
  }

  /** Starts the process without waiting for it. */
  spawn() {
    this.#earlierOutput = this.output;
    const limit = this.openFiles ? ["prlimit", `--nofile=${this.openFiles}`] : [];
    const [command, ...args] = [...limit, BINARY, "serve", "--config", this.configFile];
    this.child = spawnProcess(command, args, { cwd: this.dir, env: this.env });
    return this.child;
  }

  /** Starts the process and waits until both listeners answer. */
  async start() {
    await this.spawn().until(
      async () => (await this.get("/healthz")).status === 200 && (await this.admin("/healthz")).status === 200,
    );
    return this;
  }

  /** Sends SIGTERM, or another signal, and gives `{code, signal}`. */
  stop(signal) {
    return this.child?.stop(signal);
  }

  kill() {
    return this.stop("SIGKILL");
  }

  async restart(signal) {
    await this.stop(signal);
    return this.start();
  }

  /** Rewrites the settings, sends SIGHUP, and gives whether the gateway took them. */
  async reload(patch = {}) {
    const count = (result) => this.metric("turnstr_reloads_total", { result });
    const [taken, failed] = [await count("ok"), await count("failed")];
    this.configure(patch).child.signal("SIGHUP");
    await this.child.until(async () => (await count("ok")) + (await count("failed")) > taken + failed, "reload");
    return (await count("ok")) > taken;
  }

  /** A request to the public listener; see `request` for the options. */
  request(target, options) {
    return request(this.url + target, options);
  }

  get(target, headers, options) {
    return this.request(target, { headers, ...options });
  }

  post(target, json, options) {
    return this.request(target, { method: "POST", json, ...options });
  }

  /** A request to the admin listener. It carries no token unless `headers` does. */
  admin(target, options) {
    return request(this.adminUrl + target, options);
  }

  /** Runs `turnstr ARGS` with this gateway's settings and environment. */
  cli(args, options = {}) {
    return cli(args, {
      cwd: this.dir,
      ...options,
      env: { TURNSTR_CONFIG: this.configFile, ...this.env, ...options.env },
    });
  }

  /** Runs one statement on a lone gateway's database, and gives the first row, its values parted by spaces. */
  async sql(statement) {
    const script = `import sqlite3, sys
with sqlite3.connect(sys.argv[1], timeout=30) as database: print(*database.execute(sys.argv[2]).fetchone() or [])`;
    const { code, stdout, output } = await run("python3", ["-c", script, `${this.dataDir}/turnstr.db`, statement]);
    if (code !== 0) throw new Error(output);
    return stdout.trim();
  }

  /** All that it has printed, over all its runs. */
  get output() {
    return this.#earlierOutput + (this.child?.output ?? "");
  }

  /** The JSON log records of the latest run. */
  logs() {
    return this.child.stderr.split("\n").map(parseJson).filter(Boolean);
  }

  /** Every sample on /metrics, as `{name, labels, value}`. */
  async metrics() {
    const { text } = await this.admin("/metrics");
    return [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
      name,
      labels: Object.fromEntries([...labels.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map((match) => match.slice(1))),
      value: Number(value),
    }));
  }

  /** The sum of the samples that have this name and at least these labels. */
  async metric(name, labels = {}) {
    return (await this.metrics())
      .filter(
        (sample) =>
          sample.name === name && Object.entries(labels).every(([key, value]) => sample.labels[key] === value),
      )
      .reduce((sum, sample) => sum + sample.value, 0);
  }
}

/**
 * A gateway that is set up but not started. `settings`, or `settings(gateway)`, is laid over
 * free ports, a fresh data folder, two workers and no rate limits.
 */
export async function prepareGateway(settings = {}, env = {}) {
  return new Gateway(await freePort(), await freePort(), env).configure(settings);
}

/** A running gateway. It is killed when the test file ends, if not stopped before. */
export async function startGateway(settings, env) {
  return (await prepareGateway(settings, env)).start();
}

/** A running gateway that is killed when the test `t` ends. */
export async function gatewayFor(t, settings, env) {
  const gateway = await prepareGateway(settings, env);
  t.after(() => gateway.kill());
  return gateway.start();
}
