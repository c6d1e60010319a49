//! What comes before any route or door once TLS is on: a request must be on the right connection.

use std::sync::atomic::Ordering::Relaxed;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderValue, STRICT_TRANSPORT_SECURITY};
use turnstr_actors::base::settings::Tls;
use turnstr_protocol::Code;
use turnstr_protocol::web::origin::Origin;

use crate::http::{Answer, Request, redirect};

const CHALLENGES: &str = "/.well-known/acme-challenge/";

pub(super) struct Https {
    port: u16,
}

impl Https {
    pub fn new(settings: &Tls) -> Option<Self> {
        Some(Self { port: settings.listen?.port() })
    }

    /// The answer to a request that goes no further.
    pub async fn intercept(&self, request: &Request<'_>) -> Answer<Option<HttpResponse>> {
        if let Some(token) = request.http.path().strip_prefix(CHALLENGES)
            && let Some(answer) = Box::pin(challenge(request, token)).await?
        {
            return Ok(Some(answer));
        }
        match &request.transport.peer.tls_name {
            Some(name) => expect_covered(request, name).map(|()| None),
            None if request.transport.peer.is_trusted_proxy => Ok(None),
            None => Ok(self.secure_twin(request).map(|origin| {
                let target = Some(request.target()).filter(|target| target.starts_with('/'));
                let mut answer = redirect(&[origin.as_str(), target.unwrap_or("/")].concat());
                *answer.status_mut() = StatusCode::PERMANENT_REDIRECT;
                answer
            })),
        }
    }

    /// The https origin that a plain request was meant for. Its `Host` may name the plain port.
    fn secure_twin(&self, request: &Request) -> Option<Origin> {
        if let Some(known) = request.host() {
            return known.is_https().then_some(known);
        }
        let named = Origin::new("http", request.authority()?)?;
        let twin = |port: u16| Origin::new("https", &format!("{}:{port}", named.host()));
        [self.port, 443].into_iter().filter_map(twin).find(|twin| request.rules.policy.knows(twin))
    }

    pub fn finish(&self, request: &Request, answer: &mut HttpResponse) {
        let (seconds, headers) = (request.worker.site.hsts.load(Relaxed), answer.headers_mut());
        if seconds > 0
            && request.transport.peer.tls_name.is_some()
            && !headers.contains_key(STRICT_TRANSPORT_SECURITY)
            && let Ok(value) = HeaderValue::try_from(format!("max-age={seconds}"))
        {
            headers.insert(STRICT_TRANSPORT_SECURITY, value);
        }
    }
}

/// A token that is none of ours may be an app's own.
async fn challenge(request: &Request<'_>, token: &str) -> Answer<Option<HttpResponse>> {
    let Some(acme) = &request.gateway().acme else { return Ok(None) };
    request.charge_address().await?;
    let proof = acme.proof_for(token).await?;
    Ok(proof.map(|proof| HttpResponse::Ok().content_type("text/plain").body(proof)))
}

/// A client may use a connection for any host that its certificate covers, and for no other.
fn expect_covered(request: &Request, name: &str) -> Answer<()> {
    let authority = request.authority().unwrap_or(name);
    let is_named =
        authority.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with(':'));
    let is_covered = |origin: Origin| request.gateway().certificates.is_shared(name, origin.host());
    if is_named
        || request.forwarded_scheme().is_some()
        || Origin::new("https", authority).is_some_and(is_covered)
    {
        return Ok(());
    }
    Err(Code::Misdirected
        .because("this connection's certificate is for another host; connect anew"))
}
