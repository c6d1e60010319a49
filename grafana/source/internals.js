// Why is sign-in not healthy?
import { dashboard, graph, quantile, rate, series, stat } from "./panels.js";

/** @type {{unit: string, words: string[], colours: [string, [number, string]], textMode: string}} */
const UP_OR_DOWN = { unit: "none", words: ["down", "up"], colours: ["red", [1, "green"]], textMode: "value_and_name" };

const actors = [
  [
    graph({
      title: "Verifier saturation",
      description:
        "The share of time that the signature workers are busy. Near 100% their queue fills and proofs are shed.",
      unit: "percentunit",
      max: 1,
      queries: {
        "{{instance}}": `${rate("verifier_busy_seconds_total", { by: "instance" })} / sum by (instance) (${series("verifier_workers")})`,
      },
    }),
    graph({
      title: "Queue depth",
      description: "Messages waiting for each actor at the moment of the scrape, on the fullest replica.",
      unit: "short",
      queries: { "{{actor}}": `max by (actor) (${series("actor_queue_depth")})` },
    }),
    graph({
      title: "Queue wait, p99",
      description: "How long a message waits before its actor takes it. The actor that rises first is the bottleneck.",
      unit: "s",
      queries: { "{{actor}}": `${quantile(0.99, "actor_wait_seconds", { by: "actor" })} >= 0` },
    }),
  ],
  [
    graph({
      title: "Shed",
      description: "Work refused with OVERLOADED because an actor's queue was full.",
      unit: "ops",
      queries: { "{{actor}}": rate("actor_shed_total", { by: "actor" }) },
    }),
    graph({
      title: "Rate limit refusals",
      description: "RATE_LIMITED answers, by the limit that was hit. Quotas are per replica.",
      unit: "reqps",
      queries: { "{{limit}}": rate("limiter_refusals_total", { by: "limit" }) },
    }),
    graph({
      title: "Restarts",
      description:
        "Actors that failed and were started again, since the process began. Anything above zero is a fault.",
      unit: "short",
      queries: { "{{actor}}": `sum by (actor) (${series("actor_restarts_total")})` },
    }),
  ],
];

const stores = [
  [
    stat({
      title: "Stores",
      description: "`database` is SQLite or PostgreSQL. A store shows as down when any chosen replica cannot reach it.",
      ...UP_OR_DOWN,
      queries: { "{{store}}": `min by (store) (${series("store_up")})` },
    }),
    graph({
      title: "Store time",
      description: "One round trip or commit. A login waits for at least one.",
      unit: "s",
      queries: {
        "{{store}} p50": quantile(0.5, "store_duration_seconds", { by: "store" }),
        "{{store}} p99": quantile(0.99, "store_duration_seconds", { by: "store" }),
      },
    }),
    graph({
      title: "Store errors",
      description: "Calls that failed or timed out. What needed them was refused with UNAVAILABLE.",
      unit: "ops",
      queries: { "{{store}}": rate("store_errors_total", { by: "store" }) },
    }),
    graph({
      title: "Writes per commit",
      description: "Writes that arrive together share a commit, so this grows with load and with a slow disk.",
      unit: "short",
      queries: {
        mean: `${rate("store_batch_size_sum")} / ${rate("store_batch_size_count")}`,
        p99: quantile(0.99, "store_batch_size"),
      },
    }),
  ],
  [
    graph({
      title: "Clock skew",
      description:
        "How far each replica's clock is ahead of a store's. At 30 s from both it serves nothing. Against `proofs`, a value below zero is the time for which they stay refused.",
      unit: "s",
      signed: true,
      queries: { "{{instance}} against {{against}}": series("clock_skew_seconds") },
    }),
    graph({
      title: "Fill of bounded maps",
      description:
        "Entries over capacity, on the fullest replica. A full cache only misses more often; other full maps refuse new work.",
      unit: "percentunit",
      queries: { "{{map}}": `max by (map) (${series("map_entries")} / (${series("map_capacity")} > 0))` },
    }),
    graph({
      title: "Cache hits",
      description: "The share of look-ups that each cache answers. A token that misses costs a signature check.",
      unit: "percentunit",
      max: 1,
      queries: {
        "{{cache}}": `${rate("cache_requests_total", { by: "cache", filter: 'result="hit"' })} / (${rate("cache_requests_total", { by: "cache" })} > 0)`,
      },
    }),
  ],
];

const relays = [
  [
    stat({
      title: "Relays",
      description: "The built-in relay and those in `relays.urls`. Relays that users name are not listed.",
      ...UP_OR_DOWN,
      queries: { "{{relay}}": `min by (relay) (${series("relay_up")})` },
    }),
    graph({
      title: "Relay events",
      description: "Events that the gateway publishes and receives. `out` without `in` means that nobody answers.",
      unit: "ops",
      queries: { "{{direction}}": rate("relay_events_total", { by: "direction" }) },
    }),
    graph({
      title: "Hosted signer requests",
      description: "NIP-46 requests to keys that this gateway holds. `asked` went to an owner for approval.",
      unit: "ops",
      stacked: true,
      queries: { "{{result}}": rate("signer_requests_total", { by: "result" }) },
    }),
  ],
  [
    graph({
      title: "Remote signer login funnel",
      description:
        "NIP-46 logins reaching each stage: started, paired, identified, signed, collected. The widest gap is where users are lost.",
      unit: "ops",
      queries: { "{{stage}}": rate("connect_stages_total", { by: "stage" }) },
    }),
    graph({
      title: "Remote signer login failures",
      description: "Why NIP-46 logins ended without a grant. TIMED_OUT includes every QR code that nobody scanned.",
      unit: "ops",
      queries: { "{{code}}": rate("connect_failures_total", { by: "code" }) },
    }),
  ],
];

const processes = [
  [
    stat({
      title: "Versions",
      description: "How many replicas run each version.",
      unit: "none",
      textMode: "value_and_name",
      queries: { "{{version}}": `count by (version) (${series("build_info")})` },
    }),
    stat({
      title: "Uptime",
      description: "Time since the youngest replica started.",
      unit: "s",
      queries: { uptime: `time() - max(${series("process_start_time_seconds")})` },
    }),
    stat({
      title: "Signing key age",
      description: "The age of the key that signs tokens now. It should stay below `tokens.rotate_every`.",
      unit: "s",
      queries: { age: `max(${series("signing_key_age_seconds")})` },
    }),
    stat({
      title: "Reloads",
      description: "SIGHUP reloads since the start. A failed one leaves the earlier settings in force.",
      unit: "none",
      queries: { "{{result}}": `sum by (result) (${series("reloads_total")})` },
    }),
  ],
  [
    graph({
      title: "CPU",
      description: "100% is one core.",
      unit: "percentunit",
      queries: { "{{instance}}": rate("process_cpu_seconds_total", { by: "instance" }) },
    }),
    graph({
      title: "Memory",
      description: "Resident memory of each replica.",
      unit: "bytes",
      queries: { "{{instance}}": series("process_resident_memory_bytes") },
    }),
    graph({
      title: "File descriptors",
      description: "Open over allowed. Each connection takes one.",
      unit: "percentunit",
      queries: { "{{instance}}": `${series("process_open_fds")} / ${series("process_max_fds")}` },
    }),
    graph({
      title: "Dropped log lines",
      description:
        "`sampled`: logins and refusals above `audit.sample_above`. `overflow`: the log's reader is too slow, and any line may be lost.",
      unit: "ops",
      queries: { "{{reason}}": rate("log_dropped_total", { by: "reason" }) },
    }),
  ],
];

export default dashboard({
  name: "internals",
  description: "Why sign-in is slow or failing: actors, stores, relays and the process.",
  sections: [
    { title: "Actors", lines: actors },
    { title: "Stores and caches", lines: stores },
    { title: "Relays and signers", lines: relays },
    { title: "Process", lines: processes },
  ],
});
