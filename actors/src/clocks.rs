//! Whether this machine's clock can be believed. Replicas compare it with those of their two stores, so
//! that of three clocks the one that is wrong is outvoted.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use turnstr_protocol::{Code, Refusal, Unix};

use crate::clock;

/// How far clocks may differ. Spent proofs are kept this much longer.
pub(crate) const TOLERANCE: Duration = Duration::from_secs(30);
/// A slower answer says too little of when it was given.
const PROMPT: Duration = Duration::from_secs(5);
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Witness {
    Database,
    Redis,
}

#[derive(Default)]
pub struct Clocks {
    /// What each store's clock showed at [`ORIGIN`], in Unix milliseconds, or 0 before its first word.
    database: AtomicU64,
    redis: AtomicU64,
    was_wrong: AtomicBool,
    /// How often an operator has said that a wrong clock was put right. Challenges name this number.
    pub(crate) corrections: AtomicU64,
}

pub(crate) fn agree(one_ms: u64, other_ms: u64) -> bool {
    u128::from(one_ms.abs_diff(other_ms)) <= TOLERANCE.as_millis()
}

impl Clocks {
    fn reading(&self, witness: Witness) -> &AtomicU64 {
        match witness {
            Witness::Database => &self.database,
            Witness::Redis => &self.redis,
        }
    }

    /// Takes the time that a store has given in answer to a question from `asked_at`.
    pub(crate) fn note(&self, witness: Witness, ms: u64, asked_at: Instant) {
        let took = asked_at.elapsed();
        if took < PROMPT {
            let since_origin = ORIGIN.elapsed().as_millis() as u64;
            let at_origin = (ms + (took / 2).as_millis() as u64).saturating_sub(since_origin);
            self.reading(witness).store(at_origin.max(1), Relaxed);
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
        let at_origin = self.reading(witness).load(Relaxed);
        (at_origin > 0).then(|| at_origin + ORIGIN.elapsed().as_millis() as u64)
    }

    fn others(&self) -> impl Iterator<Item = u64> {
        [Witness::Database, Witness::Redis].into_iter().filter_map(|witness| self.time_of(witness))
    }

    /// The seconds by which ours is ahead.
    pub fn skew(&self, witness: Witness) -> Option<i64> {
        self.time_of(witness).map(|theirs| (clock::now_ms() as i64 - theirs as i64) / 1000)
    }

    /// Whether no store agrees with it.
    pub(crate) fn is_wrong(&self) -> bool {
        self.now().is_err()
    }

    /// The time to judge a credential by. A wrong clock would call good ones expired, and clients would drop them.
    pub(crate) fn now(&self) -> Result<Unix, Refusal> {
        let (ours, mut others) = (clock::now_ms(), self.others().peekable());
        if others.peek().is_none() || others.any(|theirs| agree(ours, theirs)) {
            Ok(ours / 1000)
        } else {
            Err(wrong_clock())
        }
    }

    /// The time to date a token by. What it is given for is committed, so a clock that has just leapt cannot refuse it.
    pub(crate) fn best_ms(&self) -> u64 {
        let ours = clock::now_ms();
        if self.others().any(|theirs| agree(ours, theirs)) { ours } else { self.agreed_ms() }
    }

    /// As of the last word from a store, which is cheap enough for every check.
    pub fn was_wrong(&self) -> bool {
        self.was_wrong.load(Relaxed)
    }

    /// The middle one, which is the same on all replicas while the stores agree.
    pub(crate) fn agreed_ms(&self) -> u64 {
        let ours = clock::now_ms();
        match (self.time_of(Witness::Database), self.time_of(Witness::Redis)) {
            (Some(one), Some(other)) => ours.clamp(one.min(other), one.max(other)),
            (one, other) => ours.max(one.or(other).unwrap_or_default()),
        }
    }

    /// The latest of those that are not outvoted, for a line that must come after all that has happened.
    pub(crate) fn latest_ms(&self) -> u64 {
        let agreed = self.agreed_ms();
        self.others()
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
        assert!(ours.now().is_err() && agree(ours.best_ms(), now - HOUR));
        assert!(!Clocks::default().is_wrong());
    }
}
