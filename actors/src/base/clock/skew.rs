//! How this machine's clock compares with those of a replica's two stores. A lone gateway has none to compare.

use std::cell::LazyCell;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use turnstr_protocol::{Code, Refusal, Timestamp};

/// How far clocks may differ. Spent proofs are kept this much longer.
pub(crate) const TOLERANCE: Duration = Duration::from_secs(30);
/// A slower answer says too little of when it was given.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(5);
/// Each time is cut to whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(3);

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
pub(crate) static STORES: LazyLock<StoreClocks> = LazyLock::new(StoreClocks::default);

#[derive(Default)]
pub(crate) struct StoreClocks {
    pub database: StoreClock,
    pub redis: StoreClock,
    was_wrong: AtomicBool,
}

/// The least and the most that it can have shown at [`START`], in Unix milliseconds. Both are 0 until it is read.
#[derive(Default)]
pub(crate) struct StoreClock {
    least: AtomicU64,
    most: AtomicU64,
}

pub(crate) fn machine_time() -> Timestamp {
    Timestamp::default() + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub(crate) fn agree(one: Timestamp, other: Timestamp) -> bool {
    one.abs_diff(other) <= TOLERANCE
}

type Bounds = (Timestamp, Timestamp);

fn midpoint((least, most): Bounds) -> Timestamp {
    least + most.since(least) / 2
}

fn wrong_clock() -> Refusal {
    Code::Unavailable.because("this replica's clock is wrong; try again, and tell the operator")
}

impl StoreClock {
    /// Takes the time that it has given in answer to a question from `asked_at`.
    pub fn note(&self, time: Timestamp, asked_at: Instant) {
        let (at_start, round_trip) = (time - START.elapsed(), asked_at.elapsed());
        if round_trip < MAX_ROUND_TRIP {
            self.most.store((at_start + round_trip + ROUNDING).millis(), Relaxed);
            self.least.store((at_start - ROUNDING).millis().max(1), Relaxed);
        }
    }

    /// The least and the most that it can show, `since_start` after [`START`].
    fn bounds(&self, since_start: impl FnOnce() -> Duration) -> Option<Bounds> {
        let (least, most) = (self.least.load(Relaxed), self.most.load(Relaxed));
        let elapsed = (least > 0 && most > 0).then(since_start)?;
        let [one, other] = [least, most].map(|millis| Timestamp::from_millis(millis) + elapsed);
        Some((one.min(other), one.max(other)))
    }

    pub fn time(&self) -> Option<Timestamp> {
        self.bounds(|| START.elapsed()).map(midpoint)
    }

    /// The seconds by which this machine is ahead of it.
    pub fn skew(&self) -> Option<i64> {
        self.time().map(|theirs| (machine_time().millis() as i64 - theirs.millis() as i64) / 1000)
    }
}

/// The three clocks at one moment.
pub(super) struct Reading {
    ours: Timestamp,
    stores: [Option<Bounds>; 2],
}

impl Reading {
    pub fn middle(&self) -> Timestamp {
        match self.stores {
            [Some((least, most)), Some((other_least, other_most))] => {
                self.ours.clamp(least.min(other_least), most.max(other_most))
            }
            _ => self.ours,
        }
    }

    fn theirs(&self) -> impl Iterator<Item = Timestamp> {
        self.stores.into_iter().flatten().map(midpoint)
    }

    pub fn expect_ours_right(&self) -> Result<(), Refusal> {
        let is_alone = self.theirs().next().is_none();
        let is_right = is_alone || self.theirs().any(|theirs| agree(self.ours, theirs));
        if is_right { Ok(()) } else { Err(wrong_clock()) }
    }
}

impl StoreClocks {
    pub(super) fn read(&self) -> Reading {
        let since_start = LazyCell::new(|| START.elapsed());
        let stores = [&self.database, &self.redis].map(|clock| clock.bounds(|| *since_start));
        Reading { ours: machine_time(), stores }
    }

    /// Whether no store agrees with this machine. Its replica then serves nothing.
    pub fn is_ours_wrong(&self) -> bool {
        self.expect_ours_right().is_err()
    }

    pub fn expect_ours_right(&self) -> Result<(), Refusal> {
        self.read().expect_ours_right()
    }

    /// The same as of the last word from a store, which reads no clock.
    pub fn expect_ours_was_right(&self) -> Result<(), Refusal> {
        if self.was_wrong.load(Relaxed) { Err(wrong_clock()) } else { Ok(()) }
    }

    /// The latest clock that is not outvoted, for a cutoff that must come after all that any replica has dated.
    pub fn latest(&self) -> Timestamp {
        let reading = self.read();
        let (all, middle) = (reading.theirs().chain([reading.ours]), reading.middle());
        all.filter(|time| agree(*time, middle)).fold(middle, Timestamp::max)
    }

    /// Logs when this machine's clock goes wrong, and when it is right again.
    pub fn report(&self) {
        let is_wrong = self.is_ours_wrong();
        match (self.was_wrong.swap(is_wrong, Relaxed), is_wrong) {
            (false, true) => tracing::error!(
                ahead_by = self.database.skew(),
                "this machine's clock differs from those of the stores; nothing is served until it is set right"
            ),
            (true, false) => tracing::info!("this machine's clock agrees with a store's again"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn stores(database: Timestamp, redis: Timestamp, asked_at: Instant) -> StoreClocks {
        let stores = StoreClocks::default();
        stores.database.note(database, asked_at);
        stores.redis.note(redis, asked_at);
        stores
    }

    #[test]
    fn one_wrong_clock_is_outvoted() {
        let (now, asked_at) = (machine_time(), Instant::now());
        for one_store in [stores(now + HOUR, now, asked_at), stores(now, now - HOUR, asked_at)] {
            assert!(!one_store.is_ours_wrong() && agree(one_store.latest(), now));
            assert!(agree(one_store.read().middle(), now));
        }
        let ours = stores(now - HOUR, now - HOUR, asked_at);
        assert!(ours.expect_ours_right().is_err());
        assert!(agree(ours.latest(), now - HOUR) && agree(ours.read().middle(), now - HOUR));
        assert!(!StoreClocks::default().is_ours_wrong());
    }

    #[test]
    fn slow_answers_do_not_move_a_right_clock() {
        let (delay, now) = (Duration::from_secs(2), machine_time());
        let stores = stores(now - delay / 2, now - delay / 2, Instant::now() - delay);
        let reading = stores.read();
        assert_eq!(reading.middle(), reading.ours);
    }
}
