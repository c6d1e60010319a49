//! A user's own account: sessions, keys and deletion.

use schemars::JsonSchema;
use serde::Serialize;
use turnstr_actors::store::{KeyRecord, SessionRecord};
use turnstr_protocol::Unix;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::{App, Pubkey};
use turnstr_protocol::proof::challenge::Purpose;
use turnstr_protocol::proof::event::SignedEvent;

use super::login::{Issued, Signed, issue};
use crate::guard::account_session;
use crate::http::{Answer, Auth, Done, Json, Request, Route, done};

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new("DELETE /v1/me", "Delete the account, with its keys and sessions.", delete),
        Route::new("GET /v1/me/sessions", "The account's sessions, newest first.", sessions),
        Route::new(
            "DELETE /v1/me/sessions/{id}",
            "End one of the account's sessions.",
            end_session,
        ),
        Route::new("GET /v1/me/keys", "The account's keys.", keys),
        Route::new(
            "POST /v1/me/keys/challenge",
            "Get the challenge that a new key must sign.",
            challenge,
        ),
        Route::new("POST /v1/me/keys", "Link the key that signed the challenge.", link)
            .body::<Signed>(),
        Route::new(
            "DELETE /v1/me/keys/{pubkey}",
            "Unlink a key, and end the sessions that it began.",
            unlink,
        ),
    ];
    routes.map(|route| route.needs(Auth::Session)).into()
}

#[derive(Serialize, JsonSchema)]
struct OwnSessions {
    sessions: Vec<Own<SessionRecord>>,
}

#[derive(Serialize, JsonSchema)]
struct OwnKeys {
    keys: Vec<OwnKey>,
}

#[derive(Serialize, JsonSchema)]
struct OwnKey {
    #[serde(flatten)]
    key: Own<LinkedKey>,
    /// The titles of the apps that admit this key, and none of the account's others.
    apps_lost: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Own{T}")]
struct Own<T> {
    #[serde(flatten)]
    item: T,
    /// Whether this request was made with it.
    current: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct LinkedKey {
    pubkey: Pubkey,
    npub: String,
    linked_at: Unix,
}

impl From<&KeyRecord> for LinkedKey {
    fn from(key: &KeyRecord) -> Self {
        Self {
            pubkey: Pubkey(key.pubkey),
            npub: pubkey::npub(&key.pubkey),
            linked_at: key.linked_at,
        }
    }
}

async fn delete(request: &Request<'_>) -> Answer<Json<Done>> {
    request.gateway().accounts.delete(&request.caller, &account_session(request).await?).await?;
    request.clear_session_cookie(None);
    done()
}

async fn sessions(request: &Request<'_>) -> Answer<Json<OwnSessions>> {
    let own = account_session(request).await?;
    let sessions = request.gateway().accounts.sessions_of(own.account).await?;
    Ok(Json(OwnSessions {
        sessions: sessions
            .into_iter()
            .map(|item| Own { current: item.id == own.id, item })
            .collect(),
    }))
}

async fn end_session(request: &Request<'_>) -> Answer<Json<Done>> {
    let (own, id) = (account_session(request).await?, request.param().parse().unwrap_or_default());
    request.gateway().accounts.end_session(&request.caller, &own, id).await.and_then(|()| done())
}

async fn keys(request: &Request<'_>) -> Answer<Json<OwnKeys>> {
    let own = account_session(request).await?;
    let keys = request.gateway().accounts.keys_of(own.account).await?;
    let policy = &request.rules.policy;
    let admits = |app: &App, key: &KeyRecord| {
        app.permit_anywhere(
            &policy.member(Person { pubkey: key.pubkey, account: Some(own.account) }),
        )
        .is_ok()
    };
    let describe = |key: &KeyRecord| {
        let needs_it =
            |app: &App| keys.iter().all(|each| admits(app, each) == (each.pubkey == key.pubkey));
        let mut apps_lost: Vec<_> =
            policy.apps().filter(|app| needs_it(app)).map(|app| app.title.clone()).collect();
        apps_lost.sort();
        OwnKey { key: Own { item: key.into(), current: key.pubkey == own.pubkey }, apps_lost }
    };
    Ok(Json(OwnKeys { keys: keys.iter().map(describe).collect() }))
}

async fn challenge(request: &Request<'_>) -> Answer<Json<Issued>> {
    issue(request, Purpose::Link(account_session(request).await?.account), None, None).await
}

async fn link(request: &Request<'_>) -> Answer<Json<Done>> {
    let own = account_session(request).await?;
    let proof = async {
        let Signed { event: SignedEvent(event) } = request.json().await?;
        request.pipeline().verify_native(event, Purpose::Link(own.account), request.target()).await
    };
    request
        .gateway()
        .accounts
        .link(request.pipeline(), &request.caller, &own, proof)
        .await
        .and_then(|()| done())
}

async fn unlink(request: &Request<'_>) -> Answer<Json<Done>> {
    let own = account_session(request).await?;
    request
        .gateway()
        .accounts
        .unlink(&request.caller, &own, pubkey::parse(&request.param())?)
        .await
        .and_then(|()| done())
}
