//! Every metric family. Label values come from fixed sets or from the settings, never from a
//! caller, and each series exists from the start so that `rate()` sees its first step.

use std::sync::Arc;

use prometheus::{
    Counter, Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge,
    IntGaugeVec, Registry, TextEncoder,
};
use turnstr_protocol::Code;
use turnstr_protocol::nip46::permission::{FREE_METHODS, KEY_METHODS};

use super::LoginMethod;
use super::batch::Batches;
use super::builder::Builder;
use super::decisions::Decisions;
use super::groups::GroupStats;
use super::guarded::GuardedRelays;
use super::handles::{CacheStats, Mailbox, StoreStats};
use super::tls::TlsSeries;
use super::upstreams::UpstreamSeries;
use crate::base::bounds::{Bound, Budget};

const ACTORS: [&str; 8] =
    ["challenge", "limiter", "verifier", "session", "relay", "connect", "profile", "signer"];
const LIMITS: [&str; 9] = [
    "client_secret",
    "guarded_relay",
    "per_ip",
    "per_pubkey",
    "new_accounts",
    "app",
    "mail",
    "relay",
    "signer",
];
const STAGES: [&str; 5] = ["started", "paired", "identified", "signed", "collected"];

pub struct Metrics {
    registry: Registry,
    pub batches: Batches,
    pub http_requests: IntCounterVec,
    pub http_duration: HistogramVec,
    refusals: Vec<IntCounter>,
    pub decisions: Decisions,
    pub(crate) logins: IntCounterVec,
    pub reloads: IntCounterVec,
    pub reload_ok: IntGauge,
    queue_depth: IntGaugeVec,
    queue_wait: HistogramVec,
    restarts: IntCounterVec,
    shed: IntCounterVec,
    pub(crate) verifier_busy: Counter,
    pub(crate) verifier_workers: IntGauge,
    limiter_refusals: IntCounterVec,
    cache_requests: IntCounterVec,
    map_entries: IntGaugeVec,
    map_capacity: IntGaugeVec,
    store_up: IntGaugeVec,
    store_duration: HistogramVec,
    store_errors: IntCounterVec,
    pub(crate) batch_size: Histogram,
    pub(crate) relay_up: IntGaugeVec,
    pub(crate) relay_events: IntCounterVec,
    pub(crate) connect_stages: IntCounterVec,
    pub(crate) connect_failures: IntCounterVec,
    pub(crate) signer_requests: IntCounterVec,
    pub(crate) signing_key_age: Gauge,
    pub(crate) groups: GroupStats,
    pub guarded: GuardedRelays,
    pub(crate) upstreams: UpstreamSeries,
    pub tls: TlsSeries,
    pub(crate) clock_skew: IntGaugeVec,
    pub oidc_requests: IntCounterVec,
    pub(crate) oidc_logouts: IntCounterVec,
    pub(crate) log_dropped: IntCounterVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("turnstr".into()), None)?;
        let b = Builder { registry, batches: Batches::default() };
        #[cfg(target_os = "linux")]
        b.registry
            .register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        b.gauges("build_info", "The running version.", "version")?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let codes: Vec<_> = Code::ALL.iter().map(|code| code.name()).collect();
        let rpc = [&FREE_METHODS[..], &KEY_METHODS, &["create_account", "unknown"]].concat();
        let sizes = prometheus::exponential_buckets(1.0, 2.0, 11)?;
        let refusals =
            b.counters("refusals_total", "Requests refused, by error code.", &[("code", &codes)])?;
        let metrics = Self {
            http_requests: b.counters(
                "http_requests_total",
                "Requests answered.",
                &[("route", &[]), ("status", &[])],
            )?,
            http_duration: b.timings(
                "http_request_duration_seconds",
                "Time until an answer's headers.",
                "route",
            )?,
            refusals: codes.iter().map(|code| refusals.with_label_values(&[code])).collect(),
            decisions: Decisions::new(&b)?,
            logins: b.counters(
                "logins_total",
                "Login attempts.",
                &[
                    ("method", &LoginMethod::ALL.map(LoginMethod::name)),
                    ("result", &["ok", "refused", "error"]),
                ],
            )?,
            reloads: b.counters(
                "reloads_total",
                "Reloads of the settings.",
                &[("result", &["ok", "failed"])],
            )?,
            reload_ok: b.add(IntGauge::new(
                "reload_ok",
                "Whether the last reload of the settings succeeded.",
            ))?,
            queue_depth: b.gauges(
                "actor_queue_depth",
                "Messages waiting for an actor.",
                "actor",
            )?,
            queue_wait: b.timings(
                "actor_wait_seconds",
                "Time that a message waited for an actor.",
                "actor",
            )?,
            restarts: b.counters(
                "actor_restarts_total",
                "Workers replaced after a panic.",
                &[("actor", &ACTORS)],
            )?,
            shed: b.counters(
                "actor_shed_total",
                "Work refused because a queue was full.",
                &[("actor", &ACTORS)],
            )?,
            verifier_busy: b.add(Counter::new(
                "verifier_busy_seconds_total",
                "Time spent verifying signatures.",
            ))?,
            verifier_workers: b
                .add(IntGauge::new("verifier_workers", "Threads that verify signatures."))?,
            limiter_refusals: b.counters(
                "limiter_refusals_total",
                "Requests over a quota.",
                &[("limit", &LIMITS)],
            )?,
            cache_requests: b.counters(
                "cache_requests_total",
                "Cache look-ups.",
                &[("cache", &[]), ("result", &[])],
            )?,
            map_entries: b.gauges("map_entries", "Entries in a bounded map.", "map")?,
            map_capacity: b.gauges("map_capacity", "The bound of a map.", "map")?,
            store_up: b.gauges("store_up", "Whether a store answers.", "store")?,
            store_duration: b.timings(
                "store_duration_seconds",
                "Time of a transaction or command.",
                "store",
            )?,
            store_errors: b.counters(
                "store_errors_total",
                "Failed transactions or commands.",
                &[("store", &[])],
            )?,
            batch_size: b.add(Histogram::with_opts(
                HistogramOpts::new("store_batch_size", "Writes committed together.").buckets(sizes),
            ))?,
            relay_up: b.gauges("relay_up", "Whether a configured relay is connected.", "relay")?,
            relay_events: b.counters(
                "relay_events_total",
                "Events over relays.",
                &[("direction", &["in", "out"])],
            )?,
            connect_stages: b.counters(
                "connect_stages_total",
                "NIP-46 logins at each stage.",
                &[("stage", &STAGES)],
            )?,
            connect_failures: b.counters(
                "connect_failures_total",
                "Failed NIP-46 logins.",
                &[("code", &codes)],
            )?,
            signer_requests: b.counters(
                "signer_requests_total",
                "Requests to the hosted signer.",
                &[("method", &rpc), ("result", &["ok", "refused", "asked"])],
            )?,
            signing_key_age: b.add(Gauge::new(
                "signing_key_age_seconds",
                "How long the token key has been signing.",
            ))?,
            groups: GroupStats::new(&b)?,
            clock_skew: b.gauges(
                "clock_skew_seconds",
                "How far this clock is ahead of a store's, or of the proofs' cutoff.",
                "against",
            )?,
            guarded: GuardedRelays::new(&b)?,
            upstreams: UpstreamSeries::new(&b)?,
            tls: TlsSeries::new(&b)?,
            oidc_requests: b.counters(
                "oidc_requests_total",
                "Requests to the OpenID Connect provider.",
                &[
                    (
                        "endpoint",
                        &["authorize", "token", "userinfo", "introspect", "revoke", "logout"],
                    ),
                    ("result", &["ok", "refused", "error"]),
                ],
            )?,
            oidc_logouts: b.counters(
                "oidc_logouts_total",
                "Attempts at a back-channel logout.",
                &[("result", &["delivered", "retried", "given_up"])],
            )?,
            log_dropped: b.counters(
                "log_dropped_total",
                "Lines not written.",
                &[("reason", &["sampled", "overflow"])],
            )?,
            registry: b.registry,
            batches: b.batches,
        };
        metrics.reload_ok.set(1);
        for actor in ACTORS {
            metrics.mailbox(actor);
        }
        Ok(metrics)
    }

    pub fn render(&self) -> prometheus::Result<String> {
        self.batches.flush();
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }

    pub fn count_refusal(&self, code: Code) {
        if let Some(counter) = self.refusals.get(code as usize) {
            counter.inc();
        }
    }

    /// The gauge for how full a bounded map is.
    pub fn map(&self, name: &str, capacity: usize) -> IntGauge {
        self.map_capacity.with_label_values(&[name]).set(capacity as i64);
        self.map_entries.with_label_values(&[name])
    }

    pub fn bounded(&self, bound: Bound) -> IntGauge {
        self.map(bound.name, bound.get())
    }

    /// A fixed bound on `what`, of which each holder may have one part in `parts`.
    pub fn budget(&self, what: &'static str, bound: Bound, parts: usize) -> Arc<Budget> {
        Budget::new(what, bound.get(), bound.get().div_ceil(parts), self.bounded(bound))
    }

    pub fn limited(&self, limit: &str) -> IntCounter {
        self.limiter_refusals.with_label_values(&[limit])
    }

    pub(crate) fn mailbox(&self, actor: &str) -> Mailbox {
        Mailbox {
            depth: self.queue_depth.with_label_values(&[actor]),
            wait: self.queue_wait.with_label_values(&[actor]),
            shed: self.shed.with_label_values(&[actor]),
            restarts: self.restarts.with_label_values(&[actor]),
        }
    }

    pub(crate) fn cache(&self, bound: Bound) -> CacheStats {
        let series = |result| self.cache_requests.with_label_values(&[bound.name, result]);
        let results = self.batches.open(["miss", "hit"].map(series), None);
        CacheStats { results, entries: self.bounded(bound) }
    }

    pub(crate) fn store(&self, name: &str) -> StoreStats {
        StoreStats {
            up: self.store_up.with_label_values(&[name]),
            duration: self.store_duration.with_label_values(&[name]),
            errors: self.store_errors.with_label_values(&[name]),
        }
    }
}
