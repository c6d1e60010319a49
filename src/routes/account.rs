//! A user's own account: sessions, keys and deletion.

use schemars::JsonSchema;
use serde::Serialize;
use turnstr_actors::state::store::{KeyRecord, SessionRecord};
use turnstr_protocol::Unix;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::{App, Place, Pubkey};
use turnstr_protocol::proof::challenge::Purpose;
use turnstr_protocol::proof::event::SignedEvent;

use super::login::{Issued, Signed, issue};
use super::tokens::tokens_of;
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new("GET /v1/me/sessions", "The account's sessions, newest first.", sessions),
        Route::new(
            "DELETE /v1/me/sessions/{id}",
            "End one of the account's sessions.",
            end_session,
        ),
        Route::new("GET /v1/me/keys", "The account's keys.", keys),
    ];
    let changes = [
        Route::new("DELETE /v1/me", "Delete the account, with its keys and sessions.", delete),
        Route::new(
            "POST /v1/me/keys/challenge",
            "Get the challenge that a new key must sign.",
            challenge,
        ),
        Route::new("POST /v1/me/keys", "Link the key that signed the challenge.", link)
            .body::<Signed>(),
        Route::new(
            "DELETE /v1/me/keys/{pubkey}",
            "Unlink a key, and end the sessions and tokens that it began.",
            unlink,
        ),
    ];
    let routes = routes.map(|route| route.needs(Auth::Account));
    routes.into_iter().chain(changes.map(|route| route.needs(Auth::Fresh))).collect()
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
    /// The names of the app tokens that it has made, and that end with it.
    tokens: Vec<String>,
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

async fn delete(request: &Request<'_>) -> Answer<()> {
    request.gateway().accounts.delete(&request.caller, request.session()?).await?;
    request.clear_session_cookie(None);
    Ok(())
}

async fn sessions(request: &Request<'_>) -> Answer<Json<OwnSessions>> {
    let sessions = request.gateway().accounts.sessions_of(request.session()?).await?.into_iter();
    Ok(Json(OwnSessions {
        sessions: sessions.map(|(item, current)| Own { item, current }).collect(),
    }))
}

async fn end_session(request: &Request<'_>) -> Answer<()> {
    let (own, id) = (request.session()?, request.param("id").parse().unwrap_or_default());
    request.gateway().accounts.end_session(&request.caller, own, id).await
}

async fn keys(request: &Request<'_>) -> Answer<Json<OwnKeys>> {
    let own = request.session()?;
    let keys = request.gateway().accounts.keys_of(own.account).await?;
    let (policy, tokens) = (&request.rules.policy, tokens_of(request, own.account).await?);
    let admits = |app: &App, key: &KeyRecord| {
        policy.admits(Person { pubkey: key.pubkey, account: Some(own.account) }, Place::App(app))
    };
    let describe = |key: &KeyRecord| {
        let needs_it =
            |app: &App| keys.iter().all(|each| admits(app, each) == (each.pubkey == key.pubkey));
        let mut apps_lost: Vec<_> =
            policy.apps().filter(|app| needs_it(app)).map(|app| app.title.clone()).collect();
        apps_lost.sort();
        let made = tokens.iter().filter(|token| token.pubkey.0 == key.pubkey);
        let tokens = made.map(|token| token.name.clone()).collect();
        OwnKey {
            key: Own { item: key.into(), current: key.pubkey == own.pubkey },
            apps_lost,
            tokens,
        }
    };
    Ok(Json(OwnKeys { keys: keys.iter().map(describe).collect() }))
}

async fn challenge(request: &Request<'_>) -> Answer<Json<Issued>> {
    issue(request, Purpose::Link(request.session()?.account), None, None).await
}

async fn link(request: &Request<'_>) -> Answer<()> {
    let own = request.session()?;
    let proof = async {
        let Signed { event: SignedEvent(event) } = request.json().await?;
        request.pipeline().verify_native(event, Purpose::Link(own.account), request.target()).await
    };
    request.gateway().accounts.link(request.pipeline(), &request.caller, own, proof).await
}

async fn unlink(request: &Request<'_>) -> Answer<()> {
    let own = request.session()?;
    request
        .gateway()
        .accounts
        .unlink(&request.caller, own, pubkey::parse(&request.param("pubkey"))?)
        .await
}
