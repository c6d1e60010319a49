//! The series of the apps behind the built-in proxy, and of each of their servers.

use std::sync::Arc;
use std::time::Duration;

use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
};

use super::batch::{Batch, Batches};
use super::builder::Builder;

const SECONDS: [f64; 13] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

/// How a server failed once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Connect,
    Timeout,
    Answer,
    Probe,
}

const FAILURES: [&str; 4] = ["connect", "timeout", "answer", "probe"];

/// What became of a request, after all tries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Ok,
    ServerError,
    Unreachable,
    Broken,
    Timeout,
}

const OUTCOMES: [&str; 5] = ["ok", "5xx", "unreachable", "broken", "timeout"];

pub(crate) struct UpstreamSeries {
    up: IntGaugeVec,
    failures: IntCounterVec,
    requests: IntCounterVec,
    duration: HistogramVec,
    batches: Batches,
}

pub(crate) struct ServerStats {
    pub up: IntGauge,
    failures: [IntCounter; FAILURES.len()],
}

pub struct AppStats(Arc<Batch>);

impl UpstreamSeries {
    pub(super) fn new(b: &Builder) -> prometheus::Result<Self> {
        let up =
            Opts::new("upstream_up", "Whether an app's server is in use, rather than set aside.");
        let duration =
            HistogramOpts::new("upstream_duration_seconds", "Time until an app's headers.");
        Ok(Self {
            batches: b.batches.clone(),
            up: b.add(IntGaugeVec::new(up, &["app", "upstream"]))?,
            failures: b.counters(
                "upstream_failures_total",
                "Failures of an app's server.",
                &[("app", &[]), ("upstream", &[]), ("cause", &[])],
            )?,
            requests: b.counters(
                "upstream_requests_total",
                "Requests passed on to an app.",
                &[("app", &[]), ("result", &[])],
            )?,
            duration: b.add(HistogramVec::new(duration.buckets(SECONDS.into()), &["app"]))?,
        })
    }

    pub fn of_server(&self, app: &str, upstream: &str) -> ServerStats {
        let up = self.up.with_label_values(&[app, upstream]);
        up.set(1);
        let failures =
            FAILURES.map(|cause| self.failures.with_label_values(&[app, upstream, cause]));
        ServerStats { up, failures }
    }

    pub fn of_app(&self, app: &str) -> AppStats {
        let requests = OUTCOMES.map(|result| self.requests.with_label_values(&[app, result]));
        AppStats(self.batches.open(requests, Some(self.duration.with_label_values(&[app]))))
    }

    pub fn forget_server(&self, app: &str, upstream: &str) {
        let _ = self.up.remove_label_values(&[app, upstream]);
        for cause in FAILURES {
            let _ = self.failures.remove_label_values(&[app, upstream, cause]);
        }
    }

    pub fn forget_app(&self, app: &str) {
        let _ = self.duration.remove_label_values(&[app]);
        for result in OUTCOMES {
            let _ = self.requests.remove_label_values(&[app, result]);
        }
    }
}

impl ServerStats {
    pub fn count(&self, failure: Failure) {
        if let Some(counter) = self.failures.get(failure as usize) {
            counter.inc();
        }
    }
}

impl AppStats {
    pub fn count(&self, outcome: Outcome, time: Duration) {
        let is_answered = matches!(outcome, Outcome::Ok | Outcome::ServerError);
        self.0.count(outcome as usize, is_answered.then_some(time.as_secs_f64()));
    }
}
