//! The hosted signer's routes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use turnstr_actors::services::signer::{Decision, Info, PairingView, Question, Signer};
use turnstr_protocol::Code;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::proof::event::SignedEvent;
use turnstr_protocol::relay::MAX_FRAME;

use super::login::Signed;
use super::params::audit;
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "POST /nip46/request",
            "Send a NIP-46 request. Its errors travel encrypted, with 200.",
            call,
        )
        .body::<Signed>()
        .open(),
        Route::new("GET /nip46/info", "A hosted key, its relays and its methods.", info)
            .query::<Which>()
            .open(),
        Route::new("GET /.well-known/nostr.json", "NIP-05 names and NIP-46 discovery.", directory)
            .query::<Name>()
            .open(),
        Route::new("GET /nip46/approvals/{id}", "A request that awaits an owner.", question)
            .needs(Auth::Account)
            .closed(),
        Route::new("POST /nip46/approvals/{id}", "Answer it.", decide)
            .body::<Verdict>()
            .needs(Auth::Account),
        bunker_route(),
    ]
}

pub fn admin_routes() -> Vec<Route> {
    vec![
        Route::new("GET /admin/pairings", "Paired clients.", pairings)
            .query::<Which>()
            .needs(Auth::Admin),
        Route::new("POST /admin/pairings", "Pair a client by its nostrconnect:// URI.", pair)
            .body::<Offer>()
            .needs(Auth::Admin),
        Route::new(
            "DELETE /admin/pairings/{client}",
            "Revoke a client's pairing with one key, or with all.",
            revoke,
        )
        .query::<Which>()
        .needs(Auth::Admin),
        bunker_route(),
    ]
}

fn bunker_route() -> Route {
    Route::new("GET /nip46/bunker-uri", "A bunker URI whose secret pairs one client.", bunker_uri)
        .query::<Which>()
        .needs(Auth::Admin)
        .closed()
}

#[derive(Deserialize, JsonSchema)]
struct Which {
    /// The name of a hosted key. It may be left out if there is only one.
    key: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Name {
    name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Verdict {
    decision: Decision,
}

#[derive(Deserialize, JsonSchema)]
struct Offer {
    uri: String,
    key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct SignerAnswer {
    event: SignedEvent,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct BunkerUri {
    bunker_uri: String,
}

#[derive(Serialize, JsonSchema)]
struct Pairings {
    pairings: Vec<PairingView>,
}

fn signer<'a>(request: &Request<'a>) -> Answer<&'a Signer> {
    request
        .gateway()
        .signer
        .as_ref()
        .ok_or_else(|| Code::NotFound.because("this gateway hosts no keys"))
}

fn which(request: &Request) -> Answer<Option<String>> {
    Ok(request.query::<Which>()?.key)
}

async fn call(request: &Request<'_>) -> Answer<Json<SignerAnswer>> {
    request.pipeline().charge_for_proof(&request.caller).await?;
    let Signed { event: SignedEvent(event) } = request.json_up_to(MAX_FRAME).await?;
    Ok(Json(SignerAnswer {
        event: SignedEvent(signer(request)?.request(&request.caller, event).await?),
    }))
}

async fn info(request: &Request<'_>) -> Answer<Json<Info>> {
    signer(request)?.info(which(request)?.as_deref()).map(Json)
}

async fn directory(request: &Request<'_>) -> Answer<Json<Value>> {
    Ok(Json(signer(request)?.directory(request.query::<Name>()?.name.as_deref())))
}

async fn question(request: &Request<'_>) -> Answer<Json<Question>> {
    signer(request)?.question(&request.param("id"), request.session()?.pubkey).await.map(Json)
}

async fn decide(request: &Request<'_>) -> Answer<()> {
    let (own, Verdict { decision }) = (request.session()?, request.json().await?);
    signer(request)?
        .decide(
            &request.caller,
            &request.param("id"),
            own.pubkey,
            request.gateway().sessions.expect_fresh(own),
            decision,
        )
        .await
}

async fn bunker_uri(request: &Request<'_>) -> Answer<Json<BunkerUri>> {
    let (key, bunker_uri) = signer(request)?.bunker_uri(which(request)?.as_deref()).await?;
    audit(request, json!({"action": "bunker_uri", "key": key}));
    Ok(Json(BunkerUri { bunker_uri }))
}

async fn pairings(request: &Request<'_>) -> Answer<Json<Pairings>> {
    Ok(Json(Pairings { pairings: signer(request)?.pairings(which(request)?.as_deref()).await? }))
}

async fn pair(request: &Request<'_>) -> Answer<Json<PairingView>> {
    let Offer { uri, key } = request.json().await?;
    let pairing = signer(request)?.pair(key.as_deref(), &uri).await?;
    audit(request, json!({"action": "pair", "key": pairing.key, "client": pairing.client}));
    Ok(Json(pairing))
}

async fn revoke(request: &Request<'_>) -> Answer<()> {
    let (key, client) = (which(request)?, pubkey::parse(&request.param("client"))?);
    signer(request)?.revoke(key.as_deref(), client).await?;
    audit(request, json!({"action": "revoke_pairing", "key": key, "client": client}));
    Ok(())
}
