//! What the admin routes share: the ids and pages that they are asked for, and their audit line.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use turnstr_actors::base::telemetry::Topic;
use turnstr_protocol::people::KeyOrAccount;
use uuid::Uuid;

use crate::http::{Answer, Request};

const PAGE: u64 = 100;
pub(super) const MAX_PAGE: u64 = 10_000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AccountPaging {
    /// An account's id, or one of its keys.
    of: Option<String>,
    /// The id of the last one on the page before.
    pub after: Option<Uuid>,
    limit: Option<u64>,
}

impl AccountPaging {
    pub fn owner(&self) -> Answer<Option<KeyOrAccount>> {
        self.of.as_deref().map(named).transpose()
    }

    pub fn limit(&self) -> u64 {
        page_size(self.limit)
    }
}

pub(super) fn page_size(limit: Option<u64>) -> u64 {
    limit.unwrap_or(PAGE).min(MAX_PAGE)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging<T = Uuid> {
    /// The last one on the page before: its id, or a member's key.
    pub after: Option<T>,
    pub limit: Option<u64>,
}

/// A bare id is an account's too.
pub(super) fn named(text: &str) -> Answer<KeyOrAccount> {
    text.trim().parse().map(KeyOrAccount::Account).or_else(|_| KeyOrAccount::parse(text))
}

/// What is no id names nothing.
pub(super) fn id(request: &Request) -> Uuid {
    request.param("id").trim().parse().unwrap_or_default()
}

pub fn audit(request: &Request, details: Value) {
    request.gateway().audit.record(Topic::Admin, &request.caller, || details);
}
