//! The settings that the actors are built from, in one value.

use std::path::PathBuf;

use turnstr_protocol::Secret;
use turnstr_protocol::web::origin::Origin;

/// The settings that hold until a restart.
#[derive(Clone)]
pub struct Config {
    pub public_url: Origin,
    pub title: String,
    pub data_dir: PathBuf,
    pub verifiers: usize,
    pub admin_token: Option<Secret>,
    pub longest_token_ttl: u64,
    pub store: super::Store,
    pub identity: super::Identity,
    pub login: super::Login,
    pub nip98: super::Nip98,
    pub tokens: super::Tokens,
    pub limits: super::Limits,
    pub relays: super::Relays,
    pub profiles: super::Profiles,
    pub mail: super::Mail,
    pub audit: super::Audit,
    pub acme: super::Acme,
    pub signer: super::Signer,
}
