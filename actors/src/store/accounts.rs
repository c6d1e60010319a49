//! Accounts, their keys and profiles, and bans.

use std::sync::Arc;

use foldhash::HashMap;
use nostr::prelude::PublicKey;
use turnstr_protocol::people::Named;
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::{Code, Unix};
use uuid::Uuid;

use super::Tx;
use super::feed::{Change, Learnt};
use super::sets::ForSet;
use super::sql::{Fault, Result, params, record};
use crate::bounds::BANS;
use crate::clock;

const MAX_ACCOUNTS_MAILED: u64 = 5;

record! {
    #[derive(Clone, Debug)]
    pub struct Account {
        pub id: Uuid,
        pub created_at: Unix,
        /// Confirmed, unlike `pending_email`.
        pub email: Option<String>,
        pub pending_email: Option<String>,
        pub(crate) mail_epoch: u64,
    }
}

record! {
    #[derive(Clone, Debug)]
    pub struct KeyRecord {
        pub pubkey: PublicKey,
        pub account: Uuid,
        pub linked_at: Unix,
        name: Option<String>,
        about: Option<String>,
        picture: Option<String>,
        nip05: Option<String>,
        pub(crate) profile_checked_at: Unix,
    }
}

impl KeyRecord {
    pub fn profile(&self) -> Profile {
        let Self { name, about, picture, nip05, .. } = self.clone();
        Profile { name, about, picture, nip05 }
    }
}

record! {
    #[derive(Debug)]
    pub struct Ban {
        pub pubkey: PublicKey,
        pub reason: Option<String>,
        pub banned_at: Unix,
    }
}

/// An account, by its id or by one of its keys.
#[derive(Clone, Copy, Debug)]
pub enum Whose {
    Account(Uuid),
    Key(PublicKey),
}

pub(crate) struct Enrolled {
    pub account: Uuid,
    pub is_new: bool,
}

impl Tx<'_> {
    /// In the order of `pubkeys`.
    pub(super) fn keys(&mut self, pubkeys: &[PublicKey]) -> Result<Vec<Option<Arc<KeyRecord>>>> {
        let query = |which| {
            format!("SELECT {} FROM account_keys WHERE pubkey = {which}", KeyRecord::COLUMNS)
        };
        let found: Vec<KeyRecord> = self.rows_for(
            ForSet { all: &query("ANY(?1)"), each: &query("?1") },
            pubkeys.iter().map(|key| params![key]),
        )?;
        let found: HashMap<_, _> =
            found.into_iter().map(|key| (key.pubkey, Arc::new(key))).collect();
        self.learnt.extend(pubkeys.iter().map(|key| Learnt::Key(*key, found.get(key).cloned())));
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
    fn stop_logins(&mut self, account: Uuid) -> Result<()> {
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
    pub fn account(&mut self, whose: Whose) -> Result<Account> {
        let id = match whose {
            Whose::Account(id) => id,
            Whose::Key(pubkey) => self.key(&pubkey)?.map(|key| key.account).unwrap_or_default(),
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

    fn insert_keys(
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

    /// Keys go before sessions, here and wherever both do. That waits for logins under way, and so ends theirs too.
    pub fn delete_account(&mut self, id: Uuid) -> Result<()> {
        self.lock_account(id)?;
        self.stop_logins(id)?;
        let keys = self
            .rows("DELETE FROM account_keys WHERE account = ?1 RETURNING pubkey", &params![id])?;
        self.changes.extend(keys.into_iter().map(Change::Key));
        self.end_sessions(id, None)?;
        self.end_tokens(id, None)?;
        self.retire_username(id)?;
        self.leave_groups(Named::Account(id))?;
        self.execute("DELETE FROM oidc_consents WHERE account = ?1", &params![id])?;
        self.execute("DELETE FROM accounts WHERE id = ?1", &params![id])
    }

    /// Refuses an account that has `most` keys already. Says whether the key is new to it.
    pub fn link_key(
        &mut self,
        account: Uuid,
        pubkey: PublicKey,
        most: usize,
        now: Unix,
    ) -> Result<bool> {
        self.account(Whose::Account(account))?;
        let taken = "this key belongs to another account; sign in with it and delete that account, or use another key";
        let conflict = match self.key(&pubkey)? {
            Some(key) if key.account == account => return Ok(false),
            Some(_) => taken,
            None if self.keys_of(account)?.len() >= most => {
                "this account has as many keys as it may; unlink one first"
            }
            None if self.insert_keys(vec![(pubkey, account)], now)?.is_empty() => taken,
            None => return Ok(true),
        };
        Err(Code::Conflict.because(conflict).into())
    }

    /// Also ends the sessions and tokens that the key began.
    pub fn unlink_key(&mut self, account: Uuid, pubkey: PublicKey) -> Result<()> {
        self.lock_account(account)?;
        let keys = self.keys_of(account)?;
        if !keys.iter().any(|key| key.pubkey == pubkey) {
            return Err(Code::NotFound.because("that key is not linked to this account").into());
        }
        if keys.len() == 1 {
            return Err(Code::Conflict
                .because(
                    "this is the account's only key; link another first, or delete the account",
                )
                .into());
        }
        self.changes.push(Change::Key(pubkey));
        self.stop_logins(account)?;
        self.execute("DELETE FROM account_keys WHERE pubkey = ?1", &params![pubkey])?;
        self.end_sessions(account, Some(pubkey))?;
        self.end_tokens(account, Some(pubkey))
    }

    /// Unlinks all of an account's keys but `kept`. Their sessions and tokens are the caller's to end afterwards.
    pub fn unlink_other_keys(&mut self, account: Uuid, kept: PublicKey) -> Result<Vec<PublicKey>> {
        self.stop_logins(account)?;
        let statement =
            "DELETE FROM account_keys WHERE account = ?1 AND pubkey <> ?2 RETURNING pubkey";
        let keys: Vec<_> = self.rows(statement, &params![account, kept])?;
        self.changes.extend(keys.iter().copied().map(Change::Key));
        Ok(keys)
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
        let Account { id, email, pending_email, mail_epoch, .. } = account;
        let statement =
            "UPDATE accounts SET email = ?2, pending_email = ?3, mail_epoch = ?4 WHERE id = ?1";
        self.execute(statement, &params![id, email, pending_email, mail_epoch])
    }

    pub fn ban(&mut self, ban: &Ban) -> Result<()> {
        if self.count("SELECT count(*) FROM bans", &[])? >= BANS.get() as u64 {
            return Err(Code::Conflict
                .because(format!(
                    "there are {} bans already; lift some, or close registration",
                    BANS.get()
                ))
                .into());
        }
        self.lock("bans")?;
        self.lock_by("SELECT FROM accounts WHERE id = (SELECT account FROM account_keys WHERE pubkey = ?1) FOR UPDATE", &params![ban.pubkey])?;
        self.changes.push(Change::Banned(ban.pubkey, true));
        let of_key =
            "account IN (SELECT account FROM account_keys WHERE pubkey = ?1) AND pubkey = ?1";
        self.end_grants(of_key, &params![ban.pubkey])?;
        let statement = "INSERT INTO bans VALUES (?1, ?2, ?3) ON CONFLICT (pubkey) DO UPDATE SET reason = excluded.reason";
        self.execute(statement, &params![ban.pubkey, ban.reason, ban.banned_at])
    }

    pub fn unban(&mut self, pubkey: PublicKey) -> Result<()> {
        self.lock("bans")?;
        let lifted: Option<PublicKey> =
            self.row("DELETE FROM bans WHERE pubkey = ?1 RETURNING pubkey", &params![pubkey])?;
        self.changes.push(Change::Banned(
            lifted.ok_or_else(|| Code::NotFound.because("that key is not banned"))?,
            false,
        ));
        Ok(())
    }

    pub fn is_banned(&mut self, pubkey: PublicKey) -> Result<bool> {
        Ok(self.count("SELECT count(*) FROM bans WHERE pubkey = ?1", &params![pubkey])? > 0)
    }

    pub fn bans(&mut self) -> Result<Vec<Ban>> {
        self.rows(&format!("SELECT {} FROM bans ORDER BY banned_at, pubkey", Ban::COLUMNS), &[])
    }
}

pub(super) fn taken_meanwhile() -> Fault {
    Fault::Contended("the key was changed at the same moment".into())
}
