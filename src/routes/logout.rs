//! Signing out, for programs and for forms.

use actix_web::http::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;
use turnstr_actors::flows::pipeline::Ticket;
use turnstr_actors::services::sessions::Scope;
use turnstr_protocol::Code;

use crate::guard::ticket;
use crate::http::{Answer, Auth, MAX_BODY, Reply, Request, Route};

const FORM_TYPES: [&str; 3] =
    ["application/x-www-form-urlencoded", "multipart/form-data", "text/plain"];

pub fn route(line: &'static str, summary: &'static str) -> Route {
    Route::new(line, summary, log_out).body::<Logout>().answers::<()>().needs(Auth::Session)
}

#[derive(Deserialize, JsonSchema)]
struct Logout {
    all: Option<bool>,
}

/// A form's fields are its own. Programs send JSON under a form's type too, as curl does.
async fn scope(request: &Request<'_>) -> Answer<Scope> {
    let kind = request.header(&CONTENT_TYPE).unwrap_or_default();
    let is_form = FORM_TYPES.iter().any(|form| kind.starts_with(form))
        && !request.body(MAX_BODY).await?.trim_ascii().starts_with(b"{");
    let is_all = !is_form && request.json::<Logout>().await?.all == Some(true);
    Ok(if is_all { Scope::Account } else { Scope::Session })
}

/// Policy is not asked: whoever has been shut out of an app can still sign out.
async fn log_out(request: &Request<'_>) -> Answer {
    let (session, scope, sessions) =
        (request.session()?, scope(request).await?, &request.gateway().sessions);
    if scope == Scope::Account {
        if session.app.is_some() {
            return Err(Code::Forbidden.because(
                "an app's session can end only itself; end the others on the gateway's account page",
            ));
        }
        session.expect_signature()?;
    }
    let ended = async {
        sessions.expect_unended(&request.caller, session.id).await?;
        match sessions.expect_unbanned(&session.pubkey) {
            // A banned key is refused, but its session must not come back with the end of the ban.
            Err(ban) if ban.code == Code::Forbidden => {
                sessions.log_out(&request.caller, session, Scope::Session).await.and(Err(ban))
            }
            Err(refusal) => Err(refusal),
            Ok(()) => sessions.log_out(&request.caller, session, scope).await,
        }
    };
    let ended = ended.await;
    // While the store is down the cookie stays, so that the user can try again.
    if ended.as_ref().is_err_and(|refusal| refusal.is_transient()) {
        return ended.and_then(Reply::into_response);
    }
    if ended.is_ok() || matches!(ticket(request), Ok(Ticket::Cookie(_))) {
        request.clear_session_cookie(session.app.as_deref());
    }
    request.signed_out_page().unwrap_or_else(|| ended.and_then(Reply::into_response))
}
