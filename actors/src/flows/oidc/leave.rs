//! Signing out: at a client's request, or of one client at the user's.

use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_protocol::oidc::claims::Hint;
use turnstr_protocol::oidc::{Params, with_query};
use turnstr_protocol::policy::Policy;
use turnstr_protocol::text::quote;
use turnstr_protocol::token::session::{Session, Strength};
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::{Provider, STEP, STEP_TTL};
use crate::base::clock;
use crate::base::telemetry::{Caller, Topic};
use crate::services::sessions::Scope;

pub const LOGOUT_PARAMS: [&str; 4] =
    ["id_token_hint", "client_id", "post_logout_redirect_uri", "state"];

/// A client's request to sign its user out.
pub struct LogoutRequest<'a> {
    pub params: &'a Params,
    pub step: Option<&'a str>,
    /// The browser's with the gateway.
    pub session: Option<Session>,
}

pub enum LogoutOutcome {
    /// With the query that says yes.
    Ask(String),
    /// With where the browser goes next.
    Done(Option<String>),
}

/// The user's yes, for this session and no other.
#[derive(Serialize, Deserialize)]
struct Step {
    session: Option<Uuid>,
    expires_at: Unix,
}

impl Provider {
    /// Asks first, unless the client has shown an ID token of the browser's own session.
    pub async fn leave(
        &self,
        caller: &Caller,
        leaving: LogoutRequest<'_>,
        policy: &Policy,
    ) -> Result<LogoutOutcome, Refusal> {
        let LogoutRequest { params, step, session } = leaving;
        let get = |name| params.get(name).map_err(|error| error.refusal);
        let hint = get("id_token_hint")?.map(|token| self.read_hint(token)).transpose()?;
        let client_id = match (get("client_id")?, &hint) {
            (Some(id), Some(hint)) if id != hint.aud => {
                return Err(Code::Malformed.because("`id_token_hint` was issued to another client"));
            }
            (id, hint) => id.or(hint.as_ref().map(|hint| hint.aud.as_str())),
        };
        let client = client_id.map(|id| policy.client_named(id)).transpose()?;
        caller.app.replace(client.map(|(app, _)| app.name.clone()));
        let state: Vec<_> =
            get("state")?.map(|state| ("state", state.into())).into_iter().collect();
        let onward = match (get("post_logout_redirect_uri")?, client) {
            (None, _) => None,
            (Some(uri), Some((_, client))) if client.may_leave_to(uri) => {
                Some(with_query(uri, &state))
            }
            (Some(uri), Some((app, _))) => {
                let why = format!(
                    "{} is not among apps.{}.oidc.post_logout_redirect_uris",
                    quote(uri),
                    app.name
                );
                return Err(Code::Malformed.because(format!("the post_logout_redirect_uri {why}")));
            }
            (Some(_), None) => {
                return Err(Code::Malformed
                    .because("`post_logout_redirect_uri` needs `id_token_hint` or `client_id`"));
            }
        };
        let hinted = self.hinted_session(caller, hint.as_ref()).await?;
        let (query, now, own) =
            (params.encode(), clock::now().unix(), session.as_ref().map(|session| session.id));
        let label = ["logout ", &query].concat();
        let step = step.and_then(|text| self.vault.unwrap::<Step>(text, label.as_bytes()));
        let is_wanted = match (&session, &hint) {
            _ if step.is_some_and(|step| step.session == own && now < step.expires_at) => true,
            (Some(session), Some(hint)) => session.id == hint.sid,
            (Some(_), None) => false,
            (None, _) => hinted.is_none(),
        };
        if !is_wanted {
            let step = self
                .vault
                .wrap(&Step { session: own, expires_at: now + STEP_TTL }, label.as_bytes())?;
            return Ok(LogoutOutcome::Ask(format!("{query}&{STEP}={step}")));
        }
        if let Some(session) = &session {
            self.sessions.log_out(caller, session, Scope::Session).await?;
        }
        let signed = session.filter(|own| own.expect_signature().is_ok());
        match hinted.filter(|hinted| Some(hinted.id) != own).zip(hint) {
            Some((hinted, _)) if signed.is_some_and(|own| own.account == hinted.account) => {
                self.sessions.log_out(caller, &hinted, Scope::Session).await?
            }
            // Anyone may have found an ID token, so alone it ends no more than its own client's part.
            Some((hinted, hint)) => {
                let id = hinted.id;
                let ended = self.store.write(move |tx| tx.end_grants_at(id, &hint.aud)).await?;
                if ended > 0 {
                    self.sessions.record_ending(caller, &hinted, "client_logout", ended);
                }
            }
            None => {}
        }
        Ok(LogoutOutcome::Done(onward))
    }

    async fn hinted_session(
        &self,
        caller: &Caller,
        hint: Option<&Hint>,
    ) -> Result<Option<Session>, Refusal> {
        let Some(&Hint { sid, .. }) = hint else { return Ok(None) };
        let record = self.sessions.look_up(caller, move |tx| tx.session(sid)).await?;
        Ok(record.map(|found| Session {
            id: sid,
            account: found.account,
            pubkey: found.pubkey,
            app: None,
            expires_at: found.expires_at,
            strength: Strength::Signature,
        }))
    }

    /// Each client that an account is signed in to, with the time of its last sign-in there.
    pub async fn clients_of(&self, account: Uuid) -> Result<Vec<(String, Option<Unix>)>, Refusal> {
        self.store.read(move |tx| tx.clients_of(account, clock::now().unix())).await
    }

    pub async fn leave_client(
        &self,
        caller: &Caller,
        by: &Session,
        app: String,
    ) -> Result<(), Refusal> {
        let (account, name, now) = (by.account, app.clone(), clock::now());
        if !self.store.write(move |tx| tx.leave_client(account, &name, now)).await? {
            return Err(Code::NotFound.because("this account is not signed in to that app"));
        }
        let details = || json!({"reason": "revoked_by_user", "account": account, "app": app});
        self.common.audit.record(Topic::Revocation, caller, details);
        Ok(())
    }
}
