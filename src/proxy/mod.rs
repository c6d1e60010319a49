//! The built-in proxy, for apps that have an `upstream`.

mod body;
mod headers;
mod streams;
mod tunnel;
mod upstreams;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::body::{BodySize, MessageBody};
use actix_web::http::header::{TRANSFER_ENCODING, UPGRADE};
use actix_web::http::{ConnectionType, Version};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use turnstr_protocol::headers::is_safe;
use turnstr_protocol::origin::Origin;
use turnstr_protocol::policy::App;
use turnstr_protocol::{Code, Refusal};

use self::body::{Download, Upload};
use self::streams::Stream;
pub use self::streams::Streams;
use self::upstreams::Lease;
pub use self::upstreams::Upstreams;
use crate::http::{Answer, Request};
use crate::routes::guard::{Body, Pass, Visit, exchange_of};

/// The app that this request is for, if the gateway proxies it.
pub fn target<'a>(request: &'a Request) -> Option<(&'a Arc<App>, Origin)> {
    let policy = &request.rules.policy;
    if !policy.has_upstreams() || request.http.path().starts_with("/.turnstr/") {
        return None;
    }
    let host = request.host()?;
    policy.owner(&host).filter(|app| app.upstream.is_some()).map(|app| (app, host))
}

pub async fn forward(request: &Request<'_>, app: &Arc<App>, origin: Origin) -> Answer {
    let is_websocket =
        request.header(&UPGRADE).is_some_and(|protocol| protocol.eq_ignore_ascii_case("websocket"));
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
    let mark = request.front.streams.mark();
    let pass = match request.decided(visit.judge(request).await) {
        Ok(pass) => pass,
        Err(refusal) => return visit.turn_away(request, refusal),
    };
    let watched = request.front.streams.watch(request, &visit, &pass, mark);
    let (answer, lease) = exchange(request, &visit, &pass, is_websocket, &watched).await?;
    if is_websocket && answer.status() == 101 {
        return tunnel::open(request, answer, watched).await;
    }
    if answer.status().is_informational() {
        return Err(bad_gateway());
    }
    let (head, body) = answer.into_parts();
    let mut response = HttpResponse::with_body(
        headers::status(&head)?,
        Download::new(&head, body, lease, watched),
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

/// An upstream may close an idle connection just as it is used. A request goes again, on a new
/// connection, if it was never sent or only reads.
async fn exchange(
    request: &Request<'_>,
    visit: &Visit<'_>,
    pass: &Pass,
    is_websocket: bool,
    watched: &Rc<Stream>,
) -> Answer<(hyper::Response<Incoming>, Lease)> {
    let (settings, upstreams) = (&request.settings().proxy, &request.front.upstreams);
    let upstream = visit.app.upstream.as_ref().ok_or_else(bad_gateway)?;
    let is_streamed = visit.body == Body::Present && pass.body.is_none();
    let progress = Rc::new(Cell::new(Instant::now()));
    let build = || {
        let body = if is_streamed {
            Upload::Streamed {
                payload: request.take_payload(),
                progress: progress.clone(),
                _watched: watched.clone(),
            }
        } else {
            Upload::Whole(pass.body.clone())
        };
        headers::outgoing(request, visit, pass, is_websocket, body)
    };
    let (mut outgoing, mut idle) = (build()?, upstreams.take_idle(upstream));
    loop {
        let is_reused = idle.is_some();
        let mut lease = match idle.take() {
            Some(lease) => lease,
            None => Box::pin(upstreams.connect(upstream, settings.connect_timeout.0)).await?,
        };
        watched.carry_on(lease.connection.task.clone())?;
        progress.set(Instant::now());
        let mut sent = std::pin::pin!(lease.connection.sender.try_send_request(outgoing));
        // The time runs from the last piece of the request that the app took.
        let outcome = loop {
            let since = progress.get();
            match timeout_at(since + settings.response_timeout.0, &mut sent).await {
                Ok(outcome) => break outcome,
                Err(_) if progress.get() == since => return Err(gateway_timeout()),
                Err(_) => {}
            }
        };
        watched.expect_open()?;
        outgoing = match outcome.map_err(|mut failure| failure.take_message()) {
            Ok(answer) => return Ok((answer, lease)),
            Err(Some(unsent)) if is_reused => unsent,
            Err(None) if is_reused && !is_streamed && is_safe(visit.method) => build()?,
            Err(_) => return Err(bad_gateway()),
        };
    }
}

fn bad_gateway() -> Refusal {
    Code::BadGateway.because("the app could not be reached, or gave no valid answer")
}

fn gateway_timeout() -> Refusal {
    Code::GatewayTimeout.because("the app did not answer in time")
}
