//! The `[signer]` section.

use std::collections::BTreeMap;

use turnstr_protocol::Secret;
use turnstr_protocol::nip46::permission::Permission;
use turnstr_protocol::people::Named;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::units::span::{Span, SpanOrOff};

use super::{HOUR, MINUTE};
use crate::section;

section!(Signer {
    keys: BTreeMap<String, HostedKey> = BTreeMap::new(),
    per_client: Rate = Rate::per(20, 1),
    approval_timeout: Span = Span::of(10 * MINUTE),
    create_account: bool = false,
    create_account_rate: Rate = Rate::per(10, HOUR),
    account_permissions: Vec<Permission> = Vec::new(),
});

impl Signer {
    pub fn is_enabled(&self) -> bool {
        self.create_account || !self.keys.is_empty()
    }
}

section!(HostedKey {
    secret: Option<Secret> = None,
    password: Option<Secret> = None,
    permissions: Vec<Permission> = Vec::new(),
    owners: Vec<Named> = Vec::new(),
    session_timeout: SpanOrOff = SpanOrOff(Some(Span::of(HOUR))),
    connect_secret: Option<Secret> = None,
});
