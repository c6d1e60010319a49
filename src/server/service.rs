//! What one worker's connections share, in either version of HTTP.

use std::cell::Cell;
use std::future::ready;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::{HttpMessage, ServiceConfig};
use actix_service::{IntoServiceFactory, Service as _, ServiceFactory, fn_factory, fn_service};
use actix_web::dev::{AppConfig, ServiceResponse};
use actix_web::{App, HttpResponse};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio_util::sync::CancellationToken;

use super::connections::{Caps, Head};
use super::front::Front;
use crate::http::{Link, Listener, Peer, Site, Wire};

/// How long a connection that is closing waits for its client.
pub(super) const LINGER: Duration = Duration::from_secs(1);
/// The same, for a client that goes on sending.
const MAX_LINGER: Duration = Duration::from_secs(30);

type Answering = LocalBoxFuture<'static, actix_web::Result<ServiceResponse>>;

pub(super) struct Service {
    app: Box<dyn Fn(actix_http::Request) -> Answering>,
    pub site: Arc<Site>,
    /// Keeps the date.
    pub config: ServiceConfig,
    /// The admin listener has none.
    pub caps: Option<Arc<Caps>>,
    pub stopping: CancellationToken,
    pub idle_timeout: Duration,
    pub request_timeout: Duration,
    /// Whether the last HTTP/1 request was answered without waiting for anything.
    pub was_prompt: Cell<bool>,
}

/// Waits for a client that may still be sending after its last answer.
pub(super) async fn linger(mut wire: Wire) {
    let _ = tokio::time::timeout(MAX_LINGER, wire.drain(LINGER)).await;
}

impl Service {
    pub async fn start(
        listener: Listener,
        site: &Arc<Site>,
        caps: Option<Arc<Caps>>,
        stopping: CancellationToken,
    ) -> Result<Self, ()> {
        let front = Rc::new(Front::new(listener, site.clone()));
        let app = App::new().default_service(fn_factory(move || {
            let front = front.clone();
            ready(Ok::<_, ()>(fn_service(move |request| front.clone().serve(request))))
        }));
        let app = app.into_factory().new_service(AppConfig::default()).await?;
        Ok(Self {
            app: Box::new(move |request| app.call(request)),
            site: site.clone(),
            config: ServiceConfig::default(),
            caps,
            stopping,
            idle_timeout: site.settings.server.idle_timeout.0,
            request_timeout: site.settings.server.request_timeout.0,
            was_prompt: false.into(),
        })
    }

    pub fn head(&self, peer: &Peer) -> Head {
        self.caps.as_ref().map(|caps| caps.head(peer)).unwrap_or_default()
    }

    pub fn answer(
        &self,
        mut request: actix_http::Request,
        link: &Rc<Link>,
    ) -> impl Future<Output = HttpResponse> + Unpin + use<> {
        request.head_mut().peer_addr = Some(link.peer.address);
        request.extensions_mut().insert(link.clone());
        (self.app)(request).map(|answer| answer.map_or_else(HttpResponse::from_error, Into::into))
    }
}
