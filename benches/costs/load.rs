//! Runs `turnstr bench` against a server, and watches what the server spends meanwhile.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use turnstr_actors::base::clock;

use crate::server::{APP, CLIENT_SECRET, LOAD_CORE, Process, Server, pinned, turnstr};

pub const ROUNDS: usize = 3;
/// How long one of two servers is loaded before the other is, and how often in a round.
const TURN: Duration = Duration::from_millis(400);
const TURNS: u32 = 20;
/// Seconds for two generators to sign their users in, or sign their proofs.
const PREPARATION: u64 = 10;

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

/// A generator at work on a server.
struct Load<'a> {
    server: &'a Server,
    generator: Process,
    samples: Vec<(u64, f64, f64)>,
}

impl<'a> Load<'a> {
    /// `flags` are laid over 64 connections, 10,000 keys and 6 seconds.
    fn start(server: &'a Server, flags: &str) -> Result<Self> {
        let defaults = [["--connections", "64"], ["--keys", "10000"], ["--duration", "6s"]];
        let mut command = pinned(LOAD_CORE, turnstr());
        command
            .args(["bench", &server.url(), "--json", "--threads", "1", "--app-url", APP])
            .args(flags.split(' '))
            .env("TURNSTR_CLIENT_SECRET", CLIENT_SECRET);
        command.args(defaults.into_iter().filter(|[flag, _]| !flags.contains(flag)).flatten());
        let generator = Process(command.stdout(Stdio::piped()).spawn()?);
        Ok(Self { server, generator, samples: Vec::new() })
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.generator.0), signal)?)
    }

    fn finish(mut self) -> Result<Run> {
        while self.generator.0.try_wait()?.is_none() {
            self.samples.push((
                clock::now().millis(),
                self.server.cpu_seconds()?,
                self.server.megabytes("VmRSS")?,
            ));
            thread::sleep(Duration::from_millis(25));
        }
        let run: Run =
            serde_json::from_reader(self.generator.0.stdout.take().context("no output")?)
                .context("turnstr bench gave no report")?;
        self.samples.retain(|(at, ..)| run.window().contains(at));
        Ok(Run { samples: self.samples, ..run })
    }
}

pub fn run(server: &Server, flags: &str) -> Result<Run> {
    Load::start(server, flags)?.finish()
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

/// Loads two servers by turns, one busy at a time, and prints a row. On a shared machine the cost of
/// one piece of code drifts by half within a minute, so the turns are short.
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
    let round = |_| by_turns([&base()?, &other()?], loads).map(<(f64, f64)>::from);
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let ratios: Vec<_> = rounds.iter().map(|(base, other)| other / base).collect();
    let (base, other) =
        (median(rounds.iter().map(|round| round.0)), median(rounds.iter().map(|round| round.1)));
    println!(
        "{name:<34} {base:>6.1} µs against {other:>6.1} µs: {:.2}x {ratios:.2?}",
        median(ratios.clone())
    );
    Ok(())
}

/// Each server's CPU for an operation, in microseconds. A generator is stopped while it is not its turn.
fn by_turns(servers: [&Server; 2], flags: [&str; 2]) -> Result<[f64; 2]> {
    let start = clock::now().unix() + if flags[0].contains("login") { 2 } else { PREPARATION };
    let timing = format!("--start-at {start} --duration {}ms", (TURN * TURNS).as_millis());
    let load = |server, flags| Load::start(server, &format!("{flags} {timing}"));
    let loads = [load(servers[0], flags[0])?, load(servers[1], flags[1])?];
    thread::sleep(Duration::from_millis((start * 1000).saturating_sub(clock::now().millis())));
    let before = [servers[0].cpu_seconds()?, servers[1].cpu_seconds()?];
    let [one, other] = &loads;
    for (busy, resting) in [(one, other), (other, one)].into_iter().cycle().take(TURNS as usize) {
        resting.signal(Signal::STOP)?;
        busy.signal(Signal::CONT)?;
        thread::sleep(TURN);
    }
    one.signal(Signal::CONT)?;
    let cost = |load: Load, before: f64| {
        let (server, run) = (load.server, load.finish()?);
        ensure!(
            run.started_at_ms < start * 1000 + 2 * TURN.as_millis() as u64,
            "a load was late; raise PREPARATION"
        );
        ensure!(run.failed == 0, "some operations failed: {:?}", run.answers);
        Ok((server.cpu_seconds()? - before) * 1e6 / run.succeeded as f64)
    };
    let [one, other] = loads;
    Ok([cost(one, before[0])?, cost(other, before[1])?])
}
