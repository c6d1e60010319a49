//! Checking the access tokens of OpenID Connect clients.

use std::sync::Arc;

use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::oidc::claims;
use turnstr_protocol::token::jws::TokenType;
use turnstr_protocol::{Code, Refusal, Unix};

use super::Sessions;

impl Sessions {
    /// Reads a token whose grant may have ended.
    pub(crate) fn read_client_token(
        &self,
        token: &str,
        now: Unix,
    ) -> Result<Arc<claims::Access>, Refusal> {
        let unknown = || {
            Code::BadToken
                .because("that is not an access token signed by a current key of this gateway")
        };
        let keys = self.store.mirror.oidc_keys.load();
        let key = keys.named_by(token).ok_or_else(unknown)?;
        let hash = sha256(token.as_bytes());
        let claims = match self.client_token_stats.count(self.client_tokens.get(&hash)) {
            Some(claims) => claims,
            None => {
                let claims = key.open::<claims::Access>(TokenType::Access, token);
                let claims = Arc::new(
                    claims.filter(|claims| claims.iss == self.issuer).ok_or_else(unknown)?,
                );
                self.client_tokens.insert(hash, claims.clone());
                claims
            }
        };
        if now >= claims.exp {
            return Err(Code::TokenExpired
                .because("the access token has expired; refresh it, or sign in again"));
        }
        Ok(claims)
    }
}
