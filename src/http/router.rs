//! Finding a request's route, and counting its answers.

use std::sync::Arc;
use std::time::Instant;

use actix_web::HttpResponse;
use actix_web::http::header::{ALLOW, HeaderValue};
use actix_web::http::{Method, StatusCode};
use foldhash::HashMap;
use turnstr_actors::observe::{Batch, Metrics};
use turnstr_protocol::Code;

use super::cors::{self, Cors};
use super::{Listener, Request, Route};

/// The routes of one path.
pub struct Resource {
    routes: Vec<Route>,
    cors: Cors,
    pub stats: RouteStats,
}

impl Resource {
    pub fn route(&self, method: &Method) -> Option<&Route> {
        let method = if method == Method::HEAD { "GET" } else { method.as_str() };
        self.routes.iter().find(|route| route.method == method || route.method == "*")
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

pub struct Router {
    exact: HashMap<&'static str, Resource>,
    prefixed: Vec<Prefixed>,
    long_polls: Vec<&'static str>,
}

/// A path that ends in parameters.
struct Prefixed {
    start: &'static str,
    /// Whether the parameter may hold slashes.
    takes_rest: bool,
    /// How many parameters there are.
    segments: usize,
    resource: Resource,
}

impl Prefixed {
    fn takes(&self, path: &str) -> bool {
        let is_segment = |rest: &str| {
            rest.split('/').count() == self.segments && !rest.split('/').any(str::is_empty)
        };
        path.strip_prefix(self.start).is_some_and(|rest| self.takes_rest || is_segment(rest))
    }
}

impl Router {
    pub fn new(routes: Vec<Route>, stats: impl Fn(&'static str) -> RouteStats) -> Self {
        let long_polls = routes.iter().filter(|route| route.waits).map(|it| it.path).collect();
        let mut exact = HashMap::default();
        for route in routes {
            let resource =
                || Resource { routes: Vec::new(), cors: route.cors, stats: stats(route.path) };
            exact.entry(route.path).or_insert_with(resource).routes.push(route);
        }
        let prefixed = exact.extract_if(|path, _| path.contains('{'));
        let prefixed = prefixed
            .map(|(path, resource)| Prefixed {
                start: path.split('{').next().unwrap_or(path),
                takes_rest: path.ends_with("*}"),
                segments: path.matches('{').count(),
                resource,
            })
            .collect();
        Self { exact, prefixed, long_polls }
    }

    pub fn is_long_poll(&self, path: &str) -> bool {
        self.long_polls.contains(&path)
    }

    pub fn find(&self, path: &str) -> Option<&Resource> {
        let prefixed = || self.prefixed.iter().find(|prefixed| prefixed.takes(path));
        self.exact.get(path).or_else(|| Some(&prefixed()?.resource))
    }
}

/// One route's series, found once. The admin listener has none, so scrapes are no traffic.
pub struct RouteStats {
    pub label: &'static str,
    /// By class, from 1xx to 5xx.
    series: Option<Arc<Batch>>,
}

impl RouteStats {
    pub fn new(path: &'static str, listener: Listener, metrics: &Metrics) -> Self {
        let route = path.strip_suffix("/{path*}").unwrap_or(path);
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
