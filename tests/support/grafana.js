// The files in grafana/, and a real Prometheus that runs on them.
import assert from "node:assert/strict";
import { cpSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import YAML from "yaml";
import { assertOk, request } from "./http.js";
import { ROOT, freePort, run, spawnProcess, tempDir } from "./process.js";

export const GRAFANA = path.join(ROOT, "grafana");

export const readYaml = (...parts) => YAML.parse(readFileSync(path.join(...parts), "utf8"));

export const DASHBOARDS = readdirSync(path.join(GRAFANA, "dashboards")).map((name) =>
  JSON.parse(readFileSync(path.join(GRAFANA, "dashboards", name), "utf8")),
);

/** A dashboard's panels, without its row headings. */
export const panelsOf = (dashboard) => dashboard.panels.filter(({ type }) => type !== "row");

/** The rules in a file of grafana/prometheus. */
export const rulesIn = (file) => readYaml(GRAFANA, "prometheus", file).groups.flatMap(({ rules }) => rules);

/** Runs promtool and asserts that it finds nothing wrong. */
export async function promtool(args, options) {
  const { code, output } = await run("promtool", args, { timeout: 180_000, ...options });
  assert.equal(code, 0, output);
}

/** Starts Prometheus on the shipped settings, but scraping these gateways twice a second. Gives `{api, query}`. */
export async function startPrometheus(t, gateways) {
  const [dir, port] = [tempDir(), await freePort()];
  cpSync(path.join(GRAFANA, "prometheus"), dir, { recursive: true });
  const settings = readYaml(dir, "prometheus.yml");
  settings.global = { scrape_interval: "500ms", evaluation_interval: "1s" };
  settings.scrape_configs[0].static_configs[0].targets = gateways.map(({ adminPort }) => `127.0.0.1:${adminPort}`);
  writeFileSync(path.join(dir, "prometheus.yml"), YAML.stringify(settings));

  const child = spawnProcess(
    "prometheus",
    ["--config.file=prometheus.yml", "--storage.tsdb.path=data", `--web.listen-address=127.0.0.1:${port}`],
    { cwd: dir },
  );
  t.after(() => child.kill());
  const api = async (route, parameters) =>
    assertOk(await request(`http://127.0.0.1:${port}/api/v1/${route}?${new URLSearchParams(parameters)}`)).data;
  /** The series of an instant query that hold a number. */
  const query = async (expression) =>
    (await api("query", { query: expression })).result.filter(({ value }) => Number.isFinite(Number(value[1])));
  await child.until(
    async () => (await query("turnstr_build_info")).length === gateways.length,
    "scrape every gateway",
    { timeout: 90_000, interval: 200 },
  );
  return { api, query };
}
