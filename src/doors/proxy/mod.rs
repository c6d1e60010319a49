//! The built-in proxy, for apps that have an `upstream`.

mod body;
mod exchange;
mod headers;
mod tunnel;
mod upstreams;

use std::rc::Rc;
use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::body::{BodySize, MessageBody};
use actix_web::http::header::TRANSFER_ENCODING;
use actix_web::http::{ConnectionType, Version};
use turnstr_actors::Gateway;
use turnstr_protocol::policy::App;

use turnstr_protocol::Code;
use turnstr_protocol::web::origin::Origin;

use self::body::Download;
use self::exchange::exchange;
use self::upstreams::Upstreams;
use super::refusal::{refuse, turn_away};
use super::{bad_gateway, gateway_timeout};
use crate::guard::{Body, Pass, Stream, Streams, Visit, exchange_of};
use crate::http::{Answer, Request, takes_connection};

/// One worker's proxy.
pub struct Proxy {
    upstreams: Upstreams,
    streams: Rc<Streams>,
}

/// A request that has been let in, on its way to the app.
struct Passage<'a> {
    visit: Visit<'a>,
    pass: Pass,
    watched: Rc<Stream>,
    is_websocket: bool,
}

/// The app that this request is for, if the gateway proxies it.
pub fn target<'a>(request: &'a Request) -> Option<(&'a Arc<App>, Origin)> {
    let policy = &request.rules.policy;
    if !policy.has_upstreams() || request.http.path().starts_with("/.turnstr/") {
        return None;
    }
    let host = request.host()?;
    policy.owner(&host).filter(|app| app.upstream.is_some()).map(|app| (app, host))
}

impl Proxy {
    pub fn start(gateway: &Arc<Gateway>) -> Self {
        Self { upstreams: Upstreams::start(), streams: Streams::start(gateway.clone()) }
    }

    pub async fn forward(
        &self,
        request: &Request<'_>,
        app: &Arc<App>,
        origin: Origin,
    ) -> HttpResponse {
        let has_body = request.declared_length().is_some_and(|length| length > 0)
            || request.http.headers().contains_key(TRANSFER_ENCODING);
        let visit = Visit {
            app,
            origin: &origin,
            method: request.http.method().as_str(),
            target: request.target(),
            exchange: exchange_of(request),
            body: if has_body { Body::Present } else { Body::Absent },
        };
        if let Err(refusal) = expect_forwardable(request, &visit) {
            return refuse(request, visit.method, &refusal);
        }
        let mark = self.streams.mark();
        let pass = match visit.decide(request, visit.credential(request)).await {
            Ok(pass) => pass,
            Err(refusal) => return turn_away(request, &visit, &refusal),
        };
        let watched = self.streams.watch(request, &visit, &pass, mark);
        let is_websocket = takes_connection(&request.http)
            && visit.method == "GET"
            && request.http.version() == Version::HTTP_11;
        let passage = Passage { visit, pass, watched, is_websocket };
        let answer = self.pass_on(request, &passage).await;
        answer.unwrap_or_else(|refusal| turn_away(request, &passage.visit, &refusal))
    }

    async fn pass_on(&self, request: &Request<'_>, passage: &Passage<'_>) -> Answer {
        let (answer, lease) = exchange(request, passage, &self.upstreams).await?;
        let watched = passage.watched.clone();
        if passage.is_websocket && answer.status() == 101 {
            return tunnel::open(request, answer, watched).await;
        }
        let (head, body) = answer.into_parts();
        let status = headers::status(&head)?;
        let mut response =
            HttpResponse::with_body(status, Download::new(&head, body, lease, watched));
        headers::copy_back(&head, response.headers_mut());
        // HTTP/1.0 knows no chunks, and what follows a declined upgrade is no longer read as HTTP.
        let is_last = takes_connection(&request.http)
            || (request.http.version() < Version::HTTP_11
                && response.body().size() == BodySize::Stream);
        if is_last {
            response.head_mut().no_chunking(true);
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        Ok(response.map_into_boxed_body())
    }
}

fn expect_forwardable(request: &Request, Visit { method, target, .. }: &Visit) -> Answer<()> {
    if !target.starts_with('/') || *method == "CONNECT" {
        return Err(Code::Malformed.because("the request's target must be a path"));
    }
    // A check sent with the app's Host would reach the app, whose 200 the proxy would take for an allow.
    let is_nginx_check = target.starts_with("/v1/check/nginx")
        && request.http.headers().contains_key("x-original-url");
    if is_nginx_check
        || target.starts_with("/v1/check/forwarded")
        || target.starts_with("/v1/check/envoy/")
    {
        return Err(Code::Forbidden.because("this app has an `upstream`, so the gateway proxies it and answers no checks for it; remove `upstream`, or the proxy's check"));
    }
    Ok(())
}
