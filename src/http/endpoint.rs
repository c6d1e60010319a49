//! What the routes of one path share: their CORS policy and their metrics.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix_web::HttpResponse;
use actix_web::http::header::{ALLOW, HeaderValue};
use actix_web::http::{Method, StatusCode};
use turnstr_actors::base::telemetry::{Batch, Metrics};
use turnstr_protocol::Code;

use super::cors::{self, Cors};
use super::{Listener, Request, Route};

pub struct Endpoint {
    pub path: &'static str,
    pub routes: Vec<Rc<Route>>,
    cors: Cors,
    pub stats: RouteStats,
}

impl Endpoint {
    /// Groups a table's routes by their paths, and keeps its order.
    pub fn of(table: Vec<Route>, listener: Listener, metrics: &Metrics) -> Vec<Self> {
        let mut endpoints: Vec<Self> = Vec::new();
        for route in table {
            let Route { path, cors, .. } = route;
            match endpoints.iter_mut().find(|endpoint| endpoint.path == path) {
                Some(endpoint) => endpoint.routes.push(route.into()),
                None => {
                    let label = route.any_below().unwrap_or(path.trim_end_matches('*'));
                    let stats = RouteStats::new(label, listener, metrics);
                    endpoints.push(Self { path, routes: vec![route.into()], cors, stats });
                }
            }
        }
        endpoints
    }

    /// Adds what every answer of these routes has: CORS headers, and the cookies that were set.
    pub fn finish(&self, request: &Request, response: &mut HttpResponse) {
        if request.worker.listener == Listener::Public {
            cors::apply(self.cors, request, response);
        }
        request.send_cookies(response);
    }

    /// Answers a preflight, or a method that no route has.
    pub fn other_method(&self, request: &Request) -> HttpResponse {
        let methods = self.routes.iter().map(|route| route.method).collect::<Vec<_>>().join(", ");
        let mut response = match *request.http.method() {
            Method::OPTIONS => HttpResponse::new(StatusCode::NO_CONTENT),
            _ => request.refuse(
                &Code::NotFound.because(format!("this route takes {methods}")),
                request.own_reader(),
            ),
        };
        if let Ok(methods) = HeaderValue::try_from(methods) {
            response.headers_mut().insert(ALLOW, methods);
        }
        response
    }
}

/// One route's series, found once. The admin listener has none, so scrapes are no traffic.
pub struct RouteStats {
    pub label: &'static str,
    /// By class, from 1xx to 5xx.
    series: Option<Arc<Batch>>,
}

impl RouteStats {
    pub fn new(route: &'static str, listener: Listener, metrics: &Metrics) -> Self {
        let series = (listener == Listener::Public).then(|| {
            let by_class = ["1xx", "2xx", "3xx", "4xx", "5xx"]
                .map(|class| metrics.http_requests.with_label_values(&[route, class]));
            metrics.batches.open(by_class, Some(metrics.http_duration.with_label_values(&[route])))
        });
        Self { label: route, series }
    }

    pub fn count(&self, status: StatusCode, started: Instant) {
        if let Some(series) = &self.series {
            let class = usize::from(status.as_u16() / 100).clamp(1, 5);
            series.count(class - 1, Some(started.elapsed().as_secs_f64()));
        }
    }
}
