//! What the store is asked to do. Those kinds that come by the thousand are done as sets.

use std::sync::Arc;
use std::time::Instant;

use nostr::prelude::PublicKey;
use tokio::sync::oneshot;
use turnstr_protocol::Refusal;
use uuid::Uuid;

use super::engine::sql::Intent;
use super::tables::sets::Outcome;
use super::{EarlyProof, Fault, KeyRecord, NewSession, Opened, Refresh, Refreshed, Result, Tx};

/// Dropping it unsent says that the store failed.
pub(super) type Reply<T> = oneshot::Sender<std::result::Result<T, Refusal>>;

/// Tells a job's caller of its outcome, once that is committed.
pub(super) type Finish = Box<dyn FnOnce() + Send>;

type Run = Box<dyn FnOnce(&mut Tx) -> Result<Option<Finish>> + Send>;

pub(super) struct Asked<Q, A> {
    pub question: Q,
    pub reply: Reply<A>,
}

pub(super) enum Job {
    Login(Asked<NewSession, Opened>),
    Refresh(Asked<Refresh, Refreshed>),
    EarlyProof(Asked<EarlyProof, bool>),
    Key(Asked<PublicKey, Option<Arc<KeyRecord>>>),
    Live(Asked<Uuid, bool>),
    Plain { intent: Intent, run: Run },
}

/// A job that has not begun by its deadline never does, so its caller knows that nothing was written.
pub(super) struct Work {
    pub job: Job,
    pub deadline: Instant,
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

    pub fn writes(&self) -> bool {
        !matches!(self, Self::Key(_) | Self::Live(_) | Self::Plain { intent: Intent::Read, .. })
    }
}

/// The jobs of one kind in a group.
pub(super) struct Set<Q, A> {
    questions: Vec<Q>,
    askers: Vec<(Reply<A>, Instant)>,
    job: fn(Asked<Q, A>) -> Job,
}

/// What a group leaves to do after its commit.
#[derive(Default)]
pub(super) struct AfterCommit {
    pub finishes: Vec<Finish>,
    pub put_off: Vec<Work>,
}

impl<Q, A: Send + 'static> Set<Q, A> {
    pub fn new(job: fn(Asked<Q, A>) -> Job) -> Self {
        Self { questions: Vec::new(), askers: Vec::new(), job }
    }

    pub fn add(&mut self, Asked { question, reply }: Asked<Q, A>, deadline: Instant) {
        if !reply.is_closed() {
            self.questions.push(question);
            self.askers.push((reply, deadline));
        }
    }

    pub fn run(
        self,
        after: &mut AfterCommit,
        answer: impl FnOnce(&[Q]) -> Result<Vec<Outcome<A>>>,
    ) -> Result<()> {
        if self.questions.is_empty() {
            return Ok(());
        }
        let (outcomes, mut answers) = (answer(&self.questions)?, Vec::new());
        for ((question, (reply, deadline)), outcome) in
            self.questions.into_iter().zip(self.askers).zip(outcomes)
        {
            match outcome {
                Outcome::Done(answer) => answers.push((reply, Ok(answer))),
                Outcome::Refused(refusal) => answers.push((reply, Err(refusal))),
                Outcome::Busy => after
                    .put_off
                    .push(Work { job: (self.job)(Asked { question, reply }), deadline }),
            }
        }
        after.finishes.push(Box::new(|| {
            for (reply, answer) in answers {
                let _ = reply.send(answer);
            }
        }));
        Ok(())
    }
}

pub(super) fn all_done<A>(answers: Vec<A>) -> Vec<Outcome<A>> {
    answers.into_iter().map(Outcome::Done).collect()
}
