//! `turnstr serve`: starts the gateway and its two listeners, reloads on SIGHUP and stops cleanly.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::Server;
use anyhow::{Context, Result, anyhow, bail};
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use turnstr_actors::Gateway;
use turnstr_actors::observe::Metrics;

use crate::http::{self, Listener, Site};
use crate::settings::{self, Loaded, Settings};

pub async fn serve(file: Option<PathBuf>) -> Result<()> {
    let (mut terminate, mut interrupt, mut hangup) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    );
    let loaded = settings::load(file.as_deref())?;
    loaded.check_thoroughly()?;
    let Loaded { mut settings, policy, .. } = loaded;
    let warnings = settings.warnings(policy.own_origins());
    // The policy holds these now.
    (settings.apps, settings.groups) = Default::default();
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let metrics = Arc::new(Metrics::new()?);
    let log = crate::logging::start(&settings.log, &metrics)?;

    warn_of(&warnings);

    let public_url = policy.own_origins().first().context("there is no public URL")?.clone();
    let sockets = (
        bind(settings.server.listen, "listen")?,
        bind(settings.server.admin_listen, "admin_listen")?,
    );
    let gateway = Gateway::start(settings.for_actors(public_url), policy, metrics, &log).await?;
    let site = Arc::new(Site::new(settings, gateway.clone())?);
    let public = Running::start(http::listen(Listener::Public, &site, sockets.0)?);
    let admin = Running::start(http::listen(Listener::Admin, &site, sockets.1)?);
    announce(&site);

    let mut stop =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    loop {
        tokio::select! {
            () = stop() => break,
            _ = hangup.recv() => reload(file.as_deref(), &site).await,
            part = gateway.halt.death() => {
                tracing::error!(part, "a part that the gateway cannot do without has ended; exiting");
                log.settle(None);
                bail!("the {part} ended unexpectedly");
            }
        }
    }
    tracing::info!("stopping");
    site.draining.store(true, std::sync::atomic::Ordering::Relaxed);
    // A second signal cuts the delay short.
    let _ = tokio::time::timeout(site.settings.server.shutdown_delay.0, stop()).await;
    site.closing.send_replace(true);
    public.stop(true).await;
    admin.stop(false).await;
    let saved = gateway.stop();
    log.settle(None);
    saved.context(
        "cannot save the record of used proofs; the next start will refuse those dated before it",
    )
}

struct Running(actix_web::dev::ServerHandle, tokio::task::JoinHandle<std::io::Result<()>>);

impl Running {
    fn start(server: Server) -> Self {
        Self(server.handle(), actix::spawn(server))
    }

    async fn stop(self, gracefully: bool) {
        self.0.stop(gracefully).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), self.1).await;
    }
}

/// Takes the port, but lets nobody in until the gateway is ready.
fn bind(address: SocketAddr, key: &str) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let bound = socket.and_then(|socket| {
        socket.set_reuseaddr(true).and_then(|()| socket.bind(address)).map(|()| socket)
    });
    bound.map_err(|error| anyhow!("cannot listen on {address}: {error}; set server.{key}"))
}

fn announce(site: &Site) {
    let (Settings { server, .. }, url) = (&site.settings, &site.gateway.config.public_url);
    tracing::info!(listen = %server.listen, admin_listen = %server.admin_listen, public_url = %url, version = env!("CARGO_PKG_VERSION"), "started");
    let admin = settings::reachable(server.admin_listen);
    crate::cli::print(format_args!(
        "turnstr {} is listening on {}\n\n  Sign in:  {url}/login\n  Or try:   curl -X POST {url}/v1/challenge\n  Status:   http://{admin}/status\n",
        env!("CARGO_PKG_VERSION"),
        server.listen
    ));
    if server.public_url.is_none() && !server.listen.ip().is_loopback() {
        tracing::warn!("server.public_url is not set, so proofs and cookies work only at {url}");
    }
}

fn warn_of(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}

async fn reload(file: Option<&Path>, site: &Arc<Site>) {
    let (file, reloaded) = (file.map(Path::to_owned), site.clone());
    let outcome = tokio::task::spawn_blocking(move || {
        let Site { gateway, settings: old, .. } = &*reloaded;
        if let Err(error) = gateway.audit.reopen() {
            tracing::error!(%error, "cannot reopen audit.file");
        }
        let Loaded { settings, .. } = settings::load(file.as_deref())?;
        // The gateway's own names hold until a restart, whatever the new file says.
        let policy = settings
            .policy(gateway.rules().policy.own_origins().to_vec())
            .map_err(anyhow::Error::msg)?;
        warn_of(&settings.warnings(policy.own_origins()));
        gateway.reload(policy, &settings.limits);
        anyhow::Ok(old.needing_restart(&settings))
    });
    let (outcome, metrics) =
        (outcome.await.unwrap_or_else(|panic| Err(panic.into())), &site.gateway.metrics);
    match &outcome {
        Ok(sections) if sections.is_empty() => tracing::info!("reloaded the settings"),
        Ok(sections) => tracing::warn!(
            sections = sections.join(", "),
            "reloaded the settings, but changes in these sections need a restart"
        ),
        Err(error) => tracing::error!(%error, "cannot reload the settings; the old ones stay"),
    }
    metrics.reload_ok.set(outcome.is_ok().into());
    metrics.reloads.with_label_values(&[if outcome.is_ok() { "ok" } else { "failed" }]).inc();
}
