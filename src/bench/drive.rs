//! Runs the load: each thread has its own connections, its own share of the rate, and its own tally.

use std::cell::{Cell, RefCell};
use std::sync::Barrier;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::future::try_join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::{BROKEN, Failure, TIMED_OUT, TIMEOUT};
use super::proofs::SignedRequests;
use super::report::{Report, Tally};
use super::user::UserGroup;
use super::{Options, Scenario, Target};

/// Timers tick in milliseconds. A connection that was idle and woke this little late has not waited
/// for the gateway, so that much is not counted against it.
const TIMER_SLACK: Duration = Duration::from_millis(2);
const MAX_SIGNING_TIME: Duration = Duration::from_secs(15);
const MAX_SIGNED_AHEAD: usize = 500_000;

struct Run<'a> {
    options: &'a Options,
    target: &'a Target,
    threads: usize,
    ready: Barrier,
    progress: ProgressBar,
}

pub(super) fn drive(options: &Options, target: &Target) -> Result<Report> {
    let threads = options
        .threads
        .map_or_else(|| turnstr_actors::base::settings::threads(0) / 2, usize::from)
        .clamp(1, options.connections.get());
    let progress = ProgressBar::new(options.keys.max(options.connections).get() as u64)
        .with_style(ProgressStyle::with_template("{msg:14} {bar:40} {percent:>3}%")?);
    let run = Run {
        options,
        target,
        threads,
        ready: Barrier::new(threads),
        progress: progress.with_message("Making users"),
    };
    let tallies: Vec<_> = std::thread::scope(|scope| {
        let run = &run;
        let handles: Vec<_> = (0..threads)
            .map(|thread| scope.spawn(move || actix::System::new().block_on(run.thread(thread))))
            .collect();
        handles.into_iter().map(|handle| handle.join().unwrap_or(Err(BROKEN))).collect()
    });
    run.progress.finish_and_clear();
    let tallies: Result<Vec<_>, _> = tallies.into_iter().collect();
    Report::new(
        options,
        tallies.map_err(|failure| {
            anyhow!("cannot prepare the run: {} answered {failure}", target.url)
        })?,
    )
}

impl Run<'_> {
    async fn thread(&self, thread: usize) -> Result<Tally, Failure> {
        let prepared = self.prepare(thread).await;
        self.ready.wait();
        // tokio counts busy time only when it rests, and the preparation is not to count.
        let early = self.options.start_at.map_or(0, |at| {
            at.saturating_mul(1000).saturating_sub(turnstr_actors::base::clock::now().millis())
        });
        sleep(TIMER_SLACK.max(Duration::from_millis(early))).await;
        let (groups, signed) = prepared?;
        let duration = self.options.duration;
        let (tally, issued) = (RefCell::new(Tally::start()?), Cell::new(thread as u64));
        let start = Instant::now();
        let next_due = || {
            let turn = issued.replace(issued.get() + self.threads as u64);
            self.options.rate.map(|rate| start + Duration::from_secs(turn) / rate.get())
        };
        let connection = async |mut group: UserGroup<'_>| {
            loop {
                let (due, now): (Option<Instant>, _) = (next_due(), Instant::now());
                if due.unwrap_or(now).max(now) >= start + duration {
                    return;
                }
                let mut since = due.unwrap_or(now);
                if since > now {
                    sleep_until(since).await;
                    since = Instant::now().min(since + TIMER_SLACK);
                }
                let outcome = timeout(TIMEOUT, group.act(&signed)).await.unwrap_or(Err(TIMED_OUT));
                let is_broken = outcome == Err(BROKEN);
                tally.borrow_mut().record(outcome, since.elapsed());
                if is_broken {
                    sleep(Duration::from_millis(20)).await;
                }
            }
        };
        let load = async {
            tokio::join!(
                tokio::task::unconstrained(
                    groups.into_iter().map(connection).collect::<FuturesUnordered<_>>().count()
                ),
                sleep_until(start + duration)
            )
        };
        tokio::select! { _ = load => {}, () = self.show_progress(start), if thread == 0 => {} }
        Ok(tally.into_inner().finish(start.elapsed()))
    }

    async fn prepare(
        &self,
        thread: usize,
    ) -> Result<(Vec<UserGroup<'_>>, RefCell<SignedRequests>), Failure> {
        let (options, connections) = (self.options, self.options.connections.get());
        let first_user = |connection: usize| connection * options.keys.get() / connections;
        let gather = |connection: usize| {
            let size = (first_user(connection + 1) - first_user(connection)).max(1);
            UserGroup::gather(options, self.target, first_user(connection), size, || {
                self.progress.inc(1)
            })
        };
        let mut groups =
            try_join_all((thread..connections).step_by(self.threads).map(gather)).await?;
        let share = match options.scenario {
            Scenario::Nip98 => 1.0,
            Scenario::Mix => 0.05,
            _ => 0.0,
        };
        // Signing is cheaper than verifying, so signing for as long as the run lasts feeds one verifier.
        let wanted = options.rate.map_or(MAX_SIGNED_AHEAD, |rate| {
            (f64::from(rate.get()) * options.duration.as_secs_f64()) as usize
        });
        let (mut signed, mut left) = (
            SignedRequests::default(),
            (wanted.min(MAX_SIGNED_AHEAD) as f64 * share) as usize / self.threads,
        );
        let until = Instant::now()
            + if options.rate.is_some() {
                MAX_SIGNING_TIME
            } else {
                options.duration.min(MAX_SIGNING_TIME)
            };
        self.progress.set_message("Signing ahead");
        while left > 0 && Instant::now() < until {
            for group in groups.iter_mut().take(left) {
                signed.add(group.sign_proof()?);
                left -= 1;
            }
        }
        Ok((groups, RefCell::new(signed)))
    }

    async fn show_progress(&self, start: Instant) {
        self.progress.set_message("Running");
        self.progress.set_length(self.options.duration.as_millis() as u64);
        loop {
            self.progress.set_position(start.elapsed().as_millis() as u64);
            sleep(Duration::from_millis(200)).await;
        }
    }
}
