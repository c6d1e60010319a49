//! The sections of the settings that the actors are built from, with their defaults.

mod config;
mod signer;

use schemars::JsonSchema;
use serde::Deserialize;
use turnstr_protocol::Secret;
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::token::jwt::Algorithm;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::units::span::Span;

pub use self::config::Config;
pub use self::signer::{HostedKey, Signer};

/// Declares a section in which every key has a default, and an unknown key is an error.
#[macro_export]
macro_rules! section {
    ($(#[$meta:meta])* $name:ident { $($(#[$key_meta:meta])* $key:ident: $type:ty = $default:expr),* $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$key_meta])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

pub const MINUTE: u64 = 60;
pub(crate) const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

section!(Store {
    database_url: Option<Secret> = None,
    redis_url: Option<Secret> = None,
    master_key: Option<Secret> = None,
    schema: String = "turnstr".into(),
    timeout: Span = Span::of(2),
    max_staleness: Span = Span::of(5 * MINUTE),
    connections: usize = 8,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Registration {
    Open,
    Closed,
}

section!(Login {
    challenge_ttl: Span = Span::of(5 * MINUTE),
    fresh_for: Span = Span::of(5 * MINUTE),
    registration: Registration = Registration::Open,
    approval_timeout: Span = Span::of(3 * MINUTE),
    wait: Span = Span::of(25),
    max_pending: usize = 10_000,
    max_pending_per_ip: usize = 20,
});

section!(Identity { email_domain: String = "users.invalid".into() });

section!(Nip98 { window: Span = Span::of(MINUTE) });

section!(Tokens {
    algorithm: Algorithm = Algorithm::EdDSA,
    secret: Option<Secret> = None,
    key_id: Option<String> = None,
    access_ttl: Span = Span::of(15 * MINUTE),
    session_ttl: Span = Span::of(30 * DAY),
    refresh_grace: Span = Span::of(10),
    orphan_grace: Span = Span::of(10 * MINUTE),
    rotate_every: Span = Span::of(30 * DAY),
});

section!(Limits {
    per_ip: Rate = Rate::per(100, 1),
    per_pubkey: Rate = Rate::per(50, 1),
    new_accounts: Rate = Rate::per(1000, HOUR),
    spent_proofs: usize = 4_000_000,
    verify_queue: usize = 256,
    shared: bool = false,
});

section!(Relays {
    urls: Vec<RelayUrl> = Vec::new(),
    allow_private: bool = false,
    builtin: bool = true,
    timeout: Span = Span::of(10),
    max_connections: usize = 10_000,
    max_connections_per_ip: usize = 20,
    per_connection: Rate = Rate::per(100, 1),
});

section!(Profiles { ttl: Span = Span::of(HOUR) });

section!(Mail {
    smtp_url: Option<Secret> = None,
    from: Option<String> = None,
    link_ttl: Span = Span::of(15 * MINUTE),
    per_address: Rate = Rate::per(3, HOUR),
    per_ip: Rate = Rate::per(10, HOUR),
});

section!(Acme {
    directory: Option<String> = None,
    accept_terms: bool = false,
    contact: Option<String> = None,
    ca_file: Option<std::path::PathBuf> = None,
});

impl Acme {
    pub fn is_enabled(&self) -> bool {
        self.directory.is_some()
    }
}

section!(Audit {
    anonymous: bool = true,
    file: Option<std::path::PathBuf> = None,
    sample_above: Rate = Rate::per(200, 1),
});
