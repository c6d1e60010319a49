//! The keys that sign tokens.

use turnstr_protocol::{Refusal, Timestamp};
use uuid::Uuid;

use super::change::Change;
use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params, record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeySet {
    /// For the gateway's own access tokens.
    Gateway,
    Oidc,
}

impl KeySet {
    fn table(self) -> &'static str {
        match self {
            Self::Gateway => "signing_keys",
            Self::Oidc => "oidc_keys",
        }
    }
}

record! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct StoredKey {
        pub id: Uuid,
        pub algorithm: String,
        /// The private key, under the master key. Empty for HS256, whose secret is a setting.
        pub sealed: Vec<u8>,
        pub signs_from_ms: Timestamp,
        /// The life of the longest token that it may have signed.
        pub longest_ttl: u64,
    }
}

impl Tx<'_> {
    /// In the order in which they sign.
    pub fn signing_keys(&mut self, set: KeySet) -> Result<Vec<StoredKey>> {
        self.rows(
            &format!(
                "SELECT {} FROM {} ORDER BY signs_from_ms, id",
                StoredKey::COLUMNS,
                set.table()
            ),
            &[],
        )
    }

    /// Stores what `change` makes of a set, unless that is the same.
    pub fn change_keys(
        &mut self,
        set: KeySet,
        change: impl FnOnce(&mut Vec<StoredKey>) -> std::result::Result<(), Refusal>,
    ) -> Result<()> {
        self.lock(set.table())?;
        let before = self.signing_keys(set)?;
        let mut keys = before.clone();
        change(&mut keys)?;
        if keys == before {
            return Ok(());
        }
        self.changes.push(Change::SigningKeys);
        self.execute(&format!("DELETE FROM {}", set.table()), &[])?;
        let rows = keys.iter().map(|key| {
            params![key.id, key.algorithm, key.sealed, key.signs_from_ms, key.longest_ttl]
        });
        self.execute_each(&format!("INSERT INTO {} VALUES (?1, ?2, ?3, ?4, ?5)", set.table()), rows)
    }
}
