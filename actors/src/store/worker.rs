//! The store's thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use prometheus::Histogram;
use tokio::sync::oneshot;
use turnstr_protocol::Refusal;
use turnstr_protocol::keys::master::MasterKey;

use super::sql::{Intent, Sql};
use super::{Fault, Location, Mirror, NewSession, Opened, PATIENCE, Result, Store, Tx};
use crate::error::StartError;
use crate::observe::{Mailbox, Metrics, StoreStats, Waiting};

const MAX_GROUP: usize = 512;
/// How often replicas read each other's changes, and a store that is down is tried.
const POLL: Duration = Duration::from_millis(200);
/// A commit costs as much CPU as several logins, so under load it waits this long for company.
const LINGER: Duration = Duration::from_millis(2);

pub(super) type Work = (Job, Waiting);
/// Dropping it unsent says that the store failed.
pub(super) type Reply<T> = oneshot::Sender<std::result::Result<T, Refusal>>;
/// Tells a job's caller of its outcome, once that is committed.
type Finish = Box<dyn FnOnce() + Send>;
type Run = Box<dyn FnOnce(&mut Tx) -> Result<Option<Finish>> + Send>;

pub(super) enum Job {
    Login(NewSession, Reply<Opened>),
    Plain { intent: Intent, run: Run },
}

impl Job {
    pub fn plain<T: Send + 'static>(
        intent: Intent,
        job: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
        reply: Reply<T>,
    ) -> Self {
        let run: Run = Box::new(move |tx| {
            if reply.is_closed() {
                return Ok(None);
            }
            let outcome = match job(tx) {
                Ok(value) => Ok(value),
                Err(Fault::Refused(refusal)) => Err(refusal),
                Err(fault) => return Err(fault),
            };
            Ok(Some(Box::new(move || _ = reply.send(outcome))))
        });
        Self::Plain { intent, run }
    }

    fn writes(&self) -> bool {
        !matches!(self, Self::Plain { intent: Intent::Read, .. })
    }
}

pub(super) struct Worker {
    queue: Receiver<Work>,
    mirror: Arc<Mirror>,
    is_shared: bool,
    timeout: Duration,
    cursor: u64,
    mailbox: Mailbox,
    stats: StoreStats,
    group_size: Histogram,
}

impl Worker {
    pub fn new(store: &Store, queue: Receiver<Work>, metrics: &Metrics) -> Self {
        Self {
            queue,
            mirror: store.mirror.clone(),
            is_shared: store.is_shared,
            timeout: store.timeout,
            cursor: 0,
            mailbox: store.mailbox.clone(),
            stats: store.stats.clone(),
            group_size: metrics.batch_size.clone(),
        }
    }

    pub fn run(
        mut self,
        location: &Location,
        master: &MasterKey,
        opened: oneshot::Sender<std::result::Result<(), StartError>>,
    ) {
        match self.open(location, master) {
            Ok(mut sql) => {
                let _ = opened.send(Ok(()));
                self.serve(&mut *sql);
            }
            Err(fault) => _ = opened.send(Err(location.blame(fault))),
        }
    }

    fn open(&mut self, location: &Location, master: &MasterKey) -> Result<Box<dyn Sql>> {
        // A server that never answers should stop the start quickly, so it gets no patience yet.
        let mut sql = location.open(self.timeout * 5)?;
        Tx::run(&mut *sql, Intent::Read, |_| Ok(()))?;
        let news = Tx::run(&mut *location.open(PATIENCE)?, Intent::Write, |tx| {
            tx.set_up(master)?;
            tx.everything(self.mirror.max_revoked)
        })?;
        self.cursor = news.cursor;
        self.mirror.apply(news);
        self.stats.up.set(1);
        location.open(self.timeout)
    }

    fn serve(&mut self, sql: &mut dyn Sql) {
        let mut writes = 0;
        loop {
            let first = match self.queue.recv_timeout(POLL) {
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) if !self.is_shared && self.stats.is_up() => continue,
                first => first.ok(),
            };
            if writes > 1 && first.as_ref().is_some_and(|(job, _)| job.writes()) {
                std::thread::sleep(LINGER);
            }
            let take = |(job, waiting)| {
                self.mailbox.leave(waiting);
                job
            };
            let group: Vec<_> =
                first.into_iter().chain(self.queue.try_iter().take(MAX_GROUP)).map(take).collect();
            writes = group.iter().filter(|job| job.writes()).count();
            self.commit(sql, group, writes);
        }
    }

    fn commit(&mut self, sql: &mut dyn Sql, group: Vec<Job>, writes: usize) {
        let (started, probing) = (Instant::now(), group.is_empty() && !self.stats.is_up());
        let intent = if writes > 0 || probing { Intent::Write } else { Intent::Read };
        let outcome = Tx::run(sql, intent, |tx| {
            if probing {
                tx.probe()?;
            }
            let finishes = run_all(tx, group)?;
            let news = if self.is_shared {
                tx.shared_news(self.cursor, self.mirror.max_revoked)
            } else {
                tx.own_news()
            };
            Ok((finishes, news?))
        });
        self.stats.duration.observe(started.elapsed().as_secs_f64());
        let (finishes, news) = match outcome {
            Ok(committed) => committed,
            Err(fault) => return self.stats.report("database", Some(&fault)),
        };
        self.cursor = news.cursor;
        self.mirror.apply(news);
        if writes > 0 {
            self.group_size.observe(writes as f64);
        }
        if intent == Intent::Write {
            self.stats.report("database", None);
        }
        for finish in finishes {
            finish();
        }
    }
}

fn run_all(tx: &mut Tx, group: Vec<Job>) -> Result<Vec<Finish>> {
    let (mut finishes, mut logins, mut replies) = (Vec::new(), Vec::new(), Vec::new());
    for job in group {
        match job {
            Job::Plain { run, .. } => finishes.extend(run(tx)?),
            Job::Login(_, reply) if reply.is_closed() => {}
            Job::Login(session, reply) => {
                logins.push(session);
                replies.push(reply);
            }
        }
    }
    if !logins.is_empty() {
        let outcomes = tx.open_sessions(&logins)?;
        finishes.push(Box::new(|| {
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                let _ = reply.send(outcome);
            }
        }));
    }
    Ok(finishes)
}
