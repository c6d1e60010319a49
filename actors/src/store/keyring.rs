//! The keys that sign and verify access tokens, as this replica has loaded them.

use std::sync::Arc;

use serde::Serialize;
use serde_json::{Value, json};
use turnstr_protocol::keys::master::{MasterKey, Vault};
use turnstr_protocol::oidc::RsaKey;
use turnstr_protocol::token::jwt::{Algorithm, SigningKey};
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::StoredKey;
use crate::clock;
use crate::settings;

/// How many withdrawn keys are remembered.
const MAX_WITHDRAWN: usize = 100;

/// What a ring needs to know of its keys.
pub(crate) trait RingKey {
    fn is_named_by(&self, token: &str) -> bool;
    fn jwk(&self) -> Option<Value>;
    fn algorithm(&self) -> &'static str;
}

impl RingKey for SigningKey {
    fn is_named_by(&self, token: &str) -> bool {
        self.is_named_by(token)
    }

    fn jwk(&self) -> Option<Value> {
        self.jwk()
    }

    fn algorithm(&self) -> &'static str {
        self.algorithm().name()
    }
}

impl RingKey for RsaKey {
    fn is_named_by(&self, token: &str) -> bool {
        self.is_named_by(token)
    }

    fn jwk(&self) -> Option<Value> {
        Some(self.jwk())
    }

    fn algorithm(&self) -> &'static str {
        Self::ALGORITHM
    }
}

pub(crate) struct Keyring<K> {
    /// In the order in which they sign.
    keys: Vec<Loaded<K>>,
    /// Keys that went while their tokens could still be good, newest first.
    withdrawn: Vec<Arc<K>>,
}

struct Loaded<K> {
    id: Uuid,
    key: Arc<K>,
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

impl<K> Default for Keyring<K> {
    fn default() -> Self {
        Self { keys: Vec::new(), withdrawn: Vec::new() }
    }
}

impl<K: RingKey> Keyring<K> {
    /// A start refuses a key that cannot be opened. One that is damaged later is left out.
    fn of(stored: Vec<StoredKey>, open: impl Fn(Uuid, &[u8]) -> Option<K>) -> Self {
        let load = |StoredKey { id, sealed, signs_from_ms, longest_ttl, .. }: StoredKey| {
            let key = open(id, &sealed);
            if key.is_none() && !sealed.is_empty() {
                tracing::error!(%id, "a signing key cannot be opened, so its tokens are refused");
            }
            Some(Loaded { id, key: Arc::new(key?), signs_from_ms, longest_ttl })
        };
        Self { keys: stored.into_iter().filter_map(load).collect(), withdrawn: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }
    /// The first key also signs for a replica whose clock is behind its maker's.
    fn signing(&self, now_ms: u64) -> Option<&Loaded<K>> {
        self.keys.iter().rfind(|key| key.signs_from_ms <= now_ms).or(self.keys.first())
    }

    pub fn signer(&self, now_ms: u64) -> Result<&Arc<K>, Refusal> {
        self.signing(now_ms)
            .map(|loaded| &loaded.key)
            .ok_or_else(|| Code::Unavailable.because("there is no key to sign tokens with"))
    }

    pub fn age_ms(&self, now_ms: u64) -> u64 {
        self.signing(now_ms).map_or(0, |key| now_ms.saturating_sub(key.signs_from_ms))
    }

    pub fn named_by(&self, token: &str) -> Option<&K> {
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
        let status = |&Loaded { id, ref key, signs_from_ms, .. }: &Loaded<K>| {
            let state = match () {
                () if Some(id) == signing => "signing",
                () if signs_from_ms > now_ms => "next",
                () => "retired",
            };
            KeyStatus { id, algorithm: key.algorithm(), state, signs_from: signs_from_ms / 1000 }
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
        let id = clock::new_id();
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

    /// Blocks for up to a second. The key signs from the start of time until it is given another.
    pub fn make_rsa(&self) -> Result<StoredKey, Refusal> {
        let id = clock::new_id();
        Ok(StoredKey {
            id,
            algorithm: RsaKey::ALGORITHM.into(),
            sealed: self.vault.seal(&RsaKey::generate()?, id.as_bytes())?,
            signs_from_ms: 0,
            longest_ttl: self.settings.session_ttl.secs(),
        })
    }

    pub fn load(&self, stored: Vec<StoredKey>) -> Keyring<SigningKey> {
        Keyring::of(stored, |id, sealed| match sealed {
            [] => Some(SigningKey::shared(
                self.settings.key_id.clone(),
                self.settings.secret.as_ref()?,
            )),
            sealed => SigningKey::from_pkcs8(id, &self.vault.open(sealed, id.as_bytes())?).ok(),
        })
    }

    pub fn load_rsa(&self, stored: Vec<StoredKey>) -> Keyring<RsaKey> {
        Keyring::of(stored, |id, sealed| {
            RsaKey::from_pkcs8(id, &self.vault.open(sealed, id.as_bytes())?).ok()
        })
    }
}
