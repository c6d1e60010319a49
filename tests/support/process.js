// Child processes, free ports, temporary folders and waiting.
// Whatever a test file leaves behind is killed or removed when that file ends.
import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import net from "node:net";
import { tmpdir } from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export { sleep };

/** The repository's root folder. */
export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** The path of a program that tests/install put in the Python environment. */
export const peerBin = (name) => path.join(ROOT, "tests/.peers/bin", name);

const running = new Set();
const folders = [];

process.on("exit", () => {
  for (const child of running) child.signalGroup("SIGKILL");
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** A new empty folder. */
export function tempDir() {
  const folder = mkdtempSync(path.join(tmpdir(), "turnstr-test-"));
  folders.push(folder);
  return folder;
}

/** Polls until `probe` gives something truthy, and returns that. A throw counts as "not yet". */
export async function waitFor(probe, what = String(probe), { timeout = 30_000, interval = 25 } = {}) {
  const deadline = Date.now() + timeout;
  let cause;
  do {
    try {
      const value = await probe();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    await sleep(interval);
  } while (Date.now() < deadline);
  throw new Error(`timed out waiting for ${what}`, { cause });
}

// Ports come from below the kernel's ephemeral range, so no outgoing connection takes one
// while its server is down. A test file owns a block of them by listening on the block's first.
const PORTS = { first: 20_000, blocks: 240, blockSize: 50 };
const ownPorts = [];

function tryListen(port) {
  return new Promise((resolve) => {
    const server = net.createServer().unref();
    server.once("error", () => resolve(null));
    server.listen(port, "127.0.0.1", () => resolve(server));
  });
}

/** A loopback port that nothing listens on and no other test file will be given. */
export async function freePort() {
  for (let attempt = 0; attempt < 1000; attempt++) {
    const port = ownPorts.shift();
    if (port) {
      const server = await tryListen(port);
      if (server) return new Promise((resolve) => server.close(() => resolve(port)));
    } else {
      const base = PORTS.first + randomInt(PORTS.blocks) * PORTS.blockSize;
      if (await tryListen(base)) for (let i = 1; i < PORTS.blockSize; i++) ownPorts.push(base + i);
    }
  }
  throw new Error("no free port");
}

/** Whether something accepts connections on this loopback port. */
export function portIsOpen(port) {
  return new Promise((resolve) => {
    const socket = net.connect(port, "127.0.0.1");
    socket.once("error", () => resolve(false));
    socket.once("connect", () => {
      socket.destroy();
      resolve(true);
    });
  });
}

/** A child in its own process group, with its output kept. */
class Child {
  stdout = "";
  stderr = "";
  /** `{code, signal}` once it has ended. */
  status = null;

  constructor(command, args, { env, input, ...options }) {
    this.name = path.basename(command);
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("TURNSTR_"));
    this.process = spawn(command, args, {
      ...options,
      env: { ...Object.fromEntries(inherited), ...env },
      detached: true,
    });
    this.pid = this.process.pid;
    running.add(this);
    for (const stream of ["stdout", "stderr"]) {
      this.process[stream].setEncoding("utf8").on("data", (text) => (this[stream] += text));
    }
    // A child may end without reading its input.
    this.process.stdin.on("error", () => {});
    if (input !== undefined) this.process.stdin.end(input);
    this.process.once("error", (error) => (this.stderr += `${error.message}\n`));
    this.process.once("exit", () => this.signalGroup("SIGKILL"));
    this.closed = new Promise((resolve) => {
      this.process.once("close", (code, signal) => {
        running.delete(this);
        resolve((this.status = { code, signal }));
      });
    });
    // A forgotten child must not keep the test file alive.
    for (const handle of [this.process, ...this.process.stdio]) handle?.unref?.();
  }

  get output() {
    return this.stdout + this.stderr;
  }

  signal(name) {
    this.process.kill(name);
  }

  signalGroup(name) {
    try {
      if (this.pid) process.kill(-this.pid, name);
    } catch (error) {
      if (error.code !== "ESRCH") throw error;
    }
  }

  /** Like `waitFor`, but fails at once, showing the output, if the child ends first. */
  async until(probe, what = "be ready", options = {}) {
    try {
      const value = await waitFor(async () => this.status ?? (await probe()), `${this.name} to ${what}`, options);
      if (value !== this.status) return value;
    } catch (cause) {
      throw new Error(`${cause.message}:\n${this.output}`, { cause });
    }
    throw new Error(`${this.name} ended with ${JSON.stringify(this.status)} before it could ${what}:\n${this.output}`);
  }

  /** Waits for the end and gives `{code, signal}`. A child that outlasts `timeout` is killed, and this throws. */
  async exited(timeout = 30_000) {
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      this.signalGroup("SIGKILL");
    }, timeout);
    this.process.ref();
    for (const stream of [this.process.stdout, this.process.stderr]) stream.ref?.();
    await this.closed;
    clearTimeout(timer);
    if (late) throw new Error(`${this.name} did not end within ${timeout} ms:\n${this.output}`);
    return this.status;
  }

  stop(signal = "SIGTERM") {
    this.signal(signal);
    return this.exited();
  }

  kill() {
    return this.stop("SIGKILL");
  }
}

/** Starts a program. Options are those of `spawn`; `env` adds to ours, and `input` is all of its standard input. */
export function spawnProcess(command, args = [], options = {}) {
  return new Child(command, args, options);
}

/** Starts a program and waits until it listens on `port`. */
export async function startServer(command, args, { port, ...options }) {
  const child = spawnProcess(command, args, options);
  await child.until(() => portIsOpen(port), `listen on port ${port}`);
  return child;
}

/** Runs a program to its end and gives `{code, signal, stdout, stderr, output}`. */
export async function run(command, args = [], { timeout = 60_000, ...options } = {}) {
  const child = spawnProcess(command, args, { input: "", ...options });
  const status = await child.exited(timeout);
  return { ...status, stdout: child.stdout, stderr: child.stderr, output: child.output };
}
