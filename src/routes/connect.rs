//! Logins through a remote signer.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use turnstr_actors::base::telemetry::LoginMethod;
use turnstr_actors::flows::remote_login::{Goal, Poll, Started, Status};
use turnstr_protocol::policy::Pubkey;
use turnstr_protocol::proof::event::Template;
use turnstr_protocol::{Code, Unix};

use super::login::audience;
use crate::http::{Answer, Json, Request, Route};
use crate::qr;

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /v1/connect", "Start a login with a remote signer (NIP-46).", start)
            .body::<Start>(),
        Route::new(
            "POST /v1/connect/wait",
            "Wait for news of a login. Without `resume`, its grant is handed out once.",
            wait,
        )
        .body::<Wait>()
        .uncancellable(),
        Route::new("POST /v1/connect/cancel", "Give up a login, and free its place.", cancel)
            .body::<Cancel>()
            .uncancellable(),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct Start {
    /// A `bunker://` link or a NIP-05 address. Without it, the answer has a link to scan.
    bunker: Option<String>,
    app: Option<String>,
    /// The only key that may answer.
    pubkey: Option<Pubkey>,
    /// Has this challenge signed, to link a key, recover or accept an invitation, and logs nobody in.
    event: Option<Template>,
}

#[derive(Serialize, JsonSchema)]
struct Connecting {
    /// A secret: it collects the login.
    id: String,
    /// Also a secret. A poll that has it gets the grant again, should an answer be lost.
    resume: String,
    expires_at: Unix,
    #[serde(skip_serializing_if = "Option::is_none")]
    uri: Option<String>,
    /// `uri` as an SVG picture.
    #[serde(skip_serializing_if = "Option::is_none")]
    qr: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Cancel {
    id: String,
}

#[derive(Deserialize, JsonSchema)]
struct Wait {
    id: String,
    resume: Option<String>,
    /// The last `stage` or `auth_url` that was given. The answer comes when that is out of date.
    seen: Option<String>,
}

async fn start(request: &Request<'_>) -> Answer<Json<Connecting>> {
    request.charge_address().await?;
    request.page().expect_known()?;
    let Start { bunker, app, pubkey, event } = request.json().await?;
    let goal = match event {
        Some(template) => request.page().expect_gateway().map(|()| Goal::Sign(template))?,
        None => Goal::Login(audience(request, app)?),
    };
    let Started { id, resume, expires_at, uri } = request
        .gateway()
        .remote_logins
        .start(&request.caller, bunker.as_deref(), pubkey.map(|key| key.0), goal)
        .await?;
    let too_long =
        || Code::Unavailable.because("the link is too long for a QR code; configure fewer relays");
    let qr = uri.as_deref().map(|uri| qr::svg(uri).ok_or_else(too_long)).transpose()?;
    Ok(Json(Connecting { id: id.expose().into(), resume, expires_at, uri, qr }))
}

async fn wait(request: &Request<'_>) -> Answer<Json<Status>> {
    request.page().expect_known()?;
    request.charge_address().await?;
    let Wait { id, resume, seen } = request.json().await?;
    let poll = Poll {
        id: &id,
        resume: resume.as_deref(),
        seen: seen.as_deref(),
        is_browsers: request.is_browsers(),
    };
    // A poll whose client has gone must not be the one to collect.
    let cut_short = std::pin::pin!(async {
        tokio::select! { () = request.worker.site.closing() => {}, () = request.transport.hung_up() => {} }
    });
    let (logins, login) = (&request.gateway().remote_logins, request.login(LoginMethod::Nip46));
    let status = logins.follow(request.pipeline(), login, poll, cut_short).await?;
    if let Status::Done(grant) = &status {
        request.sign_in(&grant.session).await?;
    }
    Ok(Json(status))
}

async fn cancel(request: &Request<'_>) -> Answer<()> {
    request.page().expect_known()?;
    request.charge_address().await?;
    let Cancel { id } = request.json().await?;
    request.gateway().remote_logins.cancel(&id).await
}
