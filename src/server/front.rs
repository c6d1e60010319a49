//! One worker's way from a request to its route or door.
//!
//! One actix-web service does the routing, request ids, CORS and metrics, since a check has only
//! microseconds to spend and each layer of middleware costs an allocation.

use futures_util::TryFutureExt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix_web::HttpResponse;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::error::ErrorInternalServerError;
use actix_web::http::ConnectionType;
use futures_util::FutureExt;
use futures_util::future::Either;
use tokio::sync::oneshot;
use turnstr_protocol::Code;

use crate::doors::proxy::{self, Proxy};
use crate::http::{
    Auth, HangUp, Listener, Reader, Request, Resource, RouteStats, Router, Site, Turn, Worker,
};
use crate::{doors, guard, routes};

pub(super) struct Front {
    worker: Worker,
    proxy: Proxy,
    router: Router,
    proxied: RouteStats,
    /// For requests that match no route.
    unknown: RouteStats,
}

impl Front {
    pub fn new(listener: Listener, site: Arc<Site>) -> Self {
        let stats = |label| RouteStats::new(label, listener, &site.gateway.metrics);
        Self {
            proxy: Proxy::start(&site.gateway),
            router: Router::new(routes::table(listener, &site.settings), stats),
            proxied: stats("proxy"),
            unknown: stats("unknown"),
            worker: Worker::start(listener, site),
        }
    }

    /// actix-web drops a handler whose caller has gone, so one that must finish gets a task of its own.
    pub fn accept(
        self: Rc<Self>,
        request: ServiceRequest,
    ) -> impl Future<Output = actix_web::Result<ServiceResponse>> {
        let turn = request.conn_data::<Rc<Turn>>().cloned();
        if let Some(turn) = &turn {
            turn.begin(request.request());
        }
        let route = || self.router.find(request.path())?.route(request.method());
        let answer = if request.method().is_safe() || !route().is_some_and(|route| route.finishes) {
            Either::Left(self.serve(request, None))
        } else {
            let (listening, hang_up) = oneshot::channel();
            Either::Right(actix::spawn(Box::pin(self.serve(request, Some(hang_up)))).map(
                |joined| {
                    drop(listening);
                    joined.map_err(ErrorInternalServerError)?
                },
            ))
        };
        answer.map_ok(move |response| match turn {
            Some(turn) => turn.end_with(response),
            None => response,
        })
    }

    async fn serve(
        self: Rc<Self>,
        request: ServiceRequest,
        hang_up: Option<HangUp>,
    ) -> actix_web::Result<ServiceResponse> {
        let (started, request) = (Instant::now(), Request::new(&self.worker, request, hang_up));
        let (mut response, stats) = self.dispatch(&request).await;
        stats.count(response.status(), started);
        // Clients that keep their connections would otherwise stay until the very end.
        if self.worker.site.is_draining() && response.status() != 101 {
            response.head_mut().set_connection_type(ConnectionType::Close);
        }
        Ok(request.answer(response))
    }

    async fn dispatch(&self, request: &Request<'_>) -> (HttpResponse, &RouteStats) {
        if self.worker.listener == Listener::Public
            && let Some((app, origin)) = proxy::target(request)
        {
            request.route.set(self.proxied.label);
            return (
                Box::pin(doors::enter(&self.proxy, request, app, origin)).await,
                &self.proxied,
            );
        }
        let Some(resource) = self.router.find(request.http.path()) else {
            let refusal =
                Code::NotFound.because("there is no such route; /openapi.json lists them");
            return (request.refuse(&refusal, request.own_reader()), &self.unknown);
        };
        request.route.set(resource.stats.label);
        let mut response = call(resource, request).await;
        resource.finish(request, &mut response);
        (response, &resource.stats)
    }
}

async fn call(resource: &Resource, request: &Request<'_>) -> HttpResponse {
    let Some(route) = resource.route(request.http.method()) else {
        return resource.other_method(request);
    };
    let answer = async {
        if route.auth == Auth::Admin {
            guard::expect_admin(request).await?;
        }
        route.call(request).await
    };
    answer.await.unwrap_or_else(|refusal| {
        // Some HTTP libraries ask for HTML by default, and a route that speaks JSON goes on doing so to them.
        let is_program = route.speaks_json && !request.is_browsers();
        request.refuse(&refusal, if is_program { Reader::Program } else { request.own_reader() })
    })
}
