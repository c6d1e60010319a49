//! The ephemeral state of a gateway that runs alone.

use std::future::ready;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntGauge;
use turnstr_protocol::Unix;

use super::spent::Spent;
use super::{Answer, Backend, Key, Notice, Notices, Proof, Spend, latest_date};
use crate::base::clock;
use crate::base::data_dir::Start;
use crate::base::telemetry::Metrics;

/// So many expired proofs may linger.
const SPARE: usize = 100_000;

pub(crate) struct Memory {
    spent: Spent,
    file: PathBuf,
    values: Mutex<HashMap<Key, (Vec<u8>, Instant)>>,
    notices: Arc<Notices>,
    spent_gauge: IntGauge,
    /// The time up to which proofs have been swept, and when that was.
    swept: Mutex<(Unix, Instant)>,
    spare: usize,
}

impl Memory {
    pub fn open(
        file: PathBuf,
        start: Start,
        capacity: usize,
        window: u64,
        notices: Arc<Notices>,
        metrics: &Metrics,
    ) -> io::Result<Self> {
        let spent = Spent::load(&file, capacity, window)?.unwrap_or_else(|| {
            if start == Start::Later {
                tracing::warn!("the last stop was not clean, so proofs and challenges dated before now are refused");
            }
            Spent::new(capacity, window, if start == Start::First { 0 } else { latest_date() })
        });
        let spent_gauge = metrics.map("spent_proofs", capacity);
        let swept = Mutex::new((
            Some(spent.forgotten()).filter(|&time| time > 0).unwrap_or_else(|| clock::now().unix()),
            Instant::now(),
        ));
        Ok(Self {
            swept,
            spare: SPARE.min(capacity / 8),
            spent,
            file,
            values: Mutex::default(),
            notices,
            spent_gauge,
        })
    }

    /// A clock that jumps ahead is followed only where the memory is needed. So the record is whole if it jumps back.
    pub fn sweep(&self) {
        let (mut swept, now) = (self.swept.lock(), Instant::now());
        let paced = swept.0 + (now - swept.1).as_secs() + 1;
        let mut until = clock::now().unix().min(paced);
        let mut left = self.spent.sweep(until);
        if left > self.spare && until < clock::now().unix() {
            until = clock::now().unix();
            left = self.spent.sweep(until);
        }
        *swept = (until, now);
        self.spent_gauge.set(left as i64);
        self.values.lock().retain(|_, (_, expires)| now < *expires);
    }

    /// To be called once nothing is served any more.
    pub fn save(&self) -> io::Result<()> {
        self.spent.save(&self.file)
    }
}

impl Backend for Memory {
    fn spend(&self, proof: Proof) -> Answer<'_, Spend> {
        Box::pin(ready(self.spent.spend(proof)))
    }

    fn is_known_spent(&self, key: Key) -> bool {
        self.spent.contains(key)
    }

    fn put(&self, key: Key, value: Vec<u8>, ttl: Duration) -> Answer<'_, ()> {
        self.values.lock().insert(key, (value, Instant::now() + ttl));
        Box::pin(ready(Ok(())))
    }

    fn get(&self, key: Key) -> Answer<'_, Option<Vec<u8>>> {
        let values = self.values.lock();
        let live = values.get(&key).filter(|(_, expires)| Instant::now() < *expires);
        Box::pin(ready(Ok(live.map(|(value, _)| value.clone()))))
    }

    fn take(&self, key: Key) -> Answer<'_, Option<Vec<u8>>> {
        let live = self.values.lock().remove(&key).filter(|(_, expires)| Instant::now() < *expires);
        Box::pin(ready(Ok(live.map(|(value, _)| value))))
    }

    fn publish(&self, notice: Notice) -> Answer<'_, ()> {
        self.notices.deliver(&notice);
        Box::pin(ready(Ok(())))
    }

    fn cutoff(&self) -> Unix {
        self.spent.cutoff()
    }

    fn closed_until(&self) -> Unix {
        self.spent.closed_until()
    }

    fn reopen(&self) -> Answer<'_, ()> {
        self.spent.reopen(latest_date());
        Box::pin(ready(Ok(())))
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_up(&self) -> bool {
        true
    }
}
