// The files in deploy/ and the Dockerfile, as far as they can be checked with no running systemd and no Docker engine.
import assert from "node:assert/strict";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { BINARY, cli } from "../support/gateway.js";
import { GRAFANA, readYaml } from "../support/grafana.js";
import { ROOT, run, tempDir } from "../support/process.js";

const DEPLOY = path.join(ROOT, "deploy");
const UNIT = readFileSync(path.join(DEPLOY, "turnstr.service"), "utf8");

/** Runs systemd-analyze on the unit, pointed at the binary under test. */
function analyze(...args) {
  const unit = path.join(tempDir(), "turnstr.service");
  writeFileSync(unit, UNIT.replaceAll("/usr/local/bin/turnstr", BINARY));
  return run("systemd-analyze", [...args, unit]);
}

test("systemd-analyze verify has nothing to say about the unit", async () => {
  const { code, output } = await analyze("verify");
  assert.equal(code, 0, output);
  assert.doesNotMatch(output, /turnstr/);
});

test("systemd rates the unit's exposure at no more than 2 out of 10", async () => {
  const { code, output } = await analyze("security", "--offline=true", "--threshold=20");
  assert.equal(code, 0, output);
});

test("the unit may listen on ports 80 and 443, and has no other privilege", () => {
  const valuesOf = (key) => [...UNIT.matchAll(new RegExp(`^${key}=(.*)$`, "gm"))].map(([, value]) => value);
  // A user other than root holds a capability only if it is both ambient and within the bounds.
  for (const key of ["AmbientCapabilities", "CapabilityBoundingSet"])
    assert.deepEqual(valuesOf(key), ["CAP_NET_BIND_SERVICE"], key);
  assert.deepEqual(valuesOf("User"), ["turnstr"]);
  // Each of these would take the ports away again.
  assert.deepEqual(["PrivateUsers", "PrivateNetwork", "SocketBindDeny"].flatMap(valuesOf), []);
});

/** Checks the settings of a container that is given these variables. */
function checkImage(variables) {
  const image = [...readFileSync(path.join(ROOT, "Dockerfile"), "utf8").matchAll(/(TURNSTR_\w+)=(\S+)/g)];
  assert.ok(image.length);
  const env = {
    ...Object.fromEntries(image.map((match) => match.slice(1))),
    ...variables,
    TURNSTR_SERVER__DATA_DIR: tempDir(),
  };
  return cli(["check-config"], { env });
}

test("the gateway accepts the settings that the image and the compose file give it", async () => {
  const { code, output } = await checkImage(readYaml(DEPLOY, "compose.yml").services.turnstr.environment);
  assert.equal(code, 0, output);
});

test("the image alone asks for its public URL", async () => {
  const { code, output } = await checkImage({});
  assert.equal(code, 1, output);
  assert.match(output, /server\.public_url/);
});

test("the compose file mounts folders that exist, the dashboards where Grafana looks, and publishes on loopback only", () => {
  const services = Object.values(readYaml(DEPLOY, "compose.yml").services);
  const mounts = services.flatMap(({ volumes }) => volumes.map((volume) => volume.split(":")));
  for (const [source] of mounts.filter(([source]) => source.startsWith(".")))
    assert.ok(existsSync(path.join(DEPLOY, source)), source);
  const [{ options }] = readYaml(GRAFANA, "provisioning/dashboards/turnstr.yml").providers;
  assert.equal(mounts.find(([, target]) => target === options.path)?.[0], "../grafana/dashboards");
  for (const port of services.flatMap(({ ports = [] }) => ports)) assert.match(port, /^127\.0\.0\.1:/);
});
