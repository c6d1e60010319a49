//! The checks that nginx, Caddy, Traefik and Envoy call. Each reads only its own proxy's headers,
//! since the others may be a client's.

mod nginx;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{HOST, HeaderName, HeaderValue, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use turnstr_protocol::Code;
use turnstr_protocol::web::headers::{Told, is_identity_alias};
use turnstr_protocol::web::origin::Origin;

use crate::guard::{self, Body, Pass, Visit, exchange_of, told};
use crate::http::{Answer, Auth, Request, Route};

const X_FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const X_FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
static IDENTITY_NAMES: Told<HeaderName> =
    turnstr_protocol::identity_names!(HeaderName::from_static);

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new(
            "* /v1/check/nginx",
            "For `auth_request`: judges X-Original-Method and X-Original-URL. Answers 200, 401 or 403.",
            nginx::check,
        ),
        Route::new(
            "* /v1/check/forwarded",
            "For Caddy and Traefik: judges X-Forwarded-Method, -Proto, -Host and -Uri.",
            forwarded,
        ),
        Route::new(
            "* /v1/check/envoy/{path*}",
            "For `ext_authz`: judges its own method, Host, X-Forwarded-Proto and the rest of its path.",
            envoy,
        ),
    ];
    routes.map(|route| route.needs(Auth::Any).closed()).into()
}

/// The request that a proxy asks about.
struct Original<'a> {
    method: &'a str,
    origin: Origin,
    target: &'a str,
}

impl<'a> Original<'a> {
    fn new(method: &'a str, origin: Option<Origin>, target: &'a str) -> Answer<Self> {
        let origin = origin.filter(|_| target.starts_with('/') && !method.is_empty());
        Ok(Self {
            method,
            target,
            origin: origin.ok_or_else(|| {
                Code::Malformed.because("the proxy's headers do not spell one method and URL")
            })?,
        })
    }

    fn visit(&'a self, request: &'a Request) -> Answer<Visit<'a>> {
        let app = request.rules.policy.app_at(&self.origin)?;
        if request.http.headers().keys().any(|name| is_identity_alias(name.as_str())) {
            request.caller.app.replace(Some(app.name.clone()));
            return Err(Code::Forbidden
                .because("the request has a header that an app could take for an X-Nostr-* one"));
        }
        Ok(Visit {
            app,
            origin: &self.origin,
            method: self.method,
            target: self.target,
            exchange: exchange_of(request),
            body: Body::Unseen,
        })
    }
}

fn expect_proxy(request: &Request) -> Answer<()> {
    if request.is_from_proxy {
        Ok(())
    } else {
        Err(Code::Forbidden.because("checks answer only addresses in server.trusted_proxies"))
    }
}

async fn forwarded(request: &Request<'_>) -> Answer {
    let header = |name| request.sole_header(&name);
    let read = || {
        Original::new(
            header(X_FORWARDED_METHOD)?,
            Origin::new(header(X_FORWARDED_PROTO)?, header(X_FORWARDED_HOST)?),
            header(X_FORWARDED_URI)?,
        )
    };
    check(request, expect_proxy(request).and_then(|()| read())).await
}

async fn envoy(request: &Request<'_>) -> Answer {
    let target = request.target().strip_prefix("/v1/check/envoy").unwrap_or_default();
    let read = || {
        Original::new(
            request.http.method().as_str(),
            Origin::new(request.sole_header(&X_FORWARDED_PROTO)?, request.sole_header(&HOST)?),
            target,
        )
    };
    check(request, expect_proxy(request).and_then(|()| read())).await
}

/// A question that cannot be put to the guard counts as a refusal too.
fn visit<'a>(request: &'a Request, original: &'a Answer<Original>) -> Answer<Visit<'a>> {
    let visit =
        original.as_ref().map_err(Clone::clone).and_then(|original| original.visit(request));
    visit.or_else(|refusal| guard::counted(request, Err(refusal)))
}

async fn check(request: &Request<'_>, original: Answer<Original<'_>>) -> Answer {
    let visit = visit(request, &original)?;
    match visit.decide(request, visit.credential(request)).await {
        Ok(pass) => Ok(allow(request, &pass)),
        Err(refusal) => visit.turn_away(request, refusal),
    }
}

/// All six headers are always there: Envoy lets a client's own through for any that is left out.
fn allow(request: &Request, pass: &Pass) -> HttpResponse {
    let mut response = HttpResponse::new(StatusCode::OK);
    for (name, value) in told(request, pass).named(&IDENTITY_NAMES) {
        response.headers_mut().insert(
            name.clone(),
            HeaderValue::from_maybe_shared(value).unwrap_or(HeaderValue::from_static("")),
        );
    }
    response
}
