//! Bans, for operators.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_actors::state::store::Reach;
use turnstr_protocol::Unix;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::policy::Pubkey;
use turnstr_protocol::text::plain_line;
use uuid::Uuid;

use super::account::LinkedKey;
use super::params::{audit, named};
use super::tokens::{AppToken, tokens_of};
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn admin_routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /admin/bans", "Banned keys.", bans),
        Route::new(
            "PUT /admin/bans/{who}",
            "Ban an account, by a key or `account:` and its id, or one key alone.",
            ban,
        )
        .body::<Terms>(),
        Route::new("DELETE /admin/bans/{who}", "Lift a ban.", unban),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Deserialize, JsonSchema)]
struct Terms {
    reason: Option<String>,
    /// For a stolen key: bans it alone, and leaves its owner in.
    #[serde(default)]
    key_only: bool,
}

#[derive(Default, Serialize, JsonSchema)]
struct Banned {
    success: bool,
    /// The rest is absent for a key that has no account.
    #[serde(skip_serializing_if = "Option::is_none")]
    account: Option<Uuid>,
    /// The keys that are banned. With `key_only`, the account's others.
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<Vec<LinkedKey>>,
    /// With `key_only`, as is `email`: what else a thief may have added.
    #[serde(skip_serializing_if = "Option::is_none")]
    tokens: Option<Vec<AppToken>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    email: Option<String>,
    /// With `key_only`: whether a ban of the whole account stands.
    #[serde(skip_serializing_if = "Option::is_none")]
    account_banned: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
struct Unbanned {
    success: bool,
    /// Those that the ban covered.
    keys: Vec<UnbannedKey>,
}

#[derive(Serialize, JsonSchema)]
struct UnbannedKey {
    npub: String,
    /// By another ban.
    still_banned: bool,
}

#[derive(Serialize, JsonSchema)]
struct Bans {
    bans: Vec<Ban>,
}

#[derive(Serialize, JsonSchema)]
struct Ban {
    pubkey: Pubkey,
    npub: String,
    key_only: bool,
    /// The account that it is banned with.
    account: Option<Uuid>,
    reason: Option<String>,
    banned_at: Unix,
}

async fn bans(request: &Request<'_>) -> Answer<Json<Bans>> {
    let bans = request.gateway().sessions.bans().await?.into_iter().map(|ban| Ban {
        pubkey: Pubkey(ban.pubkey),
        npub: pubkey::npub(&ban.pubkey),
        key_only: ban.reach() == Reach::Key,
        account: ban.account(),
        reason: ban.reason,
        banned_at: ban.banned_at,
    });
    Ok(Json(Bans { bans: bans.collect() }))
}

async fn ban(request: &Request<'_>) -> Answer<Json<Banned>> {
    let (target, Terms { reason, key_only }) =
        (named(&request.param("who"))?, request.json().await?);
    let (reason, sessions) =
        (reason.map(|reason| plain_line(&reason, 500)), &request.gateway().sessions);
    let account = sessions
        .ban(target, if key_only { Reach::Key } else { Reach::Account }, reason.clone())
        .await?;
    let key = target.key();
    audit(
        request,
        json!({"action": "ban", "key": key, "account": account, "key_only": key_only, "reason": reason}),
    );
    let mut banned = Banned { success: true, account, ..Banned::default() };
    let Some(account) = account else { return Ok(Json(banned)) };
    let report = sessions.report(KeyOrAccount::Account(account)).await?;
    let listed = report.keys.iter().filter(|it| !key_only || Some(it.pubkey) != key);
    banned.keys = Some(listed.map(LinkedKey::from).collect());
    if let Some(key) = key.filter(|_| key_only) {
        banned.account_banned = Some(sessions.ban_on(&key) == Some(Reach::Account));
        (banned.tokens, banned.email) =
            (Some(tokens_of(request, account).await?), report.account.email);
    }
    Ok(Json(banned))
}

async fn unban(request: &Request<'_>) -> Answer<Json<Unbanned>> {
    let (target, sessions) = (named(&request.param("who"))?, &request.gateway().sessions);
    let keys = sessions.unban(target).await?.into_iter();
    let details = match target {
        KeyOrAccount::Key(key) => json!({"action": "unban", "key": key}),
        KeyOrAccount::Account(account) => json!({"action": "unban", "account": account}),
    };
    audit(request, details);
    let keys = keys.map(|key| UnbannedKey {
        npub: pubkey::npub(&key),
        still_banned: sessions.ban_on(&key).is_some(),
    });
    Ok(Json(Unbanned { success: true, keys: keys.collect() }))
}
