//! Quotas that hold across replicas. Each counts by itself, and tells the others what it has let through.
//! They take that from their own counts, into debt if need be, so no request waits for anyone.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use turnstr_protocol::keys::master::MasterKey;

pub(crate) const PUBLISH_EVERY: Duration = Duration::from_millis(100);
/// A replica that has not been heard for this long is no longer reckoned with.
const GONE_AFTER: Duration = Duration::from_secs(3);
const MAX_PUBLISHED: usize = 20_000;
const MAX_PEERS: usize = 1024;

/// What one replica has let through since it last published its counts.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Charges {
    from: u64,
    by_quota: Vec<(String, Vec<(u64, u32)>)>,
}

pub struct SharedCounts {
    id: u64,
    /// Primed with a secret that all replicas share, so that nobody can aim at another's count.
    hasher: DefaultHasher,
    all: Mutex<HashMap<String, Weak<SharedCount>>>,
    heard: Mutex<HashMap<u64, Instant>>,
    peers: Arc<AtomicU32>,
}

impl SharedCounts {
    pub(crate) fn new(master: &MasterKey) -> Self {
        let mut hasher = DefaultHasher::new();
        master.stamp("quotas").issue(Vec::new(), b"").hash(&mut hasher);
        Self {
            id: rand::random(),
            hasher,
            all: Mutex::default(),
            heard: Mutex::default(),
            peers: Arc::default(),
        }
    }

    pub(super) fn open(&self, name: &str, count: u32, period: Duration) -> Arc<SharedCount> {
        let shared =
            Arc::new(SharedCount::new(count, period, self.hasher.clone(), self.peers.clone()));
        self.all.lock().insert(name.into(), Arc::downgrade(&shared));
        shared
    }

    /// `None` if there is nothing to tell, unless the others are to hear from this replica anyway.
    pub(crate) fn gather(&self, is_pulse: bool) -> Option<Charges> {
        let mut heard = self.heard.lock();
        heard.retain(|_, at| at.elapsed() < GONE_AFTER);
        self.peers.store(heard.len() as u32, Relaxed);
        let mut all = self.all.lock();
        all.retain(|_, count| count.strong_count() > 0);
        let published = all
            .iter()
            .filter_map(|(name, count)| Some((name.clone(), count.upgrade()?.take_unpublished())));
        let by_quota: Vec<_> = published.filter(|(_, charges)| !charges.is_empty()).collect();
        (is_pulse || !by_quota.is_empty()).then_some(Charges { from: self.id, by_quota })
    }

    pub(crate) fn take(&self, charges: &Charges) {
        if charges.from == self.id {
            return;
        }
        let mut heard = self.heard.lock();
        if heard.len() < MAX_PEERS {
            heard.insert(charges.from, Instant::now());
        }
        drop(heard);
        for (name, charges) in &charges.by_quota {
            let count = self.all.lock().get(name).and_then(Weak::upgrade);
            if let Some(count) = count {
                count.take(charges, count.now());
            }
        }
    }
}

/// One quota. Times are nanoseconds since `start`.
pub(super) struct SharedCount {
    start: Instant,
    /// What one request costs, and how much may be spent ahead.
    cost: u64,
    burst: u64,
    /// A sixth of what ten seconds allow: how far all replicas together may be behind in telling.
    slack: u32,
    hasher: DefaultHasher,
    counts: DashMap<u64, Count, RandomState>,
    to_publish: Mutex<Vec<u64>>,
    peers: Arc<AtomicU32>,
}

#[derive(Default)]
struct Count {
    /// When the quota is whole again.
    whole_at: u64,
    unpublished: u32,
}

impl SharedCount {
    fn new(count: u32, period: Duration, hasher: DefaultHasher, peers: Arc<AtomicU32>) -> Self {
        let cost = ((period / count).as_nanos() as u64).max(1);
        let slack = ((u64::from(count) + 10_000_000_000 / cost) / 6).try_into().unwrap_or(u32::MAX);
        let (counts, to_publish) = Default::default();
        Self {
            start: Instant::now(),
            cost,
            burst: cost * u64::from(count),
            slack,
            hasher,
            counts,
            to_publish,
            peers,
        }
    }

    pub fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    pub fn hash(&self, key: impl Hash) -> u64 {
        let mut hasher = self.hasher.clone();
        key.hash(&mut hasher);
        hasher.finish()
    }

    /// Says how long to wait, if it refuses.
    pub fn charge(&self, slot: u64, now: u64) -> Result<(), Duration> {
        let mut count = self.counts.entry(slot).or_default();
        let (whole_at, peers) = (count.whole_at.max(now) + self.cost, self.peers.load(Relaxed));
        if whole_at - now > self.burst {
            return Err(Duration::from_nanos(whole_at - now - self.burst));
        }
        // A burst could be spent whole on every replica before any has heard of it.
        let most_unpublished = self.slack.checked_div(peers).map(|most| most.max(1));
        if most_unpublished.is_some_and(|most| count.unpublished >= most) {
            return Err(PUBLISH_EVERY);
        }
        *count = Count { whole_at, unpublished: if peers > 0 { count.unpublished + 1 } else { 0 } };
        // Those who are far from their quota are not worth a message each time.
        if most_unpublished.is_some_and(|most| count.unpublished >= (most / 16).max(1)) {
            drop(count);
            self.to_publish.lock().push(slot);
        }
        Ok(())
    }

    fn take_unpublished(&self) -> Vec<(u64, u32)> {
        let slots = std::mem::take(&mut *self.to_publish.lock());
        let take =
            |slot| Some((slot, std::mem::take(&mut self.counts.get_mut(&slot)?.unpublished)));
        let mut charges: Vec<_> =
            slots.into_iter().filter_map(take).filter(|(_, count)| *count > 0).collect();
        charges.sort_unstable_by_key(|(_, count)| std::cmp::Reverse(*count));
        charges.truncate(MAX_PUBLISHED);
        charges
    }

    fn take(&self, charges: &[(u64, u32)], now: u64) {
        for &(slot, charged) in charges {
            let mut count = self.counts.entry(slot).or_default();
            let whole_at =
                count.whole_at.max(now).saturating_add(self.cost.saturating_mul(charged.into()));
            count.whole_at = whole_at.min(now.saturating_add(self.burst.saturating_mul(8)));
        }
    }

    /// Forgets keys whose quota is whole again, and returns how many are left.
    pub fn sweep(&self) -> usize {
        let now = self.now();
        self.counts.retain(|_, count| count.whole_at > now);
        self.counts.shrink_to_fit();
        self.counts.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a flood at each of three replicas pass in ten seconds.
    fn passing(count: u32, seconds: u64) -> usize {
        let replica = || {
            SharedCount::new(
                count,
                Duration::from_secs(seconds),
                DefaultHasher::new(),
                Arc::new(2.into()),
            )
        };
        let (replicas, mut passed) = ([replica(), replica(), replica()], 0);
        for tick in 0..100 {
            let now = tick * PUBLISH_EVERY.as_nanos() as u64;
            passed += replicas
                .iter()
                .map(|one| (0..1000).filter(|_| one.charge(1, now).is_ok()).count())
                .sum::<usize>();
            for (index, published) in replicas.iter().map(SharedCount::take_unpublished).enumerate()
            {
                for (_, other) in replicas.iter().enumerate().filter(|(other, _)| *other != index) {
                    other.take(&published, now);
                }
            }
        }
        passed
    }

    #[test]
    fn three_replicas_keep_to_one_quota_within_a_fifth() {
        for (count, seconds) in [(50, 1), (10, 1), (100, 60), (1000, 3600)] {
            let allowed = f64::from(count) * (1.0 + 10.0 / seconds as f64);
            let share = passing(count, seconds) as f64 / allowed;
            assert!((0.8..=1.2).contains(&share), "{count} in {seconds} s: {share}");
        }
    }
}
