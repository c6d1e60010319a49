//! The OpenID Connect provider. `browser` has what people are sent to, and `client` what programs call.

mod browser;
mod client;
mod manage;

use serde_json::Value;
use turnstr_actors::flows::oidc::Provider;
use turnstr_protocol::oidc::discovery;
use turnstr_protocol::{Code, Refusal};

pub use self::browser::client_asking;
pub use self::manage::admin_routes;
use crate::http::{Answer, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    let documents = [
        Route::new(
            "GET /.well-known/openid-configuration",
            "The provider's endpoints and abilities.",
            describe,
        ),
        Route::new(
            "GET /.well-known/oauth-authorization-server",
            "The same, as RFC 8414 names it.",
            describe,
        ),
        Route::new("GET /oauth/jwks", "The RSA keys that sign what clients are given.", jwks),
    ];
    documents
        .map(Route::open)
        .into_iter()
        .chain(browser::routes())
        .chain(client::routes())
        .chain(manage::routes())
        .collect()
}

/// The routes come and go with the clients, at a reload.
fn provider<'a>(request: &Request<'a>) -> Answer<&'a Provider> {
    if !request.rules.policy.has_clients() {
        return Err(Code::NotFound
            .because("no app has `oidc`, so this gateway is no OpenID Connect provider"));
    }
    Ok(&request.gateway().oidc)
}

fn count(request: &Request, endpoint: &str, refusal: Option<&Refusal>) {
    let result =
        refusal.map_or("ok", |refusal| if refusal.status >= 500 { "error" } else { "refused" });
    request.gateway().metrics.oidc_requests.with_label_values(&[endpoint, result]).inc();
}

async fn describe(request: &Request<'_>) -> Answer<Json<Value>> {
    provider(request).map(|_| Json(discovery(request.public_url())))
}

async fn jwks(request: &Request<'_>) -> Answer<Json<Value>> {
    provider(request)?.keys.jwks().await.map(Json)
}
