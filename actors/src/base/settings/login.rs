//! The sections on signing in: `[login]`, `[nip98]`, `[tokens]`, `[identity]` and `[compat]`.

use turnstr_protocol::Secret;
use turnstr_protocol::token::jws::Algorithm;
use turnstr_protocol::units::span::Span;
use turnstr_protocol::web::forwarded::Networks;

use super::section::{Checked, at_least_1, at_least_1s, long_secret, require, section};
use super::{DAY, MINUTE, Settings};

section!(Login {
    challenge_ttl: Span = Span::of(5 * MINUTE), check: at_least_1s;
    fresh_for: Span = Span::of(5 * MINUTE), check: at_least_1s;
    registration: Registration = Registration::Open, reloads: true;
    approval_timeout: Span = Span::of(3 * MINUTE), check: at_least_1s;
    wait: Span = Span::of(25), check: at_least_1s;
    max_pending: usize = 10_000, check: at_least_1;
    max_pending_per_ip: usize = 20, check: at_least_1;
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Registration {
    Open,
    Closed,
}

section!(Nip98 {
    window: Span = Span::of(MINUTE), check: at_least_1s;
});

section!(Tokens {
    algorithm: Algorithm = Algorithm::EdDSA;
    secret: Option<Secret> = None, check: suits_algorithm;
    key_id: Option<String> = None;
    access_ttl: Span = Span::of(15 * MINUTE), check: at_least_1s;
    session_ttl: Span = Span::of(30 * DAY), check: at_least_1s;
    refresh_grace: Span = Span::of(10);
    orphan_grace: Span = Span::of(10 * MINUTE), check: at_least_1s;
    rotate_every: Span = Span::of(30 * DAY), check: at_least_1s;
});

section!(Identity {
    email_domain: String = "users.invalid".into(), check: is_domain;
});

section!(Compat {
    nostr_auth_middleware: bool = true;
    keycast: bool = true;
    btcmap: bool = true;
    token_ttl: Span = Span::of(DAY), check: at_least_1s;
    api_keys: Vec<Secret> = Vec::new();
    allowed_ips: Networks = Networks::default();
});

impl Settings {
    /// The life of the longest access token that a login can get.
    pub(crate) fn longest_token_ttl(&self) -> Span {
        let compat = self.compat.nostr_auth_middleware.then_some(self.compat.token_ttl);
        compat.map_or(self.tokens.access_ttl, |ttl| ttl.max(self.tokens.access_ttl))
    }
}

fn suits_algorithm(secret: &Option<Secret>, all: &Settings) -> Checked {
    require(all.tokens.algorithm != Algorithm::HS256 || secret.is_some(), "HS256 needs one")?;
    long_secret(32)(secret, all)
}

fn is_domain(domain: &str, _: &Settings) -> Checked {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    let fault = "expected a domain in lower case, such as users.example.com";
    require(domain.len() <= 200 && domain.split('.').all(is_label), fault)
}
