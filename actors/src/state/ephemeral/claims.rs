//! Who pays for the values that this replica has stored.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Key;
use crate::base::bounds::Claim;

#[derive(Default)]
pub(super) struct Claims(Mutex<HashMap<Key, (Claim, Instant)>>);

impl Claims {
    pub fn enter(&self, key: Key, claim: Claim, ttl: Duration) {
        self.0.lock().insert(key, (claim, Instant::now() + ttl));
    }

    /// Notes that the value under `key` has been replaced.
    pub fn amend(&self, key: Key, size: usize, ttl: Duration) {
        if let Some((claim, expires)) = self.0.lock().get_mut(&key) {
            claim.resize(size);
            *expires = Instant::now() + ttl;
        }
    }

    pub fn release(&self, key: Key) {
        self.0.lock().remove(&key);
    }

    pub fn sweep(&self) {
        let now = Instant::now();
        self.0.lock().retain(|_, (_, expires)| now < *expires);
    }
}
