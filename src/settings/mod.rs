//! The settings: defaults, then a file, then the environment.

mod check;
mod environment;
mod exposure;
mod file;
mod load;
mod logo;
mod parse;
mod shape;
mod tls;
mod warnings;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;
use turnstr_actors::section;
use turnstr_actors::settings::{self as actors, Config, DAY, MINUTE, Registration};
use turnstr_protocol::Secret;
use turnstr_protocol::policy::{AppSpec, GroupSpec, Policy, Stance};
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::units::span::Span;
use turnstr_protocol::web::forwarded::Networks;
use turnstr_protocol::web::origin::Origin;

pub use self::load::{Loaded, Purpose, load, load_for};
pub use self::logo::Logo;
pub use self::shape::keys;
pub use self::tls::Tls;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub server: Server,
    pub tls: Tls,
    pub store: actors::Store,
    pub admin: Admin,
    pub log: Log,
    pub audit: actors::Audit,
    pub identity: actors::Identity,
    pub login: actors::Login,
    pub nip98: actors::Nip98,
    pub tokens: actors::Tokens,
    pub limits: actors::Limits,
    pub relays: actors::Relays,
    pub profiles: actors::Profiles,
    pub mail: actors::Mail,
    pub signer: actors::Signer,
    pub compat: Compat,
    pub proxy: Proxy,
    pub ui: Ui,
    pub groups: BTreeMap<String, GroupSpec>,
    pub apps: BTreeMap<String, AppSpec>,
}

section!(Server {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 8700).into(),
    admin_listen: SocketAddr = (Ipv4Addr::LOCALHOST, 8701).into(),
    public_url: Option<Origin> = None,
    other_urls: Vec<Origin> = Vec::new(),
    trusted_proxies: Networks = Networks::loopback(),
    data_dir: PathBuf = "data".into(),
    workers: usize = 0,
    verifiers: usize = 0,
    max_connections: usize = 50_000,
    max_connections_per_ip: Option<usize> = None,
    isolate_apps: bool = true,
    allow_http: bool = false,
    idle_timeout: Span = Span::of(2 * MINUTE),
    request_timeout: Span = Span::of(10),
    shutdown_delay: Span = Span::of(0),
    shutdown_timeout: Span = Span::of(10),
});

section!(Admin {
    token: Option<Secret> = None,
    hosts: Vec<String> = Vec::new(),
});

section!(Log { level: LogLevel = LogLevel::Info, format: LogFormat = LogFormat::Auto });

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Auto,
    Text,
    Json,
}

section!(Compat {
    nostr_auth_middleware: bool = true,
    keycast: bool = true,
    btcmap: bool = true,
    token_ttl: Span = Span::of(DAY),
    api_keys: Vec<Secret> = Vec::new(),
    allowed_ips: Networks = Networks::default(),
});

section!(Proxy {
    connect_timeout: Span = Span::of(5),
    response_timeout: Span = Span::of(MINUTE),
    max_payload: usize = 10 << 20,
    relay_max_message: usize = 512 << 10,
    relay_max_subscriptions: usize = 100,
    relay_max_connections_per_ip: usize = 50,
    relay_per_ip: Rate = Rate::per(200, 1),
});

section!(Ui {
    title: String = "turnstr".into(),
    logo: Option<String> = None,
    storage_prefix: String = "turnstr".into(),
});

impl Settings {
    /// The gateway's origins, its public URL first. Left to its default on loopback, it also answers
    /// to `localhost`, since that is what people type, unless an app there would get its cookie.
    pub fn own_origins(&self) -> Result<Vec<Origin>, String> {
        let (Server { public_url, other_urls, .. }, address) =
            (&self.server, reachable(self.server.listen));
        let public = public_url.clone().or_else(|| Origin::new("http", &address.to_string()));
        let alias = Origin::new("http", &format!("localhost:{}", address.port())).filter(|alias| {
            let takes_it = |app: &AppSpec| {
                let is_on_host = |origin: &Origin| origin.host() == alias.host();
                app.origins.contains(alias)
                    || (app.upstream.is_none() && app.origins.iter().any(is_on_host))
            };
            public_url.is_none() && address.ip().is_loopback() && !self.apps.values().any(takes_it)
        });
        let public = public.ok_or("server.public_url: set it, as server.listen gives no URL")?;
        Ok([public].into_iter().chain(other_urls.iter().cloned()).chain(alias).collect())
    }

    pub fn policy(&self, own: Vec<Origin>) -> Result<Policy, Vec<String>> {
        let stance = Stance {
            is_registration_open: self.login.registration == Registration::Open,
            isolates_apps: self.server.isolate_apps,
        };
        Policy::new(own, &self.groups, &self.apps, stance)
    }

    pub fn for_actors(&self, public_url: Origin) -> Config {
        let compat_ttl =
            if self.compat.nostr_auth_middleware { self.compat.token_ttl.secs() } else { 0 };
        Config {
            public_url,
            title: self.ui.title.clone(),
            data_dir: self.server.data_dir.clone(),
            verifiers: threads(self.server.verifiers),
            admin_token: self.admin.token.clone(),
            longest_token_ttl: self.tokens.access_ttl.secs().max(compat_ttl),
            store: self.store.clone(),
            identity: self.identity.clone(),
            login: self.login.clone(),
            nip98: self.nip98.clone(),
            tokens: self.tokens.clone(),
            limits: self.limits.clone(),
            relays: self.relays.clone(),
            profiles: self.profiles.clone(),
            mail: self.mail.clone(),
            audit: self.audit.clone(),
            acme: self.tls.acme.clone(),
            signer: self.signer.clone(),
        }
    }

    /// The sections in which `new` differs in ways that a reload does not take up.
    pub fn needing_restart(&self, new: &Self) -> Vec<&'static str> {
        let mut new = new.clone();
        (new.limits.per_ip, new.limits.per_pubkey) = (self.limits.per_ip, self.limits.per_pubkey);
        new.limits.new_accounts = self.limits.new_accounts;
        new.login.registration = self.login.registration;
        new.server.isolate_apps = self.server.isolate_apps;
        new.server.allow_http = self.server.allow_http;
        (new.tls.certificates, new.tls.hsts) = (self.tls.certificates.clone(), self.tls.hsts);
        macro_rules! changed {
            ($($section:ident)*) => { [$((self.$section != new.$section).then_some(stringify!($section))),*] };
        }
        changed!(server tls store admin log audit identity login nip98 tokens limits relays profiles mail signer compat proxy ui).into_iter().flatten().collect()
    }
}

impl Ui {
    /// The logo, unless it is a URL.
    pub fn logo_file(&self) -> Option<&str> {
        self.logo.as_deref().filter(|logo| !logo.contains("://"))
    }
}

/// Zero is one for each core.
pub fn threads(count: usize) -> usize {
    if count > 0 { count } else { std::thread::available_parallelism().map_or(1, usize::from) }
}

/// The address at which this machine reaches a listener.
pub fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(any) if any.is_unspecified() => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        IpAddr::V6(any) if any.is_unspecified() => {
            (std::net::Ipv6Addr::LOCALHOST, listen.port()).into()
        }
        _ => listen,
    }
}
