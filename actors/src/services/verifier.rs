//! Checks signatures on threads of their own, behind a bounded queue.
//!
//! These are plain threads, as the queue of actix's `SyncArbiter` has no bound.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender};
use nostr::prelude::Event;
use prometheus::{Counter, IntGauge};
use tokio::sync::oneshot;
use turnstr_protocol::proof::event::{VerifiedEvent, expect_few_tags};
use turnstr_protocol::proof::signature::{Unchecked, VerifiedKey};
use turnstr_protocol::{Code, Refusal};

use crate::base::bounds::KEY_POINTS;
use crate::base::supervisor::{Supervisor, stopping};
use crate::base::telemetry::{Mailbox, Metrics, Waiting};

/// Waking an HTTP worker costs a tenth of a check, so verdicts go back together while more events
/// are waiting. A lone event waits for nothing.
const BATCH: usize = 16;

type Verdict = Result<VerifiedKey, Refusal>;

struct Verify {
    signature: Unchecked,
    reply: oneshot::Sender<Verdict>,
    waiting: Waiting,
}

#[derive(Clone)]
pub(crate) struct Verifier {
    queue: Sender<Verify>,
    mailbox: Mailbox,
}

impl Verifier {
    /// The queue holds `depth` events for each worker.
    pub fn start(
        workers: usize,
        depth: usize,
        metrics: &Metrics,
        supervisor: &Supervisor,
    ) -> io::Result<Self> {
        let (queue, jobs) = crossbeam_channel::bounded(workers * depth);
        let mailbox = metrics.mailbox("verifier");
        metrics.verifier_workers.set(workers as i64);
        for _ in 0..workers {
            let (jobs, mailbox, busy) =
                (jobs.clone(), mailbox.clone(), metrics.verifier_busy.clone());
            let (critical, points) = (
                supervisor.critical("verifier"),
                metrics.map(KEY_POINTS.name, workers * KEY_POINTS.get()),
            );
            thread::Builder::new().name("verifier".into()).spawn(move || {
                let _critical = critical;
                work(&jobs, &mailbox, &busy, remembering(points));
            })?;
        }
        Ok(Self { queue, mailbox })
    }

    /// Sheds a proof before any work is put into it.
    pub fn expect_room(&self) -> Result<(), Refusal> {
        if self.queue.is_full() { Err(self.shed()) } else { Ok(()) }
    }

    pub async fn verify(&self, event: Event) -> Result<VerifiedEvent, Refusal> {
        expect_few_tags(&event)?;
        VerifiedEvent::verify_by(event, |signature| self.check(signature)).await
    }

    pub async fn check(&self, signature: Unchecked) -> Verdict {
        let (reply, verdict) = oneshot::channel();
        self.queue
            .try_send(Verify { signature, reply, waiting: self.mailbox.enter() })
            .map_err(|_| self.shed())?;
        verdict.await.map_err(stopping)?
    }

    fn shed(&self) -> Refusal {
        self.mailbox.shed.inc();
        Code::Overloaded
            .because("more signatures are arriving than can be checked; try again shortly")
    }
}

/// Verifies with the points of recent keys at hand.
fn remembering(gauge: IntGauge) -> impl FnMut(Unchecked) -> Verdict {
    let mut points = quick_cache::unsync::Cache::new(KEY_POINTS.get());
    move |signature| {
        let known = points.get(&signature.author()).copied();
        let mut point = known;
        let verified_key = signature.check(&mut point)?;
        if let (None, Some(point)) = (known, point) {
            let before = points.len() as i64;
            points.insert(verified_key.pubkey(), point);
            gauge.add(points.len() as i64 - before);
        }
        Ok(verified_key)
    }
}

fn work(
    jobs: &Receiver<Verify>,
    mailbox: &Mailbox,
    busy: &Counter,
    mut check: impl FnMut(Unchecked) -> Verdict,
) {
    let mut verdicts = Vec::with_capacity(BATCH);
    for first in jobs {
        let started = Instant::now();
        for Verify { signature, reply, waiting } in
            [first].into_iter().chain(jobs.try_iter()).take(BATCH)
        {
            mailbox.leave(waiting);
            if reply.is_closed() {
                continue;
            }
            // A check trusts nothing that it keeps, so after a panic the thread is as good as new.
            let verdict =
                catch_unwind(AssertUnwindSafe(|| check(signature))).unwrap_or_else(|_| {
                    mailbox.restarts.inc();
                    Err(Code::Unavailable.because("the signature could not be checked"))
                });
            verdicts.push((reply, verdict));
        }
        busy.inc_by(started.elapsed().as_secs_f64());
        for (reply, verdict) in verdicts.drain(..) {
            let _ = reply.send(verdict);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use nostr::prelude::Keys;
    use turnstr_protocol::proof::event::Template;

    use super::*;

    fn event(content: &str) -> Event {
        Template::new(1, 1, &[], content).sign(&Keys::generate()).unwrap()
    }

    #[actix::test]
    async fn a_full_queue_sheds_and_a_panic_refuses_only_its_own_event() {
        let (metrics, (queue, jobs)) = (Metrics::new().unwrap(), crossbeam_channel::bounded(2));
        let verifier = Verifier { queue, mailbox: metrics.mailbox("verifier") };
        let poison = event("poison");
        let poisoner = poison.pubkey;
        let (mut poison, mut honest) =
            (Box::pin(verifier.verify(poison)), Box::pin(verifier.verify(event(""))));
        assert!((&mut poison).now_or_never().is_none() && (&mut honest).now_or_never().is_none());
        assert_eq!(verifier.expect_room().unwrap_err().code, Code::Overloaded);
        assert_eq!(verifier.verify(event("")).await.unwrap_err().code, Code::Overloaded);

        let mailbox = verifier.mailbox.clone();
        thread::spawn(move || {
            work(&jobs, &mailbox, &metrics.verifier_busy, |signature| {
                assert_ne!(signature.author(), poisoner);
                signature.check(&mut None)
            });
        });
        assert_eq!(poison.await.unwrap_err().code, Code::Unavailable);
        assert!(honest.await.is_ok());
        assert_eq!(verifier.mailbox.restarts.get(), 1);
    }
}
