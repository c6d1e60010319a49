//! The keys that sign and verify access tokens, as this replica has loaded them.

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};
use turnstr_protocol::keys::master::{MasterKey, Vault};
use turnstr_protocol::token::jwt::{Algorithm, SigningKey};
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::StoredKey;
use crate::settings;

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
    signs_from_ms: u64,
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
    /// The first key also signs for a replica whose clock is behind its maker's.
    fn signing(&self, now_ms: u64) -> Option<&Loaded> {
        self.keys.iter().rfind(|key| key.signs_from_ms <= now_ms).or(self.keys.first())
    }

    pub fn signer(&self, now_ms: u64) -> Result<&SigningKey, Refusal> {
        self.signing(now_ms)
            .map(|loaded| &*loaded.key)
            .ok_or_else(|| Code::Unavailable.because("there is no key to sign tokens with"))
    }

    pub fn age_ms(&self, now_ms: u64) -> u64 {
        self.signing(now_ms).map_or(0, |key| now_ms.saturating_sub(key.signs_from_ms))
    }

    pub fn named_by(&self, token: &str) -> Option<&SigningKey> {
        self.keys.iter().rev().map(|loaded| &*loaded.key).find(|key| key.is_named_by(token))
    }

    pub fn has_withdrawn_key_of(&self, token: &str) -> bool {
        self.withdrawn.iter().any(|key| key.is_named_by(token)) && self.named_by(token).is_none()
    }

    /// Notes which keys of `old` are gone before their time.
    pub(super) fn succeeding(mut self, old: &Self, now_ms: u64) -> Self {
        /// For the clock of the replica that retires a key.
        const SKEW_MS: u64 = 1000;
        let retirements =
            old.keys.iter().skip(1).map(|next| Some(next.signs_from_ms)).chain([None]);
        let gone_early = old.keys.iter().zip(retirements).filter(|(key, retired)| {
            self.keys.iter().all(|kept| kept.id != key.id)
                && retired.is_none_or(|retired| now_ms + SKEW_MS < retired + key.longest_ttl * 1000)
        });
        let withdrawn = gone_early.map(|(loaded, _)| &loaded.key).chain(&old.withdrawn);
        self.withdrawn = withdrawn.take(MAX_WITHDRAWN).cloned().collect();
        self
    }

    pub fn jwks(&self) -> Value {
        json!({"keys": self.keys.iter().rev().filter_map(|loaded| loaded.key.jwk()).collect::<Vec<_>>()})
    }

    pub fn statuses(&self, now_ms: u64) -> Vec<KeyStatus> {
        let signing = self.signing(now_ms).map(|key| key.id);
        let status = |&Loaded { id, ref key, signs_from_ms, .. }| {
            let state = match () {
                () if Some(id) == signing => "signing",
                () if signs_from_ms > now_ms => "next",
                () => "retired",
            };
            KeyStatus {
                id,
                algorithm: key.algorithm().name(),
                state,
                signs_from: signs_from_ms / 1000,
            }
        };
        self.keys.iter().rev().map(status).collect()
    }
}

/// Seals new keys for the database, and opens stored ones.
#[derive(Clone)]
pub(crate) struct KeyLoader {
    vault: Arc<Vault>,
    pub settings: settings::Tokens,
}

impl KeyLoader {
    pub fn new(master: &MasterKey, settings: &settings::Tokens) -> Result<Self, Refusal> {
        Ok(Self { vault: Arc::new(master.vault("signing keys")?), settings: settings.clone() })
    }

    pub fn make(&self, signs_from_ms: u64, longest_ttl: u64) -> Result<StoredKey, Refusal> {
        let id = Uuid::now_v7();
        let sealed = match self.settings.algorithm {
            Algorithm::HS256 => Vec::new(),
            algorithm => self.vault.seal(&algorithm.generate()?, id.as_bytes())?,
        };
        Ok(StoredKey {
            id,
            algorithm: self.settings.algorithm.name().into(),
            sealed,
            signs_from_ms,
            longest_ttl,
        })
    }

    pub fn load(&self, stored: Vec<StoredKey>) -> Keyring {
        let load = |StoredKey { id, sealed, signs_from_ms, longest_ttl, .. }| {
            let key = if sealed.is_empty() {
                SigningKey::shared(self.settings.key_id.clone(), self.settings.secret.as_ref()?)
            } else {
                SigningKey::from_pkcs8(id, &self.vault.open(&sealed, id.as_bytes())?).ok()?
            };
            Some(Loaded { id, key: Arc::new(key), signs_from_ms, longest_ttl })
        };
        Keyring { keys: stored.into_iter().filter_map(load).collect(), withdrawn: Vec::new() }
    }
}
