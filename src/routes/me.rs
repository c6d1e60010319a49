//! Who the caller is, and what a key says about itself.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use turnstr_actors::session::{Identity, ProfileOf};
use turnstr_protocol::Code;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::Pubkey;
use uuid::Uuid;

use crate::guard;
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /v1/me", "Who the caller is.", me).needs(Auth::Any),
        Route::new("GET /v1/me/apps", "The apps that admit the caller, by title.", apps)
            .needs(Auth::Session),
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
    /// The name that apps are told. Null without an account.
    username: Option<String>,
    groups: Vec<Arc<str>>,
    /// Null without an account, and while the database is down.
    profile: Option<ProfileOf>,
    /// `session`, `bearer` or `nip98`.
    method: &'static str,
    /// The app that the credential is for.
    app: Option<Arc<str>>,
}

#[derive(Serialize, JsonSchema)]
struct Apps {
    apps: Vec<OpenApp>,
}

#[derive(Serialize, JsonSchema)]
struct OpenApp {
    name: Arc<str>,
    title: String,
    url: Option<String>,
    /// Whether it takes app tokens.
    app_tokens: bool,
    /// Whether it admits this key alone, and so would refuse one that is linked later.
    by_key: bool,
}

async fn apps(request: &Request<'_>) -> Answer<Json<Apps>> {
    let (session, policy) = (guard::account_session(request).await?, &request.rules.policy);
    let (member, newcomer) =
        (policy.member(session.person()), policy.member(Person::new_key_of(session.account)));
    let admitting = policy.apps().filter(|app| app.permit_anywhere(&member).is_ok());
    let mut apps: Vec<_> = admitting
        .map(|app| OpenApp {
            name: app.name.clone(),
            title: app.title.clone(),
            url: app.url(),
            app_tokens: app.app_tokens,
            by_key: app.permit_anywhere(&newcomer).is_err(),
        })
        .collect();
    apps.sort_by_cached_key(|app| (app.title.to_lowercase(), app.name.clone()));
    Ok(Json(Apps { apps }))
}

async fn me(request: &Request<'_>) -> Answer<Json<Me>> {
    let Identity { pubkey, account, app, .. } = guard::identity(request).await?;
    Ok(Json(Me {
        pubkey: Pubkey(pubkey),
        npub: pubkey::npub(&pubkey),
        account,
        groups: request.rules.policy.member(Person { pubkey, account }).groups.into(),
        username: account.map(|account| request.gateway().sessions.username(&account)),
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
