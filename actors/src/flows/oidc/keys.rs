//! The provider's RSA keys: made when there is a first client, rotated on command, and used off the
//! HTTP workers.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use turnstr_protocol::token::jws::{Algorithm, SigningKey};
use turnstr_protocol::{Code, Refusal, Timestamp};
use uuid::Uuid;

use crate::base::bounds::{Budget, Claim, Holder, RSA_JOBS};
use crate::base::clock;
use crate::base::common::Common;
use crate::base::settings::DAY;
use crate::base::supervisor::stopping;
use crate::services::limiter::Rulebook;
use crate::services::sessions::{SPREAD, retire, withdraw};
use crate::state::store::{KeyLoader, KeySet, KeyStatus, Store, StoredKey};

const CHECK_EVERY: Duration = Duration::from_secs(30);
/// Some clients refuse a larger set.
const MAX_KEYS: usize = 20;

/// How long a new key is published before it signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeadTime {
    /// As long as clients keep a key set.
    Day,
    /// Only until every replica has it.
    Least,
}

pub struct Keys {
    store: Arc<Store>,
    loader: KeyLoader,
    /// Held while a key is made.
    making: Mutex<()>,
    waiting: Arc<Budget>,
    threads: Arc<Semaphore>,
}

/// A place in the queue for signatures. It is taken before anything is used up.
pub(super) struct SigningPermit {
    key: Arc<SigningKey>,
    threads: Arc<Semaphore>,
    _slot: Claim,
}

impl SigningPermit {
    pub async fn sign<T: Send + 'static>(
        self,
        job: impl FnOnce(&SigningKey) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let thread = self.threads.clone().acquire_owned().await.map_err(stopping)?;
        let signing = spawn_blocking(move || {
            let (turn, _thread) = (self, thread);
            job(&turn.key)
        });
        signing.await.map_err(stopping)?
    }
}

impl Keys {
    pub(super) fn new(common: &Common, store: &Arc<Store>) -> Result<Self, Refusal> {
        Ok(Self {
            store: store.clone(),
            loader: KeyLoader::new(&common.master, &common.config.tokens)?,
            making: Mutex::default(),
            waiting: common.metrics.budget("tokens waiting to be signed", RSA_JOBS, 8),
            threads: Semaphore::new(
                (crate::base::settings::threads(common.config.server.verifiers) / 2).max(1),
            )
            .into(),
        })
    }

    pub(super) async fn turn(&self, holder: Holder) -> Result<SigningPermit, Refusal> {
        let slot = self.waiting.slot(holder)?;
        self.make_first().await?;
        let key = self.store.mirror.oidc_keys.load().signer(clock::now())?.clone();
        Ok(SigningPermit { key, threads: self.threads.clone(), _slot: slot })
    }

    pub async fn jwks(&self) -> Result<Value, Refusal> {
        self.make_first().await.map(|()| self.store.mirror.oidc_keys.load().jwks())
    }

    pub fn statuses(&self) -> Vec<KeyStatus> {
        self.store.mirror.oidc_keys.load().statuses(clock::now())
    }

    pub async fn rotate(&self, notice: LeadTime) -> Result<(), Refusal> {
        self.make_first().await?;
        let spread = if self.store.is_shared() { SPREAD } else { Duration::ZERO };
        let (key, lead) = (
            self.make().await?,
            if notice == LeadTime::Day { Duration::from_secs(DAY) } else { spread },
        );
        let rotation = self.change(move |keys, now| {
            if notice == LeadTime::Day && keys.iter().any(|key| key.signs_from_ms > now + spread) {
                return Err(Code::Conflict.because(
                    "a new key is published already; wait for it, or rotate with `--now`",
                ));
            }
            keys.retain(|key| key.signs_from_ms <= now + lead);
            if keys.len() >= MAX_KEYS {
                return Err(Code::Conflict
                    .because(format!("there are {MAX_KEYS} keys already; withdraw some")));
            }
            keys.push(StoredKey { signs_from_ms: now + lead, ..key });
            Ok(())
        });
        rotation.await?;
        if notice == LeadTime::Least {
            tokio::time::sleep(lead).await;
        }
        Ok(())
    }

    /// Ends every token that the key has signed. If it is still signing, another takes over first.
    pub async fn withdraw(&self, id: Uuid) -> Result<(), Refusal> {
        if self.statuses().iter().any(|key| key.id == id && key.state == "signing") {
            self.rotate(LeadTime::Least).await?;
        }
        self.change(move |keys, now| withdraw(keys, id, now)).await
    }

    /// Has a key ready once there is a client, and drops those that have had their time.
    pub(super) async fn keep(&self, rulebook: &Rulebook) {
        let (mut changes, ttl) = (rulebook.changes(), self.loader.settings.session_ttl.secs());
        loop {
            // A failure is the store's to report, and the next round tries again.
            if rulebook.current().policy.has_clients() && self.make_first().await.is_ok() {
                let _ = self
                    .change(move |keys, now| {
                        retire(keys, ttl, now);
                        Ok(())
                    })
                    .await;
            }
            let _ = tokio::time::timeout(CHECK_EVERY, changes.changed()).await;
        }
    }

    /// Of replicas that start together, the first to store its key wins.
    async fn make_first(&self) -> Result<(), Refusal> {
        let has_key = || !self.store.mirror.oidc_keys.load().is_empty();
        if has_key() {
            return Ok(());
        }
        let _making = self.making.lock().await;
        // No key is made for a database that could not take it.
        self.store.read(|_| Ok(())).await?;
        if has_key() {
            return Ok(());
        }
        let key = self.make().await?;
        self.change(move |keys, now| {
            keys.extend(keys.is_empty().then_some(StoredKey { signs_from_ms: now, ..key }));
            Ok(())
        })
        .await
    }

    async fn make(&self) -> Result<StoredKey, Refusal> {
        let loader = self.loader.clone();
        let ttl = loader.settings.session_ttl.secs();
        spawn_blocking(move || loader.make(Algorithm::RS256, clock::now(), ttl))
            .await
            .map_err(stopping)?
    }

    async fn change(
        &self,
        change: impl FnOnce(&mut Vec<StoredKey>, Timestamp) -> Result<(), Refusal> + Send + 'static,
    ) -> Result<(), Refusal> {
        self.store
            .write(move |tx| tx.change_keys(KeySet::Oidc, |keys| change(keys, clock::now())))
            .await
    }
}
