//! The `[apps]` and `[groups]` settings: the type, default and check of each.

use std::collections::BTreeMap;

use foldhash::HashSet;
use nostr::prelude::PublicKey;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::client::ClientSpec;
use crate::Refusal;
use crate::keys::pubkey;
use crate::people::KeyOrAccount;
use crate::relay::RelayUrl;
use crate::units::rate::Rate;
use crate::units::span::Span;
use crate::web::origin::{Origin, ascii_url};
use crate::web::path::Prefix;
use crate::web::upstream::Upstream;
use crate::web::user_headers::Field;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AppSpec {
    pub title: Option<String>,
    /// Shown to those who are refused.
    pub contact: Option<String>,
    /// An app that is only an OpenID Connect client needs none.
    #[serde(default)]
    pub origins: Vec<Origin>,
    pub allow: Vec<Who>,
    #[serde(default)]
    pub deny: Vec<Who>,
    #[serde(default)]
    pub rules: Vec<RuleSpec>,
    pub upstream: Option<Vec<Upstream>>,
    /// Whether its servers are sent their own name as `Host`.
    #[serde(default)]
    pub upstream_host: bool,
    pub health_path: Option<String>,
    #[serde(default)]
    pub protocol: Protocol,
    pub readers: Option<Vec<Who>>,
    #[serde(default)]
    pub public_read: bool,
    /// Whether a relay's own NIP-42 challenge is the one that clients answer.
    #[serde(default)]
    pub upstream_auth: bool,
    #[serde(default)]
    pub trusted_apps: Vec<String>,
    #[serde(default)]
    pub per_pubkey: Rate,
    #[serde(default)]
    pub replay: Replay,
    #[serde(default)]
    pub require_payload: bool,
    pub audience: Option<String>,
    #[serde(default)]
    pub claims: Map<String, Value>,
    #[serde(default)]
    pub headers: BTreeMap<String, Field>,
    #[serde(default)]
    pub app_tokens: bool,
    #[serde(default)]
    pub compat_logins: bool,
    #[serde(default)]
    pub reuse_after_body: bool,
    #[serde(default)]
    pub keep_cache_headers: bool,
    #[serde(default)]
    pub serve_pages: bool,
    pub share_groups: Option<Vec<String>>,
    pub oidc: Option<ClientSpec>,
}

impl AppSpec {
    /// What is wrong with it by itself: each key, and the cause.
    pub(super) fn faults(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        const ONLY_NOSTR: &str =
            r#"it is for `protocol = "relay"` or "blossom"; an ordinary app has `rules`"#;
        const ONLY_PROXIED: &str = "it is for an app that has an `upstream`";
        let (is_http, is_relay) =
            (self.protocol == Protocol::Http, self.protocol == Protocol::Relay);
        let (is_proxied, servers) = (self.upstream.is_some(), self.upstreams());
        let is_path = |path: &String| {
            path.starts_with('/') && ascii_url(path) == *path && !path.contains('#')
        };
        let cases = [
            (
                "origins",
                self.origins.is_empty() && (self.oidc.is_none() || is_proxied),
                "list at least one",
            ),
            (
                "contact",
                self.contact.as_ref().is_some_and(|it| it.len() > 500),
                "it can be at most 500 bytes",
            ),
            ("readers", is_http && self.readers.is_some(), ONLY_NOSTR),
            ("public_read", is_http && self.public_read, ONLY_NOSTR),
            (
                "serve_pages",
                self.serve_pages && self.protocol != Protocol::Blossom,
                r#"it is for `protocol = "blossom"`"#,
            ),
            ("upstream_auth", !is_relay && self.upstream_auth, r#"it is for `protocol = "relay"`"#),
            (
                "upstream",
                is_relay && !is_proxied,
                "a relay needs one, as only the built-in proxy sees its messages",
            ),
            (
                "readers",
                self.public_read && self.readers.is_some(),
                "with `public_read` anyone reads; leave out one of the two",
            ),
            (
                "upstream",
                is_proxied && !(1..=64).contains(&servers.len()),
                "list 1 to 64 servers, or leave it out",
            ),
            (
                "upstream",
                servers.iter().collect::<HashSet<_>>().len() < servers.len(),
                "it lists a server twice",
            ),
            ("upstream_host", !is_proxied && self.upstream_host, ONLY_PROXIED),
            ("health_path", !is_proxied && self.health_path.is_some(), ONLY_PROXIED),
            (
                "health_path",
                !self.health_path.iter().all(is_path),
                "expected a path such as /healthz",
            ),
        ];
        cases.into_iter().filter_map(|(key, is_fault, why)| is_fault.then_some((key, why)))
    }

    /// Empty unless the built-in proxy serves it.
    pub fn upstreams(&self) -> &[Upstream] {
        self.upstream.as_deref().unwrap_or_default()
    }

    /// NIP-86 demands it of a relay.
    pub fn requires_payload(&self) -> bool {
        self.require_payload || self.protocol == Protocol::Relay
    }
}

/// A group. A bare list in the settings stands for its `keys`.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupSpec {
    pub keys: Vec<KeyOrAccount>,
    pub follows: Option<Pubkey>,
    pub hops: Option<u32>,
    pub min_followers: Option<u32>,
    pub list: Option<String>,
    pub mutes: Option<Pubkey>,
    pub nip05: Option<String>,
    pub relays: Vec<RelayUrl>,
    pub refresh: Option<Span>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RuleSpec {
    pub path: Prefix,
    pub methods: Option<Vec<String>>,
    #[serde(default)]
    pub public: bool,
    pub allow: Option<Vec<Who>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Replay {
    #[default]
    Refuse,
    /// A NIP-98 header may be repeated on GET, HEAD and OPTIONS, though never for a socket.
    AllowReads,
}

/// What an app speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Http,
    Relay,
    Blossom,
}

/// An entry of an allow or deny list.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum Who {
    Anyone,
    Group(String),
    KeyOrAccount(KeyOrAccount),
}

impl TryFrom<String> for Who {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match (text.trim(), text.trim().strip_prefix("group:")) {
            ("*", _) => Ok(Self::Anyone),
            (_, Some(group)) => Ok(Self::Group(group.trim().into())),
            (key, None) => KeyOrAccount::parse(key)
                .map(Self::KeyOrAccount)
                .map_err(|why| format!(r#"{why} (or "*", "group:NAME" or "account:UUID")"#)),
        }
    }
}

/// A pubkey in any spelling that people use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Pubkey(pub PublicKey);

impl TryFrom<String> for Pubkey {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        pubkey::parse(&text).map(Self)
    }
}
