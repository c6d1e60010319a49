//! One quota, counted for each of many keys.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use governor::clock::{Clock, DefaultClock};
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::DashMapStateStore;
use governor::{DefaultDirectRateLimiter, RateLimiter};
use prometheus::IntCounter;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::{Code, Refusal};

use super::QUOTA_KEYS;
use super::shared_counts::{SharedCount, SharedCounts};

type Counters<C> = RateLimiter<
    u64,
    DashMapStateStore<u64, foldhash::fast::RandomState>,
    C,
    NoOpMiddleware<<C as Clock>::Instant>,
>;

pub struct Quota<C: Clock = DefaultClock> {
    pub rate: Rate,
    counters: Option<Counters<C>>,
    /// Counts in their place, where replicas share the quota.
    shared: Option<Arc<SharedCount>>,
    hasher: RandomState,
    /// With more keys than [`QUOTA_KEYS`], keys share that many counters. Nobody can aim at another's,
    /// as the hash is secret.
    is_crowded: AtomicBool,
    message: &'static str,
    refusals: IntCounter,
}

fn governed(rate: Rate) -> Option<governor::Quota> {
    let Rate::Of(count, period) = rate else { return None };
    Some(
        governor::Quota::with_period((period / count.get()).max(Duration::from_nanos(1)))?
            .allow_burst(count),
    )
}

/// A quota that everyone shares.
pub(crate) fn single(rate: Rate) -> Option<DefaultDirectRateLimiter> {
    governed(rate).map(RateLimiter::direct)
}

/// A quota that everyone shares, of which each source may use only a part.
pub(crate) struct SharedRate {
    all: Option<DefaultDirectRateLimiter>,
    each: Quota,
}

impl SharedRate {
    pub fn new(all: Rate, each: Quota) -> Self {
        Self { all: single(all), each }
    }

    pub fn charge(&self, source: impl Hash) -> Result<(), Refusal> {
        self.each.charge(source)?;
        if self.all.as_ref().is_some_and(|all| all.check().is_err()) {
            self.each.refusals.inc();
            return Err(Code::RateLimited.because(self.each.message));
        }
        Ok(())
    }

    pub fn sweep(&self) -> usize {
        self.each.sweep()
    }
}

impl Quota {
    pub fn new(rate: Rate, message: &'static str, refusals: IntCounter) -> Self {
        Self::with_clock(rate, message, refusals, DefaultClock::default())
    }

    /// Has it hold across replicas, under `limits.shared`. They know it by `name`.
    pub fn shared(self, name: &str, shared_counts: Option<&SharedCounts>) -> Self {
        let Rate::Of(count, period) = self.rate else { return self };
        Self {
            shared: shared_counts
                .map(|shared_counts| shared_counts.open(name, count.get(), period)),
            ..self
        }
    }
}

impl<C: Clock> Quota<C> {
    fn with_clock(rate: Rate, message: &'static str, refusals: IntCounter, clock: C) -> Self {
        let counters = governed(rate)
            .map(|quota| RateLimiter::new(quota, DashMapStateStore::default(), clock));
        Self {
            rate,
            counters,
            shared: None,
            hasher: RandomState::new(),
            is_crowded: false.into(),
            message,
            refusals,
        }
    }

    pub fn is_off(&self) -> bool {
        self.counters.is_none()
    }

    pub fn charge(&self, key: impl Hash) -> Result<(), Refusal> {
        let Some(counters) = &self.counters else { return Ok(()) };
        let hash = match &self.shared {
            Some(shared) => shared.hash(key),
            None => self.hasher.hash_one(key),
        };
        let slot =
            if self.is_crowded.load(Relaxed) { hash % QUOTA_KEYS.get() as u64 } else { hash };
        let verdict = match &self.shared {
            Some(shared) => shared.charge(slot, shared.now()),
            None => counters
                .check_key(&slot)
                .map_err(|until| until.wait_time_from(counters.clock().now())),
        };
        verdict.map_err(|wait| {
            self.refusals.inc();
            let wait = wait.as_secs_f64().ceil().max(1.0);
            Refusal { retry_after: Some(wait as u64), ..Code::RateLimited.because(self.message) }
        })
    }

    /// Forgets keys whose quota is whole again, and returns how many are left.
    pub fn sweep(&self) -> usize {
        let left = match (&self.shared, &self.counters) {
            (Some(shared), _) => shared.sweep(),
            (None, Some(counters)) if !counters.is_empty() => {
                counters.retain_recent();
                counters.shrink_to_fit();
                counters.len()
            }
            _ => 0,
        };
        let bound = QUOTA_KEYS.get() / if self.is_crowded.load(Relaxed) { 4 } else { 1 };
        self.is_crowded.store(left > bound, Relaxed);
        left
    }
}

#[cfg(test)]
mod tests {
    use governor::clock::FakeRelativeClock;

    use super::*;

    #[test]
    fn a_quota_allows_its_burst_refills_and_forgets() {
        let clock = FakeRelativeClock::default();
        let quota = Quota::with_clock(
            Rate::per(2, 60),
            "slow down",
            IntCounter::new("n", "n").unwrap(),
            clock.clone(),
        );
        assert!(
            quota.charge("a").is_ok() && quota.charge("a").is_ok() && quota.charge("b").is_ok()
        );
        assert_eq!(quota.charge("a").unwrap_err().retry_after, Some(30));
        clock.advance(Duration::from_secs(30));
        assert!(quota.charge("a").is_ok() && quota.charge("a").is_err());
        clock.advance(Duration::from_secs(600));
        assert_eq!(quota.sweep(), 0);
    }
}
