// The admin listener's status page: polls /metrics and /readyz, and says whether this replica is healthy.
import { Streaks, certificateRows, tlsRows, upstreamRows } from "./door.js";
import { amount, duration } from "./format.js";
import { Samples } from "./metrics.js";
import { Plot } from "./plot.js";

/** @typedef {import("./metrics.js").Filter} Filter */
/** @typedef {import("./door.js").Row} Row */
/** @typedef {{ready: boolean, draining: boolean, stores: Record<string, string>}} Readiness */
/** @typedef {{time: number, samples: Samples}} Reading */

const POLL_MS = 2000;
const TIMEOUT_MS = 5000;
const RECENT_MS = 60_000;
const TABLE_ROWS = 8;
/** As in the alert TurnstrSpentProofsNearlyFull. */
const NEARLY_FULL = 0.8;
/** The routes that wait on purpose, for a user or an app. */
const WAITING_ROUTES = ["/relay", "/v1/connect/wait", "proxy"];

/** @type {Filter} */
const isTraffic = ({ route }) => route !== "/healthz";
/** @type {Filter} */
const isOwnTime = (labels) => isTraffic(labels) && !WAITING_ROUTES.includes(labels.route);
/** @type {Filter} */
const isOurFailure = ({ code }) => code === "OVERLOADED" || code === "UNAVAILABLE";
/** @type {Filter} Another proxy asks for an error page when its app gives no answer. */
const isProxysFailure = ({ route, status }) => route === "/v1/check/error/{status}" && status === "5xx";

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/**
 * @param {string} tag
 * @param {...(Node | string)} children
 */
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

const streaks = new Streaks();
const plots = {
  traffic: new Plot(find("#traffic"), { lines: ["requests", "logins"], format: amount, lowestTop: 1 }),
  latency: new Plot(find("#latency"), { lines: ["p50", "p99"], format: duration, lowestTop: 1e-4 }),
  refusals: new Plot(find("#refusals"), { lines: ["all", "overloaded or unavailable"], format: amount, lowestTop: 1 }),
};

/**
 * @param {Reading} latest
 * @param {Reading} previous
 */
function plot(latest, previous) {
  const growth = latest.samples.since(previous.samples);
  /** @type {(name: string, filter?: Filter) => number} */
  const rate = (name, filter) => (1000 * growth.sum(name, filter)) / (latest.time - previous.time);
  plots.traffic.add(latest.time, [
    rate("http_requests_total", isTraffic),
    rate("logins_total", ({ result }) => result === "ok"),
  ]);
  plots.latency.add(
    latest.time,
    [0.5, 0.99].map((rank) => growth.quantile(rank, "http_request_duration_seconds", isOwnTime)),
  );
  plots.refusals.add(latest.time, [rate("refusals_total"), rate("refusals_total", isOurFailure)]);
}

/**
 * @param {string[]} cells
 * @param {string} className
 */
const tableRow = (cells, className) =>
  Object.assign(element("tr", ...cells.map((text) => element("td", text))), { className });

/**
 * @param {string} id
 * @param {string[][]} rows
 * @param {(cells: string[]) => boolean} [isBad]
 */
function fillTable(id, rows, isBad = () => false) {
  /** @param {string[]} cells */
  const row = (cells) => tableRow(cells, isBad(cells) ? "bad" : "");
  const none = element(
    "tr",
    Object.assign(element("td", "None"), { colSpan: find(`#${id} thead tr`).children.length }),
  );
  find(`#${id} tbody`).replaceChildren(...(rows.length ? rows.map(row) : [none]));
}

/**
 * Fills the table in a card, and hides a card with no rows. Rows with a problem come first, and are never left out.
 * @param {string} id
 * @param {Row[]} rows
 */
function fillCard(id, rows) {
  const [troubled, well] = [rows.filter(({ problem }) => problem), rows.filter(({ problem }) => !problem)];
  const shown = [...troubled, ...well].slice(0, Math.max(TABLE_ROWS, troubled.length));
  const more = rows.length - shown.length;
  find(`#${id}`).hidden = !rows.length;
  find(`#${id} tbody`).replaceChildren(
    ...shown.map(({ cells, problem }) => tableRow(cells, problem?.state ?? "")),
    ...(more ? [element("tr", element("td", element("small", `${more} more, all well`)))] : []),
  );
}

/**
 * How full each bounded map is, from 0 to 1.
 * @param {Samples} now
 */
function fillOfMaps(now) {
  const capacities = now.sumBy("map_capacity", "map");
  return new Map(
    [...now.sumBy("map_entries", "map")].map(([map, entries]) => [map, entries / (capacities.get(map) || 1)]),
  );
}

/**
 * @param {Samples} now
 * @param {Samples} recent the growth over the last minute
 */
function fillTables(now, recent) {
  /** @param {Map<string, number>} sums */
  const largest = (sums) => [...sums].sort(([, a], [, b]) => b - a).slice(0, TABLE_ROWS);
  /** @type {(name: string, label: string) => (value: string) => string} */
  const p99 = (name, label) => (value) => duration(recent.quantile(0.99, name, (labels) => labels[label] === value));
  const [routeTime, storeTime, actorWait] = [
    p99("http_request_duration_seconds", "route"),
    p99("store_duration_seconds", "store"),
    p99("actor_wait_seconds", "actor"),
  ];
  const allowed = recent.sumBy("decisions_total", "app", ({ reason }) => reason === "ALLOWED");
  const shed = recent.sumBy("actor_shed_total", "actor");
  const entries = now.sumBy("map_entries", "map");
  /** @type {(sums: Map<string, number>, key: string) => number} */
  const of = (sums, key) => sums.get(key) ?? 0;

  fillTable(
    "reasons",
    largest(recent.sumBy("refusals_total", "code")).map(([code, count]) => [code, amount(count)]),
    ([code]) => isOurFailure({ code }),
  );
  fillTable(
    "apps",
    largest(recent.sumBy("decisions_total", "app")).map(([app, all]) => [
      app,
      amount(of(allowed, app)),
      amount(all - of(allowed, app)),
    ]),
  );
  fillTable(
    "routes",
    largest(recent.sumBy("http_requests_total", "route", isTraffic)).map(([route, count]) => [
      route,
      amount(count),
      routeTime(route),
    ]),
  );
  const links = [
    ...[...now.sumBy("store_up", "store")].map(([store, up]) => [store, up ? "up" : "down", storeTime(store)]),
    ...[...now.sumBy("relay_up", "relay")].map(([relay, up]) => [
      relay === "builtin" ? "built-in relay" : relay,
      up ? "up" : "down",
      "",
    ]),
  ];
  fillTable("links", links, ([, state]) => state === "down");
  fillTable(
    "actors",
    [...now.sumBy("actor_queue_depth", "actor")].map(([actor, depth]) => [
      actor,
      amount(depth),
      actorWait(actor),
      amount(of(shed, actor)),
    ]),
    ([actor]) => shed.has(actor),
  );
  fillTable(
    "maps",
    largest(fillOfMaps(now)).map(([map, fill]) => [map, amount(of(entries, map)), `${Math.floor(100 * fill)}%`]),
  );
}

/**
 * What is wrong, as sentences.
 * @param {Readiness} readiness
 * @param {Samples} now
 * @param {Samples} recent
 */
function problems(readiness, now, recent) {
  const failures = recent.sum("refusals_total", isOurFailure);
  const unanswered = recent.sum("http_requests_total", isProxysFailure);
  return [
    ...(unanswered
      ? [`Requests that an app behind another proxy did not answer in the last minute: ${amount(unanswered)}.`]
      : []),
    ...Object.entries(readiness.stores).flatMap(([store, state]) =>
      state === "up" ? [] : `The ${store} store does not answer.`,
    ),
    ...(failures ? [`Requests failed on our side in the last minute: ${amount(failures)}.`] : []),
    ...[...recent.sumBy("actor_shed_total", "actor").keys()].map((actor) => `The ${actor} actor is shedding work.`),
    ...[...recent.sumBy("actor_restarts_total", "actor").keys()].map(
      (actor) => `The ${actor} actor failed and was restarted.`,
    ),
    ...[...now.sumBy("relay_up", "relay")].flatMap(([relay, up]) => (up ? [] : `The relay ${relay} is not connected.`)),
    ...((fillOfMaps(now).get("spent_proofs") ?? 0) > NEARLY_FULL
      ? ["The set of used proofs is nearly full; raise limits.spent_proofs."]
      : []),
    ...(recent.sum("log_dropped_total", ({ reason }) => reason === "overflow")
      ? ["Log lines are being lost: their reader or disk is too slow."]
      : []),
    ...(now.sum("reload_ok")
      ? []
      : ["The last reload failed, so the earlier settings still apply. The log gives the cause."]),
  ];
}

/**
 * @param {"good" | "warn" | "bad"} state
 * @param {string} verdict
 * @param {string[]} reasons
 */
function announce(state, verdict, reasons) {
  const parts = [element("h2", verdict), element("ul", ...reasons.map((reason) => element("li", reason)))];
  const section = find("#verdict");
  // A screen reader speaks this section whenever it is rewritten.
  if (section.textContent !== parts.map((part) => part.textContent).join("")) section.replaceChildren(...parts);
  section.className = state;
  document.title = `${verdict} · turnstr`;
}

/**
 * @param {Readiness} readiness
 * @param {Samples} now
 * @param {Samples} recent
 * @param {number} time the gateway's, in seconds
 */
function show(readiness, now, recent, time) {
  const cards = {
    upstreams: upstreamRows(now, recent, streaks),
    certificates: certificateRows(now, time),
    tls: tlsRows(now, recent),
  };
  for (const [id, rows] of Object.entries(cards)) fillCard(id, rows);

  const found = Object.values(cards).flatMap((rows) => rows.flatMap(({ problem }) => problem ?? []));
  /** @param {string} wanted */
  const texts = (wanted) => found.filter(({ state }) => state === wanted).map(({ text }) => text);
  const reasons = [...texts("bad"), ...problems(readiness, now, recent), ...texts("warn")];
  if (readiness.draining)
    announce("warn", "Draining", ["It is finishing its requests and will then exit.", ...reasons]);
  else if (!readiness.ready) announce("bad", "Not ready", reasons);
  else if (texts("bad").length) announce("bad", "Failing", reasons);
  else if (reasons.length) announce("warn", "Degraded", reasons);
  else announce("good", "Healthy", []);

  const [version] = now.sumBy("build_info", "version").keys();
  const started = new Date(1000 * now.sum("process_start_time_seconds")).toLocaleString();
  const megabytes = amount(now.sum("process_resident_memory_bytes") / 1e6);
  find("#process").textContent =
    `${version} · started ${started} · ${megabytes} MB · signing key ${duration(now.sum("signing_key_age_seconds"))} old`;
  fillTables(now, recent);
}

/** @param {string} path */
const get = (path) => fetch(path, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });

/** @type {Reading[]} The last minute's readings of one process, oldest first. */
let readings = [];

async function poll() {
  const [metrics, readiness] = await Promise.all([get("metrics"), get("readyz").then((answer) => answer.json())]);
  if (!metrics.ok) throw new Error(`/metrics answered ${metrics.status}`);
  const samples = Samples.parse(await metrics.text());
  const latest = { time: performance.now(), samples };
  // Certificates are judged by the gateway's clock, as the browser's may be off.
  const time = (Date.parse(metrics.headers.get("date") ?? "") || Date.now()) / 1000;
  /** @param {Reading} reading */
  const startOf = (reading) => reading.samples.sum("process_start_time_seconds");
  // Counters begin again after a restart.
  readings = readings.filter(
    (reading) => startOf(reading) === startOf(latest) && reading.time >= latest.time - RECENT_MS,
  );
  const previous = readings.at(-1);
  if (previous) plot(latest, previous);
  readings.push(latest);
  show(readiness, samples, samples.since(readings[0].samples), time);
}

async function keepPolling() {
  try {
    await poll();
    document.body.classList.remove("stale");
  } catch (error) {
    document.body.classList.add("stale");
    announce("bad", "Not answering", [
      `The gateway cannot be read (${error instanceof Error ? error.message : error}). Trying again.`,
    ]);
    readings = [];
    for (const each of Object.values(plots)) each.add(performance.now(), []);
  }
  setTimeout(keepPolling, POLL_MS);
}

keepPolling();
