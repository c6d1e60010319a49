//! Accounts, with their keys and profiles.

use std::sync::Arc;

use foldhash::HashMap;
use nostr::prelude::PublicKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::{Code, Unix};
use uuid::Uuid;

use super::change::{CacheEntry, Change};
use super::sets::ForSet;
use crate::base::clock;
use crate::state::store::engine::sql::{Fault, Result, params, record};
use crate::state::store::{KeyRecord, Tx};

const MAX_ACCOUNTS_MAILED: u64 = 5;

record! {
    #[derive(Clone, Debug)]
    pub struct Account {
        pub id: Uuid,
        pub created_at: Unix,
        /// Confirmed, unlike `pending_email`.
        pub email: Option<String>,
        pub pending_email: Option<String>,
        /// When the link to that expires. Zero is unknown.
        pub pending_until: Unix,
        pub(crate) mail_epoch: u64,
    }
}

impl Account {
    /// No link that has been mailed works any more, so no address is pending either.
    pub(crate) fn with_links_voided(self) -> Self {
        Self { pending_email: None, mail_epoch: self.mail_epoch + 1, ..self }
    }
}

pub(crate) struct Enrolled {
    pub account: Uuid,
    pub is_new: bool,
}

impl Tx<'_> {
    /// In the order of `pubkeys`.
    pub(crate) fn keys(&mut self, pubkeys: &[PublicKey]) -> Result<Vec<Option<Arc<KeyRecord>>>> {
        let query = |which| {
            format!("SELECT {} FROM account_keys WHERE pubkey = {which}", KeyRecord::COLUMNS)
        };
        let found: Vec<KeyRecord> = self.rows_for(
            ForSet { all: &query("ANY(?1)"), each: &query("?1") },
            pubkeys.iter().map(|key| params![key]),
        )?;
        let found: HashMap<_, _> =
            found.into_iter().map(|key| (key.pubkey, Arc::new(key))).collect();
        self.cache_entries
            .extend(pubkeys.iter().map(|key| CacheEntry::Key(*key, found.get(key).cloned())));
        Ok(pubkeys.iter().map(|key| found.get(key).cloned()).collect())
    }

    /// Keeps these keys from being unlinked until the transaction ends. One that is being unlinked is `None`.
    pub(super) fn hold_keys(
        &mut self,
        pubkeys: &[PublicKey],
    ) -> Result<HashMap<PublicKey, Option<Arc<KeyRecord>>>> {
        let columns = KeyRecord::COLUMNS;
        let all = &format!(
            "SELECT CASE WHEN NOT pg_try_advisory_lock_shared(hashtextextended(k.account::text, 0)) THEN NULL
                 WHEN pg_advisory_unlock_shared(hashtextextended(k.account::text, 0))
                 THEN (SELECT 1::bigint FROM account_keys held WHERE held.pubkey = k.pubkey FOR KEY SHARE SKIP LOCKED) END,
             {columns} FROM account_keys k WHERE pubkey = ANY(?1)"
        );
        let each = &format!("SELECT 1, {columns} FROM account_keys WHERE pubkey = ?1");
        let found: Vec<(Option<u64>, KeyRecord)> =
            self.rows_for(ForSet { all, each }, pubkeys.iter().map(|key| params![key]))?;
        Ok(found.into_iter().map(|(held, key)| (key.pubkey, held.map(|_| Arc::new(key)))).collect())
    }

    /// Has [`Self::hold_keys`] pass over an account's keys. Logins that overlap would otherwise hold one for
    /// ever, as they overtake a deletion that waits.
    pub(super) fn stop_logins(&mut self, account: Uuid) -> Result<()> {
        self.lock_by(
            "SELECT pg_advisory_xact_lock(hashtextextended(?1::text, 0))",
            &params![account],
        )
    }

    pub fn key(&mut self, pubkey: &PublicKey) -> Result<Option<Arc<KeyRecord>>> {
        Ok(self.keys(&[*pubkey])?.pop().flatten())
    }

    pub fn keys_of(&mut self, account: Uuid) -> Result<Vec<KeyRecord>> {
        let query = format!(
            "SELECT {} FROM account_keys WHERE account = ?1 ORDER BY linked_at, pubkey",
            KeyRecord::COLUMNS
        );
        self.rows(&query, &params![account])
    }

    /// A writer has it to itself from here on.
    pub fn account(&mut self, owner: KeyOrAccount) -> Result<Account> {
        let id = match owner {
            KeyOrAccount::Account(id) => id,
            KeyOrAccount::Key(pubkey) => {
                self.key(&pubkey)?.map(|key| key.account).unwrap_or_default()
            }
        };
        self.lock_account(id)?;
        let account = self.row(
            &format!("SELECT {} FROM accounts WHERE id = ?1", Account::COLUMNS),
            &params![id],
        )?;
        Ok(account.ok_or_else(|| Code::NotFound.because("there is no such account"))?)
    }

    /// Newest first, starting after the account `after`, each with its keys.
    pub fn accounts(
        &mut self,
        after: Option<Uuid>,
        limit: u64,
    ) -> Result<Vec<(Account, Vec<KeyRecord>)>> {
        let after = after.unwrap_or(Uuid::max());
        let query = format!(
            "SELECT {} FROM accounts WHERE id < ?1 ORDER BY id DESC LIMIT ?2",
            Account::COLUMNS
        );
        let accounts: Vec<Account> = self.rows(&query, &params![after, limit])?;
        let last = accounts.last().map_or(after, |account| account.id);
        let query = format!(
            "SELECT {} FROM account_keys WHERE account < ?1 AND account >= ?2 ORDER BY account DESC, linked_at, pubkey",
            KeyRecord::COLUMNS
        );
        let mut keys = HashMap::<_, Vec<_>>::default();
        for key in self.rows::<KeyRecord>(&query, &params![after, last])? {
            keys.entry(key.account).or_default().push(key);
        }
        let with_keys = |account: Account| {
            let keys = keys.remove(&account.id).unwrap_or_default();
            (account, keys)
        };
        Ok(accounts.into_iter().map(with_keys).collect())
    }

    /// The key's account, which is made if there is none.
    pub fn account_for(&mut self, pubkey: PublicKey, now: Unix) -> Result<Enrolled> {
        let account = clock::new_id();
        if !self.create_accounts(vec![(pubkey, account)], now)?.is_empty() {
            return Ok(Enrolled { account, is_new: true });
        }
        Ok(Enrolled {
            account: self.key(&pubkey)?.ok_or_else(taken_meanwhile)?.account,
            is_new: false,
        })
    }

    pub fn accounts_with_email(&mut self, email: &str) -> Result<Vec<Account>> {
        let query = format!(
            "SELECT {} FROM accounts WHERE email = ?1 ORDER BY id LIMIT ?2",
            Account::COLUMNS
        );
        self.rows(&query, &params![email, MAX_ACCOUNTS_MAILED])
    }

    /// Returns those that it has made, for the keys that had none.
    pub(super) fn create_accounts(
        &mut self,
        new: Vec<(PublicKey, Uuid)>,
        now: Unix,
    ) -> Result<Vec<(PublicKey, Uuid)>> {
        let made = self.insert_keys(new, now)?;
        self.insert("accounts (id, created_at)", "", made.iter().map(|(_, id)| params![id, now]))?;
        Ok(made)
    }

    pub(super) fn insert_keys(
        &mut self,
        mut new: Vec<(PublicKey, Uuid)>,
        now: Unix,
    ) -> Result<Vec<(PublicKey, Uuid)>> {
        new.sort_unstable();
        let rows = new.iter().map(|(pubkey, account)| params![pubkey, account, now]);
        let made = self.insert_new("account_keys (pubkey, account, linked_at)", "pubkey", rows)?;
        new.retain(|(pubkey, _)| made.contains(pubkey.as_bytes().as_slice()));
        self.changes.extend(new.iter().map(|(pubkey, _)| Change::Key(*pubkey)));
        Ok(new)
    }

    pub fn add_account(&mut self, pubkey: PublicKey, now: Unix) -> Result<Uuid> {
        match self.account_for(pubkey, now)? {
            Enrolled { account, is_new: true } => Ok(account),
            _ => Err(Code::Conflict.because("this key has an account already").into()),
        }
    }

    /// Records a look-up, which found `profile` in an event of that date. An older one replaces nothing.
    pub fn save_profile(
        &mut self,
        pubkey: PublicKey,
        found: Option<&(Profile, Unix)>,
        now: Unix,
    ) -> Result<()> {
        self.changes.push(Change::Key(pubkey));
        self.execute(
            "UPDATE account_keys SET profile_checked_at = ?2 WHERE pubkey = ?1",
            &params![pubkey, now],
        )?;
        let Some((Profile { name, about, picture, nip05 }, dated)) = found else { return Ok(()) };
        let statement = "UPDATE account_keys SET name = ?2, about = ?3, picture = ?4, nip05 = ?5, profile_dated = ?6
            WHERE pubkey = ?1 AND profile_dated <= ?6";
        self.execute(statement, &params![pubkey, name, about, picture, nip05, dated])
    }

    pub fn save_email(&mut self, account: &Account) -> Result<()> {
        let Account { id, email, pending_email, pending_until, mail_epoch, .. } = account;
        let statement = "UPDATE accounts SET email = ?2, pending_email = ?3, pending_until = ?4, mail_epoch = ?5 WHERE id = ?1";
        self.execute(statement, &params![id, email, pending_email, pending_until, mail_epoch])
    }
}

pub(super) fn taken_meanwhile() -> Fault {
    Fault::Contended("the key was changed at the same moment".into())
}
