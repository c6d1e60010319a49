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

/// In the order in which they sign.
#[derive(Default)]
pub(crate) struct Keyring(Vec<Loaded>);

struct Loaded {
    id: Uuid,
    key: SigningKey,
    signs_from_ms: u64,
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
        self.0.iter().rfind(|key| key.signs_from_ms <= now_ms).or(self.0.first())
    }

    pub fn signer(&self, now_ms: u64) -> Result<&SigningKey, Refusal> {
        self.signing(now_ms)
            .map(|loaded| &loaded.key)
            .ok_or_else(|| Code::Unavailable.because("there is no key to sign tokens with"))
    }

    pub fn age_ms(&self, now_ms: u64) -> u64 {
        self.signing(now_ms).map_or(0, |key| now_ms.saturating_sub(key.signs_from_ms))
    }

    pub fn named_by(&self, token: &str) -> Option<&SigningKey> {
        self.0.iter().rev().map(|loaded| &loaded.key).find(|key| key.is_named_by(token))
    }

    pub fn jwks(&self) -> Value {
        json!({"keys": self.0.iter().rev().filter_map(|loaded| loaded.key.jwk()).collect::<Vec<_>>()})
    }

    pub fn statuses(&self, now_ms: u64) -> Vec<KeyStatus> {
        let signing = self.signing(now_ms).map(|key| key.id);
        let status = |&Loaded { id, ref key, signs_from_ms }| {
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
        self.0.iter().rev().map(status).collect()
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
        let load = |StoredKey { id, sealed, signs_from_ms, .. }| {
            let key = if sealed.is_empty() {
                SigningKey::shared(self.settings.key_id.clone(), self.settings.secret.as_ref()?)
            } else {
                SigningKey::from_pkcs8(id, &self.vault.open(&sealed, id.as_bytes())?).ok()?
            };
            Some(Loaded { id, key, signs_from_ms })
        };
        Keyring(stored.into_iter().filter_map(load).collect())
    }
}
