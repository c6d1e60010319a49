//! A thread with a connection. It commits whatever has queued up as one transaction.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use turnstr_protocol::Timestamp;
use uuid::Uuid;

use super::engine::sql::{Intent, Sql};
use super::job::{AfterCommit, Finish, Job, Set, Work, all_done};
use super::tables::change::Change;
use super::{Fault, POLL, Result, Shared, Tx};
use crate::base::clock;
use crate::base::clock::skew::STORES;
use crate::base::telemetry::Waiting;

const MAX_GROUP: usize = 512;
/// No further job is begun in a group that has taken this long.
const MAX_TIME: Duration = Duration::from_millis(50);
/// A commit costs as much CPU as several logins, so under load it waits this long for company.
const LINGER: Duration = Duration::from_millis(2);
/// How soon what is left over is seen to, if nothing else comes.
const SOON: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// SQLite's one worker.
    Only,
    /// Jobs that are done as sets. They wait for no row.
    Sets,
    /// The rest, each in a transaction of its own, since they take locks and round trips.
    Singles,
}

pub(super) struct Worker {
    shared: Arc<Shared>,
    role: Role,
    sql: Box<dyn Sql>,
    queue: Receiver<(Work, Waiting)>,
    /// Takes the answers that must wait until the feed has been read.
    follower: Option<Sender<Vec<Finish>>>,
    put_off: Vec<Work>,
    /// Groups of refreshes that are still marked as unanswered.
    answered: Vec<Uuid>,
}

impl Worker {
    pub fn new(
        shared: Arc<Shared>,
        role: Role,
        sql: Box<dyn Sql>,
        queue: Receiver<(Work, Waiting)>,
        follower: Option<Sender<Vec<Finish>>>,
    ) -> Self {
        Self { shared, role, sql, queue, follower, put_off: Vec::new(), answered: Vec::new() }
    }

    pub fn serve(mut self) {
        let mut writes = 0;
        loop {
            let is_idle = self.put_off.is_empty() && self.answered.is_empty();
            let first = match self.queue.recv_timeout(if is_idle { POLL } else { SOON }) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            if writes > 1 && first.as_ref().is_some_and(|(work, _)| work.job.writes()) {
                std::thread::sleep(LINGER);
            }
            let more =
                self.queue.try_iter().take(if self.role == Role::Singles { 0 } else { MAX_GROUP });
            let fresh = first.into_iter().chain(more).map(|(work, waiting)| {
                self.shared.mailbox.leave(waiting);
                work
            });
            let mut group = std::mem::take(&mut self.put_off);
            group.extend(fresh);
            let (now, is_up) = (Instant::now(), self.shared.stats.is_up());
            group.retain(|work| now < work.deadline);
            writes = group.iter().filter(|work| work.job.writes()).count();
            match self.role {
                Role::Only if group.is_empty() && !is_up => self.probe(),
                Role::Sets | Role::Singles if !is_up || (writes > 0 && STORES.is_ours_wrong()) => {}
                _ if group.is_empty() && self.answered.is_empty() => {}
                _ => self.commit(group, writes),
            }
        }
    }

    fn probe(&mut self) {
        let fault = Tx::run(&mut *self.sql, Intent::Write, |tx| tx.probe()).err();
        self.shared.report(fault.as_ref());
    }

    fn commit(&mut self, group: Vec<Work>, writes: usize) {
        let Shared { mirror, stats, group_size, .. } = &*self.shared;
        let (started, mark, now) = (Instant::now(), mirror.mark(), clock::now());
        let intent =
            if writes > 0 || !self.answered.is_empty() { Intent::Write } else { Intent::Read };
        let has_refreshes =
            self.role == Role::Sets && group.iter().any(|work| matches!(work.job, Job::Refresh(_)));
        let id = has_refreshes.then(|| clock::id_at(now));
        let outcome = Tx::run(&mut *self.sql, intent, |tx| {
            tx.note_answered(&self.answered)?;
            Ok((run_all(tx, group, id, now)?, tx.own_update()?))
        });
        stats.duration.observe(started.elapsed().as_secs_f64());
        let (AfterCommit { finishes, put_off }, mut update) = match outcome {
            Ok(committed) => committed,
            Err(Fault::Contended(fault)) => {
                stats.errors.inc();
                return tracing::warn!(fault, "a transaction gave way to another");
            }
            Err(fault) => return self.shared.report(Some(&fault)),
        };
        (self.put_off, self.answered) = (put_off, id.into_iter().collect());
        let follower = self
            .follower
            .as_ref()
            .filter(|_| !update.changes.iter().all(Change::is_order_independent));
        if follower.is_some() {
            update.changes.retain(Change::is_order_independent);
        }
        mirror.apply(update, mark);
        if writes > 0 {
            group_size.observe(writes as f64);
        }
        if self.role == Role::Only && intent == Intent::Write {
            self.shared.report(None);
        }
        match follower {
            Some(follower) => _ = follower.send(finishes),
            None => {
                for finish in finishes {
                    finish();
                }
            }
        }
    }
}

fn run_all(tx: &mut Tx, group: Vec<Work>, id: Option<Uuid>, now: Timestamp) -> Result<AfterCommit> {
    let (mut after, started) = (AfterCommit::default(), Instant::now());
    let (mut logins, mut refreshes, mut proofs) =
        (Set::new(Job::Login), Set::new(Job::Refresh), Set::new(Job::EarlyProof));
    let (mut keys, mut sessions) = (Set::new(Job::Key), Set::new(Job::Live));
    for Work { job, deadline } in group {
        match job {
            Job::Plain { .. } if !after.finishes.is_empty() && started.elapsed() > MAX_TIME => {
                after.put_off.push(Work { job, deadline })
            }
            Job::Plain { run, .. } => after.finishes.extend(run(tx)?),
            Job::Login(asked) => logins.add(asked, deadline),
            Job::Refresh(asked) => refreshes.add(asked, deadline),
            Job::EarlyProof(asked) => proofs.add(asked, deadline),
            Job::Key(asked) => keys.add(asked, deadline),
            Job::Live(asked) => sessions.add(asked, deadline),
        }
    }
    keys.run(&mut after, |keys| tx.keys(keys).map(all_done))?;
    sessions.run(&mut after, |ids| tx.are_live(ids).map(all_done))?;
    proofs.run(&mut after, |proofs| tx.add_early_proofs(proofs).map(all_done))?;
    refreshes.run(&mut after, |refreshes| tx.refresh(refreshes, id, now))?;
    logins.run(&mut after, |logins| tx.open_sessions(logins))?;
    Ok(after)
}
