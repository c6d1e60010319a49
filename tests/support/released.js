// The installations that released binaries left behind. See the README of each folder in fixtures/.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import path from "node:path";
import { after, before, describe } from "node:test";
import { prepareGateway } from "./gateway.js";
import { assertOk } from "./http.js";
import { newKey } from "./nostr.js";
import { ROOT, tempDir } from "./process.js";
import { startPostgres, startRedis } from "./stores.js";
import { Visitor } from "./visitor.js";

/** What was written in this schema. */
export function released(schema) {
  const file = (name) => path.join(ROOT, `tests/fixtures/schema-${schema}`, name);
  const fixture = JSON.parse(readFileSync(file("fixture.json"), "utf8"));
  const dump = readFileSync(file("postgres.sql"), "utf8");
  return {
    schema,
    fixture,
    dump,
    keyOf: (name) => newKey(Buffer.from(fixture.secretKeys[name], "hex")),
    unpackDataFolder: ({ dir }) => void execFileSync("tar", ["-C", dir, "-xzf", file("sqlite.tar.gz")]),
    /** Fills an empty database. */
    restoreDump: (postgres, database) => postgres.sql(dump, database),
  };
}

/** Those of the first release, which has the longest way to go in an upgrade. */
export const { fixture, keyOf, unpackDataFolder, restoreDump } = released(1);

/** Gives `{postgres, redis}`, which end with the test file. Redis is shared, so one copy may run at a time. */
export async function startStoresForCopies() {
  const [postgres, redis] = await Promise.all([startPostgres({ auth: "trust" }), startRedis()]);
  after(() => Promise.all([postgres.stop(), redis.stop()]));
  return { postgres, redis };
}

/**
 * Has a suite for each way in which a release's data can be opened. `declare(gateway, data)` declares its tests: the
 * gateway has a copy but is not started, and `data` is the fixture's record of that copy.
 */
export function describeCopies({ schema, fixture, unpackDataFolder, restoreDump }, { postgres, redis }, declare) {
  async function useNewDatabase(gateway) {
    const database = await postgres.newDatabase();
    const store = { database_url: postgres.url(database), redis_url: redis.url, master_key: fixture.masterKey };
    // On a busy machine, a gateway can stall in a transaction for longer than the default allows.
    gateway.configure({ store: { ...store, timeout: "20s" }, admin: { token: fixture.adminToken } });
    return database;
  }

  async function migrateDataFolder(gateway) {
    unpackDataFolder(gateway);
    await useNewDatabase(gateway);
    const { code, output } = await gateway.cli(["migrate"]);
    assert.equal(code, 0, output);
    gateway.configure({ server: { data_dir: tempDir() } });
  }

  for (const [name, copyTo, data] of [
    ["a data folder", unpackDataFolder, fixture.sqlite],
    [
      "a PostgreSQL database",
      async (gateway) => restoreDump(postgres, await useNewDatabase(gateway)),
      fixture.postgres,
    ],
    ["a data folder, migrated to PostgreSQL", migrateDataFolder, fixture.sqlite],
  ]) {
    describe(`schema ${schema}: ${name}`, async () => {
      const gateway = await prepareGateway(fixture.settings);
      before(() => copyTo(gateway));
      after(() => gateway.kill());
      declare(gateway, data);
    });
  }
}

/** Goes through single sign-on with the gateway's `cookie`, and gives that of the app at http://APP.localhost. */
export async function enterApp(gateway, cookie, app) {
  const [visitor, return_to] = [new Visitor(), `http://${app}.localhost/`];
  visitor.jar(gateway.publicUrl).set(cookie.split("=")[0], cookie);
  let url = assertOk(await gateway.get(`/v1/site?${new URLSearchParams({ return_to })}`)).continue_url;
  for (let step = 0; step < 3; step++) url = await visitor.step(url, { port: gateway.port });
  assert.equal(url, return_to);
  return visitor.jar(return_to).get(`turnstr-${app}`);
}
