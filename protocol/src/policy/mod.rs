//! Who may go where. Apps and keys are found by hash, so the cost does not grow with their number.

mod app;
mod build;
mod lint;
mod page;
mod spec;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;

pub use self::app::{Access, App, Exchange, Verdict, WEBSOCKET};
pub use self::page::Page;
pub use self::spec::{AppSpec, Pubkey, Replay, Who};
use crate::text::quote;
use crate::web::origin::Origin;
use crate::{Code, Refusal};

#[derive(Debug)]
pub struct Policy {
    /// The gateway's own origins, its public URL first.
    own: Vec<Origin>,
    by_name: HashMap<Arc<str>, Arc<App>>,
    by_origin: HashMap<Origin, Arc<App>>,
    groups: HashMap<PublicKey, Vec<Arc<str>>>,
    /// Keys that may register while registration is closed; `None` while it is open.
    invited: Option<HashSet<PublicKey>>,
    has_upstreams: bool,
    isolates_apps: bool,
}

/// The settings outside `[apps]` and `[groups]` that a policy follows.
#[derive(Clone, Copy, Debug)]
pub struct Stance {
    pub is_registration_open: bool,
    pub isolates_apps: bool,
}

/// A key, with the groups that it is in.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    pub pubkey: &'a PublicKey,
    pub groups: &'a [Arc<str>],
}

impl Policy {
    pub fn own_origins(&self) -> &[Origin] {
        &self.own
    }

    pub fn apps(&self) -> impl Iterator<Item = &Arc<App>> {
        self.by_name.values()
    }

    pub fn has_upstreams(&self) -> bool {
        self.has_upstreams
    }

    pub fn app_named(&self, name: &str) -> Result<&Arc<App>, Refusal> {
        self.by_name
            .get(name)
            .ok_or_else(|| Code::UnknownApp.because(format!("no app is called `{}`", quote(name))))
    }

    pub fn owner(&self, origin: &Origin) -> Option<&Arc<App>> {
        self.by_origin.get(origin)
    }

    pub fn app_at(&self, origin: &Origin) -> Result<&Arc<App>, Refusal> {
        let unknown = || {
            format!(
                "no app has the origin {}; add it to an app's `origins`",
                quote(origin.as_str())
            )
        };
        self.owner(origin).ok_or_else(|| Code::UnknownApp.because(unknown()))
    }

    /// Whether `origin` is the gateway's or an app's.
    pub fn knows(&self, origin: &Origin) -> bool {
        self.own.contains(origin) || self.by_origin.contains_key(origin)
    }

    pub fn member<'a>(&'a self, pubkey: &'a PublicKey) -> Member<'a> {
        Member { pubkey, groups: self.groups.get(pubkey).map_or(&[], Vec::as_slice) }
    }

    /// Whether a key with no account may come in.
    pub fn may_register(&self, pubkey: &PublicKey) -> bool {
        self.invited.as_ref().is_none_or(|invited| invited.contains(pubkey))
    }

    /// Decides whether `pubkey` may hold a session for the app called `name`, and returns that app.
    pub fn permit_login(
        &self,
        name: Option<&str>,
        pubkey: &PublicKey,
    ) -> Result<Option<&Arc<App>>, Refusal> {
        let Some(name) = name else { return Ok(None) };
        let app = self.app_named(name)?;
        app.permit_anywhere(self.member(pubkey)).map(|()| Some(app))
    }
}

pub fn registration_closed() -> Refusal {
    Code::Forbidden
        .because("registration is closed and this key has no account; ask the operator to add it")
}
