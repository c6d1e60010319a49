//! A listener, with its workers.

use std::future::ready;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::HttpService;
use actix_http::error::DispatchError;
use actix_server::{ServerBuilder, ServerHandle};
use actix_service::{
    IntoServiceFactory, Service, ServiceFactoryExt, apply_fn_factory, fn_factory, fn_service,
    map_config,
};
use actix_web::App;
use actix_web::dev::{AppConfig, Extensions};
use anyhow::{Context, Result, anyhow};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinHandle;
use turnstr_actors::bounds::Claim;
use turnstr_actors::net::Io;

use super::connections::Cap;
use super::front::Front;

use crate::http::{Listener, Sequel, Site, Turns};
use crate::settings::threads;

const BACKLOG: u32 = 4096;
/// Left alone, the kernel takes megabytes for a client that reads slowly, and shows no progress for minutes.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 64 * 1024;
/// How long a connection that is closing waits for its client.
const LINGER: Duration = Duration::from_secs(1);

/// Takes the port, but lets nobody in until the gateway is ready.
pub(super) fn bind(address: SocketAddr, key: &str) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let bound = socket.and_then(|socket| {
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT)?;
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
    let builder = ServerBuilder::default()
        .workers(workers)
        .max_concurrent_connections(server.max_connections.div_ceil(workers))
        .shutdown_timeout(server.shutdown_timeout.secs())
        .disable_signals();
    let (stopping, cap) = (builder.graceful_shutdown_signal(), Cap::new(listener, site));
    let start_worker = move || {
        let (server, stopping, cap) = (&shared.settings.server, stopping.clone(), cap.clone());
        let front = Rc::new(Front::new(listener, shared.clone()));
        let app = App::new().default_service(fn_factory(move || {
            let front = front.clone();
            ready(Ok::<_, ()>(fn_service(move |request| front.clone().accept(request))))
        }));
        let app = app.into_factory().map_err(|error| error.error_response());
        let http = HttpService::build()
            .keep_alive(server.idle_timeout.0)
            .client_request_timeout(server.request_timeout.0)
            .client_disconnect_timeout(LINGER)
            // A client that has hung up must not be handed a login, nor hold an upstream.
            .h1_allow_half_closed(false)
            .graceful_shutdown_signal(move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            })
            .on_connect_ext(|io: &Turns, held: &mut Extensions| _ = held.insert(io.turn.clone()))
            .h1(map_config(app, |()| AppConfig::default()));
        apply_fn_factory(http, move |stream, http| {
            let (sequel, taken) = (Sequel::default(), take(stream, &cap));
            let served = taken.map(|(stream, peer, seat)| {
                (Box::pin(http.call((Turns::new(stream, sequel.clone()), Some(peer)))), seat)
            });
            async move {
                let (served, _seat) = served?;
                served.await?;
                if let Some(sequel) = sequel.take() {
                    sequel.await;
                }
                Ok::<_, DispatchError>(())
            }
        })
    };
    let server = builder.listen(key, socket.into_std()?, start_worker)?.run();
    Ok(Running { listener, handle: server.handle(), task: actix::spawn(server) })
}

fn take(stream: TcpStream, cap: &Cap) -> std::io::Result<(Box<dyn Io>, SocketAddr, Option<Claim>)> {
    let peer = stream.peer_addr()?;
    let seat = cap.seat(peer.ip()).map_err(std::io::Error::other)?;
    stream.set_nodelay(true)?;
    Ok((Box::new(stream), peer, seat))
}
