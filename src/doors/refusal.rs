//! How a door turns a request away.

use actix_web::HttpResponse;
use actix_web::http::header::HeaderName;
use turnstr_protocol::Refusal;
use turnstr_protocol::policy::Protocol;
use turnstr_protocol::web::origin::{MAX_RETURN_URL, query_value};

use crate::guard::Visit;
use crate::http::{Reader, Request, let_anyone_read, let_configured_read, redirect};

const REASON: HeaderName = HeaderName::from_static("x-reason");

/// Sends a person who has no session to sign in, and refuses anyone else.
pub(super) fn turn_away(request: &Request, visit: &Visit, refusal: &Refusal) -> HttpResponse {
    let Some(login) = login_url(request, visit, refusal) else {
        return refuse(request, visit.method, refusal);
    };
    request.record(refusal);
    redirect(&login)
}

/// A script can read why, and so knows when to refresh its token. `method` is the client's.
pub(super) fn refuse(request: &Request, method: &str, refusal: &Refusal) -> HttpResponse {
    let mut response = request.refuse(refusal, request.reader(method));
    let_scripts_read(request, refusal, &mut response);
    response
}

pub(super) fn let_scripts_read(request: &Request, refusal: &Refusal, response: &mut HttpResponse) {
    if request.app_in_question().is_none_or(|app| app.settings.protocol == Protocol::Http) {
        let_configured_read(request, response);
        return;
    }
    let_anyone_read(response);
    let reason = refusal.message.replace(|letter| !matches!(letter, ' '..='~'), "?");
    if let Ok(reason) = reason.try_into() {
        response.headers_mut().insert(REASON, reason);
    }
}

/// Where to send a person who was refused for want of a session.
pub(super) fn login_url(request: &Request, visit: &Visit, refusal: &Refusal) -> Option<String> {
    (refusal.status == 401
        && visit.endpoint().is_none()
        && request.reader(visit.method) == Reader::Person)
        .then(|| {
            let origin = visit.origin.as_str();
            let target =
                if origin.len() + visit.target.len() > MAX_RETURN_URL { "/" } else { visit.target };
            format!(
                "{}/login?return_to={}",
                request.public_url(),
                query_value(&[origin, target].concat())
            )
        })
}
