//! The admin API: sessions, accounts and signing keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_actors::services::sessions::AccountReport;
use turnstr_actors::state::store::{KeyStatus, SessionRecord};
use turnstr_protocol::Unix;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::policy::Pubkey;
use uuid::Uuid;

use super::account::LinkedKey;
use super::params::{AccountPaging, Paging, audit, id, named, page_size};
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /admin/sessions", "Sessions, newest first.", sessions)
            .query::<AccountPaging>(),
        Route::new("DELETE /admin/sessions", "End all sessions of one account.", revoke_all)
            .query::<Owner>(),
        Route::new("DELETE /admin/sessions/{id}", "End a session.", revoke),
        Route::new("GET /admin/accounts", "Accounts, newest first.", accounts).query::<Paging>(),
        Route::new("PATCH /admin/accounts/{account}", "Give an account another username.", rename)
            .body::<NewName>(),
        Route::new("POST /admin/accounts", "Make an account for a key.", add_account)
            .body::<NewAccount>(),
        Route::new(
            "GET /admin/accounts/{account}",
            "An account, by its id or one of its keys.",
            account,
        ),
        Route::new(
            "DELETE /admin/accounts/{account}",
            "Delete an account, with its keys and sessions.",
            delete_account,
        ),
        Route::new(
            "DELETE /admin/account-keys/{pubkey}",
            "Take a key from its account, with its sessions and tokens.",
            unlink,
        ),
        Route::new(
            "DELETE /admin/account-emails/{account}",
            "Remove an account's recovery address.",
            remove_email,
        ),
        Route::new("GET /admin/keys", "The keys that sign access tokens.", keys),
        Route::new("POST /admin/keys/rotate", "Sign with a new key from now on.", rotate),
        Route::new(
            "DELETE /admin/keys/{id}",
            "Withdraw a key, and so every token that it signed.",
            withdraw,
        ),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewName {
    username: String,
}

#[derive(Serialize, JsonSchema)]
struct Accounts {
    accounts: Vec<Account>,
}

#[derive(Deserialize, JsonSchema)]
struct Owner {
    /// An account's id, or one of its keys.
    of: String,
}

#[derive(Deserialize, JsonSchema)]
struct NewAccount {
    pubkey: Pubkey,
}

#[derive(Serialize, JsonSchema)]
struct Sessions {
    sessions: Vec<SessionRecord>,
}

#[derive(Serialize, JsonSchema)]
struct Deleted {
    success: bool,
    /// The npubs that the settings or a source name, and that can so come back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    still_listed: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Ended {
    success: bool,
    ended: usize,
}

#[derive(Serialize, JsonSchema)]
struct Account {
    account: Uuid,
    username: String,
    created_at: Unix,
    email: Option<String>,
    keys: Vec<AccountKey>,
}

#[derive(Serialize, JsonSchema)]
struct AccountKey {
    #[serde(flatten)]
    key: LinkedKey,
    name: Option<String>,
    banned: bool,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct SigningKeys {
    pub keys: Vec<KeyStatus>,
}

async fn sessions(request: &Request<'_>) -> Answer<Json<Sessions>> {
    let page: AccountPaging = request.query()?;
    let sessions = request.gateway().sessions.list(page.owner()?, page.after, page.limit()).await?;
    Ok(Json(Sessions { sessions }))
}

async fn revoke(request: &Request<'_>) -> Answer<()> {
    let account = request.gateway().sessions.revoke(id(request)).await?;
    audit(request, json!({"action": "revoke_session", "account": account, "session": id(request)}));
    Ok(())
}

async fn revoke_all(request: &Request<'_>) -> Answer<Json<Ended>> {
    let (account, ended) =
        request.gateway().sessions.revoke_all(named(&request.query::<Owner>()?.of)?).await?;
    audit(request, json!({"action": "revoke_sessions", "account": account, "ended": ended}));
    Ok(Json(Ended { success: true, ended }))
}

async fn add_account(request: &Request<'_>) -> Answer<Json<Account>> {
    let NewAccount { pubkey } = request.json().await?;
    let account = request.gateway().sessions.add_account(pubkey.0).await?;
    audit(request, json!({"action": "add_account", "account": account, "key": pubkey}));
    report(request, KeyOrAccount::Account(account)).await
}

async fn account(request: &Request<'_>) -> Answer<Json<Account>> {
    report(request, named(&request.param("account"))?).await
}

async fn accounts(request: &Request<'_>) -> Answer<Json<Accounts>> {
    let Paging { after, limit } = request.query()?;
    let reports = request.gateway().sessions.reports(after, page_size(limit)).await?;
    Ok(Json(Accounts {
        accounts: reports.into_iter().map(|report| describe(request, report)).collect(),
    }))
}

async fn rename(request: &Request<'_>) -> Answer<Json<Account>> {
    let (target, NewName { username }) = (named(&request.param("account"))?, request.json().await?);
    let account = request.gateway().sessions.rename(target, username.clone()).await?;
    audit(request, json!({"action": "rename_account", "account": account, "username": username}));
    report(request, KeyOrAccount::Account(account)).await
}

async fn report(request: &Request<'_>, target: KeyOrAccount) -> Answer<Json<Account>> {
    Ok(Json(describe(request, request.gateway().sessions.report(target).await?)))
}

fn describe(request: &Request, AccountReport { account, keys }: AccountReport) -> Account {
    let sessions = &request.gateway().sessions;
    let keys = keys.iter().map(|key| AccountKey {
        key: key.into(),
        name: key.profile().name,
        banned: sessions.ban_on(&key.pubkey).is_some(),
    });
    Account {
        account: account.id,
        username: sessions.username(&account.id),
        created_at: account.created_at,
        email: account.email,
        keys: keys.collect(),
    }
}

async fn delete_account(request: &Request<'_>) -> Answer<Json<Deleted>> {
    let (gateway, target) = (request.gateway(), named(&request.param("account"))?);
    let keys = gateway.sessions.report(target).await?.keys;
    let account = gateway.sessions.delete_account(target, gateway.rulebook.current()).await?;
    audit(request, json!({"action": "delete_account", "account": account}));
    let listed = keys.iter().filter(|key| request.rules.policy.is_invited(&key.pubkey));
    Ok(Json(Deleted {
        success: true,
        still_listed: listed.map(|key| pubkey::npub(&key.pubkey)).collect(),
    }))
}

async fn unlink(request: &Request<'_>) -> Answer<Json<Account>> {
    let (gateway, key) = (request.gateway(), pubkey::parse(&request.param("pubkey"))?);
    let account = gateway.sessions.unlink(key, gateway.rulebook.current()).await?;
    audit(request, json!({"action": "unlink_key", "account": account, "key": key}));
    report(request, KeyOrAccount::Account(account)).await
}

async fn remove_email(request: &Request<'_>) -> Answer<Json<Account>> {
    let account =
        request.gateway().sessions.remove_email(named(&request.param("account"))?).await?;
    audit(request, json!({"action": "remove_email", "account": account}));
    report(request, KeyOrAccount::Account(account)).await
}

async fn keys(request: &Request<'_>) -> Answer<Json<SigningKeys>> {
    Ok(Json(SigningKeys { keys: request.gateway().sessions.signing_keys() }))
}

async fn rotate(request: &Request<'_>) -> Answer<Json<SigningKeys>> {
    request.gateway().sessions.rotate_key().await?;
    audit(request, json!({"action": "rotate_key"}));
    keys(request).await
}

async fn withdraw(request: &Request<'_>) -> Answer<Json<SigningKeys>> {
    request.gateway().sessions.withdraw_key(id(request)).await?;
    audit(request, json!({"action": "withdraw_key", "key": id(request)}));
    keys(request).await
}
