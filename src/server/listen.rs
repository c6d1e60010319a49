//! A listener, with its workers.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::{ServerHandle, fn_factory, fn_service};
use actix_web::{App, HttpServer};
use anyhow::{Context, Result, anyhow};
use tokio::net::TcpSocket;
use tokio::task::JoinHandle;

use super::connections;
use super::front::Front;
use crate::http::{Listener, Site};
use crate::settings::threads;

const BACKLOG: u32 = 4096;

/// Takes the port, but lets nobody in until the gateway is ready.
pub(super) fn bind(address: SocketAddr, key: &str) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let bound = socket.and_then(|socket| {
        socket.set_reuseaddr(true).and_then(|()| socket.bind(address)).map(|()| socket)
    });
    bound.map_err(|error| anyhow!("cannot listen on {address}: {error}; set server.{key}"))
}

pub(super) struct Running {
    listener: Listener,
    handle: ServerHandle,
    task: JoinHandle<std::io::Result<()>>,
}

impl Running {
    /// Only the public listener's requests are given time to finish.
    pub async fn stop(self) {
        self.handle.stop(self.listener == Listener::Public).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), self.task).await;
    }
}

pub(super) fn listen(listener: Listener, site: &Arc<Site>, socket: TcpSocket) -> Result<Running> {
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
    let server = server.listen(socket.into_std()?)?.run();
    Ok(Running { listener, handle: server.handle(), task: actix::spawn(server) })
}
