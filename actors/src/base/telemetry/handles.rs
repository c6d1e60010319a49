//! The series that one queue, cache or store reports to, looked up once.

use std::sync::Arc;
use std::time::Instant;

use prometheus::{Histogram, IntCounter, IntGauge};

use super::Batch;

/// The figures of one actor's queue.
#[derive(Clone)]
pub(crate) struct Mailbox {
    pub depth: IntGauge,
    pub(super) wait: Histogram,
    pub shed: IntCounter,
    pub restarts: IntCounter,
}

impl Mailbox {
    /// A token to send along with a message.
    pub fn enter(&self) -> Waiting {
        self.depth.inc();
        Waiting { since: Instant::now(), depth: self.depth.clone() }
    }

    /// Notes that the message has been taken up.
    pub fn leave(&self, waiting: Waiting) {
        self.wait.observe(waiting.since.elapsed().as_secs_f64());
    }
}

/// A message's place in a queue, given up when this is dropped.
pub(crate) struct Waiting {
    since: Instant,
    depth: IntGauge,
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.depth.dec();
    }
}

pub(crate) struct CacheStats {
    /// Misses, and hits.
    pub(super) results: Arc<Batch>,
    pub entries: IntGauge,
}

impl CacheStats {
    pub fn count<T>(&self, found: Option<T>) -> Option<T> {
        self.results.count(found.is_some().into(), None);
        found
    }
}

#[derive(Clone)]
pub(crate) struct StoreStats {
    pub up: IntGauge,
    pub duration: Histogram,
    pub errors: IntCounter,
}

impl StoreStats {
    pub fn is_up(&self) -> bool {
        self.up.get() == 1
    }

    /// Records the state of the store called `name`, and logs a change.
    pub fn report(&self, name: &str, fault: Option<&dyn std::fmt::Display>) {
        match fault {
            Some(fault) if self.is_up() => {
                tracing::error!(store = name, %fault, "the store is down")
            }
            None if !self.is_up() => tracing::info!(store = name, "the store is up"),
            _ => {}
        }
        self.up.set(fault.is_none().into());
        self.errors.inc_by(fault.is_some().into());
    }
}
