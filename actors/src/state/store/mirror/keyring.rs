//! The keys that sign and verify access tokens, as this replica has loaded them.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use turnstr_protocol::keys::master::{MasterKey, SealingKey};
use turnstr_protocol::token::jws::{Algorithm, SigningKey};
use turnstr_protocol::{Code, Refusal, Timestamp, Unix};
use uuid::Uuid;

use crate::base::{clock, settings};
use crate::state::store::StoredKey;

/// How many withdrawn keys are remembered.
const MAX_WITHDRAWN: usize = 100;

#[derive(Default)]
pub(crate) struct Keyring {
    /// In the order in which they sign.
    keys: Vec<Loaded>,
    /// Keys that went while their tokens could still be good, newest first.
    withdrawn: Vec<Arc<SigningKey>>,
}

struct Loaded {
    id: Uuid,
    key: Arc<SigningKey>,
    signs_from_ms: Timestamp,
    longest_ttl: u64,
}

#[derive(Debug, Serialize, schemars::JsonSchema)]
pub struct KeyStatus {
    pub id: Uuid,
    pub algorithm: &'static str,
    /// `next`, `signing` or `retired`.
    pub state: &'static str,
    pub signs_from: Unix,
}

impl Keyring {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// The first key also signs for a replica whose clock is behind its maker's.
    fn signing(&self, now: Timestamp) -> Option<&Loaded> {
        self.keys.iter().rfind(|key| key.signs_from_ms <= now).or(self.keys.first())
    }

    pub fn signer(&self, now: Timestamp) -> Result<&Arc<SigningKey>, Refusal> {
        self.signing(now)
            .map(|loaded| &loaded.key)
            .ok_or_else(|| Code::Unavailable.because("there is no key to sign tokens with"))
    }

    pub fn age(&self, now: Timestamp) -> Duration {
        self.signing(now).map_or(Duration::ZERO, |key| now.since(key.signs_from_ms))
    }

    pub fn named_by(&self, token: &str) -> Option<&SigningKey> {
        self.keys.iter().rev().map(|loaded| &*loaded.key).find(|key| key.is_named_by(token))
    }

    pub fn has_withdrawn_key_of(&self, token: &str) -> bool {
        self.withdrawn.iter().any(|key| key.is_named_by(token)) && self.named_by(token).is_none()
    }

    /// Notes which keys of `old` are gone before their time.
    pub(super) fn succeeding(mut self, old: &Self, now: Timestamp) -> Self {
        /// For the clock of the replica that retires a key.
        const SKEW: Duration = Duration::from_secs(1);
        let retirements =
            old.keys.iter().skip(1).map(|next| Some(next.signs_from_ms)).chain([None]);
        let gone_early = old.keys.iter().zip(retirements).filter(|(key, retired)| {
            self.keys.iter().all(|kept| kept.id != key.id)
                && retired.is_none_or(|retired| {
                    now + SKEW < retired + Duration::from_secs(key.longest_ttl)
                })
        });
        let withdrawn = gone_early.map(|(loaded, _)| &loaded.key).chain(&old.withdrawn);
        self.withdrawn = withdrawn.take(MAX_WITHDRAWN).cloned().collect();
        self
    }

    pub fn jwks(&self) -> Value {
        json!({"keys": self.keys.iter().rev().filter_map(|loaded| loaded.key.jwk()).collect::<Vec<_>>()})
    }

    pub fn statuses(&self, now: Timestamp) -> Vec<KeyStatus> {
        let signing = self.signing(now).map(|key| key.id);
        let status = |&Loaded { id, ref key, signs_from_ms, .. }: &Loaded| {
            let idle = if signs_from_ms > now { "next" } else { "retired" };
            let state = if Some(id) == signing { "signing" } else { idle };
            KeyStatus {
                id,
                algorithm: key.algorithm().name(),
                state,
                signs_from: signs_from_ms.unix(),
            }
        };
        self.keys.iter().rev().map(status).collect()
    }
}

/// Seals new keys for the database, and opens stored ones.
#[derive(Clone)]
pub(crate) struct KeyLoader {
    vault: Arc<SealingKey>,
    pub settings: settings::Tokens,
}

impl KeyLoader {
    pub fn new(master: &MasterKey, settings: &settings::Tokens) -> Result<Self, Refusal> {
        Ok(Self { vault: Arc::new(master.vault("signing keys")?), settings: settings.clone() })
    }

    /// For RSA, this blocks for up to a second.
    pub fn make(
        &self,
        algorithm: Algorithm,
        signs_from_ms: Timestamp,
        longest_ttl: u64,
    ) -> Result<StoredKey, Refusal> {
        let id = clock::new_id();
        let sealed = match algorithm {
            Algorithm::HS256 => Vec::new(),
            _ => self.vault.seal(&algorithm.generate()?, id.as_bytes())?,
        };
        Ok(StoredKey { id, algorithm: algorithm.name().into(), sealed, signs_from_ms, longest_ttl })
    }

    /// A start refuses a key that cannot be opened. One that is damaged later is left out.
    pub fn load(&self, stored: Vec<StoredKey>) -> Keyring {
        let load = |key: StoredKey| {
            let StoredKey { id, signs_from_ms, longest_ttl, .. } = key;
            Some(Loaded { id, key: self.open(&key)?.into(), signs_from_ms, longest_ttl })
        };
        Keyring { keys: stored.into_iter().filter_map(load).collect(), withdrawn: Vec::new() }
    }

    fn open(&self, StoredKey { id, algorithm, sealed, .. }: &StoredKey) -> Option<SigningKey> {
        if algorithm == Algorithm::HS256.name() {
            let settings::Tokens { key_id, secret, .. } = &self.settings;
            return Some(SigningKey::shared(key_id.clone(), secret.as_ref()?));
        }
        let document = self.vault.open(sealed, id.as_bytes());
        let key = document.and_then(|document| SigningKey::from_pkcs8(*id, &document).ok());
        if key.is_none() {
            tracing::error!(%id, "a signing key cannot be opened, so its tokens are refused");
        }
        key
    }
}
