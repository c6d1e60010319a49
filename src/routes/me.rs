//! Who the caller is, and what a key says about itself.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

use turnstr_actors::session::{Identity, ProfileOf};
use turnstr_protocol::Code;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::policy::Pubkey;
use uuid::Uuid;

use crate::guard;
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /v1/me", "Who the caller is.", me).needs(Auth::Any),
        Route::new(
            "GET /v1/profiles/{pubkey}",
            "The profile of a key that has an account.",
            profile,
        ),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Me {
    pubkey: Pubkey,
    npub: String,
    /// Null for a NIP-98 caller that has never signed in.
    account: Option<Uuid>,
    groups: Vec<Arc<str>>,
    /// Null without an account, and while the database is down.
    profile: Option<ProfileOf>,
    /// `session`, `bearer` or `nip98`.
    method: &'static str,
    /// The app that the credential is for.
    app: Option<Arc<str>>,
}

async fn me(request: &Request<'_>) -> Answer<Json<Me>> {
    let Identity { pubkey, account, app, .. } = guard::identity(request).await?;
    Ok(Json(Me {
        pubkey: Pubkey(pubkey),
        npub: pubkey::npub(&pubkey),
        account,
        groups: request.rules.policy.member(&pubkey).groups.to_vec(),
        profile: request.gateway().accounts.profile(&request.caller, pubkey).await.ok().flatten(),
        method: request.caller.via.get().name(),
        app,
    }))
}

async fn profile(request: &Request<'_>) -> Answer<Json<ProfileOf>> {
    request.charge_address().await?;
    look_up(request).await
}

pub async fn look_up(request: &Request<'_>) -> Answer<Json<ProfileOf>> {
    let profile = request
        .gateway()
        .accounts
        .profile(&request.caller, pubkey::parse(&request.param())?)
        .await?;
    profile.map(Json).ok_or_else(|| Code::NotFound.because("that key has no account here"))
}
