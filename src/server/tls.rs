//! The TLS handshake, which also settles the version of HTTP.

use std::sync::Arc;

use anyhow::Result;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use tokio_rustls::rustls::server::NoServerSessionStorage;
use turnstr_actors::base::net::Io;

use crate::http::Site;

const HTTP_2: &[u8] = b"h2";

#[derive(Clone)]
pub(super) struct Tls {
    acceptor: TlsAcceptor,
    site: Arc<Site>,
}

pub(super) struct Secured {
    pub stream: Box<dyn Io>,
    /// The name that the certificate was chosen by.
    pub name: std::rc::Rc<str>,
    pub is_http_2: bool,
}

impl Tls {
    pub fn new(site: &Arc<Site>) -> Result<Self> {
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(site.gateway.certificates.clone());
        config.alpn_protocols = [HTTP_2, b"http/1.1", b"http/1.0"].map(Vec::from).into();
        // Clients keep their sessions, so that none can crowd out another's.
        config.ticketer = Ticketer::new()?;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(Self { acceptor: Arc::new(config).into(), site: site.clone() })
    }

    pub async fn secure(&self, stream: TcpStream) -> Option<Secured> {
        let Site { settings, gateway, .. } = &*self.site;
        let outcome =
            timeout(settings.server.request_timeout.0, self.acceptor.accept(stream)).await;
        let result = match outcome {
            Ok(Ok(_)) => "ok",
            Ok(Err(_)) => "failed",
            Err(_) => "timeout",
        };
        gateway.metrics.tls.handshakes.with_label_values(&[result]).inc();
        let stream = outcome.ok()?.ok()?;
        let (_, session) = stream.get_ref();
        Some(Secured {
            name: session.server_name().unwrap_or(gateway.certificates.default_name()).into(),
            is_http_2: session.alpn_protocol() == Some(HTTP_2),
            stream: Box::new(stream),
        })
    }
}
