//! Short-lived state that every replica must agree on: spent proofs, logins under way, and the
//! notices that tell one replica what happened on another.

mod claims;
#[cfg(test)]
mod conformance;
mod future_dated;
mod memory;
mod notice;
mod redis;
mod redis_connection;
mod spent;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use prometheus::IntGauge;
use quick_cache::sync::Cache;
use serde::Serialize;
use serde::de::DeserializeOwned;
use turnstr_protocol::keys::master::{SealingKey, sha256};
use turnstr_protocol::{Code, Refusal, Unix};

use self::future_dated::FutureDated;
pub(crate) use self::memory::Memory;
pub(crate) use self::notice::{EventSink, Notice, Notices, RelayedEvent};
pub(crate) use self::redis::Redis;
pub(crate) use self::redis_connection::Target as RedisUrl;
use crate::base::bounds::{Budget, Holder, REPLAYED_PROOFS};
use crate::base::clock;
use crate::base::clock::skew::TOLERANCE;
use crate::base::telemetry::Metrics;
use crate::state::store::Store;

/// What a value costs beyond its own bytes.
const OVERHEAD: usize = 160;

type Answer<'a, T> = BoxFuture<'a, Result<T, Refusal>>;

/// Names a stored value without revealing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, serde::Deserialize)]
pub(crate) struct Key([u8; 16]);

impl Key {
    pub fn new(kind: &str, name: &[u8]) -> Self {
        let hash = sha256(&[kind.as_bytes(), b" ", name].concat());
        Self(hash.first_chunk().copied().unwrap_or_default())
    }

    pub fn to_hex(self) -> String {
        hex::encode(self.0)
    }
}

/// Something that is honoured once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Proof {
    pub key: Key,
    pub dated: Unix,
    /// The last second in which its own checks would pass it.
    pub good_until: Unix,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spend {
    /// New to a record that holds all that was spent since `cutoff`.
    Fresh {
        cutoff: Unix,
    },
    Spent,
    /// It dates from before the record was lost, so it may have been spent.
    Unknowable,
}

pub(crate) trait Backend: Send + Sync {
    fn spend(&self, proof: Proof) -> Answer<'_, Spend>;
    /// What this replica can tell without asking anyone.
    fn is_known_spent(&self, key: Key) -> bool;
    fn put(&self, key: Key, value: Vec<u8>, ttl: Duration) -> Answer<'_, ()>;
    fn get(&self, key: Key) -> Answer<'_, Option<Vec<u8>>>;
    fn take(&self, key: Key) -> Answer<'_, Option<Vec<u8>>>;
    /// Delivers a notice to every replica, this one included.
    fn publish(&self, notice: Notice) -> Answer<'_, ()>;
    /// Proofs dated up to this time are refused.
    fn cutoff(&self) -> Unix;
    /// The time before which even a new proof may be refused. It is the cutoff, unless a wrong clock has swept the record.
    fn closed_until(&self) -> Unix {
        self.cutoff()
    }

    /// Brings both back to now, after a clock that ran ahead has been put right.
    fn reopen(&self) -> Answer<'_, ()>;

    fn is_up(&self) -> bool;
    fn is_shared(&self) -> bool;
}

/// Values are encrypted, so whoever can read Redis learns nothing that would let them in.
pub(crate) struct Ephemeral {
    backend: Arc<dyn Backend>,
    vault: SealingKey,
    future_dated: FutureDated,
    /// Proofs that someone has tried to replay here, and that the backend cannot tell without asking.
    replayed: Cache<Key, ()>,
    replayed_gauge: IntGauge,
    pub notices: Arc<Notices>,
}

impl Ephemeral {
    pub fn new(
        backend: Arc<dyn Backend>,
        notices: Arc<Notices>,
        vault: SealingKey,
        store: Arc<Store>,
        metrics: &Metrics,
    ) -> Self {
        Self {
            backend,
            vault,
            future_dated: FutureDated::new(store),
            replayed: Cache::new(REPLAYED_PROOFS.get()),
            replayed_gauge: metrics.bounded(REPLAYED_PROOFS),
            notices,
        }
    }

    /// Whether a proof made now would be taken.
    pub fn is_ready(&self) -> bool {
        self.backend.is_up() && clock::now().unix() > self.backend.closed_until()
    }

    /// The seconds for which proofs will still be refused.
    pub fn closed_for(&self) -> u64 {
        (self.backend.closed_until() + 1).saturating_sub(clock::now().unix())
    }

    pub async fn reopen(&self) -> Result<(), Refusal> {
        self.backend.reopen().await
    }

    pub async fn until_ready(&self) {
        while !self.is_ready() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub fn is_shared(&self) -> bool {
        self.backend.is_shared()
    }

    pub fn is_up(&self) -> bool {
        self.backend.is_up()
    }

    fn is_known_spent(&self, key: Key) -> bool {
        self.backend.is_known_spent(key) || self.replayed.contains_key(&key)
    }

    /// Refuses `what` if this replica can tell that spending it would fail.
    pub fn expect_unspent(&self, proof: Proof, what: &str) -> Result<(), Refusal> {
        if self.is_known_spent(proof.key) {
            return Err(replayed(what));
        }
        if proof.dated <= self.backend.cutoff() { Err(self.unknowable()) } else { Ok(()) }
    }

    /// Refuses `what` unless this is its first use.
    pub async fn spend(&self, proof: Proof, what: &str) -> Result<(), Refusal> {
        if self.is_first_use(proof).await? { Ok(()) } else { Err(replayed(what)) }
    }

    pub async fn is_first_use(&self, proof: Proof) -> Result<bool, Refusal> {
        match self.record(proof).await? {
            Spend::Fresh { .. } => Ok(true),
            Spend::Spent => Ok(false),
            Spend::Unknowable => Err(self.unknowable()),
        }
    }

    /// Notes a use that may be repeated, so that the proof cannot be spent afterwards.
    pub async fn note_use(&self, proof: Proof) -> Result<(), Refusal> {
        self.record(proof).await.map(drop)
    }

    async fn record(&self, proof: Proof) -> Result<Spend, Refusal> {
        if self.is_known_spent(proof.key) {
            return Ok(Spend::Spent);
        }
        let outcome = if proof.dated > latest_date() {
            // It is not wasted on a Redis that is known to be down.
            if !self.backend.is_up() {
                return Err(redis::down());
            }
            let is_new = Box::pin(self.future_dated.record(proof)).await?;
            if is_new { self.backend.spend(proof).await? } else { Spend::Spent }
        } else {
            match self.backend.spend(proof).await? {
                Spend::Fresh { cutoff }
                    if self.future_dated.was_used(proof.key, cutoff).await? =>
                {
                    Spend::Spent
                }
                outcome => outcome,
            }
        };
        if outcome == Spend::Spent && !self.backend.is_known_spent(proof.key) {
            self.replayed.insert(proof.key, ());
            self.replayed_gauge.set(self.replayed.len() as i64);
        }
        Ok(outcome)
    }

    fn unknowable(&self) -> Refusal {
        if self.is_ready() {
            Code::Replayed
                .because("this dates from before a restart and may have been used; sign a new one")
        } else if self.closed_for() > TOLERANCE.as_secs() {
            Code::Unavailable.because("the gateway's clock has run ahead, so it takes no proofs; its operator can run `turnstr reset-proofs`")
        } else {
            Code::Unavailable
                .because("the record of used proofs is starting afresh; sign again in a moment")
        }
    }

    /// Stores a new value, which counts against the shares of `holders` until it is taken or expires.
    pub async fn add(
        &self,
        key: Key,
        value: &impl Serialize,
        ttl: Duration,
        budget: &Arc<Budget>,
        holders: &[Holder],
    ) -> Result<(), Refusal> {
        let sealed = self.vault.wrap(value, &key.0)?.into_bytes();
        let claim = budget.claim(holders, sealed.len() + OVERHEAD)?;
        self.notices.claims.enter(key, claim, ttl);
        self.backend.put(key, sealed, ttl).await
    }

    /// Replaces a value that was added, or stores a mark so small that a rate bounds it.
    pub async fn put(
        &self,
        key: Key,
        value: &impl Serialize,
        ttl: Duration,
    ) -> Result<(), Refusal> {
        let sealed = self.vault.wrap(value, &key.0)?.into_bytes();
        self.notices.claims.amend(key, sealed.len() + OVERHEAD, ttl);
        self.backend.put(key, sealed, ttl).await
    }

    pub async fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Refusal> {
        Ok(self.open(key, self.backend.get(key).await?))
    }

    /// Reads and removes: of racing callers, one gets the value.
    pub async fn take<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, Refusal> {
        let value = self.open(key, self.backend.take(key).await?);
        if value.is_some() {
            // Without the notice, watchers look again soon and the value's claim expires.
            let _ = self.publish(Notice::Taken(key)).await;
        }
        Ok(value)
    }

    /// Stores a value, and wakes whoever watches its key on any replica.
    pub async fn post(
        &self,
        key: Key,
        value: &impl Serialize,
        ttl: Duration,
    ) -> Result<(), Refusal> {
        self.put(key, value, ttl).await?;
        self.publish(Notice::Changed(key)).await
    }

    pub async fn publish(&self, notice: Notice) -> Result<(), Refusal> {
        self.backend.publish(notice).await
    }

    pub fn sweep(&self) {
        self.notices.claims.sweep();
    }

    fn open<T: DeserializeOwned>(&self, key: Key, sealed: Option<Vec<u8>>) -> Option<T> {
        self.vault.unwrap(str::from_utf8(&sealed?).ok()?, &key.0)
    }
}

/// The latest date of a proof that needs no durable record, and so the cutoff after a loss. Clients
/// round the time, so half of theirs are dated a second ahead.
fn latest_date() -> Unix {
    clock::now().unix() + 1
}

fn replayed(what: &str) -> Refusal {
    Code::Replayed.because(format!("this {what} has been used already; each works once"))
}
