// The installations that a released binary left behind. See fixtures/schema-1/README.md.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import path from "node:path";
import { newKey } from "./nostr.js";
import { ROOT } from "./process.js";

const file = (name) => path.join(ROOT, "tests/fixtures/schema-1", name);

export const fixture = JSON.parse(readFileSync(file("fixture.json"), "utf8"));
export const keyOf = (name) => newKey(Buffer.from(fixture.secretKeys[name], "hex"));

export function unpackDataFolder(gateway) {
  execFileSync("tar", ["-C", gateway.dir, "-xzf", file("sqlite.tar.gz")]);
}

/** Fills an empty database. */
export const restoreDump = (postgres, database) => postgres.sql(readFileSync(file("postgres.sql"), "utf8"), database);
