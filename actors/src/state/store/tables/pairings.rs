//! The hosted signer's keys, pairings and pairing secrets.

use nostr::prelude::PublicKey;
use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::{Code, Timestamp, Unix};

use super::change::Change;
use crate::base::bounds::{CREATED_KEYS, PAIRINGS};
use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params, record};

const MAX_KEYS_OF_OWNER: u64 = 20;

record! {
    /// A key made by `create_account`.
    pub(crate) struct CreatedKey {
        pub name: String,
        pub sealed: Vec<u8>,
        pub owner: PublicKey,
    }
}

record! {
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Pairing {
        pub signer: PublicKey,
        pub client: PublicKey,
        pub name: Option<String>,
        pub requested: String,
        pub granted: String,
        pub relays: String,
        pub paired_at: Unix,
        pub active_ms: Timestamp,
    }
}

impl Tx<'_> {
    pub fn created_keys(&mut self) -> Result<Vec<CreatedKey>> {
        self.rows(&format!("SELECT {} FROM hosted_keys", CreatedKey::COLUMNS), &[])
    }

    pub fn create_key(&mut self, key: &CreatedKey) -> Result<()> {
        self.lock("signer")?;
        if self.count("SELECT count(*) FROM hosted_keys", &[])? >= CREATED_KEYS.get() as u64 {
            return Err(Code::Conflict.because("this signer holds as many keys as it can").into());
        }
        let owned = "SELECT count(*) FROM hosted_keys WHERE owner = ?1";
        if self.count(owned, &params![key.owner])? >= MAX_KEYS_OF_OWNER {
            return Err(Code::Conflict
                .because("this signer holds 20 keys of yours already")
                .into());
        }
        let statement =
            "INSERT INTO hosted_keys VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING RETURNING name";
        let made: Option<String> =
            self.row(statement, &params![key.name, key.sealed, key.owner])?;
        self.changes.push(Change::Signer);
        Ok(made.map(drop).ok_or_else(|| Code::Conflict.because("that name is taken"))?)
    }

    /// Whether the created key `name` belongs to the account that has `key`.
    pub fn owns_created_key(&mut self, key: PublicKey, name: &str) -> Result<bool> {
        let query = "SELECT count(*) FROM hosted_keys JOIN account_keys ON pubkey = owner
            WHERE hosted_keys.name = ?1 AND account = (SELECT account FROM account_keys WHERE pubkey = ?2)";
        Ok(self.count(query, &params![name, key])? > 0)
    }

    pub fn add_pairing_secret(
        &mut self,
        signer: PublicKey,
        secret: &str,
        expires_at: Unix,
    ) -> Result<()> {
        let hash = sha256(secret.as_bytes());
        self.execute(
            "INSERT INTO pairing_secrets VALUES (?1, ?2, ?3)",
            &params![hash, signer, expires_at],
        )
    }

    /// Spends a secret, and says whether it was good.
    pub fn take_pairing_secret(
        &mut self,
        signer: PublicKey,
        secret: &str,
        now: Unix,
    ) -> Result<bool> {
        self.lock("signer")?;
        let statement = "DELETE FROM pairing_secrets WHERE hash = ?1 AND signer = ?2 AND expires_at > ?3 RETURNING expires_at";
        let hash = sha256(secret.as_bytes());
        Ok(self.row::<Unix>(statement, &params![hash, signer, now])?.is_some())
    }

    pub fn pairing(&mut self, signer: PublicKey, client: PublicKey) -> Result<Option<Pairing>> {
        self.lock("signer")?;
        self.row(
            &format!("SELECT {} FROM pairings WHERE signer = ?1 AND client = ?2", Pairing::COLUMNS),
            &params![signer, client],
        )
    }

    pub fn pairings(&mut self) -> Result<Vec<Pairing>> {
        self.pairings_where("")
    }

    /// Those whose clients chose their own relays.
    pub fn pairings_with_relays(&mut self) -> Result<Vec<Pairing>> {
        self.pairings_where("WHERE relays <> ''")
    }

    fn pairings_where(&mut self, only: &str) -> Result<Vec<Pairing>> {
        self.rows(
            &format!("SELECT {} FROM pairings {only} ORDER BY paired_at, client", Pairing::COLUMNS),
            &[],
        )
    }

    pub fn signers_of(&mut self, client: PublicKey) -> Result<Vec<PublicKey>> {
        self.rows("SELECT signer FROM pairings WHERE client = ?1", &params![client])
    }

    pub fn save_pairing(&mut self, pairing: &Pairing) -> Result<()> {
        let Pairing { signer, client, name, requested, granted, relays, paired_at, active_ms } =
            pairing;
        if !self.delete_pairing(*signer, *client)?
            && self.count("SELECT count(*) FROM pairings WHERE signer = ?1", &params![signer])?
                >= PAIRINGS.get() as u64
        {
            return Err(Code::Conflict
                .because(format!("this key has {} pairings already; revoke some", PAIRINGS.get()))
                .into());
        }
        self.changes.extend((!relays.is_empty()).then_some(Change::Signer));
        let statement = "INSERT INTO pairings VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)";
        self.execute(
            statement,
            &params![signer, client, name, requested, granted, relays, paired_at, active_ms],
        )
    }

    pub fn touch_pairing(
        &mut self,
        signer: PublicKey,
        client: PublicKey,
        now: Timestamp,
    ) -> Result<()> {
        self.execute(
            "UPDATE pairings SET active_ms = ?3 WHERE signer = ?1 AND client = ?2",
            &params![signer, client, now],
        )
    }

    /// Says whether there was one.
    pub fn delete_pairing(&mut self, signer: PublicKey, client: PublicKey) -> Result<bool> {
        self.lock("signer")?;
        let statement = "DELETE FROM pairings WHERE signer = ?1 AND client = ?2 RETURNING relays";
        let relays: Option<String> = self.row(statement, &params![signer, client])?;
        self.changes
            .extend(relays.as_ref().filter(|relays| !relays.is_empty()).map(|_| Change::Signer));
        Ok(relays.is_some())
    }

    /// Disconnects each signer's clients that have been idle since the time beside it.
    pub fn expire_clients(&mut self, idle_since: &[(PublicKey, Timestamp)]) -> Result<()> {
        self.lock("signer")?;
        let statement =
            "UPDATE pairings SET active_ms = 0 WHERE signer = ?1 AND active_ms BETWEEN 1 AND ?2";
        self.execute_each(
            statement,
            idle_since.iter().map(|(signer, since)| params![signer, since]),
        )
    }
}
