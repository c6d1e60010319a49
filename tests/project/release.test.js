// scripts/release, given the binary under test.
import assert from "node:assert/strict";
import { existsSync, readFileSync, readdirSync } from "node:fs";
import path from "node:path";
import { before, test } from "node:test";
import { BINARY, prepareGateway } from "../support/gateway.js";
import { login } from "../support/nostr.js";
import { ROOT, run, spawnProcess, tempDir } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";

async function succeed(command, args, options) {
  const { code, stdout, output } = await run(command, args, options);
  assert.equal(code, 0, output);
  return stdout.trim();
}

const folder = tempDir();
let archive, unpacked;

before(async () => {
  archive = path.join(
    folder,
    await succeed(path.join(ROOT, "scripts/release"), ["dist"], {
      cwd: folder,
      env: { TURNSTR_BIN: BINARY },
      timeout: 300_000,
    }),
  );
  await succeed("tar", ["-xzf", archive], { cwd: folder });
  unpacked = path.join(folder, path.basename(archive, ".tar.gz"));
});

test("the archive is named for the version, and matches its checksum", async () => {
  const [, version] = (await succeed(path.join(unpacked, "turnstr"), ["--version"])).split(" ");
  assert.ok(path.basename(archive).startsWith(`turnstr-${version}-`), archive);
  await succeed("sha256sum", ["--check", `${archive}.sha256`], { cwd: path.dirname(archive) });
});

test("it unpacks into one folder, with the licences, examples, dashboards and manual", () => {
  assert.deepEqual(readdirSync(folder).sort(), ["dist", path.basename(unpacked)]);
  const expected = [
    "CHANGELOG.md",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "config/nginx.conf",
    "deploy/turnstr.service",
    "docs/runbook.md",
    "grafana/dashboards/turnstr-overview.json",
  ];
  assert.deepEqual(
    expected.filter((file) => !existsSync(path.join(unpacked, file))),
    [],
  );
});

test("its completions know the commands", async () => {
  const complete =
    'source completions/turnstr.bash; COMP_WORDS=(turnstr sess); COMP_CWORD=1; _turnstr turnstr sess turnstr; echo "${COMPREPLY[@]}"';
  assert.equal(await succeed("bash", ["-c", complete], { cwd: unpacked }), "sessions");
  for (const file of ["turnstr.fish", "_turnstr"])
    assert.match(readFileSync(path.join(unpacked, "completions", file), "utf8"), /check-config/);
});

test("its binary signs a user in from an empty folder", async (t) => {
  const gateway = await prepareGateway();
  const { listen, admin_listen } = gateway.settings.server;
  const env = { TURNSTR_SERVER__LISTEN: listen, TURNSTR_SERVER__ADMIN_LISTEN: admin_listen };
  const child = spawnProcess(path.join(unpacked, "turnstr"), ["serve"], { cwd: tempDir(), env });
  t.after(() => child.kill());
  await child.until(async () => (await gateway.get("/login")).status === 200);
  await assertSignedIn(gateway, await login(gateway));
});
