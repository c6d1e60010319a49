//! A client's side of an OpenID Connect sign-in.

use clap::Args;
use turnstr_protocol::web::origin::{Origin, query_value};

use super::client::{Client, Failure, Request, UNREADABLE};

#[derive(Args)]
pub struct OidcClient {
    /// For `oidc`, a client that has a secret and asks no consent. For app tokens, their app
    #[arg(long, default_value = "app")]
    pub app_name: String,
    /// For `oidc`: that client's secret
    #[arg(
        long,
        env = "TURNSTR_CLIENT_SECRET",
        hide_env_values = true,
        default_value = "turnstr-bench-secret"
    )]
    pub client_secret: String,
    /// For `oidc`: one of that client's redirect URIs. Nothing is sent there
    #[arg(long, default_value = "http://app.localhost/callback")]
    pub redirect_uri: String,
}

impl OidcClient {
    fn names(&self) -> String {
        format!(
            "client_id={}&redirect_uri={}",
            query_value(&self.app_name),
            query_value(&self.redirect_uri)
        )
    }

    /// The authorization request, still without the user's cookie.
    pub fn authorization(&self, gateway: &Origin) -> Request {
        let target = format!(
            "/oauth/authorize?response_type=code&scope=openid+profile+email+groups&{}",
            self.names()
        );
        Request::new("GET", target, gateway)
    }

    /// Gets a code, and trades it for tokens.
    pub async fn sign_in(
        &self,
        client: &mut Client<'_>,
        gateway: &Origin,
        authorization: &Request,
    ) -> Result<(), Failure> {
        let sent = client.send(authorization).await.map(drop);
        let Some(code) = client.location.split(['?', '&']).find(|pair| pair.starts_with("code="))
        else {
            return sent.and(Err(UNREADABLE));
        };
        let form = format!(
            "grant_type=authorization_code&{code}&{}&client_secret={}",
            self.names(),
            query_value(&self.client_secret)
        );
        let request = Request::new("POST", "/oauth/token", gateway)
            .body("application/x-www-form-urlencoded", form);
        client.location.clear();
        client.send(&request).await.map(drop)
    }
}
