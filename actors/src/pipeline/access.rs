//! Credentials on single requests: cookies, access tokens and NIP-98.

use nostr::prelude::PublicKey;
use turnstr_protocol::nip98::Payload;
use turnstr_protocol::policy::{Access, App, registration_closed};
use turnstr_protocol::session::Session;
use turnstr_protocol::{Code, Refusal};
use uuid::Uuid;

use super::{Pipeline, Proven};
use crate::observe::{Caller, Via};
use crate::session::ProfileOf;
use crate::{Rules, clock};

/// A credential that stands for a session.
#[derive(Clone, Copy)]
pub enum Ticket<'a> {
    Cookie(&'a str),
    Bearer(&'a str),
}

/// Who a request is from.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Identity {
    pub pubkey: PublicKey,
    /// NIP-98 needs no account.
    pub account: Option<Uuid>,
    pub payload: Option<Payload>,
}

impl From<&Session> for Identity {
    fn from(session: &Session) -> Self {
        Self { pubkey: session.pubkey, account: Some(session.account), payload: None }
    }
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
        self.gateway.sessions.expect_live(&session, clock::now()).await?;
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
        Ok(Identity::from(&session))
    }

    /// Judges the key of a NIP-98 proof, for a place in an app or for the gateway itself. The
    /// caller checks the body, and then calls [`Self::honour`].
    pub async fn judge(
        &self,
        caller: &Caller,
        proven: &Proven,
        rules: &Rules,
        access: Option<&Access<'_>>,
        once: bool,
    ) -> Result<Identity, Refusal> {
        if once {
            self.expect_unspent(proven).await?;
        }
        let pubkey = proven.pubkey;
        caller.pubkey.set(Some(pubkey));
        self.gateway.sessions.expect_welcome(&pubkey, clock::now())?;
        access.map(|access| access.permit(rules.policy.member(&pubkey))).transpose()?;
        let account = self.gateway.sessions.key(pubkey).await?.map(|key| key.account);
        if account.is_none() && !rules.policy.may_register(&pubkey) {
            return Err(registration_closed());
        }
        Ok(Identity { pubkey, account, payload: proven.payload })
    }

    /// Charges a judged proof to its key and, if it works only `once`, spends it.
    pub async fn honour(
        &self,
        proven: Proven,
        rules: &Rules,
        app: Option<&App>,
        once: bool,
    ) -> Result<(), Refusal> {
        self.charge_key(proven.pubkey).await?;
        app.map(|app| rules.charge_app(app, &proven.pubkey)).transpose()?;
        if once { self.gateway.board.spend(proven.proof, proven.what).await } else { Ok(()) }
    }

    /// The stored profile of a key that has an account. An old one is looked up again meanwhile.
    pub async fn profile(&self, pubkey: PublicKey) -> Result<Option<ProfileOf>, Refusal> {
        let Some(key) = self.gateway.sessions.key(pubkey).await? else { return Ok(None) };
        self.gateway.profiles.refresh(pubkey, Some(&key));
        Ok(Some(ProfileOf::new(pubkey, Some(&key))))
    }
}

fn wrong_audience(app: &App) -> Refusal {
    Code::BadToken.because(format!(
        "this credential is for another audience; sign in for the app `{}`",
        app.name
    ))
}
