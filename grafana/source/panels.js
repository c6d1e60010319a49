// What both dashboards are made of: queries, panels, variables and the grid.

/** @typedef {Record<string, string>} Queries PromQL by legend. */
/** @typedef {{title: string, description: string, unit: string, queries: Queries}} PanelSpec */
/** @typedef {{type: string} & Record<string, unknown>} Panel */
/** @typedef {{title: string, lines: Panel[][]}} Section The panels of a line share its width. */

const DATASOURCE = { type: "prometheus", uid: "${datasource}" };
const GRID_WIDTH = 24;

/**
 * The series of a turnstr metric on the chosen replicas.
 * @param {string} name without `turnstr_`
 * @param {string} [filter] further label matchers
 */
export const series = (name, filter) =>
  `turnstr_${name}{job=~"$job", instance=~"$instance"${filter ? `, ${filter}` : ""}}`;

/**
 * A counter's rate, summed over everything but the labels `by`.
 * @param {string} name
 * @param {{by?: string, filter?: string, over?: string}} [options]
 */
export const rate = (name, { by, filter, over = "$__rate_interval" } = {}) =>
  `sum${by ? ` by (${by}) ` : ""}(rate(${series(name, filter)}[${over}]))`;

/**
 * A histogram's quantile.
 * @param {number} rank from 0 to 1
 * @param {string} name without `_bucket`
 * @param {{by?: string, filter?: string}} [options]
 */
export const quantile = (rank, name, { by, filter } = {}) =>
  `histogram_quantile(${rank}, ${rate(`${name}_bucket`, { by: by ? `le, ${by}` : "le", filter })})`;

/**
 * @param {PanelSpec} spec
 * @param {object} display field settings beside the unit
 * @param {boolean} instant whether only the latest value is asked for
 */
function common({ title, description, unit, queries }, display, instant) {
  return {
    title,
    description,
    datasource: DATASOURCE,
    targets: Object.entries(queries).map(([legendFormat, expr], index) => ({
      refId: String.fromCharCode(65 + index),
      expr,
      legendFormat,
      instant,
      range: !instant,
    })),
    fieldConfig: { defaults: { unit, ...display }, overrides: [] },
  };
}

/**
 * Lines over time.
 * @param {PanelSpec & {stacked?: boolean, signed?: boolean, max?: number, noValue?: string}} spec
 * @returns {Panel}
 */
export function graph({ stacked = false, signed = false, max, noValue, ...spec }) {
  const custom = { fillOpacity: stacked ? 40 : 8, showPoints: "auto", stacking: { mode: stacked ? "normal" : "none" } };
  return {
    type: "timeseries",
    ...common(spec, { min: signed ? undefined : 0, max, noValue, color: { mode: "palette-classic" }, custom }, false),
    options: {
      legend: { showLegend: true, displayMode: "list", placement: "bottom", calcs: [] },
      tooltip: { mode: "multi", sort: "desc" },
    },
  };
}

/**
 * The latest value, on a colour.
 * @param {PanelSpec & {colours?: [string, ...[number, string][]], words?: string[], decimals?: number, noValue?: string, textMode?: string}} spec
 *   `colours` is the lowest colour, then each bound and the colour from there on. `words` stand for 0, 1 and so on.
 * @returns {Panel}
 */
export function stat({ colours = ["blue"], words, decimals, noValue, textMode = "auto", ...spec }) {
  const [lowest, ...bounds] = colours;
  const steps = [{ value: null, color: lowest }, ...bounds.map(([value, color]) => ({ value, color }))];
  const mappings = words && [
    { type: "value", options: Object.fromEntries(words.map((text, value) => [value, { text }])) },
  ];
  return {
    type: "stat",
    ...common(
      spec,
      { decimals, noValue, mappings, color: { mode: "thresholds" }, thresholds: { mode: "absolute", steps } },
      true,
    ),
    options: {
      reduceOptions: { calcs: ["lastNotNull"] },
      colorMode: bounds.length ? "background" : "value",
      graphMode: "none",
      justifyMode: "auto",
      orientation: "auto",
      percentChangeColorMode: "standard",
      showPercentChange: false,
      textMode,
      wideLayout: true,
    },
  };
}

/**
 * A variable that offers the values of a label, all chosen at first.
 * @param {string} name the label
 * @param {string} source the series that carry it
 * @param {string} [allValue] what "All" matches, if not just the values on offer
 */
const labelVariable = (name, source, allValue) => ({
  type: "query",
  name,
  datasource: DATASOURCE,
  query: `label_values(${source}, ${name})`,
  refresh: 2,
  sort: 1,
  multi: true,
  includeAll: true,
  allValue,
  current: { text: "All", value: "$__all" },
});

export const APP_VARIABLE = labelVariable("app", series("decisions_total"), ".+");

/** @param {Section[]} sections */
function layOut(sections) {
  const placed = [];
  let y = 0;
  for (const { title, lines } of sections) {
    placed.push({ type: "row", title, collapsed: false, panels: [], gridPos: { x: 0, y: y++, w: GRID_WIDTH, h: 1 } });
    for (const line of lines) {
      const w = GRID_WIDTH / line.length;
      const h = line.every((panel) => panel.type === "stat") ? 4 : 8;
      placed.push(...line.map((panel, index) => ({ ...panel, gridPos: { x: index * w, y, w, h } })));
      y += h;
    }
  }
  return placed.map((panel, index) => ({ id: index + 1, ...panel }));
}

/** @param {{name: string, description: string, variables?: object[], sections: Section[]}} spec */
export function dashboard({ name, description, variables = [], sections }) {
  const otherDashboards = {
    type: "dashboards",
    title: "turnstr",
    tags: ["turnstr"],
    includeVars: true,
    keepTime: true,
  };
  return {
    uid: `turnstr-${name}`,
    title: `turnstr ${name}`,
    description,
    tags: ["turnstr"],
    schemaVersion: 39,
    graphTooltip: 1,
    refresh: "30s",
    time: { from: "now-1h", to: "now" },
    links: [{ ...otherDashboards, asDropdown: false, icon: "dashboard", targetBlank: false, tooltip: "" }],
    templating: {
      list: [
        { type: "datasource", name: "datasource", query: "prometheus" },
        // "All" is the jobs on offer, so that `up` never counts another program's targets.
        labelVariable("job", "turnstr_build_info"),
        labelVariable("instance", 'up{job=~"$job"}', ".+"),
        ...variables,
      ],
    },
    panels: layOut(sections),
  };
}
