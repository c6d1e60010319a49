//! A gateway of the benchmark's own, with an app behind it, all on loopback.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs, thread};

use actix_web::{App, HttpResponse, HttpServer, web};
use anyhow::{Context, Result, bail};
use serde_json::json;
use tempfile::TempDir;
use tokio::signal::unix::{SignalKind, signal};
use turnstr_protocol::web::origin::Origin;

use super::client::TIMEOUT;
use super::oidc::OidcClient;
use super::{Options, Scenario};

const PAGE: &[u8] = &[b'x'; 1024];

/// It is a process of its own, so that it shares nothing with the generator. It ends when this is dropped.
pub(super) struct OwnGateway(Arc<Mutex<Option<Process>>>);

struct Process {
    child: Child,
    folder: TempDir,
}

impl OwnGateway {
    /// Also returns the gateway's URL and the app's.
    pub fn start(options: &Options) -> Result<(Self, Origin, Origin)> {
        let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let (upstream, folder) = (bind()?, tempfile::tempdir()?);
        let (listen, admin) =
            bind().and_then(|first| Ok((first.local_addr()?, bind()?.local_addr()?)))?;
        let origin = |host: &str| {
            Origin::new("http", &format!("{host}:{}", listen.port())).context("no origin")
        };
        let (url, app) = (origin("127.0.0.1")?, origin("app.localhost")?);
        let (file, many) = (folder.path().join("turnstr.json"), 1_000_000);
        let OidcClient { client_secret, redirect_uri, .. } = &options.oidc;
        let oidc = (options.scenario == Scenario::Oidc)
            .then(|| json!({"secret": client_secret, "redirect_uris": [redirect_uri]}));
        let protocol = if options.scenario == Scenario::Relay { "relay" } else { "http" };
        let upstream_url = format!("http://{}", upstream.local_addr()?);
        let settings = json!({
            "server": {"listen": listen, "admin_listen": admin},
            "limits": {"per_ip": "100000000/s", "per_pubkey": "100000000/s", "new_accounts": "100000000/s"},
            "login": {"max_pending_per_ip": many},
            "proxy": {"relay_max_connections_per_ip": many, "relay_per_ip": "100000000/s"},
            "relays": {"max_connections_per_ip": many, "per_connection": "off"},
            "apps": {"app": {"origins": [app], "allow": ["*"], "upstream": upstream_url, "protocol": protocol, "app_tokens": true, "oidc": oidc}},
        });
        fs::write(&file, settings.to_string())?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .env_clear()
            .arg("serve")
            .arg("--config")
            .arg(file)
            .stdout(Stdio::null())
            .stderr(fs::File::create(folder.path().join("log"))?);
        let mut process = Process { child: command.spawn()?, folder };
        let started = Instant::now();
        while TcpStream::connect(listen).is_err() {
            if process.child.try_wait()?.is_some() || started.elapsed() > TIMEOUT {
                bail!(
                    "the gateway did not start: {}",
                    fs::read_to_string(process.folder.path().join("log"))?
                );
            }
            thread::sleep(Duration::from_millis(20));
        }
        let own = Self(Arc::new(Some(process).into()));
        let (on_signal, scenario) = (Self(own.0.clone()), options.scenario);
        thread::spawn(move || {
            actix::System::new().block_on(serve_app(upstream, scenario, on_signal))
        });
        Ok((own, url, app))
    }
}

/// Serves the app until a signal comes, and then leaves neither a process nor a folder behind.
async fn serve_app(
    listener: TcpListener,
    scenario: Scenario,
    gateway: OwnGateway,
) -> std::io::Result<()> {
    let app = || App::new().default_service(web::to(async || HttpResponse::Ok().body(PAGE)));
    if scenario == Scenario::Relay {
        listener.set_nonblocking(true)?;
        actix::spawn(super::relay::serve(listener.try_into()?));
    } else {
        actix::spawn(HttpServer::new(app).workers(1).disable_signals().listen(listener)?.run());
    }
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {}, _ = hangup.recv() => {} }
    drop(gateway);
    std::process::exit(130)
}

impl Drop for OwnGateway {
    fn drop(&mut self) {
        drop(self.0.lock().map(|mut process| process.take()));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
