//! What a client is given of a session, and the code and refresh token that carry it.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::ErrorKind::InvalidGrant;
use super::{OauthError, Params, Scopes};
use crate::Unix;
use crate::keys::master::{MacKey, MasterKey, sha256};
use crate::policy::Client;
use crate::token::session::Session;

/// One sign-in to a client. It ends with its session, and can end before.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientGrant {
    /// A version 7 UUID, revoked as a session's is.
    pub id: Uuid,
    /// Its `app` is the client.
    pub session: Session,
    pub scopes: Scopes,
}

impl ClientGrant {
    pub fn is_for(&self, client_id: &str) -> bool {
        self.session.app.as_deref() == Some(client_id)
    }
}

/// What an authorization code holds, sealed.
#[derive(Serialize, Deserialize)]
pub struct CodeContent {
    pub grant: ClientGrant,
    pub redirect_uri: String,
    pub nonce: Option<String>,
    pub challenge: Option<String>,
    pub expires_at: Unix,
    /// Whether its client had a secret.
    pub needs_secret: bool,
}

impl CodeContent {
    /// Refuses a token request that is not from whoever asked for this code.
    pub fn expect_asker(
        &self,
        client_id: &str,
        client: &Client,
        form: &Params,
    ) -> Result<(), OauthError> {
        let is_verifier = |text: &str| (43..=128).contains(&text.len());
        let why = match (self.challenge.as_deref(), form.get("code_verifier")?) {
            _ if !self.grant.is_for(client_id) => "this code was issued to another client",
            _ if self.needs_secret && client.is_public() => {
                "this code was issued while the client had a secret"
            }
            _ if form.get("redirect_uri")? != Some(&self.redirect_uri) => {
                "`redirect_uri` must be that of the authorization request"
            }
            (None, None) if !client.is_public() => return Ok(()),
            (None, _) => "this code was asked for with no `code_challenge`",
            (Some(_), None) => "`code_verifier` is missing",
            (Some(challenge), Some(verifier))
                if is_verifier(verifier)
                    && BASE64.encode(sha256(verifier.as_bytes())) == challenge =>
            {
                return Ok(());
            }
            (Some(_), Some(_)) => {
                "`code_verifier` must have 43 to 128 characters, and fit the `code_challenge`"
            }
        };
        Err(InvalidGrant.because(why))
    }
}

/// Writes and reads clients' refresh tokens. As with a session's, the store holds nothing that could be presented.
pub struct RefreshTokens(MacKey);

impl RefreshTokens {
    pub fn new(master: &MasterKey) -> Self {
        Self(master.stamp("oidc refresh"))
    }

    pub fn issue(&self, grant: &ClientGrant, generation: u64) -> String {
        let mut bytes =
            [&generation.to_be_bytes()[..], grant.id.as_bytes(), &[grant.scopes.0]].concat();
        grant.session.write(&mut bytes);
        self.0.issue(bytes, b"")
    }

    /// Gives the grant and the token's generation, unless its session has expired.
    pub fn read(&self, text: &str, now: Unix) -> Option<(ClientGrant, u64)> {
        let bytes = self.0.open(text, b"")?;
        let (generation, rest) = bytes.split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk()?;
        let (scopes, session) = rest.split_first()?;
        let grant = ClientGrant {
            id: Uuid::from_bytes(*id),
            session: Session::read(session)?,
            scopes: Scopes(*scopes),
        };
        (now < grant.session.expires_at).then_some((grant, u64::from_be_bytes(*generation)))
    }
}
