//! The clients that a user is signed in to, and the provider's keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_actors::flows::oidc::LeadTime;
use turnstr_protocol::Unix;

use super::provider;
use crate::http::{Answer, Auth, Json, Request, Route};
use crate::routes::admin::SigningKeys;
use crate::routes::params::{audit, id};

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new(
            "GET /v1/me/grants",
            "The apps that the account is signed in to by OpenID Connect.",
            grants,
        ),
        Route::new(
            "DELETE /v1/me/grants/{app}",
            "Sign out of one of them, and withdraw consent.",
            leave,
        ),
    ];
    routes.map(|route| route.needs(Auth::Account)).into()
}

pub fn admin_routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /admin/oidc/keys", "The keys that sign for OpenID Connect.", keys),
        Route::new(
            "POST /admin/oidc/keys/rotate",
            "Publish a new key, which signs a day later.",
            rotate,
        )
        .body::<Rotation>(),
        Route::new(
            "DELETE /admin/oidc/keys/{id}",
            "Withdraw a key, and so every token that it signed.",
            withdraw,
        ),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Serialize, JsonSchema)]
struct ClientGrants {
    grants: Vec<ClientGrant>,
}

#[derive(Serialize, JsonSchema)]
struct ClientGrant {
    app: String,
    title: String,
    url: Option<String>,
    /// The last time. Null where only a consent is remembered.
    signed_in_at: Option<Unix>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// Sign with it at once. Clients that keep the old key set fail until they fetch it again.
    #[serde(default)]
    now: bool,
}

async fn grants(request: &Request<'_>) -> Answer<Json<ClientGrants>> {
    let clients = request.gateway().oidc.clients_of(request.session()?.account).await?;
    let grants = clients.into_iter().filter_map(|(app, signed_in_at)| {
        let found = request.rules.policy.app_named(&app).ok()?;
        Some(ClientGrant { app, title: found.title.clone(), url: found.url(), signed_in_at })
    });
    Ok(Json(ClientGrants { grants: grants.collect() }))
}

async fn leave(request: &Request<'_>) -> Answer<()> {
    let own = request.session()?;
    request.gateway().oidc.leave_client(&request.caller, own, request.param("app")).await
}

async fn keys(request: &Request<'_>) -> Answer<Json<SigningKeys>> {
    Ok(Json(SigningKeys { keys: provider(request)?.keys.statuses() }))
}

async fn rotate(request: &Request<'_>) -> Answer<Json<SigningKeys>> {
    let Rotation { now } = request.json().await?;
    provider(request)?.keys.rotate(if now { LeadTime::Least } else { LeadTime::Day }).await?;
    audit(request, json!({"action": "rotate_oidc_key", "now": now}));
    keys(request).await
}

async fn withdraw(request: &Request<'_>) -> Answer<Json<SigningKeys>> {
    provider(request)?.keys.withdraw(id(request)).await?;
    audit(request, json!({"action": "withdraw_oidc_key", "key": id(request)}));
    keys(request).await
}
