//! App tokens, for their owners and for operators.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use turnstr_actors::account::{IssuedToken, TokenWish};
use turnstr_actors::store::{TokenRecord, Whose};
use turnstr_protocol::Unix;
use turnstr_protocol::policy::Pubkey;
use uuid::Uuid;

use super::admin::{MAX_PAGE, Page, audit, id};
use crate::guard::account_session;
use crate::http::{Answer, Auth, Done, Json, Request, Route, done};

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new("POST /v1/me/tokens", "Make a token for one app. It is shown once.", create)
            .body::<TokenWish>(),
        Route::new("GET /v1/me/tokens", "The account's app tokens, newest first.", own),
        Route::new(
            "DELETE /v1/me/tokens/{id}",
            "Revoke one of the account's app tokens.",
            revoke_own,
        ),
    ];
    routes.map(|route| route.needs(Auth::Session)).into()
}

pub fn admin_routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /admin/tokens", "App tokens, newest first.", all).query::<Page>(),
        Route::new("DELETE /admin/tokens/{id}", "Revoke an app token.", revoke),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Serialize, JsonSchema)]
struct AppTokens {
    tokens: Vec<AppToken>,
}

#[derive(Serialize, JsonSchema)]
struct AppToken {
    id: Uuid,
    account: Uuid,
    /// The key that made it, and that the app is told of.
    pubkey: Pubkey,
    app: String,
    name: String,
    created_at: Unix,
    expires_at: Option<Unix>,
    /// Up to a minute behind.
    last_used_at: Option<Unix>,
}

fn listed(records: Vec<TokenRecord>) -> Json<AppTokens> {
    let token = |record: TokenRecord| AppToken {
        expires_at: record.expires_at(),
        last_used_at: record.last_used_at(),
        id: record.id,
        account: record.account,
        pubkey: Pubkey(record.pubkey),
        app: record.app,
        name: record.name,
        created_at: record.created_at,
    };
    Json(AppTokens { tokens: records.into_iter().map(token).collect() })
}

async fn create(request: &Request<'_>) -> Answer<Json<IssuedToken>> {
    let (own, wish) = (account_session(request).await?, request.json().await?);
    let policy = &request.gateway().rulebook.current().policy;
    request.gateway().accounts.create_token(&request.caller, &own, policy, wish).await.map(Json)
}

async fn own(request: &Request<'_>) -> Answer<Json<AppTokens>> {
    let owner = Whose::Account(account_session(request).await?.account);
    request.gateway().sessions.app_tokens(Some(owner), None, MAX_PAGE).await.map(listed)
}

async fn revoke_own(request: &Request<'_>) -> Answer<Json<Done>> {
    let own = account_session(request).await?;
    request
        .gateway()
        .accounts
        .end_token(&request.caller, &own, id(request))
        .await
        .and_then(|()| done())
}

async fn all(request: &Request<'_>) -> Answer<Json<AppTokens>> {
    let page: Page = request.query()?;
    request.gateway().sessions.app_tokens(page.owner()?, page.after, page.limit()).await.map(listed)
}

async fn revoke(request: &Request<'_>) -> Answer<Json<Done>> {
    let account = request.gateway().sessions.revoke_app_token(id(request)).await?;
    audit(request, json!({"action": "revoke_token", "account": account, "token": id(request)}));
    done()
}
