// The files in grafana/, checked without a gateway. dashboard-queries.test.js runs their queries.
import assert from "node:assert/strict";
import { readFileSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import internals from "../../grafana/source/internals.js";
import overview from "../../grafana/source/overview.js";
import { DASHBOARDS, GRAFANA, panelsOf, promtool, readYaml, rulesIn } from "../support/grafana.js";
import { ROOT, run, tempDir } from "../support/process.js";

const PROMETHEUS = path.join(GRAFANA, "prometheus");
const RULE_TESTS = readdirSync(PROMETHEUS).filter((name) => name.endsWith(".test.yml"));

// Grafana publishes its schema as TypeScript. JSON has strings where that has enums, and only a literal is checked for unknown keys.
const SCHEMA = `
import type { Dashboard, FieldConfig, Panel, RowPanel } from "@grafana/schema";
import type * as Stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as Series from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";
type Json<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
type Plugin<Options, Custom> = Omit<Panel<Options>, "options" | "fieldConfig"> &
  { options: Options; fieldConfig: { defaults: Omit<FieldConfig, "custom"> & { custom?: Custom }; overrides: [] } };
type Types = { dashboard: Dashboard; row: RowPanel; stat: Plugin<Stat.Options, never>; timeseries: Plugin<Series.Options, Series.FieldConfig> };
`;

/** Has tsc check each `[type, value]` against the schema, and gives its complaints. */
async function schemaErrors(values) {
  const dir = tempDir();
  symlinkSync(path.join(ROOT, "node_modules"), path.join(dir, "node_modules"));
  const literals = values.map(([type, value]) => `(${JSON.stringify(value)}) satisfies Json<Types["${type}"]>;`);
  writeFileSync(path.join(dir, "check.ts"), [SCHEMA, ...literals].join("\n"));
  const flags = ["--noEmit", "--strict", "--skipLibCheck", "--module", "preserve"];
  const { code, output } = await run(path.join(dir, "node_modules/.bin/tsc"), [...flags, "check.ts"], {
    cwd: dir,
    timeout: 180_000,
  });
  assert.equal(code === 0, output === "", output);
  return output;
}

test("the dashboards are what `node grafana/source/build.js` writes", () => {
  assert.deepEqual(DASHBOARDS, JSON.parse(JSON.stringify([internals, overview])));
});

test("the dashboards and each panel's options fit Grafana's schema", async () => {
  const values = DASHBOARDS.flatMap((dashboard) => [
    ["dashboard", dashboard],
    ...dashboard.panels.map((panel) => [panel.type, panel]),
  ]);
  assert.equal(await schemaErrors(values), "");
});

test("the schema check notices an unknown key and a bad option", async () => {
  const panel = panelsOf(DASHBOARDS[0]).find(({ type }) => type === "stat");
  const errors = await schemaErrors([
    ["dashboard", { ...DASHBOARDS[0], refreshRate: "1m" }],
    ["stat", { ...panel, options: { ...panel.options, colorMode: "rainbow" } }],
  ]);
  assert.match(errors, /refreshRate/);
  assert.match(errors, /rainbow/);
});

for (const dashboard of DASHBOARDS) {
  test(`${dashboard.title}: panels lie on the grid and do not overlap`, () => {
    const owners = new Map();
    for (const {
      title,
      gridPos: { x, y, w, h },
    } of dashboard.panels) {
      assert.ok(
        [x, y, w, h].every(Number.isInteger) && x >= 0 && w > 0 && h > 0 && x + w <= 24,
        `${title} is off the grid`,
      );
      for (let cell = 0; cell < w * h; cell++) {
        const place = `${x + (cell % w)},${y + Math.floor(cell / w)}`;
        assert.ok(!owners.has(place), `${title} overlaps ${owners.get(place)}`);
        owners.set(place, title);
      }
    }
    assert.equal(new Set(dashboard.panels.map(({ id }) => id)).size, dashboard.panels.length);
  });

  test(`${dashboard.title}: every panel has a description and a unit, and obeys the variables`, () => {
    const variables = dashboard.templating.list.map(({ name }) => name);
    for (const { title, description, fieldConfig, datasource, targets } of panelsOf(dashboard)) {
      assert.ok(description && fieldConfig.defaults.unit && targets.length, title);
      assert.equal(datasource.uid, "${datasource}", title);
      for (const { expr } of targets) {
        for (const [, labels] of expr.matchAll(/\b(?:turnstr_\w+|up\b)(\{[^}]*\})?/g))
          assert.match(labels ?? "", /job=~"\$job", instance=~"\$instance"/, title);
        for (const [, range] of expr.matchAll(/\[(.*?)\]/g)) assert.match(range, /^\$__(rate_interval|range)$/, title);
        for (const [, name] of expr.matchAll(/\$([a-z]+)/g))
          assert.ok(variables.includes(name), `${title} uses $${name}`);
      }
    }
  });
}

test("Grafana's data source is told Prometheus's scrape interval", () => {
  const [{ jsonData }] = readYaml(GRAFANA, "provisioning/datasources/prometheus.yml").datasources;
  assert.equal(jsonData.timeInterval, readYaml(PROMETHEUS, "prometheus.yml").global.scrape_interval);
});

test("promtool accepts the scrape settings and the rules", () =>
  promtool(["check", "config", "--lint-fatal", "prometheus.yml"], { cwd: PROMETHEUS }));

for (const file of RULE_TESTS) {
  test(`the alerts fire and stay quiet as ${file} says`, () => promtool(["test", "rules", file], { cwd: PROMETHEUS }));
}

test("every alert has a section in the runbook, a case where it fires and one where it does not", () => {
  const runbook = readFileSync(path.join(ROOT, "docs/runbook.md"), "utf8");
  const cases = RULE_TESTS.flatMap((file) => readYaml(PROMETHEUS, file).tests.flatMap((each) => each.alert_rule_test));
  const alerts = rulesIn("alerts.yml");
  assert.deepEqual(runbook.match(/(?<=^## )Turnstr\w+$/gm).sort(), alerts.map(({ alert }) => alert).sort());
  for (const { alert, annotations } of alerts) {
    assert.equal(annotations.runbook, `docs/runbook.md#${alert.toLowerCase()}`);
    const fires = cases.filter(({ alertname }) => alertname === alert).map(({ exp_alerts }) => Boolean(exp_alerts));
    assert.deepEqual(new Set(fires), new Set([true, false]), alert);
  }
});
