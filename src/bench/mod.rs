//! `turnstr bench`: a load generator that can sign Nostr events.

mod client;
mod drive;
mod oidc;
mod own;
mod proofs;
mod relay;
mod remote_signer;
mod report;
mod user;

use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use serde::Serialize;
use turnstr_protocol::web::origin::Origin;

use self::client::{Client, Request};
use self::own::OwnGateway;
use crate::terminal::print;

#[derive(Args)]
pub struct Options {
    /// The gateway to test. Without it, one is started on loopback, with no rate limits
    #[arg(value_parser = origin)]
    url: Option<Origin>,
    /// What one operation is
    #[arg(long, short, default_value = "session")]
    scenario: Scenario,
    /// How long the load runs
    #[arg(long, short, default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// Each has one operation under way at a time
    #[arg(long, default_value = "64")]
    connections: NonZeroUsize,
    /// How many users there are. Each gets an account on the gateway
    #[arg(long, default_value = "1000")]
    keys: NonZeroUsize,
    /// Operations a second, timed from when each was due. Without it, as many as the gateway takes
    #[arg(long, short)]
    rate: Option<NonZeroU32>,
    /// An app's origin. Checks then go to /v1/check/forwarded instead of /v1/me, and `proxy` and `relay` need it
    #[arg(long, value_parser = origin, requires = "url")]
    app_url: Option<Origin>,
    /// What a session check or a proxied request carries
    #[arg(long, default_value = "both")]
    credential: Credential,
    /// Use a new key for every login and NIP-98 header, so that each login makes an account
    #[arg(long, visible_alias = "new-keys")]
    new_accounts: bool,
    #[command(flatten)]
    oidc: oidc::OidcClient,
    /// Threads that generate load. The default is half the cores
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Prepare, and then wait until this Unix time, so that several generators start together
    #[arg(long, value_name = "SECONDS")]
    start_at: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Scenario {
    /// Check a session
    Session,
    /// Check a fresh NIP-98 header
    Nip98,
    /// Get a challenge, sign it and log in
    Login,
    /// Rotate a refresh token
    Refresh,
    /// Log in by QR code, over the built-in relay
    Nip46,
    /// Send a request through the built-in proxy
    Proxy,
    /// Get an OpenID Connect code, and trade it for tokens
    Oidc,
    /// Publish an event to a guarded relay, as a key that has authenticated
    Relay,
    /// 90% session, 5% nip98, 3% refresh and 2% login
    Mix,
    /// NIP-98 headers with bad signatures
    Flood,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Credential {
    Bearer,
    Cookie,
    /// Bearer tokens and cookies, by turns
    Both,
    /// App tokens. The app must take them
    Token,
}

/// Where the load goes.
struct Target {
    url: Origin,
    /// What the gateway calls itself, and so what proofs must name.
    public_url: Origin,
    app: Option<Origin>,
}

fn origin(text: &str) -> Result<Origin, String> {
    text.to_owned().try_into()
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text)
        .ok()
        .filter(|duration| (1..=86_400_000).contains(&duration.as_millis()));
    duration.ok_or("expected a length of time such as 30s or 5m, up to 24h")
}

pub fn run(options: &Options) -> Result<()> {
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let (_own, url, app) = match &options.url {
        Some(url) => (None, url.clone(), options.app_url.clone()),
        None => OwnGateway::start(options).map(|(own, url, app)| (Some(own), url, Some(app)))?,
    };
    anyhow::ensure!(
        !matches!(options.scenario, Scenario::Proxy | Scenario::Relay) || app.is_some(),
        "this scenario needs --app-url"
    );
    let public_url = actix::System::new()
        .block_on(public_url(&url))
        .with_context(|| format!("cannot reach a gateway at {url}"))?;
    let report = drive::drive(options, &Target { url, public_url, app })?;
    print(if options.json { serde_json::to_string_pretty(&report)? } else { report.to_string() });
    Ok(())
}

async fn public_url(url: &Origin) -> Result<Origin> {
    #[derive(serde::Deserialize)]
    struct Site {
        public_url: Origin,
    }
    let (mut client, request) = (Client::new(url), Request::new("GET", "/v1/site", url));
    let site: Site = tokio::time::timeout(client::TIMEOUT, client.call(&request)).await??;
    Ok(site.public_url)
}
