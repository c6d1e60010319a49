// The fixture of schema 2 has every kind of row, so that the tests which open it leave none out.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { run, tempDir } from "../support/process.js";
import { released } from "../support/released.js";

const { dump, unpackDataFolder } = released(2);

const READ_SQLITE = `
import json, sqlite3, sys
db = sqlite3.connect(sys.argv[1])
db.row_factory = sqlite3.Row
names = [name for name, in db.execute("select name from sqlite_master where type = 'table'")]
print(json.dumps({name: [dict(row) for row in db.execute(f"select * from {name}")] for name in names}, default=bytes.hex))`;

/** Each table's rows, by its name. */
async function sqliteTables() {
  const dir = tempDir();
  unpackDataFolder({ dir });
  const { code, stdout, output } = await run("python3", ["-c", READ_SQLITE, `${dir}/data/turnstr.db`]);
  assert.equal(code, 0, output);
  return JSON.parse(stdout);
}

function postgresTables() {
  const copies = [...dump.matchAll(/^COPY turnstr\.(\w+) \(([^)]*)\) FROM stdin;\n(.*?)^\\\.$/gms)];
  assert.equal(copies.length, dump.match(/^CREATE (UNLOGGED )?TABLE /gm).length);
  const rowOf = (columns, line) =>
    Object.fromEntries(line.split("\t").map((cell, index) => [columns[index], cell === "\\N" ? null : cell]));
  const rowsOf = (columns, text) => (text.match(/^.+$/gm) ?? []).map((line) => rowOf(columns.split(", "), line));
  return Object.fromEntries(copies.map(([, table, columns, text]) => [table, rowsOf(columns, text)]));
}

/** Each store's tables, and those tables and columns in which a release leaves nothing, with the reason. */
const STORES = {
  SQLite: [
    await sqliteTables(),
    {
      unanswered: "only PostgreSQL can lose the answer to a commit",
      "changes.seq": "schema 2 writes no changes, so the table has its first row alone",
      "changes.made_at": "the same",
    },
  ],
  PostgreSQL: [postgresTables(), {}],
};

/** Columns whose value says what kind a row is. */
const KINDS = {
  "sessions.method": ["native", "middleware", "keycast", "btcmap", "nip46", "recovery"],
  "signing_keys.algorithm": ["EdDSA", "ES256", "HS256"],
  "secrets.name": ["acme account", "certificate secure.test", "signer"],
  "source_events.role": ["list", "relays", "deletion by id", "deletion by address", "whole", "names"],
  "meta.name": ["master_key", "horizon_ms", "swept_until", "clock_corrections"],
  "usernames.is_current": ["0", "1"],
  "oidc_grants.is_revoked": ["0", "1"],
  "pairings.active_ms": ["0"],
  "app_tokens.expires_at": ["0"],
};

const isBlank = (cell) => ["", "0"].includes(String(cell ?? ""));

for (const [store, [tables, blanks]] of Object.entries(STORES)) {
  describe(store, () => {
    test("every table has rows, and every column a value", () => {
      const found = Object.entries(tables).flatMap(([table, rows]) => {
        if (!rows.length) return table;
        const columns = Object.keys(rows[0]).filter((column) => rows.every((row) => isBlank(row[column])));
        return columns.map((column) => `${table}.${column}`);
      });
      assert.deepEqual(found.sort(), Object.keys(blanks).sort());
    });

    test("a table with several kinds of row has each", () => {
      const missing = Object.entries(KINDS).flatMap(([place, kinds]) => {
        const [table, column] = place.split(".");
        const present = tables[table].map((row) => String(row[column]));
        return kinds.filter((kind) => !present.includes(kind)).map((kind) => `${place} = ${kind}`);
      });
      assert.deepEqual(missing, []);
    });
  });
}
