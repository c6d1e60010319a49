//! The door to a Blossom server: the built-in proxy, which also holds an upload to its token.

use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue};
use turnstr_protocol::Code;
use turnstr_protocol::blossom::{Endpoint, Token};

use super::proxy::{BodyCheck, Changes, Proxy};
use super::refusal::refuse;
use crate::guard::{Body, Credential, Visit, declared_hash};
use crate::http::{Answer, OWN_AUTHORIZATION, Request, let_anyone_read};

pub(super) async fn enter(proxy: &Proxy, request: &Request<'_>, visit: Visit<'_>) -> HttpResponse {
    let mut admission = match proxy.admit(request, visit).await {
        Ok(admission) => admission,
        Err(refused) => return refused,
    };
    admission.changes = match changes(proxy, request, &admission.visit) {
        Ok(changes) => changes,
        Err(refusal) => return refuse(request, admission.visit.method, &refusal),
    };
    let mut response = proxy.pass_on(request, &admission).await;
    if admission.visit.endpoint().is_some() || admission.visit.method == "OPTIONS" {
        let_anyone_read(&mut response);
    }
    if admission.visit.needs_sandbox() {
        let policy = HeaderValue::from_static(sandbox_for(&response));
        response.headers_mut().append(CONTENT_SECURITY_POLICY, policy);
    }
    response
}

/// A browser's player asks for its file again, and sends the cookie only if it has kept its origin.
fn sandbox_for(response: &HttpResponse) -> &'static str {
    let kind = response.headers().get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    // A 304 names no type, and its policy replaces the stored one.
    let is_played =
        kind.starts_with(b"video/") || kind.starts_with(b"audio/") || response.status() == 304;
    if is_played { "sandbox allow-same-origin" } else { "sandbox" }
}

fn changes(proxy: &Proxy, request: &Request, visit: &Visit) -> Answer<Changes> {
    if visit.method == "OPTIONS" && visit.body == Body::Present {
        return Err(Code::Malformed.because("OPTIONS takes no body"));
    }
    let is_upload = visit.method == "PUT"
        && matches!(visit.endpoint(), Some(Endpoint::Upload | Endpoint::Media));
    let token = match visit.credential(request) {
        Ok(Credential::Blossom(header)) => Token::decode(header),
        _ => Err(Credential::missing()),
    };
    let token = match token {
        Ok(token) => token,
        Err(refusal) if is_upload => return Err(refusal),
        Err(_) => return Ok(Changes::None),
    };
    let body = match is_upload.then(|| token.upload(declared_hash(request)?)).transpose()? {
        Some(hash) if visit.body == Body::Present => {
            Some(Rc::new(BodyCheck::new(hash, &proxy.uploads)))
        }
        Some(hash) => hash.finish().map(|()| None)?,
        None => None,
    };
    let is_in_authorization = !request.http.headers().contains_key(OWN_AUTHORIZATION);
    Ok(Changes::Blossom { token: is_in_authorization.then(|| token.header().into()), body })
}
