//! The recovery email: confirming an address, and getting back into an account with it.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use serde::{Deserialize, Serialize};
use turnstr_protocol::keys::master::SealingKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::token::session::Session;
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use crate::base::clock;
use crate::base::common::Common;
use crate::base::telemetry::Caller;
use crate::flows::accounts::{Accounts, MAX_KEYS};
use crate::flows::pipeline::{Enrolment, Login, Pipeline, Proven};
use crate::services::mail::{Letter, Mailer, Notice};
use crate::services::sessions::Grant;
use crate::state::store::{self, Account, Store, Tx};

/// The content of a mailed link. It is spent when its account's `mail_epoch` moves on.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct MailedLink {
    account: Uuid,
    epoch: u64,
    expires_at: Unix,
}

impl MailedLink {
    fn account(self, tx: &mut Tx) -> store::Result<Account> {
        match tx.account(KeyOrAccount::Account(self.account)) {
            Ok(account) if account.mail_epoch == self.epoch => Ok(account),
            Err(store::Fault::Database(fault)) => Err(store::Fault::Database(fault)),
            _ => Err(dead_link().into()),
        }
    }
}

/// What a recovery does with the keys that the account had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OldKeys {
    Keep,
    Unlink,
}

fn dead_link() -> Refusal {
    Code::BadToken.because("this link has expired or was used already; ask for a new one")
}

pub struct Recovery {
    store: Arc<Store>,
    accounts: Arc<Accounts>,
    mailer: Option<Arc<Mailer>>,
    /// Seals what travels in links.
    links: SealingKey,
    link_ttl: u64,
}

impl Recovery {
    pub(crate) fn new(common: &Common, accounts: &Arc<Accounts>) -> Result<Self, Refusal> {
        Ok(Self {
            store: accounts.store.clone(),
            accounts: accounts.clone(),
            mailer: accounts.mailer.clone(),
            links: common.master.vault("links")?,
            link_ttl: common.config.mail.link_ttl.secs(),
        })
    }

    pub fn is_offered(&self) -> bool {
        self.mailer.is_some()
    }

    fn mailer(&self) -> Result<&Arc<Mailer>, Refusal> {
        self.mailer.as_ref().ok_or_else(|| {
            Code::NotFound.because("this gateway sends no mail; its operator has not set up [mail]")
        })
    }

    fn write_link(&self, account: &Account, letter: Letter) -> Result<String, Refusal> {
        let link = MailedLink {
            account: account.id,
            epoch: account.mail_epoch,
            expires_at: clock::now().unix() + self.link_ttl,
        };
        self.links.wrap(&link, letter.page().as_bytes())
    }

    fn read_link(&self, token: &str, letter: Letter) -> Result<MailedLink, Refusal> {
        self.mailer()?;
        let link = self.links.unwrap::<MailedLink>(token.trim(), letter.page().as_bytes());
        let why = "this link is incomplete, or from before the gateway changed its keys; copy all of it, or ask for a new one";
        let link = link.ok_or_else(|| Code::BadToken.because(why))?;
        Some(link).filter(|link| clock::now().unix() <= link.expires_at).ok_or_else(dead_link)
    }

    /// Mails a link that confirms `email`. Without one, removes the account's address.
    pub async fn set_email(
        &self,
        caller: &Caller,
        by: &Session,
        email: Option<&str>,
    ) -> Result<Account, Refusal> {
        let address =
            email.map(|email| self.mailer()?.charge(caller, email, Letter::Confirm)).transpose()?;
        let notify = address.is_none().then(|| self.accounts.notifier(caller)).transpose()?;
        let (id, pending) = (by.account, address.as_ref().map(ToString::to_string));
        let pending_until = clock::now().unix() + self.link_ttl;
        let (old, account) = self
            .accounts
            .change(by, move |tx| {
                let old = tx.account(KeyOrAccount::Account(id))?;
                let email = old.email.clone().filter(|_| pending.is_some());
                let account = Account {
                    email,
                    pending_email: pending,
                    pending_until,
                    mail_epoch: old.mail_epoch + 1,
                    ..old
                };
                tx.save_email(&account).map(|()| (old, account))
            })
            .await?;
        self.accounts.record_change(
            caller,
            id,
            if address.is_some() { "set_email" } else { "remove_email" },
            None,
        );
        let Some(address) = address else {
            if let Some(notify) = notify {
                notify(&old, Notice::EmailRemoved, &by.pubkey);
            }
            return Ok(account);
        };
        let token = self.write_link(&account, Letter::Confirm)?;
        let sent = self
            .mailer()?
            .send_link(caller.holder(), address, Letter::Confirm, &token, &by.pubkey)
            .await;
        if sent.is_err() {
            let epoch = account.mail_epoch;
            self.store
                .write(move |tx| match tx.account(KeyOrAccount::Account(id))? {
                    old if old.mail_epoch == epoch => tx.save_email(&old.with_links_voided()),
                    _ => Ok(()),
                })
                .await?;
        }
        sent.map(|()| account)
    }

    /// Voids the link to an address that is not confirmed yet.
    pub async fn withdraw_email(&self, caller: &Caller, by: &Session) -> Result<Account, Refusal> {
        let id = by.account;
        let withdraw = move |tx: &mut Tx| match tx.account(KeyOrAccount::Account(id))? {
            old if old.pending_email.is_none() => Ok(old),
            old => {
                let account = old.with_links_voided();
                tx.save_email(&account).map(|()| account)
            }
        };
        let account = self.accounts.change(by, withdraw).await?;
        self.accounts.record_change(caller, id, "withdraw_email", None);
        Ok(account)
    }

    pub async fn confirm_email(&self, caller: &Caller, token: &str) -> Result<(), Refusal> {
        let link = self.read_link(token, Letter::Confirm)?;
        let notify = self.accounts.notifier(caller)?;
        let confirm = self.store.write(move |tx| {
            let old = link.account(tx)?;
            tx.save_email(&Account {
                email: old.pending_email.clone(),
                ..old.clone().with_links_voided()
            })?;
            Ok((tx.keys_of(old.id)?, old))
        });
        let (keys, old) = confirm.await?;
        if let Some(key) = keys.first().filter(|_| old.email != old.pending_email) {
            notify(&old, Notice::EmailChanged, &key.pubkey);
        }
        self.accounts.record_change(caller, link.account, "confirm_email", None);
        Ok(())
    }

    /// Answers alike whether or not the address is known, and so does not wait for the mail to go.
    pub async fn offer(&self, caller: &Caller, email: &str) -> Result<(), Refusal> {
        let address = self.mailer()?.charge(caller, email, Letter::Recover)?;
        let text = address.to_string();
        let accounts = self.store.read(move |tx| {
            let accounts = tx.accounts_with_email(&text)?.into_iter();
            accounts
                .map(|account| Ok((tx.keys_of(account.id)?, account)))
                .collect::<store::Result<Vec<_>>>()
        });
        for (keys, account) in accounts.await? {
            let (Some(key), token) = (keys.first(), self.write_link(&account, Letter::Recover)?)
            else {
                continue;
            };
            let (mailer, asker, to, key) =
                (self.mailer()?.clone(), caller.holder(), address.clone(), key.pubkey);
            actix::spawn(async move {
                mailer.send_link(asker, to, Letter::Recover, &token, &key).await
            });
            self.accounts.record_change(caller, account.id, "offer_recovery", None);
        }
        Ok(())
    }

    /// The account that a recovery link is still good for.
    pub async fn recoverable(&self, token: &str) -> Result<Uuid, Refusal> {
        let link = self.read_link(token, Letter::Recover)?;
        let find = move |tx: &mut Tx| {
            let id = link.account(tx)?.id;
            tx.expect_account_unbanned(id).map(|()| id)
        };
        self.store.read(find).await
    }

    /// Adds the key that `proof` verifies to the account that `token` is for, and logs it in.
    pub async fn complete(
        &self,
        pipeline: &Pipeline,
        login: Login<'_>,
        token: &str,
        old_keys: OldKeys,
        proof: impl Future<Output = Result<Proven, Refusal>>,
    ) -> Result<Grant, Refusal> {
        let add_key = async |key, notify| {
            self.add_key(login.caller, token, key, old_keys, notify)
                .await
                .map(|()| Enrolment::Known)
        };
        pipeline.log_in_after(login, proof, || self.accounts.notifier(login.caller), add_key).await
    }

    /// Spends the link, adds `key` to its account and ends all of that account's sessions and tokens.
    async fn add_key(
        &self,
        caller: &Caller,
        token: &str,
        key: PublicKey,
        old_keys: OldKeys,
        notify: impl FnOnce(&Account, Notice, &PublicKey),
    ) -> Result<(), Refusal> {
        let link = self.read_link(token, Letter::Recover)?;
        let rules = self.accounts.rulebook.current();
        self.store.end_surplus_sessions(link.account).await?;
        let recover = self.store.write(move |tx| {
            let old = link.account(tx)?;
            let keys = tx.pubkeys_of(old.id)?;
            if keys.contains(&key) {
                let why = "this key is one of the account's already; sign in with it, or recover with a new key";
                return Err(Code::Conflict.because(why).into());
            }
            // Whoever has lost their keys cannot unlink one to make room.
            let (unlinked, most) = match old_keys {
                OldKeys::Keep => (Vec::new(), 2 * MAX_KEYS),
                OldKeys::Unlink => (keys, usize::MAX),
            };
            tx.expect_account_unbanned(old.id)?;
            tx.expect_may_unlink(old.id, &unlinked, &rules.policy)?;
            tx.link_key(old.id, key, most, clock::now().unix())?;
            tx.unlink_keys(old.id, &unlinked, &rules.policy)?;
            tx.end_sessions(old.id, None)?;
            tx.end_tokens(old.id, None)?;
            let account = old.with_links_voided();
            tx.save_email(&account).map(|()| (account, unlinked))
        });
        let (account, unlinked) = recover.await?;
        self.accounts.record_change(caller, account.id, "recover", Some(key));
        for old_key in unlinked {
            self.accounts.record_change(caller, account.id, "unlink_key", Some(old_key));
        }
        notify(&account, Notice::Recovered, &key);
        Ok(())
    }
}
