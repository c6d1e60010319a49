//! The sections on relays and what goes over them: `[relays]`, `[profiles]` and `[signer]`.

use std::collections::BTreeMap;

use turnstr_protocol::Secret;
use turnstr_protocol::nip46::permission::Permission;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::relay::{MAX_RELAYS, RelayUrl};
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::units::span::{Span, SpanOrOff};

use super::section::{Checked, at_least_1, at_least_1s, require, section};
use super::{HOUR, MINUTE, Settings};

section!(Relays {
    urls: Vec<RelayUrl> = Vec::new(), check: are_enough_and_few;
    allow_private: bool = false;
    builtin: bool = true;
    timeout: Span = Span::of(10), check: at_least_1s;
    max_connections: usize = 10_000, check: at_least_1;
    max_connections_per_ip: usize = 20, check: at_least_1;
    per_connection: Rate = Rate::per(100, 1);
});

section!(Profiles {
    ttl: Span = Span::of(HOUR), check: at_least_1s;
});

section!(Signer {
    keys: BTreeMap<String, HostedKey> = BTreeMap::new();
    per_client: Rate = Rate::per(20, 1);
    approval_timeout: Span = Span::of(10 * MINUTE), check: at_least_1s;
    create_account: bool = false;
    create_account_rate: Rate = Rate::per(10, HOUR);
    account_permissions: Vec<Permission> = Vec::new();
});

impl Signer {
    pub fn is_enabled(&self) -> bool {
        self.create_account || !self.keys.is_empty()
    }
}

section!(HostedKey {
    secret: Option<Secret> = None;
    password: Option<Secret> = None;
    permissions: Vec<Permission> = Vec::new();
    owners: Vec<KeyOrAccount> = Vec::new();
    session_timeout: SpanOrOff = SpanOrOff(Some(Span::of(HOUR)));
    connect_secret: Option<Secret> = None;
});

fn are_enough_and_few(urls: &[RelayUrl], all: &Settings) -> Checked {
    require(urls.len() < MAX_RELAYS, "at most 9 fit into a link beside the built-in relay")?;
    let has_relay = all.relays.builtin || !urls.is_empty();
    require(has_relay || !all.signer.is_enabled(), "the hosted signer needs a relay")
}
