//! How a door turns a request away.

use actix_web::HttpResponse;
use turnstr_protocol::Refusal;
use turnstr_protocol::web::origin::{MAX_RETURN_URL, query_value};

use crate::guard::Visit;
use crate::http::{Reader, Request, let_configured_read, redirect};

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
    let_configured_read(request, &mut response);
    response
}

/// Where to send a person who was refused for want of a session.
pub(super) fn login_url(request: &Request, visit: &Visit, refusal: &Refusal) -> Option<String> {
    (refusal.status == 401 && request.reader(visit.method) == Reader::Person).then(|| {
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
