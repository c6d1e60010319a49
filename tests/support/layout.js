// Where the test files are.
import { readdirSync } from "node:fs";
import path from "node:path";
import { ROOT } from "./process.js";

/** Every test file under tests/, as a path from the project's root. */
export const TEST_FILES = readdirSync(path.join(ROOT, "tests"), { withFileTypes: true })
  .filter(({ name }) => !name.startsWith("."))
  .flatMap((entry) => {
    const top = `tests/${entry.name}`;
    if (!entry.isDirectory()) return [top];
    return readdirSync(path.join(ROOT, top), { recursive: true }).map((name) => `${top}/${name}`);
  })
  .filter((file) => file.endsWith(".test.js"));
