// Starting up: with nothing set, and with a data folder or port that cannot be used. And what a run leaves behind.
import assert from "node:assert/strict";
import { chmodSync, copyFileSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { BINARY, cli, gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused, serve } from "../support/http.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import { run, spawnProcess, tempDir } from "../support/process.js";
import { assertSignedIn, refresh } from "../support/sessions.js";
import { assertStopped, failedStart } from "../support/settings.js";

const dataFile = (gateway, name) => path.join(gateway.dataDir, name);

/** A stopped gateway with one login in its data folder. */
async function usedGateway(t) {
  const gateway = await gatewayFor(t);
  const grant = await login(gateway);
  await gateway.stop();
  return { gateway, grant };
}

test("with no settings file it starts in an empty folder, says what to try, and signs a user in", async (t) => {
  const [gateway, cwd] = [await prepareGateway(), tempDir()];
  const { listen, admin_listen } = gateway.settings.server;
  const child = spawnProcess(BINARY, ["serve"], {
    cwd,
    env: { TURNSTR_SERVER__LISTEN: listen, TURNSTR_SERVER__ADMIN_LISTEN: admin_listen },
  });
  t.after(() => child.kill());
  await child.until(
    () => [`${gateway.url}/login`, admin_listen].every((text) => child.stdout.includes(text)),
    "say where it listens",
  );
  await assertSignedIn(gateway, await login(gateway));
  assert.deepEqual(readdirSync(cwd), ["data"]);
  assert.deepEqual(await child.stop("SIGINT"), { code: 0, signal: null });
});

test("readiness and metrics are on the admin listener alone, and logins on the public one", async (t) => {
  const gateway = await gatewayFor(t);
  await login(gateway);
  assert.equal(assertOk(await gateway.admin("/readyz")).ready, true);
  assert.match((await gateway.admin("/metrics")).headers["content-type"], /^text\/plain/);
  assert.equal(await gateway.metric("turnstr_logins_total", { result: "ok" }), 1);
  for (const target of ["/metrics", "/readyz", "/admin/sessions"])
    assertRefused(await gateway.get(target, bearer(gateway.adminToken)), 404, "NOT_FOUND");
  assert.equal((await gateway.admin("/v1/challenge", { method: "POST" })).status, 404);
});

test("a data folder in use stops the second start, and leaves the first alone", async (t) => {
  const first = await gatewayFor(t);
  const grant = await login(first);
  const output = assertStopped(
    await failedStart(await prepareGateway({ server: { data_dir: first.dataDir } })),
    /in use/,
  );
  assert.ok(output.includes(first.dataDir), output);
  assertOk(await refresh(first, grant));
});

test("an unwritable data folder stops the start", async () => {
  const gateway = await prepareGateway();
  // Root may write anywhere, so under root the gateway runs as nobody, from a copy that nobody can reach.
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};
  const [binary, folder] = [path.join(gateway.dir, "turnstr"), tempDir()];
  copyFileSync(BINARY, binary);
  gateway.configure({ server: { data_dir: folder } });
  for (const file of [gateway.dir, gateway.configFile]) chmodSync(file, 0o755);
  chmodSync(folder, 0o555);
  const output = assertStopped(
    await run(binary, ["serve", "--config", gateway.configFile], { cwd: gateway.dir, ...user }),
    /permission denied/i,
  );
  assert.ok(output.includes(folder), output);
});

test("a file where the data folder should be stops the start", async () => {
  const gateway = await prepareGateway();
  gateway.writeFile("data", "");
  assert.ok(assertStopped(await failedStart(gateway)).includes(gateway.dataDir));
});

test("a database from a newer version stops the start, and is left as it was", async (t) => {
  const { gateway } = await usedGateway(t);
  const file = dataFile(gateway, "turnstr.db");
  const script =
    "import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); db.execute('PRAGMA user_version = 9999'); db.close()";
  assert.equal((await run("python3", ["-c", script, file])).code, 0);
  const before = readFileSync(file);
  assertStopped(await failedStart(gateway), /newer/);
  assert.ok(readFileSync(file).equals(before));
});

test("after a stop, the database's file is whole without its log", async (t) => {
  const { gateway, grant } = await usedGateway(t);
  for (const name of ["turnstr.db-wal", "turnstr.db-shm"]) rmSync(dataFile(gateway, name), { force: true });
  await assertSignedIn(await gateway.start(), grant);
});

test("a reader that keeps the log from being emptied is reported by a stop, and by rekey", async (t) => {
  const gateway = await gatewayFor(t);
  const script = `import sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("BEGIN").execute("SELECT * FROM meta").fetchall()
print("reading", flush=True)
sys.stdin.read()`;
  const reader = spawnProcess("python3", ["-c", script, dataFile(gateway, "turnstr.db")]);
  await reader.until(() => reader.stdout, "read");
  const grant = await login(gateway);
  await gateway.stop();
  assert.match(gateway.output, /whole only together with turnstr\.db-wal.*another program/);

  const rekey = () => cli(["rekey", "--config", gateway.configFile]);
  assertStopped(await rekey(), /another program.*run this again/);
  await reader.kill();
  assert.equal((await rekey()).code, 0);
  assert.equal((await login(await gateway.start(), grant.key)).account, grant.account);
});

test("a file that is no database stops the start", async (t) => {
  const { gateway } = await usedGateway(t);
  writeFileSync(dataFile(gateway, "turnstr.db"), "not a database ".repeat(100));
  assertStopped(await failedStart(gateway), /turnstr\.db/);
});

test("a lost or replaced master key stops the start, and the right one brings everything back", async (t) => {
  const { gateway, grant } = await usedGateway(t);
  const file = dataFile(gateway, "master.key");
  const right = readFileSync(file);
  rmSync(file);
  assertStopped(await failedStart(gateway), /master.key/);
  writeFileSync(file, "ab".repeat(32));
  assertStopped(await failedStart(gateway), /master.key/);
  writeFileSync(file, right);
  await assertSignedIn(await gateway.start(), grant);
});

test("a port in use stops the start, and names the setting", async (t) => {
  const other = await serve();
  t.after(other.close);
  for (const key of ["listen", "admin_listen"]) {
    const gateway = await prepareGateway({ server: { [key]: `127.0.0.1:${other.port}` } });
    assertStopped(await failedStart(gateway), new RegExp(`${other.port}`), new RegExp(`server\\.${key}`));
  }
});

test("the data folder is private, and neither it nor the JSON log holds a credential", async (t) => {
  const gateway = await gatewayFor(t, { log: { level: "trace" } });
  const [grant, authorization] = [await login(gateway), nip98(newKey(), `${gateway.url}/v1/me`)];
  await assertSignedIn(gateway, grant);
  const next = assertOk(await refresh(gateway, grant));
  for (const status of [200, 401]) assert.equal((await gateway.get("/v1/me", { authorization })).status, status);
  await gateway.stop();

  const files = readdirSync(gateway.dataDir).map((name) => dataFile(gateway, name));
  for (const file of [gateway.dataDir, ...files]) assert.equal(statSync(file).mode & 0o077, 0, file);
  const stored = Buffer.concat(files.map((file) => readFileSync(file)));
  for (const secret of [
    grant.access_token,
    grant.refresh_token,
    next.refresh_token,
    grant.cookie.split("=")[1],
    authorization.slice(6),
  ]) {
    assert.ok(
      !stored.includes(secret) &&
        !stored.includes(Buffer.from(secret, "base64url")) &&
        !gateway.output.includes(secret),
    );
  }
  assert.ok(
    !stored.includes(Buffer.from("300506032b657004220420", "hex")),
    "an Ed25519 key is stored as plain PKCS #8",
  );
  for (const name of ["master.key", "admin.token"])
    assert.ok(!gateway.output.includes(readFileSync(dataFile(gateway, name), "utf8").trim()));
  assert.equal(gateway.logs().length, gateway.child.stderr.trimEnd().split("\n").length);
});

test("--help lists the commands, and each has its own", async () => {
  const { stdout } = await cli(["--help"]);
  for (const command of ["serve", "check-config", "nip98"]) {
    assert.match(stdout, new RegExp(`^ +${command} `, "m"));
    assert.match((await cli([command, "--help"])).stdout, new RegExp(`Usage: \\S+ ${command}`));
  }
});
