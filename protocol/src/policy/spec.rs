//! The `[apps]` and `[groups]` settings, as written.

use std::collections::BTreeMap;

use nostr::prelude::PublicKey;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::client::ClientSpec;
use crate::Refusal;
use crate::keys::pubkey;
use crate::people::Named;
use crate::relay::RelayUrl;
use crate::units::rate::Rate;
use crate::units::span::Span;
use crate::web::origin::Origin;
use crate::web::path::Prefix;
use crate::web::upstream::Upstream;
use crate::web::user_headers::Field;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AppSpec {
    pub title: Option<String>,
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
    #[serde(default)]
    pub upstream_host: bool,
    pub health_path: Option<String>,
    #[serde(default)]
    pub protocol: Protocol,
    pub readers: Option<Vec<Who>>,
    #[serde(default)]
    pub public_read: bool,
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

/// A group. A bare list in the settings stands for its `keys`.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct GroupSpec {
    pub keys: Vec<Named>,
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
    Named(Named),
}

impl TryFrom<String> for Who {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match (text.trim(), text.trim().strip_prefix("group:")) {
            ("*", _) => Ok(Self::Anyone),
            (_, Some(group)) => Ok(Self::Group(group.trim().into())),
            (key, None) => Named::parse(key)
                .map(Self::Named)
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
