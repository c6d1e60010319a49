//! The HTTP front: two listeners, each with a table of routes.
//!
//! One actix-web service does the routing, request ids, CORS and metrics, since a check has only
//! microseconds to spend and each layer of middleware costs an allocation.

mod body;
mod browser;
mod connections;
mod cors;
mod credential;
mod openapi;
mod reply;
mod request;
mod route;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix_web::dev::{Server, ServiceRequest, ServiceResponse, fn_factory, fn_service};
use actix_web::error::ErrorInternalServerError;
use actix_web::http::ConnectionType;
use actix_web::http::header::HeaderValue;
use actix_web::{App, HttpResponse, HttpServer};
use anyhow::{Context, Result};
use futures_util::FutureExt;
use futures_util::future::Either;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokio::net::TcpSocket;
use tokio::sync::watch;
use turnstr_actors::Gateway;
use turnstr_actors::pipeline::Pipeline;
use turnstr_protocol::master::Stamp;
use turnstr_protocol::{Code, Refusal};

use self::body::{BodyBudgets, MAX_BODY};

pub use self::credential::Credential;
pub use self::openapi::document;
pub use self::reply::{Done, ErrorBody, Json, Reply, done, redirect, refusal_headers};
pub use self::request::Request;
use self::route::Router;
pub use self::route::{Auth, Route, RouteStats};
use crate::proxy::{self, Streams, Upstreams};
use crate::routes::{self, Logo};
use crate::settings::{Settings, threads};

const BACKLOG: u32 = 4096;

pub type Answer<T = HttpResponse> = std::result::Result<T, Refusal>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listener {
    Public,
    Admin,
}

/// What all workers share.
pub struct Site {
    pub settings: Settings,
    pub gateway: Arc<Gateway>,
    /// Not ready, but still serving, so that load balancers have time to notice.
    pub draining: AtomicBool,
    pub closing: watch::Sender<bool>,
    bodies: BodyBudgets,
    pub logo: Option<Logo>,
    /// Signs the challenge events of nostr-auth-middleware.
    pub nostr_keys: nostr::prelude::Keys,
    pub receipts: Stamp,
    pub openapi: std::sync::OnceLock<bytes::Bytes>,
}

impl Site {
    pub fn new(settings: Settings, gateway: Arc<Gateway>) -> Result<Self> {
        Ok(Self {
            logo: Logo::read(&settings.ui).map_err(anyhow::Error::msg)?,
            nostr_keys: gateway.master.nostr_keys("challenges")?,
            receipts: gateway.master.stamp("receipt"),
            openapi: Default::default(),
            draining: false.into(),
            closing: watch::Sender::default(),
            bodies: BodyBudgets::new(settings.proxy.max_payload, &gateway.metrics),
            settings,
            gateway,
        })
    }

    /// Resolves when long-lived requests should wind up.
    pub async fn closing(&self) {
        let _ = self.closing.subscribe().wait_for(|is_closing| *is_closing).await;
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }
}

/// What one worker has.
pub struct Front {
    pub site: Arc<Site>,
    pub pipeline: Pipeline,
    pub upstreams: Upstreams,
    pub streams: Rc<Streams>,
    listener: Listener,
    router: Router,
    /// For proxied requests, and for those that match no route.
    stats: [RouteStats; 2],
    ids: RefCell<request::Ids>,
}

pub fn listen(listener: Listener, site: &Arc<Site>, socket: TcpSocket) -> Result<Server> {
    let (server, shared) = (&site.settings.server, site.clone());
    let (workers, key) = if listener == Listener::Public {
        (threads(server.workers), "listen")
    } else {
        (1, "admin_listen")
    };
    let address = socket.local_addr()?;
    let socket = socket
        .listen(BACKLOG)
        .with_context(|| format!("cannot listen on {address}; set server.{key}"))?;
    let app = move || {
        let front = Rc::new(Front::new(listener, shared.clone()));
        App::new().default_service(fn_factory(move || {
            let front = front.clone();
            std::future::ready(Ok::<_, ()>(fn_service(move |request| {
                front.clone().accept(request)
            })))
        }))
    };
    let cap =
        connections::cap(server, &site.gateway.metrics).filter(|_| listener == Listener::Public);
    let mut server = HttpServer::new(app)
        .workers(workers)
        .max_connections(server.max_connections.div_ceil(workers))
        .keep_alive(server.idle_timeout.0)
        .client_request_timeout(server.request_timeout.0)
        // A client that has hung up must not be handed a login, nor hold an upstream.
        .h1_allow_half_closed(false)
        .tcp_nodelay(true)
        .shutdown_timeout(server.shutdown_timeout.secs())
        .disable_signals();
    if let Some(cap) = cap {
        server = server.on_connect(cap);
    }
    Ok(server.listen(socket.into_std()?)?.run())
}

impl Front {
    fn new(listener: Listener, site: Arc<Site>) -> Self {
        let stats = |label| RouteStats::new(label, listener, &site.gateway.metrics);
        Self {
            pipeline: Pipeline::start(site.gateway.clone()),
            upstreams: Upstreams::start(),
            streams: Streams::start(site.gateway.clone()),
            router: Router::new(routes::table(listener, &site.settings), stats),
            stats: ["proxy", "unknown"].map(stats),
            ids: RefCell::new(request::Ids::new()),
            listener,
            site,
        }
    }

    /// actix-web drops a handler whose caller has gone, so one that must finish gets a task of its own.
    fn accept(
        self: Rc<Self>,
        request: ServiceRequest,
    ) -> impl Future<Output = actix_web::Result<ServiceResponse>> {
        let route = || self.router.find(request.path())?.route(request.method());
        if request.method().is_safe() || !route().is_some_and(|route| route.finishes) {
            return Either::Left(self.serve(request));
        }
        Either::Right(
            actix::spawn(Box::pin(self.serve(request)))
                .map(|joined| joined.map_err(ErrorInternalServerError)?),
        )
    }

    async fn serve(self: Rc<Self>, request: ServiceRequest) -> actix_web::Result<ServiceResponse> {
        let (started, request) = (Instant::now(), Request::new(&self, request));
        let (mut response, stats) = self.dispatch(&request).await;
        stats.count(response.status(), started);
        if let Ok(id) = HeaderValue::from_maybe_shared(request.caller.request_id.clone()) {
            response.headers_mut().insert(request::REQUEST_ID, id);
        }
        // Clients that keep their connections would otherwise stay until the very end.
        if self.site.is_draining() && response.status() != 101 {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        let response = request.hold_unread_body(response);
        Ok(ServiceResponse::new(request.http, response))
    }

    async fn dispatch(&self, request: &Request<'_>) -> (HttpResponse, &RouteStats) {
        let [proxied, unknown] = &self.stats;
        if request.http.conn_data::<connections::TurnedAway>().is_some() {
            let refusal = Code::RateLimited.because("this address has too many connections");
            return (request.refuse(&refusal), unknown);
        }
        if self.listener == Listener::Public
            && let Some((app, origin)) = proxy::target(request)
        {
            request.route.set(proxied.label);
            let answer = Box::pin(proxy::forward(request, app, origin)).await;
            return (answer.unwrap_or_else(|refusal| request.refuse(&refusal)), proxied);
        }
        let Some(resource) = self.router.find(request.http.path()) else {
            return (
                request.refuse(
                    &Code::NotFound.because("there is no such route; /openapi.json lists them"),
                ),
                unknown,
            );
        };
        request.route.set(resource.stats.label);
        let mut response = match resource.route(request.http.method()) {
            Some(route) => {
                route.call(request).await.unwrap_or_else(|refusal| request.refuse(&refusal))
            }
            None => resource.other_method(request),
        };
        if self.listener == Listener::Public {
            cors::apply(resource.cors, request, &mut response);
        }
        request.send_cookies(&mut response);
        (response, &resource.stats)
    }
}
