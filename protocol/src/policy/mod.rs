//! Who may go where. Apps and keys are found by hash, so the cost does not grow with their number.

mod access;
mod app;
mod build;
mod client;
mod group;
mod lint;
mod list;
mod page;
mod roster;
mod spec;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;

pub use self::access::{Access, Exchange, Need, Verdict};
pub use self::app::{App, WEBSOCKET};
pub use self::client::Client;
pub use self::group::{Group, Lookup};
pub use self::page::Page;
use self::roster::Roster;
pub use self::roster::{Found, Member};
pub use self::spec::{AppSpec, GroupSpec, Protocol, Pubkey, Replay, Who};
use crate::people::{Named, Person};
use crate::text::quote;
use crate::web::origin::Origin;
use crate::{Code, Refusal};

#[derive(Clone, Debug)]
pub struct Policy {
    /// The gateway's own origins, its public URL first.
    own: Vec<Origin>,
    by_name: HashMap<Arc<str>, Arc<App>>,
    by_origin: HashMap<Origin, Arc<App>>,
    /// In the order of their names.
    groups: Arc<[Group]>,
    roster: Arc<Roster>,
    /// `None` while registration is open.
    invited: Option<Arc<Invited>>,
    /// Whether any app's list has an `account:` entry.
    lists_accounts: bool,
    has_clients: bool,
    has_upstreams: bool,
    isolates_apps: bool,
}

/// The settings outside `[apps]` and `[groups]` that a policy follows.
#[derive(Clone, Copy, Debug)]
pub struct Stance {
    pub is_registration_open: bool,
    pub isolates_apps: bool,
}

/// Who may register while registration is closed.
#[derive(Debug)]
struct Invited {
    listed: HashSet<Named>,
    groups: HashSet<Arc<str>>,
}

impl Policy {
    /// The same policy, with these members in its groups.
    pub fn with(&self, found: &Found) -> Self {
        Self { roster: Arc::new(Roster::new(&self.groups, found)), ..self.clone() }
    }

    /// Each group, with the number of its members.
    pub fn groups(&self) -> impl Iterator<Item = (&Group, usize)> {
        self.groups.iter().zip(self.roster.sizes().iter().copied())
    }

    pub fn is_loaded(&self, group: &Group) -> bool {
        self.roster.is_loaded(&group.name)
    }

    pub fn group_named(&self, name: &str) -> Result<&Group, Refusal> {
        let unknown =
            || format!("no group is called `{}`; add it to [groups] and reload", quote(name));
        self.groups
            .iter()
            .find(|group| *group.name == *name)
            .ok_or_else(|| Code::NotFound.because(unknown()))
    }

    /// In no order.
    pub fn members_of(&self, group: &str) -> impl Iterator<Item = Named> {
        self.roster.members_of(group)
    }

    /// Whether a key's account can change a decision.
    pub fn names_accounts(&self) -> bool {
        self.lists_accounts || self.roster.has_accounts()
    }

    pub fn own_origins(&self) -> &[Origin] {
        &self.own
    }

    pub fn apps(&self) -> impl Iterator<Item = &Arc<App>> {
        self.by_name.values()
    }

    /// The host of each https origin, and whether the gateway serves it rather than answering checks.
    pub fn https_hosts(&self) -> BTreeMap<String, bool> {
        let apps = self.by_origin.iter().map(|(origin, app)| (origin, app.is_proxied()));
        let mut hosts = BTreeMap::new();
        for (origin, is_served) in self.own.iter().map(|own| (own, true)).chain(apps) {
            if origin.is_https() {
                *hosts.entry(origin.host().into()).or_default() |= is_served;
            }
        }
        hosts
    }

    pub fn has_upstreams(&self) -> bool {
        self.has_upstreams
    }

    pub fn app_named(&self, name: &str) -> Result<&Arc<App>, Refusal> {
        self.by_name
            .get(name)
            .ok_or_else(|| Code::UnknownApp.because(format!("no app is called `{}`", quote(name))))
    }

    pub fn has_clients(&self) -> bool {
        self.has_clients
    }

    /// The OpenID Connect client whose id is `name`, with its app.
    pub fn client_named(&self, name: &str) -> Result<(&Arc<App>, &Client), Refusal> {
        let found = self.by_name.get(name).and_then(|app| Some((app, app.oidc.as_ref()?)));
        found.ok_or_else(|| {
            Code::Malformed.because(format!(
                "no client has the id `{}`; it is the name of an app that has `oidc`",
                quote(name)
            ))
        })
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

    pub fn member(&self, person: Person) -> Member<'_> {
        self.roster.member(person)
    }

    /// Whether a key with no account may come in.
    pub fn may_register(&self, pubkey: &PublicKey) -> bool {
        self.invited.as_ref().is_none_or(|invited| {
            invited.listed.contains(&Named::Key(*pubkey))
                || self
                    .member((*pubkey).into())
                    .groups
                    .iter()
                    .any(|group| invited.groups.contains(group))
        })
    }

    /// Decides whether `person` may hold a session for the app called `name`, and returns that app.
    pub fn permit_login(
        &self,
        name: Option<&str>,
        person: Person,
    ) -> Result<Option<&Arc<App>>, Refusal> {
        let Some(name) = name else { return Ok(None) };
        let app = self.app_named(name)?;
        app.permit_anywhere(&self.member(person)).map(|()| Some(app))
    }
}

pub fn registration_closed() -> Refusal {
    Code::Forbidden
        .because("registration is closed and this key has no account; ask the operator to add it")
        .by_rule("login.registration")
}
