//! Whether this machine's clock can be believed. Replicas compare it with those of their two stores, so
//! that of three clocks the one that is wrong is outvoted.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use turnstr_protocol::{Code, Refusal};

use crate::clock;

/// How far clocks may differ. Spent proofs are kept this much longer.
pub(crate) const TOLERANCE: Duration = Duration::from_secs(30);
/// A slower answer says too little of when it was given.
const PROMPT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    Database,
    Redis,
}

#[derive(Clone, Copy)]
struct Reading {
    ms: u64,
    at: Instant,
}

#[derive(Default)]
pub struct Clocks {
    database: Mutex<Option<Reading>>,
    redis: Mutex<Option<Reading>>,
    was_wrong: AtomicBool,
    /// How often an operator has said that a wrong clock was put right. Challenges name this number.
    pub(crate) corrections: AtomicU64,
}

fn agree(one_ms: u64, other_ms: u64) -> bool {
    u128::from(one_ms.abs_diff(other_ms)) <= TOLERANCE.as_millis()
}

impl Clocks {
    fn reading(&self, witness: Witness) -> &Mutex<Option<Reading>> {
        match witness {
            Witness::Database => &self.database,
            Witness::Redis => &self.redis,
        }
    }

    /// Takes the time that a store has given in answer to a question from `asked_at`.
    pub(crate) fn note(&self, witness: Witness, ms: u64, asked_at: Instant) {
        let took = asked_at.elapsed();
        if took < PROMPT {
            *self.reading(witness).lock() = Some(Reading { ms, at: asked_at + took / 2 });
        }
        let is_wrong = self.is_wrong();
        match (self.was_wrong.swap(is_wrong, Relaxed), is_wrong) {
            (false, true) => tracing::error!(
                ahead_by = self.skew(witness),
                "this machine's clock differs from those of the stores; nothing is served until it is set right"
            ),
            (true, false) => tracing::info!("this machine's clock agrees with a store's again"),
            _ => {}
        }
    }

    pub(crate) fn time_of(&self, witness: Witness) -> Option<u64> {
        self.reading(witness).lock().map(|Reading { ms, at }| ms + at.elapsed().as_millis() as u64)
    }

    fn others(&self) -> Vec<u64> {
        [Witness::Database, Witness::Redis]
            .into_iter()
            .filter_map(|witness| self.time_of(witness))
            .collect()
    }

    /// The seconds by which ours is ahead.
    pub fn skew(&self, witness: Witness) -> Option<i64> {
        self.time_of(witness).map(|theirs| (clock::now_ms() as i64 - theirs as i64) / 1000)
    }

    /// Whether no store agrees with it.
    pub(crate) fn is_wrong(&self) -> bool {
        let (ours, others) = (clock::now_ms(), self.others());
        !others.is_empty() && !others.into_iter().any(|theirs| agree(ours, theirs))
    }

    /// As of the last word from a store, which is cheap enough for every check.
    pub fn was_wrong(&self) -> bool {
        self.was_wrong.load(Relaxed)
    }

    /// The middle one, which is the same on all replicas while the stores agree.
    pub(crate) fn agreed_ms(&self) -> u64 {
        let mut times = self.others();
        times.push(clock::now_ms());
        times.sort_unstable();
        times.get(times.len() / 2).copied().unwrap_or_default()
    }

    /// The latest of those that are not outvoted, for a line that must come after all that has happened.
    pub(crate) fn latest_ms(&self) -> u64 {
        let agreed = self.agreed_ms();
        self.others()
            .into_iter()
            .chain([clock::now_ms()])
            .filter(|&time| agree(time, agreed))
            .fold(agreed, u64::max)
    }
}

pub(crate) fn wrong_clock() -> Refusal {
    Code::Unavailable.because("this replica's clock is wrong; try again, and tell the operator")
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000;

    fn clocks(database: u64, redis: u64) -> Clocks {
        let clocks = Clocks::default();
        clocks.note(Witness::Database, database, Instant::now());
        clocks.note(Witness::Redis, redis, Instant::now());
        clocks
    }

    #[test]
    fn one_wrong_clock_is_outvoted() {
        let now = clock::now_ms();
        for one_store in [clocks(now + HOUR, now), clocks(now, now - HOUR)] {
            assert!(!one_store.was_wrong() && agree(one_store.latest_ms(), now));
        }
        let ours = clocks(now - HOUR, now - HOUR);
        assert!(ours.was_wrong() && agree(ours.latest_ms(), now - HOUR));
        assert!(!Clocks::default().is_wrong());
    }
}
