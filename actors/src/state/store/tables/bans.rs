//! Bans. One of a whole account stands on each of its keys, so a check looks up the key alone.

use nostr::prelude::PublicKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::accounts::taken_meanwhile;
use super::change::Change;
use crate::base::bounds::BANS;
use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params, record};

/// Whom a ban shuts out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Account,
    /// A stolen key, and not its owner.
    Key,
}

impl Reach {
    pub(crate) fn refusal(self) -> Refusal {
        let why = match self {
            Self::Account => "this account is banned; ask the operator",
            Self::Key => "this key is banned; ask the operator",
        };
        Code::Forbidden.because(why).by_rule("ban")
    }
}

record! {
    #[derive(Debug)]
    pub struct Ban {
        pub pubkey: PublicKey,
        pub reason: Option<String>,
        pub banned_at: Unix,
        account: Option<Uuid>,
    }
}

impl Ban {
    pub fn reach(&self) -> Reach {
        self.account.map_or(Reach::Key, |_| Reach::Account)
    }

    pub fn account(&self) -> Option<Uuid> {
        self.account.filter(|account| !account.is_nil())
    }
}

impl Tx<'_> {
    /// Returns the account, if there is one.
    pub fn ban_account(
        &mut self,
        owner: KeyOrAccount,
        reason: Option<&str>,
        now: Unix,
    ) -> Result<Option<Uuid>> {
        let account = self.prepare_ban(owner)?;
        let named = owner.key();
        let keys = match account {
            Some(account) => self.pubkeys_of(account)?,
            None => named.into_iter().collect(),
        };
        for key in keys {
            let statement =
                "INSERT INTO account_bans VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (pubkey)
                DO UPDATE SET account = ?2, is_named = ?3, reason = ?4";
            let (id, is_named) = (account.unwrap_or_default(), u64::from(named == Some(key)));
            self.execute(statement, &params![key, id, is_named, reason, now])?;
            self.changes.push(Change::AccountBanned(key, true));
        }
        if let Some(account) = account {
            self.end_grants("account = ?1", &params![account])?;
        }
        Ok(account)
    }

    /// Returns the key's account, if it has one.
    pub fn ban_key(
        &mut self,
        key: PublicKey,
        reason: Option<&str>,
        now: Unix,
    ) -> Result<Option<Uuid>> {
        let account = self.prepare_ban(KeyOrAccount::Key(key))?;
        let statement =
            "INSERT INTO bans VALUES (?1, ?2, ?3) ON CONFLICT (pubkey) DO UPDATE SET reason = ?2";
        self.execute(statement, &params![key, reason, now])?;
        self.changes.push(Change::Banned(key, true));
        if self.names_account_ban(key)? {
            self.lift_account_ban(KeyOrAccount::Key(key))?;
        }
        if let Some(account) = account {
            self.end_grants("account = ?1 AND pubkey = ?2", &params![account, key])?;
            // The thief may have asked for the links that are out.
            let old = self.account(KeyOrAccount::Account(account))?;
            self.save_email(&old.with_links_voided())?;
        }
        Ok(account)
    }

    /// Keeps the account's keys as they are until the transaction ends.
    fn prepare_ban(&mut self, owner: KeyOrAccount) -> Result<Option<Uuid>> {
        let count = "SELECT (SELECT count(*) FROM bans) + (SELECT count(*) FROM account_bans)";
        if self.count(count, &[])? >= BANS.get() as u64 {
            let why =
                format!("there are {} bans already; lift some, or close registration", BANS.get());
            return Err(Code::Conflict.because(why).into());
        }
        let account = match owner {
            KeyOrAccount::Account(_) => Some(self.account(owner)?.id),
            KeyOrAccount::Key(key) => self.hold_account_of(key)?,
        };
        self.lock("bans")?;
        match owner {
            KeyOrAccount::Key(key) if self.key(&key)?.map(|key| key.account) != account => {
                Err(taken_meanwhile())
            }
            _ => Ok(account),
        }
    }

    /// Returns the keys that it has lifted a ban from. A key with a ban of its own lifts its account's only
    /// if that was made by naming it.
    pub fn unban(&mut self, owner: KeyOrAccount) -> Result<Vec<PublicKey>> {
        self.lock("bans")?;
        if let KeyOrAccount::Key(key) = owner
            && self.lift_key_ban(key)?
            && !self.names_account_ban(key)?
        {
            return Ok(vec![key]);
        }
        match (self.lift_account_ban(owner)?, owner) {
            (lifted, _) if !lifted.is_empty() => Ok(lifted),
            (_, KeyOrAccount::Key(_)) => {
                Err(Code::NotFound.because("that key is not banned").into())
            }
            (_, KeyOrAccount::Account(_)) => {
                Err(Code::NotFound.because("that account is not banned").into())
            }
        }
    }

    fn lift_key_ban(&mut self, key: PublicKey) -> Result<bool> {
        let lifted =
            self.row("DELETE FROM bans WHERE pubkey = ?1 RETURNING pubkey", &params![key])?;
        self.changes.extend(lifted.map(|key| Change::Banned(key, false)));
        Ok(lifted.is_some())
    }

    fn names_account_ban(&mut self, key: PublicKey) -> Result<bool> {
        let query = "SELECT count(*) FROM account_bans WHERE pubkey = ?1 AND is_named = 1";
        Ok(self.count(query, &params![key])? > 0)
    }

    fn lift_account_ban(&mut self, owner: KeyOrAccount) -> Result<Vec<PublicKey>> {
        let account = match owner {
            KeyOrAccount::Account(id) => Some(id),
            KeyOrAccount::Key(key) => {
                self.row("SELECT account FROM account_bans WHERE pubkey = ?1", &params![key])?
            }
        };
        let delete =
            |column| format!("DELETE FROM account_bans WHERE {column} = ?1 RETURNING pubkey");
        let lifted: Vec<PublicKey> = match (account.filter(|id| !id.is_nil()), owner) {
            (Some(account), _) => self.rows(&delete("account"), &params![account])?,
            (None, KeyOrAccount::Key(key)) => self.rows(&delete("pubkey"), &params![key])?,
            (None, KeyOrAccount::Account(_)) => Vec::new(),
        };
        self.changes.extend(lifted.iter().map(|key| Change::AccountBanned(*key, false)));
        Ok(lifted)
    }

    pub fn ban_on(&mut self, key: PublicKey) -> Result<Option<Reach>> {
        for (table, reach) in [("account_bans", Reach::Account), ("bans", Reach::Key)] {
            if self
                .count(&format!("SELECT count(*) FROM {table} WHERE pubkey = ?1"), &params![key])?
                > 0
            {
                return Ok(Some(reach));
            }
        }
        Ok(None)
    }

    pub fn expect_unbanned(&mut self, key: PublicKey) -> Result<()> {
        self.ban_on(key)?.map_or(Ok(()), |reach| Err(reach.refusal().into()))
    }

    pub fn expect_account_unbanned(&mut self, account: Uuid) -> Result<()> {
        let query = "SELECT count(*) FROM account_bans JOIN account_keys USING (pubkey) WHERE account_keys.account = ?1";
        match self.count(query, &params![account])? {
            0 => Ok(()),
            _ => Err(Reach::Account.refusal().into()),
        }
    }

    pub fn bans(&mut self) -> Result<Vec<Ban>> {
        let query = format!(
            "SELECT {} FROM account_bans UNION ALL SELECT pubkey, reason, banned_at, NULL FROM bans
             ORDER BY banned_at, pubkey",
            Ban::COLUMNS
        );
        self.rows(&query, &[])
    }
}
