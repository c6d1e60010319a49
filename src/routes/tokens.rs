//! App tokens, for their owners and for operators.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use turnstr_actors::flows::accounts::{IssuedToken, TokenRequest};
use turnstr_actors::state::store::TokenRecord;
use turnstr_protocol::Unix;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::policy::Pubkey;
use uuid::Uuid;

use super::params::{AccountPaging, MAX_PAGE, audit, id};
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /v1/me/tokens", "Make a token for one app. It is shown once.", create)
            .body::<TokenRequest>()
            .needs(Auth::Fresh),
        Route::new("GET /v1/me/tokens", "The account's app tokens, newest first.", own)
            .needs(Auth::Account),
        Route::new(
            "DELETE /v1/me/tokens/{id}",
            "Revoke one of the account's app tokens.",
            revoke_own,
        )
        .needs(Auth::Account),
    ]
}

pub fn admin_routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /admin/tokens", "App tokens, newest first.", all).query::<AccountPaging>(),
        Route::new("DELETE /admin/tokens/{id}", "Revoke an app token.", revoke),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Serialize, JsonSchema)]
struct AppTokens {
    tokens: Vec<AppToken>,
}

#[derive(Serialize, JsonSchema)]
pub struct AppToken {
    id: Uuid,
    account: Uuid,
    /// The key that made it, and that the app is told of.
    pub pubkey: Pubkey,
    app: String,
    pub name: String,
    created_at: Unix,
    expires_at: Option<Unix>,
    /// Up to a minute behind.
    last_used_at: Option<Unix>,
}

impl From<TokenRecord> for AppToken {
    fn from(record: TokenRecord) -> Self {
        Self {
            expires_at: record.expires_at(),
            last_used_at: record.last_used_at(),
            id: record.id,
            account: record.account,
            pubkey: Pubkey(record.pubkey),
            app: record.app,
            name: record.name,
            created_at: record.created_at,
        }
    }
}

pub async fn tokens_of(request: &Request<'_>, account: Uuid) -> Answer<Vec<AppToken>> {
    let records =
        request.gateway().sessions.app_tokens(Some(KeyOrAccount::Account(account)), None, MAX_PAGE);
    Ok(records.await?.into_iter().map(AppToken::from).collect())
}

async fn create(request: &Request<'_>) -> Answer<Json<IssuedToken>> {
    let (own, body) = (request.session()?, request.json().await?);
    let policy = &request.gateway().rulebook.current().policy;
    request.gateway().accounts.create_token(&request.caller, own, policy, body).await.map(Json)
}

async fn own(request: &Request<'_>) -> Answer<Json<AppTokens>> {
    Ok(Json(AppTokens { tokens: tokens_of(request, request.session()?.account).await? }))
}

async fn revoke_own(request: &Request<'_>) -> Answer<()> {
    let own = request.session()?;
    request.gateway().accounts.end_token(&request.caller, own, id(request)).await
}

async fn all(request: &Request<'_>) -> Answer<Json<AppTokens>> {
    let page: AccountPaging = request.query()?;
    let records = request.gateway().sessions.app_tokens(page.owner()?, page.after, page.limit());
    Ok(Json(AppTokens { tokens: records.await?.into_iter().map(AppToken::from).collect() }))
}

async fn revoke(request: &Request<'_>) -> Answer<()> {
    let account = request.gateway().sessions.revoke_app_token(id(request)).await?;
    audit(request, json!({"action": "revoke_token", "account": account, "token": id(request)}));
    Ok(())
}
