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
use actix_web::http::header::{TRANSFER_ENCODING, UPGRADE};
use actix_web::http::{ConnectionType, Version};
use turnstr_actors::Gateway;
use turnstr_protocol::policy::App;

use turnstr_protocol::web::origin::Origin;
use turnstr_protocol::{Code, Refusal};

use self::body::Download;
use self::exchange::exchange;
use self::upstreams::Upstreams;
use crate::guard::{Body, Pass, Stream, Streams, Visit, exchange_of};
use crate::http::{Answer, Request};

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

    pub async fn forward(&self, request: &Request<'_>, app: &Arc<App>, origin: Origin) -> Answer {
        let is_websocket = request
            .header(&UPGRADE)
            .is_some_and(|protocol| protocol.eq_ignore_ascii_case("websocket"));
        let has_body = !is_websocket
            && (request.declared_length().is_some_and(|length| length > 0)
                || request.http.headers().contains_key(TRANSFER_ENCODING));
        let (method, target) = (request.http.method().as_str(), request.target());
        if !target.starts_with('/') || method == "CONNECT" {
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
        let visit = Visit {
            app,
            origin: &origin,
            method,
            target,
            exchange: exchange_of(request),
            body: if has_body { Body::Present } else { Body::Absent },
        };
        let mark = self.streams.mark();
        let pass = match visit.decide(request, visit.credential(request)).await {
            Ok(pass) => pass,
            Err(refusal) => return visit.turn_away(request, refusal),
        };
        let watched = self.streams.watch(request, &visit, &pass, mark);
        let passage = Passage { visit, pass, watched, is_websocket };
        let (answer, lease) = exchange(request, &passage, &self.upstreams).await?;
        if is_websocket && answer.status() == 101 {
            return tunnel::open(request, answer, passage.watched).await;
        }
        if answer.status().is_informational() {
            return Err(bad_gateway());
        }
        let (head, body) = answer.into_parts();
        let mut response = HttpResponse::with_body(
            headers::status(&head)?,
            Download::new(&head, body, lease, passage.watched),
        );
        headers::copy_back(&head.headers, response.headers_mut());
        // HTTP/1.0 knows no chunks, and what follows a declined upgrade is no longer read as HTTP.
        let ends_by_closing =
            request.http.version() < Version::HTTP_11 && response.body().size() == BodySize::Stream;
        response.head_mut().no_chunking(ends_by_closing);
        if is_websocket || ends_by_closing {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        Ok(response.map_into_boxed_body())
    }
}

fn bad_gateway() -> Refusal {
    Code::BadGateway.because("the app could not be reached, or gave no valid answer")
}

fn gateway_timeout() -> Refusal {
    Code::GatewayTimeout.because("the app did not answer in time")
}
