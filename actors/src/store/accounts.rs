//! Accounts, their keys and profiles, and bans.

use std::sync::Arc;
use turnstr_protocol::people::Named;

use nostr::prelude::PublicKey;
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::{Code, Unix};
use uuid::Uuid;

use super::Tx;
use super::feed::{Change, Learnt};
use super::sql::{Result, params, record};
use crate::bounds::BANS;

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
    pub(super) fn find_keys<'k>(
        &mut self,
        pubkeys: impl Iterator<Item = &'k PublicKey>,
    ) -> Result<Vec<Option<KeyRecord>>> {
        let query = format!("SELECT {} FROM account_keys WHERE pubkey = ?1", KeyRecord::COLUMNS);
        self.each(&query, pubkeys.map(|pubkey| params![pubkey]))
    }

    pub fn key(&mut self, pubkey: &PublicKey) -> Result<Option<Arc<KeyRecord>>> {
        let record = self.find_keys([pubkey].into_iter())?.pop().flatten().map(Arc::new);
        self.learnt.push(Learnt::Key(*pubkey, record.clone()));
        Ok(record)
    }

    pub fn keys_of(&mut self, account: Uuid) -> Result<Vec<KeyRecord>> {
        let query = format!(
            "SELECT {} FROM account_keys WHERE account = ?1 ORDER BY linked_at, pubkey",
            KeyRecord::COLUMNS
        );
        self.rows(&query, &params![account])
    }

    pub fn account(&mut self, whose: Whose) -> Result<Account> {
        let id = match whose {
            Whose::Account(id) => id,
            Whose::Key(pubkey) => self.key(&pubkey)?.map(|key| key.account).unwrap_or_default(),
        };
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
        let mut keys = foldhash::HashMap::<_, Vec<_>>::default();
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
        Ok(match self.key(&pubkey)? {
            Some(key) => Enrolled { account: key.account, is_new: false },
            None => Enrolled { account: self.add_account(pubkey, now)?, is_new: true },
        })
    }

    pub fn accounts_with_email(&mut self, email: &str) -> Result<Vec<Account>> {
        let query = format!(
            "SELECT {} FROM accounts WHERE email = ?1 ORDER BY id LIMIT ?2",
            Account::COLUMNS
        );
        self.rows(&query, &params![email, MAX_ACCOUNTS_MAILED])
    }

    pub(super) fn create_accounts(&mut self, new: &[(PublicKey, Uuid)], now: Unix) -> Result<()> {
        self.execute_each(
            "INSERT INTO accounts (id, created_at) VALUES (?1, ?2)",
            new.iter().map(|(_, id)| params![id, now]),
        )?;
        self.insert_keys(new, now)
    }

    fn insert_keys(&mut self, new: &[(PublicKey, Uuid)], now: Unix) -> Result<()> {
        self.changes.extend(new.iter().map(|(pubkey, _)| Change::Key(*pubkey)));
        let statement = "INSERT INTO account_keys (pubkey, account, linked_at) VALUES (?1, ?2, ?3)";
        self.execute_each(
            statement,
            new.iter().map(|(pubkey, account)| params![pubkey, account, now]),
        )
    }

    pub fn add_account(&mut self, pubkey: PublicKey, now: Unix) -> Result<Uuid> {
        if self.key(&pubkey)?.is_some() {
            return Err(Code::Conflict.because("this key has an account already").into());
        }
        let id = Uuid::now_v7();
        self.create_accounts(&[(pubkey, id)], now).map(|()| id)
    }

    pub fn delete_account(&mut self, id: Uuid) -> Result<()> {
        self.end_sessions(id, None)?;
        self.end_tokens(id, None)?;
        self.retire_username(id)?;
        self.leave_groups(Named::Account(id))?;
        self.execute("DELETE FROM oidc_consents WHERE account = ?1", &params![id])?;
        let keys = self
            .rows("DELETE FROM account_keys WHERE account = ?1 RETURNING pubkey", &params![id])?;
        self.changes.extend(keys.into_iter().map(Change::Key));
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
        let conflict = match self.key(&pubkey)? {
            Some(key) if key.account == account => return Ok(false),
            Some(_) => {
                "this key belongs to another account; sign in with it and delete that account, or use another key"
            }
            None if self.keys_of(account)?.len() >= most => {
                "this account has as many keys as it may; unlink one first"
            }
            None => return self.insert_keys(&[(pubkey, account)], now).map(|()| true),
        };
        Err(Code::Conflict.because(conflict).into())
    }

    /// Also ends the sessions and tokens that the key began.
    pub fn unlink_key(&mut self, account: Uuid, pubkey: PublicKey) -> Result<()> {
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
        self.end_sessions(account, Some(pubkey))?;
        self.end_tokens(account, Some(pubkey))?;
        self.changes.push(Change::Key(pubkey));
        self.execute("DELETE FROM account_keys WHERE pubkey = ?1", &params![pubkey])
    }

    /// Unlinks all of an account's keys but `kept`. Their sessions and tokens are the caller's to end.
    pub fn unlink_other_keys(&mut self, account: Uuid, kept: PublicKey) -> Result<Vec<PublicKey>> {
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
        self.changes.push(Change::Banned(ban.pubkey, true));
        let of_key =
            "account IN (SELECT account FROM account_keys WHERE pubkey = ?1) AND pubkey = ?1";
        self.end_grants(of_key, &params![ban.pubkey])?;
        let statement = "INSERT INTO bans VALUES (?1, ?2, ?3) ON CONFLICT (pubkey) DO UPDATE SET reason = excluded.reason";
        self.execute(statement, &params![ban.pubkey, ban.reason, ban.banned_at])
    }

    pub fn unban(&mut self, pubkey: PublicKey) -> Result<()> {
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
