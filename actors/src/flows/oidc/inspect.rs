//! What clients ask about their tokens: userinfo, introspection and revocation.

use serde_json::{Map, Value, json};
use turnstr_protocol::oidc::ErrorKind::{InvalidClient, UnauthorizedClient};
use turnstr_protocol::oidc::{ClientGrant, OauthError};
use turnstr_protocol::policy::Policy;
use turnstr_protocol::{Code, Refusal, Unix};

use super::{AuthenticatedClient, Provider};
use crate::base::clock;
use crate::base::telemetry::Caller;
use crate::services::sessions::revoked;

/// A token of either kind.
struct Presented {
    grant: ClientGrant,
    /// Of a refresh token.
    generation: Option<u64>,
    /// What introspection adds for this kind.
    details: Value,
}

impl Provider {
    pub async fn userinfo(
        &self,
        caller: &Caller,
        policy: &Policy,
        token: &str,
    ) -> Result<Map<String, Value>, Refusal> {
        let claims = self.sessions.read_client_token(token, clock::checked_now()?.unix())?;
        let gone = |_| Code::BadToken.because("this token's client is no longer configured");
        let (app, client) = policy.client_named(&claims.client_id).map_err(gone)?;
        caller.app.replace(Some(app.name.clone()));
        let (by, grant) = (AuthenticatedClient { app, client, policy }, claims.to_grant());
        self.expect_active(caller, by, &grant, None).await?;
        self.user_claims(by, &grant).await
    }

    pub async fn introspect(
        &self,
        caller: &Caller,
        by: AuthenticatedClient<'_>,
        token: &str,
    ) -> Result<Value, OauthError> {
        if by.client.is_public() {
            return Err(InvalidClient.because("only a client with a secret may introspect"));
        }
        let inactive = json!({"active": false});
        let Some(Presented { grant, generation, mut details }) = self
            .read(token, clock::checked_now()?.unix())
            .filter(|token| token.grant.is_for(&by.app.name))
        else {
            return Ok(inactive);
        };
        match self.expect_active(caller, by, &grant, generation).await {
            Ok(()) => {}
            Err(refusal) if refusal.is_transient() => return Err(refusal.into()),
            Err(_) => return Ok(inactive),
        }
        let session = &grant.session;
        let mut answer = json!({
            "active": true,
            "iss": self.issuer(),
            "client_id": session.app,
            "sub": session.account,
            "username": self.sessions.username(&session.account),
            "pubkey": session.pubkey,
            "scope": grant.scopes,
            "sid": session.id,
            "exp": session.expires_at,
        });
        if let (Some(answer), Some(details)) = (answer.as_object_mut(), details.as_object_mut()) {
            answer.append(details);
        }
        Ok(answer)
    }

    /// Ends the token's whole grant. What is no token needs no revoking.
    pub async fn revoke(
        &self,
        caller: &Caller,
        by: AuthenticatedClient<'_>,
        token: &str,
    ) -> Result<(), OauthError> {
        match self.read(token, clock::checked_now()?.unix()) {
            Some(token) if token.grant.is_for(&by.app.name) => {
                Ok(self.revoke_grant(caller, &token.grant, "revoked_by_client").await?)
            }
            Some(_) => Err(UnauthorizedClient.because("this token was issued to another client")),
            None => Ok(()),
        }
    }

    fn read(&self, token: &str, now: Unix) -> Option<Presented> {
        if let Some((grant, generation)) = self.refresh_tokens.read(token, now) {
            return Some(Presented { grant, generation: Some(generation), details: json!({}) });
        }
        let claims = self.sessions.read_client_token(token, now).ok()?;
        let details = json!({"token_type": "Bearer", "aud": claims.aud, "iat": claims.iat, "jti": claims.jti});
        Some(Presented { grant: claims.to_grant(), generation: None, details })
    }

    /// A replica asks the database, so that it sees at once what another has ended.
    async fn expect_active(
        &self,
        caller: &Caller,
        by: AuthenticatedClient<'_>,
        grant: &ClientGrant,
        generation: Option<u64>,
    ) -> Result<(), Refusal> {
        caller.pubkey.set(Some(grant.session.pubkey));
        if self.store.is_shared() || generation.is_some() {
            let id = grant.id;
            let newest =
                self.sessions.look_up(caller, move |tx| tx.generation_of_grant(id)).await?;
            newest
                .filter(|&newest| generation.is_none_or(|offered| offered == newest))
                .ok_or_else(revoked)?;
        }
        self.sessions.expect_unended(caller, grant.id).await?;
        self.sessions.expect_unended(caller, grant.session.id).await?;
        self.permit(by.policy, by.app, &grant.session)
    }
}
