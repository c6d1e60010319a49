//! Keys coming to an account and leaving it, and the end of an account.

use nostr::prelude::PublicKey;
use turnstr_protocol::people::{KeyOrAccount, Person};
use turnstr_protocol::policy::Policy;
use turnstr_protocol::{Code, Unix};
use uuid::Uuid;

use super::accounts::taken_meanwhile;
use super::change::Change;
use crate::state::store::engine::sql::{Result, params};
use crate::state::store::{Reach, Tx};

impl Tx<'_> {
    /// The oldest first.
    pub fn pubkeys_of(&mut self, account: Uuid) -> Result<Vec<PublicKey>> {
        Ok(self.keys_of(account)?.into_iter().map(|key| key.pubkey).collect())
    }

    /// The key's account, if it has one. A writer has that to itself from here on.
    pub(super) fn hold_account_of(&mut self, key: PublicKey) -> Result<Option<Uuid>> {
        let Some(account) = self.key(&key)?.map(|key| key.account) else { return Ok(None) };
        self.lock_account(account)?;
        self.pubkeys_of(account)?
            .contains(&key)
            .then_some(Some(account))
            .ok_or_else(taken_meanwhile)
    }

    /// Every key that shares its account with another.
    pub(super) fn linked_keys(&mut self) -> Result<Vec<(Uuid, PublicKey)>> {
        let query = "SELECT account, pubkey FROM account_keys
            WHERE account IN (SELECT account FROM account_keys GROUP BY account HAVING count(*) > 1)";
        self.rows(query, &[])
    }

    /// Refuses an account that has `most` keys already. Says whether the key is new to it.
    pub fn link_key(
        &mut self,
        account: Uuid,
        pubkey: PublicKey,
        most: usize,
        now: Unix,
    ) -> Result<bool> {
        self.account(KeyOrAccount::Account(account))?;
        self.lock("bans")?;
        self.expect_account_unbanned(account)?;
        self.expect_unbanned(pubkey)?;
        let taken = "this key belongs to another account; sign in with it and delete that account, or use another key";
        let mut keys = self.pubkeys_of(account)?;
        let conflict = match self.key(&pubkey)? {
            Some(key) if key.account == account => return Ok(false),
            Some(_) => taken,
            None if keys.len() >= most => {
                "this account has as many keys as it may; unlink one first"
            }
            None if self.insert_keys(vec![(pubkey, account)], now)?.is_empty() => taken,
            None => {
                keys.push(pubkey);
                self.changes.push(Change::Linked(account, keys));
                return Ok(true);
            }
        };
        Err(Code::Conflict.because(conflict).into())
    }

    /// Refuses to let a user part with `leaving` keys while that could shed a denial.
    pub fn expect_may_unlink(
        &mut self,
        account: Uuid,
        leaving: &[PublicKey],
        policy: &Policy,
    ) -> Result<()> {
        self.lock_account(account)?;
        let mut keys = Vec::new();
        for key in self.pubkeys_of(account)? {
            // Such a key spreads no denial, and stays out by itself.
            if self.ban_on(key)? != Some(Reach::Key) {
                keys.push(key);
            }
        }
        if keys.iter().any(|key| leaving.contains(key)) {
            for pubkey in keys {
                policy.expect_denied_nowhere(Person { pubkey, account: Some(account) })?;
            }
        }
        Ok(())
    }

    /// Also ends the sessions and tokens that the keys began. What else was theirs stays with the account.
    pub fn unlink_keys(
        &mut self,
        account: Uuid,
        leaving: &[PublicKey],
        policy: &Policy,
    ) -> Result<()> {
        self.lock_account(account)?;
        let (gone, kept): (Vec<_>, Vec<_>) =
            self.pubkeys_of(account)?.into_iter().partition(|key| leaving.contains(key));
        if gone.len() < leaving.len() {
            return Err(Code::NotFound.because("that key is not linked to this account").into());
        }
        let only = "this is the account's only key; link another first, or delete the account";
        let new_owner = *kept.first().ok_or_else(|| Code::Conflict.because(only))?;
        self.stop_logins(account)?;
        for key in gone {
            self.changes.push(Change::Key(key));
            self.execute("DELETE FROM account_keys WHERE pubkey = ?1", &params![key])?;
            self.end_sessions(account, Some(key))?;
            self.end_tokens(account, Some(key))?;
            self.pass_memberships_on(key, account, policy)?;
            self.execute(
                "UPDATE hosted_keys SET owner = ?2 WHERE owner = ?1",
                &params![key, new_owner],
            )?;
        }
        self.changes.push(Change::Linked(account, kept));
        Ok(())
    }

    /// Returns each name that it had, and the groups that had let it in.
    ///
    /// Keys go before sessions, here and wherever both do. That waits for logins under way, and so ends theirs too.
    pub fn delete_account(
        &mut self,
        id: Uuid,
        policy: &Policy,
    ) -> Result<(Vec<KeyOrAccount>, Vec<String>)> {
        self.lock_account(id)?;
        self.stop_logins(id)?;
        let keys: Vec<_> = self
            .rows("DELETE FROM account_keys WHERE account = ?1 RETURNING pubkey", &params![id])?;
        self.changes.extend(keys.iter().copied().map(Change::Key));
        self.end_sessions(id, None)?;
        self.end_tokens(id, None)?;
        self.retire_username(id)?;
        let groups = self.leave_groups(id, &keys, policy)?;
        self.changes.push(Change::Linked(id, Vec::new()));
        self.execute("DELETE FROM oidc_consents WHERE account = ?1", &params![id])?;
        self.execute("DELETE FROM accounts WHERE id = ?1", &params![id])?;
        Ok((keys.into_iter().map(KeyOrAccount::Key).collect(), groups))
    }
}
