//! What a run has found.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use serde::Serialize;
use turnstr_actors::base::clock;

use super::client::{BROKEN, Failure, NEW_ACCOUNTS};
use super::{Options, Scenario};

/// A generator thread that is busier than this holds the figures back.
const SATURATED: f64 = 0.95;
/// With this share of rate-limited answers, the figures describe the limits.
const LIMITED: f64 = 0.01;

/// One thread's counts.
pub(super) struct Tally {
    /// Latencies in microseconds.
    successes: Histogram<u64>,
    failures: Histogram<u64>,
    codes: BTreeMap<String, u64>,
    started_at_ms: u64,
    elapsed: Duration,
    busy: Duration,
}

fn busy_time() -> Duration {
    tokio::runtime::Handle::current().metrics().worker_total_busy_duration(0)
}

impl Tally {
    pub fn start() -> Result<Self, Failure> {
        let histogram = Histogram::new(3).map_err(|_| BROKEN)?;
        Ok(Self {
            successes: histogram.clone(),
            failures: histogram,
            codes: BTreeMap::new(),
            started_at_ms: clock::now().millis(),
            elapsed: Duration::ZERO,
            busy: busy_time(),
        })
    }

    pub fn record(&mut self, outcome: Result<(), Failure>, latency: Duration) {
        let histogram = if outcome.is_ok() { &mut self.successes } else { &mut self.failures };
        // It grows to take any value.
        let _ = histogram.record(latency.as_micros() as u64);
        if let Err(Failure(code)) = outcome {
            *self.codes.entry(code.into()).or_default() += 1;
        }
    }

    pub fn finish(self, elapsed: Duration) -> Self {
        Self { elapsed, busy: busy_time() - self.busy, ..self }
    }
}

#[derive(Serialize)]
pub(super) struct Report {
    scenario: Scenario,
    /// When the load began, in Unix milliseconds, to line it up with other measurements.
    started_at_ms: u64,
    seconds: f64,
    succeeded: u64,
    failed: u64,
    /// Successes a second.
    throughput: f64,
    /// Operations that fell due at a fixed rate, but found no free connection before the end.
    unsent: u64,
    /// Of the successes or, if there were none, of the failures.
    latency_us: Latency,
    histogram: Vec<Bucket>,
    answers: BTreeMap<String, u64>,
    bottleneck: Option<&'static str>,
}

#[derive(Serialize)]
struct Latency {
    p50: u64,
    p99: u64,
    p999: u64,
    max: u64,
}

#[derive(Serialize)]
struct Bucket {
    up_to_us: u64,
    count: u64,
}

impl Report {
    pub fn new(options: &Options, tallies: Vec<Tally>) -> Result<Self> {
        let is_saturated =
            tallies.iter().any(|tally| tally.busy > tally.elapsed.mul_f64(SATURATED));
        let mut tallies = tallies.into_iter();
        let mut all = tallies.next().context("no thread ran")?;
        for tally in tallies {
            all.successes += tally.successes;
            all.failures += tally.failures;
            all.elapsed = all.elapsed.max(tally.elapsed);
            for (code, count) in tally.codes {
                *all.codes.entry(code).or_default() += count;
            }
        }
        let (succeeded, failed, seconds) =
            (all.successes.len(), all.failures.len(), all.elapsed.as_secs_f64());
        let limited: u64 =
            ["RATE_LIMITED", &NEW_ACCOUNTS.0].into_iter().filter_map(|it| all.codes.get(it)).sum();
        let is_limited = limited as f64 > LIMITED * (succeeded + failed) as f64;
        let latencies = if succeeded > 0 { &all.successes } else { &all.failures };
        let [p50, p99, p999, max] =
            [0.5, 0.99, 0.999, 1.0].map(|quantile| latencies.value_at_quantile(quantile));
        let buckets = latencies.iter_log(16, 2.0).map(|step| Bucket {
            up_to_us: step.value_iterated_to() + 1,
            count: step.count_since_last_iteration(),
        });
        let due =
            options.rate.map_or(0.0, |rate| f64::from(rate.get()) * options.duration.as_secs_f64());
        Ok(Self {
            scenario: options.scenario,
            started_at_ms: all.started_at_ms,
            seconds,
            succeeded,
            failed,
            throughput: succeeded as f64 / seconds,
            unsent: (due as u64).saturating_sub(succeeded + failed),
            latency_us: Latency { p50, p99, p999, max },
            histogram: buckets.skip_while(|bucket| bucket.count == 0).collect(),
            answers: all
                .codes
                .into_iter()
                .chain((succeeded > 0).then(|| ("OK".into(), succeeded)))
                .collect(),
            bottleneck: if is_limited {
                Some("rate limits")
            } else {
                is_saturated.then_some("generator")
            },
        })
    }
}

fn time(micros: u64) -> String {
    match micros {
        ..1000 => format!("{micros} µs"),
        1000..1_000_000 => format!("{:.1} ms", micros as f64 / 1e3),
        _ => format!("{:.1} s", micros as f64 / 1e6),
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            succeeded,
            failed,
            seconds,
            throughput,
            latency_us: Latency { p50, p99, p999, max },
            ..
        } = self;
        let [p50, p99, p999, max] = [p50, p99, p999, max].map(|&micros| time(micros));
        writeln!(
            f,
            "Throughput  {throughput:.0}/s: {succeeded} succeeded and {failed} failed in {seconds:.1} s"
        )?;
        writeln!(
            f,
            "Latency     p50 {p50}, p99 {p99}, p99.9 {p999}, max {max} (of the {})\n",
            if *succeeded > 0 { "successes" } else { "failures" }
        )?;
        let tallest = self.histogram.iter().map(|bucket| bucket.count).max().unwrap_or(0).max(1);
        for Bucket { up_to_us, count } in &self.histogram {
            writeln!(
                f,
                "  < {:>9} {count:>10}  {}",
                time(*up_to_us),
                "█".repeat((40 * count).div_ceil(tallest) as usize)
            )?;
        }
        write!(f, "\nAnswers")?;
        for (code, count) in &self.answers {
            write!(f, "\n  {code:<19} {count:>10}")?;
        }
        if self.unsent > 0 {
            write!(
                f,
                "\n\n{} operations fell due but were never sent: the rate was not reached.",
                self.unsent
            )?;
        }
        match self.bottleneck {
            Some("generator") => write!(
                f,
                "\n\nThe generator was the bottleneck, so the gateway can do more. Add --threads, or machines."
            ),
            Some(_) => write!(
                f,
                "\n\nRate limits were the bottleneck. To measure the gateway, raise them in [limits], [login] and [relays]."
            ),
            None => Ok(()),
        }
    }
}
