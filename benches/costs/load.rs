//! Runs `turnstr bench` against a server, and watches what the server spends meanwhile.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use turnstr_actors::clock;

use crate::server::{APP, CLIENT_SECRET, LOAD_CORE, Process, Server, pinned, turnstr};

pub const ROUNDS: usize = 3;
/// Seconds for two generators to sign their users in, or sign their proofs.
const PREPARATION: u64 = 12;

#[derive(Deserialize)]
pub struct Run {
    pub started_at_ms: u64,
    pub seconds: f64,
    pub succeeded: u64,
    pub failed: u64,
    pub throughput: f64,
    pub latency_us: Latency,
    pub answers: BTreeMap<String, u64>,
    /// The server's CPU seconds and resident megabytes while the load ran, each with its time.
    #[serde(skip)]
    pub samples: Vec<(u64, f64, f64)>,
}

#[derive(Deserialize)]
pub struct Latency {
    pub p99: u64,
}

/// `flags` are laid over 64 connections, 10,000 keys and 6 seconds.
pub fn run(server: &Server, flags: &str) -> Result<Run> {
    let defaults = [["--connections", "64"], ["--keys", "10000"], ["--duration", "6s"]];
    let mut command = pinned(LOAD_CORE, turnstr());
    command
        .args(["bench", &server.url(), "--json", "--threads", "1", "--app-url", APP])
        .args(flags.split(' '))
        .env("TURNSTR_CLIENT_SECRET", CLIENT_SECRET);
    command.args(defaults.into_iter().filter(|[flag, _]| !flags.contains(flag)).flatten());
    let (mut bench, mut samples) = (Process(command.stdout(Stdio::piped()).spawn()?), Vec::new());
    while bench.0.try_wait()?.is_none() {
        samples.push((clock::now_ms(), server.cpu_seconds()?, server.megabytes("VmRSS")?));
        thread::sleep(Duration::from_millis(25));
    }
    let run: Run = serde_json::from_reader(bench.0.stdout.take().context("no output")?)
        .context("turnstr bench gave no report")?;
    samples.retain(|(at, ..)| run.window().contains(at));
    Ok(Run { samples, ..run })
}

impl Run {
    /// When the load ran, in Unix milliseconds.
    pub fn window(&self) -> std::ops::RangeInclusive<u64> {
        self.started_at_ms..=self.started_at_ms + (self.seconds * 1e3) as u64
    }

    /// The server's CPU for each operation, in microseconds. All of them must have succeeded.
    pub fn cost(&self) -> Result<f64> {
        ensure!(self.failed == 0, "some operations failed: {:?}", self.answers);
        let (&(start, before, _), &(end, after, _)) =
            self.samples.first().zip(self.samples.last()).context("no samples")?;
        Ok((after - before) / (end - start) as f64 * 1e9 / self.throughput)
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// Loads two servers over the same seconds, and prints a row. On a shared machine the cost of one
/// piece of code drifts by half from one run to the next, and this way the drift falls on both.
pub fn compare(
    name: &str,
    flags: &str,
    base: impl Fn() -> Result<Server>,
    other: impl Fn() -> Result<Server>,
) -> Result<()> {
    compare_loads(name, [flags; 2], base, other)
}

/// The same, with a load of its own for each server.
pub fn compare_loads(
    name: &str,
    loads: [&str; 2],
    base: impl Fn() -> Result<Server>,
    other: impl Fn() -> Result<Server>,
) -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (base, other) = (base()?, other()?);
        let start = clock::now() + if loads[0].contains("login") { 3 } else { PREPARATION };
        let [base_flags, flags] = loads.map(|flags| format!("{flags} --start-at {start}"));
        let (base, other) = thread::scope(|scope| {
            let (base, other) = (scope.spawn(|| run(&base, &base_flags)), run(&other, &flags));
            (base.join().unwrap_or_else(|_| Err(anyhow::anyhow!("a thread panicked"))), other)
        });
        let (base, other) = (base?, other?);
        ensure!(
            base.started_at_ms.abs_diff(other.started_at_ms) < 500,
            "one load was late; raise PREPARATION"
        );
        rounds.push((base.cost()?, other.cost()?));
    }
    let ratios: Vec<_> = rounds.iter().map(|(base, other)| other / base).collect();
    let (base, other) =
        (median(rounds.iter().map(|round| round.0)), median(rounds.iter().map(|round| round.1)));
    println!(
        "{name:<34} {base:>6.1} µs against {other:>6.1} µs: {:.2}x {ratios:.2?}",
        median(ratios.clone())
    );
    Ok(())
}
