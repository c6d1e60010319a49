//! What replicas share about each host's certificate, sealed in the store.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use turnstr_protocol::keys::master::SealingKey;
use turnstr_protocol::{Code, Refusal, Unix};
use zeroize::Zeroizing;

use crate::state::store::Store;

const ACCOUNT: &str = "acme account";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Issued {
    /// Both are PEM.
    pub chain: String,
    pub key: String,
    pub directory: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    pub issued: Option<Issued>,
    /// Until then, one replica is ordering.
    pub leased_until: Unix,
    /// No order is begun before then.
    pub rests_until: Unix,
    /// Since the last success.
    pub failures: u32,
}

/// A record as it was stored, by which a later change is noticed.
#[derive(Clone)]
pub(super) struct Version(Option<Vec<u8>>);

pub(super) struct Records {
    pub store: Arc<Store>,
    pub vault: SealingKey,
}

pub(super) fn name_of(host: &str) -> String {
    format!("certificate {host}")
}

pub(super) fn damaged(name: &str) -> Refusal {
    Code::Unavailable
        .because(format!("the row `{name}` in the table secrets cannot be opened; delete it"))
}

impl Records {
    pub async fn read(&self, host: &str) -> Result<(Record, Version), Refusal> {
        let (name, key) = (name_of(host), name_of(host));
        let Some(sealed) = self.store.read(move |tx| tx.secret(&key)).await? else {
            return Ok((Record::default(), Version(None)));
        };
        let plain = self.vault.open(&sealed, name.as_bytes());
        let record = plain.and_then(|plain| serde_json::from_slice(&plain).ok());
        Ok((record.ok_or_else(|| damaged(&name))?, Version(Some(sealed))))
    }

    /// `None` if another replica has changed it since it was `old`.
    pub async fn replace(
        &self,
        host: &str,
        old: Version,
        new: &Record,
    ) -> Result<Option<Version>, Refusal> {
        let name = name_of(host);
        let plain = Zeroizing::new(serde_json::to_vec(new).map_err(|_| damaged(&name))?);
        let sealed = self.vault.seal(&plain, name.as_bytes())?;
        let swap = move |tx: &mut crate::state::store::Tx| {
            let stored = tx.swap_secret(&name, old.0.as_deref(), &sealed)?;
            Ok((stored == sealed).then_some(Version(Some(stored))))
        };
        self.store.write(swap).await
    }

    /// The account's key: `fresh`, unless one is stored already.
    pub async fn account_key(&self, fresh: &[u8]) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let sealed = self.vault.seal(fresh, ACCOUNT.as_bytes())?;
        let stored = self.store.write(move |tx| tx.add_secret(ACCOUNT, &sealed)).await?;
        self.vault.open(&stored, ACCOUNT.as_bytes()).ok_or_else(|| damaged(ACCOUNT))
    }
}
