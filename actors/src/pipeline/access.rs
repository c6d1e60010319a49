//! Credentials on single requests: cookies, access tokens and NIP-98.

use nostr::prelude::PublicKey;

use turnstr_protocol::policy::{Access, App, registration_closed};
use turnstr_protocol::session::Session;
use turnstr_protocol::{Code, Refusal};

use super::{Pipeline, Proven};
use crate::observe::{Caller, Via};
use crate::session::{Identity, ProfileOf};
use crate::{Rules, clock};

/// A credential that stands for a session.
#[derive(Clone, Copy)]
pub enum Ticket<'a> {
    Cookie(&'a str),
    Bearer(&'a str),
}

/// Whether a NIP-98 header that has been used may come again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Refused,
    /// Its use is recorded all the same, so that it opens nothing afterwards that refuses reuse.
    Allowed,
}

impl Pipeline {
    /// Reads a session that may have ended. It sends no message and touches no store.
    pub fn read_ticket(&self, caller: &Caller, ticket: Ticket) -> Result<Session, Refusal> {
        let (sessions, now) = (&self.gateway.sessions, clock::now());
        let (via, session) = match ticket {
            Ticket::Cookie(text) => (Via::Session, sessions.read_cookie(text, now)),
            Ticket::Bearer(text) => (Via::Bearer, sessions.read_token(text, now)),
        };
        caller.via.set(via);
        session.inspect(|session| caller.pubkey.set(Some(session.pubkey)))
    }

    /// A live session, for whichever audience.
    pub async fn session(&self, caller: &Caller, ticket: Ticket<'_>) -> Result<Session, Refusal> {
        let session = self.read_ticket(caller, ticket)?;
        self.gateway.sessions.expect_live(caller, &session, clock::now()).await?;
        Ok(session)
    }

    /// Lets a session into a place in an app.
    pub async fn enter_by_ticket(
        &self,
        caller: &Caller,
        ticket: Ticket<'_>,
        rules: &Rules,
        access: &Access<'_>,
    ) -> Result<Identity, Refusal> {
        let session = self.session(caller, ticket).await?;
        if session.app.as_ref() != Some(&access.app.name) {
            return Err(wrong_audience(access.app));
        }
        access.permit(rules.policy.member(&session.pubkey))?;
        rules.charge_app(access.app, &session.pubkey)?;
        Ok(self.identity(&session, ticket))
    }

    pub fn identity(&self, session: &Session, ticket: Ticket) -> Identity {
        let ends_at = match ticket {
            Ticket::Cookie(_) => session.expires_at,
            Ticket::Bearer(_) => self.gateway.sessions.end_of(session),
        };
        Identity::of(session, ends_at)
    }

    /// Judges the key of a NIP-98 proof, for a place in an app or for the gateway itself. The
    /// caller then calls [`Self::honour`].
    pub async fn judge(
        &self,
        caller: &Caller,
        proven: &Proven,
        rules: &Rules,
        access: Option<&Access<'_>>,
        reuse: Reuse,
    ) -> Result<Identity, Refusal> {
        if reuse == Reuse::Refused {
            self.expect_unspent(proven)?;
        }
        let pubkey = proven.pubkey;
        caller.pubkey.set(Some(pubkey));
        self.gateway.sessions.expect_welcome(&pubkey, clock::now())?;
        access.map(|access| access.permit(rules.policy.member(&pubkey))).transpose()?;
        let account = self.gateway.sessions.key(pubkey).await?.map(|key| key.account);
        if account.is_none() && !rules.policy.may_register(&pubkey) {
            return Err(registration_closed());
        }
        Ok(Identity { pubkey, account, payload: proven.payload, session: None })
    }

    /// Charges a judged proof to its key and spends it.
    pub async fn honour(
        &self,
        proven: Proven,
        rules: &Rules,
        app: Option<&App>,
        reuse: Reuse,
    ) -> Result<(), Refusal> {
        self.charge_key(proven.pubkey).await?;
        app.map(|app| rules.charge_app(app, &proven.pubkey)).transpose()?;
        match reuse {
            Reuse::Refused => self.gateway.board.spend(proven.proof, proven.what).await,
            Reuse::Allowed => self.gateway.board.note_use(proven.proof).await,
        }
    }

    /// The stored profile of a key that has an account. An old one is looked up again meanwhile.
    pub async fn profile(
        &self,
        caller: &Caller,
        pubkey: PublicKey,
    ) -> Result<Option<ProfileOf>, Refusal> {
        let Some(key) = self.gateway.sessions.key_for(caller, pubkey).await? else {
            return Ok(None);
        };
        self.gateway.profiles.refresh(pubkey, Some(&key), caller.holder());
        Ok(Some(ProfileOf::new(pubkey, Some(&key))))
    }
}

fn wrong_audience(app: &App) -> Refusal {
    Code::BadToken.because(format!(
        "this credential is for another audience; sign in for the app `{}`",
        app.name
    ))
}
