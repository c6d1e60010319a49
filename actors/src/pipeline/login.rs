//! Proofs that change an account: logins, new keys and recoveries.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use serde_json::json;
use turnstr_protocol::Refusal;
use turnstr_protocol::policy::{Page, registration_closed};
use turnstr_protocol::session::Session;
use turnstr_protocol::text::plain_line;

use super::{Pipeline, Proven};
use crate::clock;
use crate::observe::{Caller, Topic};
use crate::session::{Grant, OldKeys};
use crate::store::NewSession;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginMethod {
    Native,
    Middleware,
    Keycast,
    BtcMap,
    Nip46,
    Recovery,
}

impl LoginMethod {
    pub(crate) const ALL: [Self; 6] =
        [Self::Native, Self::Middleware, Self::Keycast, Self::BtcMap, Self::Nip46, Self::Recovery];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Middleware => "middleware",
            Self::Keycast => "keycast",
            Self::BtcMap => "btcmap",
            Self::Nip46 => "nip46",
            Self::Recovery => "recovery",
        }
    }
}

#[derive(Clone, Copy)]
pub struct Login<'a> {
    pub caller: &'a Caller,
    pub page: Page<'a>,
    pub method: LoginMethod,
    pub user_agent: Option<&'a str>,
    /// Replaces `tokens.access_ttl`.
    pub token_ttl: Option<u64>,
}

impl Pipeline {
    /// Every dialect logs in here. `proof` reads the request and proves a key.
    pub async fn log_in(
        &self,
        login: Login<'_>,
        proof: impl Future<Output = Result<Proven, Refusal>>,
    ) -> Result<Grant, Refusal> {
        self.counted(login, async {
            let proven = self.prove(login.caller, proof).await?;
            self.gateway.rules().policy.expect_may_log_in(login.page, proven.app.as_deref())?;
            let may_register = self.gateway.rules().policy.may_register(&proven.pubkey);
            if !may_register && self.gateway.sessions.key(proven.pubkey).await?.is_none() {
                return Err(registration_closed());
            }
            self.spend(&proven).await?;
            self.open(login, proven.pubkey, proven.app, may_register).await
        })
        .await
    }

    /// Adds the proven key to the account that the mailed `token` is for, and logs it in.
    pub async fn recover(
        &self,
        login: Login<'_>,
        token: &str,
        old_keys: OldKeys,
        proof: impl Future<Output = Result<Proven, Refusal>>,
    ) -> Result<Grant, Refusal> {
        self.counted(login, async {
            let proven = self.prove(login.caller, proof).await?;
            self.spend(&proven).await?;
            self.gateway.recover(login.caller, token, proven.pubkey, old_keys).await?;
            self.open(login, proven.pubkey, None, false).await
        })
        .await
    }

    /// Adds the proven key to the account of the session `by`.
    pub async fn link(
        &self,
        caller: &Caller,
        by: &Session,
        proof: impl Future<Output = Result<Proven, Refusal>>,
    ) -> Result<(), Refusal> {
        let proven = self.prove(caller, proof).await?;
        caller.pubkey.set(Some(by.pubkey));
        self.spend(&proven).await?;
        self.gateway.sessions.link(caller, by, proven.pubkey).await
    }

    pub async fn refresh(&self, caller: &Caller, token: &str) -> Result<Grant, Refusal> {
        self.gateway.sessions.refresh(caller, token, &self.gateway.rules().policy).await
    }

    async fn prove(
        &self,
        caller: &Caller,
        proof: impl Future<Output = Result<Proven, Refusal>>,
    ) -> Result<Proven, Refusal> {
        self.admit_proof(caller).await?;
        let proven = proof.await?;
        self.expect_unspent(&proven)?;
        caller.pubkey.set(Some(proven.pubkey));
        caller.app.replace(proven.app.clone());
        self.gateway.sessions.expect_welcome(&proven.pubkey, clock::now())?;
        self.gateway.rules().policy.admit(proven.app.as_deref(), &proven.pubkey)?;
        Ok(proven)
    }

    /// A proof is not wasted on a database that is known to be down.
    async fn spend(&self, proven: &Proven) -> Result<(), Refusal> {
        self.charge_key(proven.pubkey).await?;
        self.gateway.store.expect_reachable()?;
        self.gateway.board.spend(proven.proof, proven.what).await
    }

    async fn open(
        &self,
        login: Login<'_>,
        pubkey: PublicKey,
        app: Option<Arc<str>>,
        may_register: bool,
    ) -> Result<Grant, Refusal> {
        let (gateway, user_agent) =
            (&self.gateway, login.user_agent.map(|agent| plain_line(agent, 200)));
        let new = NewSession {
            pubkey,
            app,
            method: login.method.name(),
            user_agent,
            expires_at: gateway.sessions.expires_at(),
            may_register,
        };
        let opened = gateway.store.log_in(new).await?;
        gateway.profiles.refresh(pubkey, opened.key.as_deref(), login.caller.holder());
        gateway.sessions.grant(opened, 0, login.token_ttl, &gateway.rules().policy)
    }

    async fn counted(
        &self,
        login: Login<'_>,
        attempt: impl Future<Output = Result<Grant, Refusal>>,
    ) -> Result<Grant, Refusal> {
        let (outcome, method) = (attempt.await, login.method.name());
        let result = match &outcome {
            Ok(Grant { session, new_account, .. }) => {
                self.gateway.audit.record(Topic::Login, login.caller, || {
                    json!({"method": method, "account": session.account, "session": session.id, "app": session.app, "new_account": new_account})
                });
                "ok"
            }
            Err(refusal) if refusal.status >= 500 => "error",
            Err(_) => "refused",
        };
        self.gateway.metrics.logins.with_label_values(&[method, result]).inc();
        outcome
    }
}
