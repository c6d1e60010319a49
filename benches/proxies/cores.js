// Where a process runs, and how much CPU it uses.
import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import { run, spawnProcess } from "../../tests/support/process.js";

export const [SERVER_CORE, LOAD_CORE] = ["0", "1"];

export const spawnOn = (core, command, args, options) =>
  spawnProcess("taskset", ["-c", core, command, ...args], options);

export async function pinThread(core, { id }) {
  const { code, output } = await run("taskset", ["-pc", core, id]);
  assert.equal(code, 0, output);
}

/** The threads of a process and of its descendants, as `{id, name, cpuSeconds}`. */
export function threadsOf(pid) {
  return readdirSync(`/proc/${pid}/task`).flatMap((id) => {
    const read = (file) => readFileSync(`/proc/${pid}/task/${id}/${file}`, "utf8").trim();
    try {
      const thread = { id, name: read("comm"), cpuSeconds: Number(read("schedstat").split(" ")[0]) / 1e9 };
      return [thread, ...read("children").split(" ").filter(Boolean).flatMap(threadsOf)];
    } catch (error) {
      // A thread may end while it is being read.
      if (readdirSync(`/proc/${pid}/task`).includes(id)) throw error;
      return [];
    }
  });
}

/** Starts to count the CPU time of these processes. The function that it gives reads `{threads, cpuSeconds, seconds}`. */
export function startMeter(processes) {
  const read = () => processes.flatMap(({ pid }) => threadsOf(pid));
  const before = new Map(read().map(({ id, cpuSeconds }) => [id, cpuSeconds]));
  const started = performance.now();
  return () => {
    const threads = read().map((thread) => ({
      ...thread,
      cpuSeconds: thread.cpuSeconds - (before.get(thread.id) ?? 0),
    }));
    const cpuSeconds = threads.reduce((sum, thread) => sum + thread.cpuSeconds, 0);
    return { threads, cpuSeconds, seconds: (performance.now() - started) / 1000 };
  };
}
