// Commands as a person runs them: on a terminal.
import { BINARY } from "./gateway.js";
import { spawnProcess } from "./process.js";

const PTY = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";

/**
 * Starts `turnstr ARGS` on a terminal, with the options of `spawnProcess`. Gives `{question(), type(line), ended()}`.
 * `question` waits until it asks, and gives all that it has shown. `ended` gives `{code, output}`.
 */
export function onTerminal(t, args, options) {
  const child = spawnProcess("python3", ["-c", PTY, BINARY, ...args], options);
  t.after(() => child.kill());
  const shown = () => child.output.replaceAll("\r\n", "\n");
  return {
    question: () => child.until(() => shown().endsWith("[y/N] ") && shown(), "ask"),
    type: (line) => child.process.stdin.write(`${line}\n`),
    ended: async () => ({ ...(await child.exited()), output: shown() }),
  };
}
