//! The board of a gateway that runs alone.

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
use crate::clock;
use crate::data_dir::Life;
use crate::observe::Metrics;

pub(crate) struct Memory {
    spent: Spent,
    file: PathBuf,
    values: Mutex<HashMap<Key, (Vec<u8>, Instant)>>,
    notices: Arc<Notices>,
    spent_gauge: IntGauge,
}

impl Memory {
    pub fn open(
        file: PathBuf,
        life: Life,
        capacity: usize,
        window: u64,
        notices: Arc<Notices>,
        metrics: &Metrics,
    ) -> io::Result<Self> {
        let spent = Spent::load(&file, capacity, window)?.unwrap_or_else(|| {
            if life == Life::Later {
                tracing::warn!("the last stop was not clean, so proofs and challenges dated before now are refused");
            }
            Spent::new(capacity, window, if life == Life::First { 0 } else { latest_date() })
        });
        let spent_gauge = metrics.map("spent_proofs", capacity);
        Ok(Self { spent, file, values: Mutex::default(), notices, spent_gauge })
    }

    pub fn sweep(&self) {
        self.spent_gauge.set(self.spent.sweep(clock::now()) as i64);
        let now = Instant::now();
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

    fn floor(&self) -> Unix {
        self.spent.floor
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_up(&self) -> bool {
        true
    }
}
