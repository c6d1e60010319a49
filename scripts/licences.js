// Fails if the gateway would be built from a crate whose licence asks more of its users than a notice.
import { execFileSync } from "node:child_process";
import satisfies from "spdx-satisfies";

const ALLOWED = [
  "0BSD",
  "Apache-2.0",
  "BSD-3-Clause",
  "BSL-1.0",
  "CC0-1.0",
  "CDLA-Permissive-2.0",
  "ISC",
  "MIT",
  "Unicode-3.0",
  "Zlib",
];

/** @param {string} licence An SPDX expression. Old crates write `/` for `OR`. */
function isAllowed(licence) {
  try {
    return satisfies(licence.replaceAll("/", " OR "), ALLOWED);
  } catch {
    return false;
  }
}

const TREE = "tree --locked --package turnstr --edges no-dev --prefix none --format {p}|{l}|";
const lines = execFileSync("cargo", TREE.split(" "), { encoding: "utf8" }).trim().split("\n");
for (const [crate, licence] of new Map(lines.map((line) => line.split("|")))) {
  if (isAllowed(licence)) continue;
  console.error(`${crate}: ${licence || "no licence"} is not on the list in scripts/licences.js`);
  process.exitCode = 1;
}
