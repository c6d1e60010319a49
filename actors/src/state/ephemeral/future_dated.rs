//! Proofs that are dated ahead of the clock.
//!
//! When the record of spent proofs is lost, everything dated up to that moment, the cutoff, is refused.
//! A proof from the future would slip over the cutoff, so it is also written to the database, and that
//! comes first: whatever a lost record held is then in the database when the loss is noticed.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use foldhash::HashSet;
use governor::DefaultDirectRateLimiter;
use tokio::sync::Mutex;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::{Code, Refusal, Unix};

use super::{Key, Proof};
use crate::base::bounds;
use crate::state::store::{EarlyProof, Store};

const MAX_RATE: Rate = Rate::per(2000, 1);
/// Rows are kept this much longer than needed, for replicas whose clocks differ.
const MARGIN: u64 = 60;

pub(super) struct FutureDated {
    store: Arc<Store>,
    rate: Option<DefaultDirectRateLimiter>,
    recalled: ArcSwapOption<Recalled>,
    recalling: Mutex<()>,
}

/// What the database held after the loss that set `cutoff`.
struct Recalled {
    cutoff: Unix,
    keys: HashSet<Key>,
}

impl FutureDated {
    pub fn new(store: Arc<Store>) -> Self {
        let rate = bounds::single(MAX_RATE);
        Self { store, rate, recalled: ArcSwapOption::empty(), recalling: Mutex::default() }
    }

    /// Makes the use of `proof` durable, and says whether it is the first.
    pub async fn record(&self, proof: Proof) -> Result<bool, Refusal> {
        if self.rate.as_ref().is_some_and(|rate| rate.check().is_err()) {
            return Err(Code::Overloaded
                .because("too many events are dated ahead of our clock; check the signer's"));
        }
        self.store
            .add_early_proof(EarlyProof {
                hash: proof.key.0,
                expires_at: proof.good_until + MARGIN,
            })
            .await
    }

    /// Whether `key` was used before the loss that set `cutoff`. The database is read once for each cutoff.
    /// That is enough: this is asked only of a proof above the cutoff that is not early, so another loss sets another cutoff.
    pub async fn was_used(&self, key: Key, cutoff: Unix) -> Result<bool, Refusal> {
        if let Some(answer) = self.recall(key, cutoff) {
            return Ok(answer);
        }
        let _turn = self.recalling.lock().await;
        if let Some(answer) = self.recall(key, cutoff) {
            return Ok(answer);
        }
        let hashes = self.store.read(|tx| tx.early_proofs()).await?;
        let keys: HashSet<_> = hashes.into_iter().flat_map(TryFrom::try_from).map(Key).collect();
        let was_used = keys.contains(&key);
        self.recalled.store(Some(Arc::new(Recalled { cutoff, keys })));
        Ok(was_used)
    }

    fn recall(&self, key: Key, cutoff: Unix) -> Option<bool> {
        let recalled = self.recalled.load();
        recalled.as_ref().filter(|it| it.cutoff == cutoff).map(|it| it.keys.contains(&key))
    }
}
