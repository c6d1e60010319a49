//! What the admin API does to sessions, accounts, app tokens, bans and signing keys.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::people::username;
use turnstr_protocol::{Code, Refusal};
use uuid::Uuid;

use super::schedule::Schedule;
use super::{Sessions, withdraw};
use crate::base::clock;
use crate::services::limiter::Rules;
use crate::state::store::{
    Account, Ban, KeyRecord, KeyStatus, Reach, SessionRecord, TokenRecord, Tx,
};

pub struct AccountReport {
    pub account: Account,
    pub keys: Vec<KeyRecord>,
}

impl Sessions {
    pub async fn list(
        &self,
        of: Option<KeyOrAccount>,
        after: Option<Uuid>,
        limit: u64,
    ) -> Result<Vec<SessionRecord>, Refusal> {
        self.store
            .read(move |tx| {
                let account = of.map(|owner| tx.account(owner)).transpose()?;
                tx.sessions(account.map(|account| account.id), after, limit)
            })
            .await
    }

    /// Returns the session's account.
    pub async fn revoke(&self, id: Uuid) -> Result<Uuid, Refusal> {
        self.store
            .write(move |tx| {
                let session = tx
                    .session(id)?
                    .ok_or_else(|| Code::NotFound.because("there is no such session"))?;
                tx.end_session(id).map(|_| session.account)
            })
            .await
    }

    /// Returns the account, and how many sessions ended.
    pub async fn revoke_all(&self, of: KeyOrAccount) -> Result<(Uuid, usize), Refusal> {
        let account = self.store.read(move |tx| tx.account(of)).await?.id;
        let surplus = self.store.end_surplus_sessions(account).await?;
        Ok((account, surplus + self.store.write(move |tx| tx.end_sessions(account, None)).await?))
    }

    pub async fn add_account(&self, pubkey: PublicKey) -> Result<Uuid, Refusal> {
        self.store.write(move |tx| tx.add_account(pubkey, clock::now().unix())).await
    }

    pub async fn report(&self, owner: KeyOrAccount) -> Result<AccountReport, Refusal> {
        self.store
            .read(move |tx| {
                let account = tx.account(owner)?;
                Ok(AccountReport { keys: tx.keys_of(account.id)?, account })
            })
            .await
    }

    pub async fn reports(
        &self,
        after: Option<Uuid>,
        limit: u64,
    ) -> Result<Vec<AccountReport>, Refusal> {
        let accounts = self.store.read(move |tx| tx.accounts(after, limit)).await?;
        Ok(accounts.into_iter().map(|(account, keys)| AccountReport { account, keys }).collect())
    }

    pub async fn rename(&self, owner: KeyOrAccount, name: String) -> Result<Uuid, Refusal> {
        self.store
            .write(move |tx| {
                let account = tx.account(owner)?.id;
                username::check(&name, &account)?;
                tx.rename(account, &name).map(|()| account)
            })
            .await
    }

    pub async fn app_tokens(
        &self,
        of: Option<KeyOrAccount>,
        after: Option<Uuid>,
        limit: u64,
    ) -> Result<Vec<TokenRecord>, Refusal> {
        self.store
            .read(move |tx| {
                let account = of.map(|owner| tx.account(owner)).transpose()?;
                tx.tokens(account.map(|account| account.id), after, limit, clock::now().unix())
            })
            .await
    }

    /// Returns the token's account.
    pub async fn revoke_app_token(&self, id: Uuid) -> Result<Uuid, Refusal> {
        self.store.write(move |tx| tx.end_token(id, None)).await
    }

    /// It also counts as a removal from each group that had stored them.
    pub async fn delete_account(
        &self,
        owner: KeyOrAccount,
        rules: Arc<Rules>,
    ) -> Result<Uuid, Refusal> {
        let account = self.store.read(move |tx| tx.account(owner)).await?.id;
        self.store.end_surplus_sessions(account).await?;
        let delete = move |tx: &mut Tx| {
            let account = tx.account(owner)?.id;
            let (keys, groups) = tx.delete_account(account, &rules.policy)?;
            for group in groups {
                tx.note_removal(&group, &keys, clock::now().unix())?;
            }
            Ok(account)
        };
        self.store.write(delete).await
    }

    /// Returns the account that it has left.
    pub async fn unlink(&self, key: PublicKey, rules: Arc<Rules>) -> Result<Uuid, Refusal> {
        let account = self.store.read(move |tx| tx.account(KeyOrAccount::Key(key))).await?.id;
        self.store.end_surplus_sessions(account).await?;
        self.store
            .write(move |tx| tx.unlink_keys(account, &[key], &rules.policy))
            .await
            .map(|()| account)
    }

    /// Removes the account's recovery address, and voids the links that are out.
    pub async fn remove_email(&self, owner: KeyOrAccount) -> Result<Uuid, Refusal> {
        let remove = move |tx: &mut Tx| {
            let old = tx.account(owner)?;
            let account = Account { email: None, ..old.with_links_voided() };
            tx.save_email(&account).map(|()| account.id)
        };
        self.store.write(remove).await
    }

    pub async fn bans(&self) -> Result<Vec<Ban>, Refusal> {
        self.store.read(|tx| tx.bans()).await
    }

    pub fn ban_on(&self, pubkey: &PublicKey) -> Option<Reach> {
        self.store.mirror.directory.ban_on(pubkey)
    }

    /// Returns the account that is concerned, if there is one.
    pub async fn ban(
        &self,
        owner: KeyOrAccount,
        reach: Reach,
        reason: Option<String>,
    ) -> Result<Option<Uuid>, Refusal> {
        let ban = move |tx: &mut Tx| match (reach, owner) {
            (Reach::Account, _) => tx.ban_account(owner, reason.as_deref(), clock::now().unix()),
            (Reach::Key, KeyOrAccount::Key(key)) => {
                tx.ban_key(key, reason.as_deref(), clock::now().unix())
            }
            (Reach::Key, KeyOrAccount::Account(_)) => Err(Code::Malformed
                .because("`key_only` needs a key, and this is an account")
                .into()),
        };
        self.store.write(ban).await
    }

    /// Returns the keys that it has lifted a ban from.
    pub async fn unban(&self, owner: KeyOrAccount) -> Result<Vec<PublicKey>, Refusal> {
        self.store.write(move |tx| tx.unban(owner)).await
    }

    pub fn signing_keys(&self) -> Vec<KeyStatus> {
        self.store.mirror.keyring.load().statuses(clock::now())
    }

    /// Returns once the new key signs.
    pub async fn rotate_key(&self) -> Result<(), Refusal> {
        self.change_keys(Schedule::rotate).await?;
        tokio::time::sleep(self.schedule.notice).await;
        Ok(())
    }

    /// Ends every token that the key has signed. If it is still signing, another takes over first.
    pub async fn withdraw_key(&self, id: Uuid) -> Result<(), Refusal> {
        if self.signing_keys().iter().any(|key| key.id == id && key.state == "signing") {
            self.rotate_key().await?;
        }
        self.change_keys(move |_, keys, now| withdraw(keys, id, now)).await
    }
}
