//! The toolkit for HTTP: requests, answers, bodies, cookies and routes. It knows no route and no door.

mod body;
mod browser;
mod cors;
mod reply;
mod request;
mod route;
mod router;
mod site;

pub use self::body::MAX_BODY;
pub use self::reply::{Done, ErrorBody, Json, Reply, done, redirect, refusal_headers};
pub use self::request::Request;
pub use self::route::{Auth, Route};
pub use self::router::{Resource, RouteStats, Router};
pub use self::site::{Listener, Site, Worker};

pub type Answer<T = actix_web::HttpResponse> = Result<T, turnstr_protocol::Refusal>;
