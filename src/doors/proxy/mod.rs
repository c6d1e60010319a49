//! The built-in proxy, for apps that have an `upstream`.

mod body_check;
mod caching;
mod closing;
mod download;
mod exchange;
mod headers;
mod pool;
mod reply;
mod tunnel;
mod upload;

use std::rc::Rc;
use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::body::MessageBody;
use actix_web::dev::RequestHead;
use bytes::Bytes;
use turnstr_actors::base::bounds::Claim;
use turnstr_protocol::Code;
use turnstr_protocol::policy::{App, Policy};
use turnstr_protocol::web::origin::Origin;

pub(super) use self::body_check::BodyCheck;
use self::body_check::Uploads;
use self::download::Download;
use self::exchange::exchange;
use self::pool::Pools;
use self::reply::Reply;
use super::refusal::turn_away;
use super::{bad_gateway, gateway_timeout};
use crate::guard::{Body, Pass, Stream, Streams, Visit, exchange_of, modifiers_of};
use crate::http::{Answer, RawConnection, Request, Site};

/// One worker's proxy.
pub struct Proxy {
    pools: Rc<Pools>,
    pub(super) streams: Rc<Streams>,
    pub(super) uploads: Uploads,
}

/// A request that has been let in, on its way to the app.
pub(super) struct Admission<'a> {
    pub visit: Visit<'a>,
    pub pass: Pass,
    /// Absent where the door itself watches what follows.
    pub watched: Option<Rc<Stream>>,
    pub changes: Changes,
}

impl Admission<'_> {
    /// Whether it is the last request on its connection. An app that leaves a body unread would take it
    /// for the next request, with any identity in it. One that answers HEAD with a body would give that
    /// to the next client.
    fn is_last(&self) -> bool {
        let Visit { app, method, body, .. } = self.visit;
        (body == Body::Present && !app.settings.reuse_after_body) || method == "HEAD"
    }
}

/// How what the app is sent differs from what came.
#[derive(Default)]
pub(super) enum Changes {
    #[default]
    None,
    /// A handshake that offers no extension or subprotocol.
    PlainSocket,
    /// The token in this spelling, and a body whose end is held back until it has passed.
    Blossom { token: Option<Bytes>, body: Option<Rc<BodyCheck>> },
}

/// The app that this request is for, if the gateway proxies it.
pub fn target<'p>(
    head: &RequestHead,
    policy: &'p Policy,
    host: impl FnOnce() -> Option<Origin>,
) -> Option<(&'p Arc<App>, Origin)> {
    if !policy.has_upstreams() || head.uri.path().starts_with("/.turnstr/") {
        return None;
    }
    let host = host()?;
    policy.owner(&host).filter(|app| app.is_proxied()).map(|app| (app, host))
}

impl Proxy {
    pub fn start(Site { gateway, files, .. }: &Site) -> Self {
        Self {
            pools: Pools::start(gateway.upstreams.clone(), files.clone()),
            streams: Streams::start(gateway.clone()),
            uploads: Uploads::default(),
        }
    }

    pub async fn forward(&self, request: &Request<'_>, visit: Visit<'_>) -> HttpResponse {
        match self.admit(request, visit).await {
            Ok(admission) => self.pass_on(request, &admission).await,
            Err(refused) => refused,
        }
    }

    pub(super) async fn admit<'a>(
        &self,
        request: &Request<'_>,
        visit: Visit<'a>,
    ) -> Result<Admission<'a>, HttpResponse> {
        let mark = self.streams.mark();
        match visit.decide(request, visit.credential(request)).await {
            Ok(pass) => {
                let watched = Some(Stream::watch(&self.streams, request, &visit, &pass, mark));
                Ok(Admission { visit, pass, watched, changes: Changes::None })
            }
            Err(refusal) => Err(turn_away(request, &visit, &refusal)),
        }
    }

    pub(super) async fn pass_on(
        &self,
        request: &Request<'_>,
        admission: &Admission<'_>,
    ) -> HttpResponse {
        let answer = self.answer(request, admission).await;
        answer.unwrap_or_else(|refusal| turn_away(request, &admission.visit, &refusal))
    }

    /// Opens a WebSocket to the app, for a door that reads its messages.
    pub(super) async fn open_socket(
        &self,
        request: &Request<'_>,
        admission: &Admission<'_>,
    ) -> Answer<(RawConnection, Claim)> {
        let (Reply { response, .. }, lease) = exchange(request, admission, &self.pools).await?;
        if response.status() != 101 || response.headers().contains_key("sec-websocket-extensions") {
            return Err(Code::BadGateway
                .because(format!("the relay answered the handshake with {}", response.status())));
        }
        lease.take_connection().ok_or_else(bad_gateway)
    }

    async fn answer(&self, request: &Request<'_>, admission: &Admission<'_>) -> Answer {
        let (mut reply, lease) = exchange(request, admission, &self.pools).await?;
        if admission.visit.app.settings.upstream_host {
            reply.relocate(&admission.visit);
        }
        let (Reply { mut response, size, framing, .. }, watched) =
            (reply, admission.watched.clone());
        if response.status() != 101 {
            caching::restrict(
                response.headers_mut(),
                admission.visit.caching(request, &admission.pass),
            );
            let time_limit = request.settings().proxy.response_timeout.0;
            return Ok(
                response.set_body(Download::new(size, framing, lease, watched, time_limit).boxed())
            );
        }
        let app = lease.take_connection().filter(|_| request.opens_websocket());
        tunnel::open(request, response, app.ok_or_else(bad_gateway)?, watched)
    }
}

/// The request as the guard sees it, if an app can be sent it.
pub fn visit<'a>(request: &'a Request, app: &'a Arc<App>, origin: &'a Origin) -> Answer<Visit<'a>> {
    let visit = Visit {
        app,
        origin,
        method: request.http.method().as_str(),
        target: request.target(),
        exchange: exchange_of(request),
        modifiers: modifiers_of(&request.http)?,
        body: if request.has_body() { Body::Present } else { Body::Absent },
    };
    expect_forwardable(request, &visit).map(|()| visit)
}

fn expect_forwardable(request: &Request, Visit { method, target, .. }: &Visit) -> Answer<()> {
    if !target.starts_with('/') || method.eq_ignore_ascii_case("CONNECT") {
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
