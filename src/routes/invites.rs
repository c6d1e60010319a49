//! Invitations, for those who make them and those who get them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_actors::base::telemetry::LoginMethod;
use turnstr_actors::services::sessions::Grant;
use turnstr_actors::state::store::Invite;
use turnstr_protocol::Unix;
use turnstr_protocol::proof::challenge::Purpose;
use turnstr_protocol::proof::event::SignedEvent;
use turnstr_protocol::proof::login::LOGIN_PATH;
use uuid::Uuid;

use super::params::{Paging, audit, id, page_size};
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /v1/invites/show", "What an invitation is to.", show).body::<Token>(),
        Route::new(
            "POST /v1/invites/accept",
            "Join its group with the account that is signed in.",
            accept,
        )
        .body::<Token>()
        .needs(Auth::Account),
        Route::new(
            "POST /v1/invites/login",
            "Join its group and sign in, with a signed login event.",
            log_in,
        )
        .body::<Joining>()
        .uncancellable(),
    ]
}

pub fn admin_routes() -> Vec<Route> {
    let routes = [
        Route::new("POST /admin/invites", "Make an invitation. Its link is shown once.", create)
            .body::<InviteRequest>(),
        Route::new("GET /admin/invites", "Invitations that have not expired, newest first.", list)
            .query::<Paging>(),
        Route::new(
            "DELETE /admin/invites/{id}",
            "Withdraw an invitation. Those who have joined stay.",
            revoke,
        ),
    ];
    routes.map(|route| route.needs(Auth::Admin)).into()
}

#[derive(Deserialize, JsonSchema)]
struct Token {
    /// What follows `#` in the link.
    token: String,
}

#[derive(Deserialize, JsonSchema)]
struct Joining {
    token: String,
    /// The answer to a challenge from `/v1/challenge`.
    event: SignedEvent,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct InviteRequest {
    group: String,
    /// How many may accept it. The default is 1.
    uses: Option<u64>,
    /// Seconds. The default is 7 days.
    expires_in: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
struct Invitation {
    group: String,
    /// The titles of the apps that let this group in.
    apps: Vec<String>,
    expires_at: Unix,
}

#[derive(Serialize, JsonSchema)]
struct IssuedInvite {
    id: Uuid,
    url: String,
    expires_at: Unix,
}

#[derive(Serialize, JsonSchema)]
struct Invites {
    invites: Vec<Invite>,
}

async fn show(request: &Request<'_>) -> Answer<Json<Invitation>> {
    request.charge_address().await?;
    let invite = request.gateway().invites.show(&request.json::<Token>().await?.token).await?;
    let opened = request.rules.policy.apps().filter(|app| app.allows_group(&invite.name));
    let mut apps: Vec<_> = opened.map(|app| app.title.clone()).collect();
    apps.sort();
    Ok(Json(Invitation { group: invite.name, apps, expires_at: invite.expires_at }))
}

async fn accept(request: &Request<'_>) -> Answer<()> {
    let Token { token } = request.json().await?;
    let own = request.session()?;
    request.gateway().invites.accept(&request.caller, &token, own).await
}

async fn log_in(request: &Request<'_>) -> Answer<Json<Grant>> {
    request.page().expect_gateway()?;
    request.charge_address().await?;
    let Joining { token, event: SignedEvent(event) } = request.json().await?;
    let (pipeline, login) = (request.pipeline(), request.login(LoginMethod::Native));
    let proof = pipeline.verify_native(event, Purpose::Login, LOGIN_PATH);
    let grant = request.gateway().invites.accept_and_log_in(pipeline, login, &token, proof).await?;
    request.sign_in(&grant.session).await?;
    Ok(Json(grant))
}

async fn create(request: &Request<'_>) -> Answer<Json<IssuedInvite>> {
    let InviteRequest { group, uses, expires_in } = request.json().await?;
    let group = request.rules.policy.group_named(group.trim())?;
    let (invite, token) = request.gateway().invites.create(group, uses, expires_in).await?;
    audit(
        request,
        json!({"action": "create_invite", "invite": invite.id, "group": invite.name, "uses": invite.uses}),
    );
    // A fragment reaches no server's log.
    let url = format!("{}/invite#{}", request.public_url(), token.expose());
    Ok(Json(IssuedInvite { id: invite.id, url, expires_at: invite.expires_at }))
}

async fn list(request: &Request<'_>) -> Answer<Json<Invites>> {
    let Paging { after, limit } = request.query()?;
    Ok(Json(Invites { invites: request.gateway().invites.list(after, page_size(limit)).await? }))
}

async fn revoke(request: &Request<'_>) -> Answer<()> {
    let group = request.gateway().invites.revoke(id(request)).await?;
    audit(request, json!({"action": "revoke_invite", "invite": id(request), "group": group}));
    Ok(())
}
