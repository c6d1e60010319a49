// What the store servers have in common: an owner, a folder, and ways to stop, freeze and restart.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chownSync, existsSync, readdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { portIsOpen, run, spawnProcess, tempDir } from "./process.js";

/** Every server's password. It needs escaping in a URL, and is easy to spot in a log. */
export const PASSWORD = "st0re/pass@word";
export const IN_URL = encodeURIComponent(PASSWORD);

// PostgreSQL and PgBouncer refuse to run as root.
const idOfNobody = (flag) => Number(execFileSync("id", [flag, "nobody"]));
const USER = process.getuid() === 0 ? { uid: idOfNobody("-u"), gid: idOfNobody("-g") } : {};

/** Debian keeps these programs off a plain user's PATH. */
function locate(name) {
  const versions = existsSync("/usr/lib/postgresql") ? readdirSync("/usr/lib/postgresql").sort((a, b) => b - a) : [];
  const folders = [...versions.map((version) => `/usr/lib/postgresql/${version}/bin`), "/usr/sbin"];
  return folders.map((folder) => path.join(folder, name)).find(existsSync) ?? name;
}

/** Runs one of the stores' programs, asserts that it succeeds, and gives what it printed. */
export async function succeed(command, args, options) {
  const { code, stdout, output } = await run(locate(command), args, options);
  assert.equal(code, 0, `${command} failed: ${output}`);
  return stdout.trim();
}

/** A server with a port and a folder, both kept over restarts. Subclasses give `commandLine` and `answers`. */
export class Server {
  child = null;
  #frozen = [];

  constructor(port, tls) {
    this.port = port;
    this.dir = this.#own(tempDir());
    this.options = { cwd: this.dir, env: { LC_ALL: "C" }, ...USER };
    this.tls = tls && { certFile: this.write("cert.pem", tls.cert), keyFile: this.write("key.pem", tls.key) };
  }

  #own(file) {
    if (USER.uid) chownSync(file, USER.uid, USER.gid);
    return file;
  }

  write(name, content) {
    writeFileSync(path.join(this.dir, name), content, { mode: 0o600 });
    return this.#own(path.join(this.dir, name));
  }

  async start() {
    const [command, ...args] = this.commandLine();
    this.child = spawnProcess(locate(command), args, this.options);
    await this.child.until(async () => (await portIsOpen(this.port)) && this.answers(), "answer", { timeout: 60_000 });
    return this;
  }

  stop(signal = "SIGKILL") {
    this.thaw();
    return this.child.stop(signal);
  }

  async restart(signal) {
    await this.stop(signal);
    return this.start();
  }

  /** Stops the server's processes where they are: its sockets stay open, and nothing answers. */
  freeze() {
    this.child.signal("SIGSTOP");
    const rows = execFileSync("ps", ["-A", "-o", "pid=,ppid="], { encoding: "utf8" }).trim().split("\n");
    const children = rows
      .map((row) => row.trim().split(/\s+/).map(Number))
      .filter(([, parent]) => parent === this.child.pid);
    this.#frozen = [...children.map(([pid]) => pid), this.child.pid];
    for (const pid of this.#frozen) process.kill(pid, "SIGSTOP");
    process.prependListener("exit", this.thaw);
  }

  thaw = () => {
    process.off("exit", this.thaw);
    for (const pid of this.#frozen.splice(0)) process.kill(pid, "SIGCONT");
  };
}
