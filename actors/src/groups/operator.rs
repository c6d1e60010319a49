//! What the admin API sees of the groups, and does to them.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::oneshot;
use turnstr_protocol::lists::Source;
use turnstr_protocol::people::{Named, Person};
use turnstr_protocol::policy::{Group, Policy};
use turnstr_protocol::{Code, Refusal};

use super::Groups;
use super::post::Order;
use crate::clock;
use crate::store::Whose;

/// How many followers an explanation names.
const MAX_NAMED: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "GroupState")]
pub enum State {
    /// It has no source.
    Fixed,
    /// Its source has never been heard.
    Waiting,
    Loaded,
}

#[derive(Serialize, JsonSchema)]
pub struct GroupReport {
    pub name: Arc<str>,
    pub size: usize,
    source: Option<String>,
    /// Seconds since the source last confirmed its members.
    pub age: Option<u64>,
    pub state: State,
}

/// One way in which a key is in a group.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Membership")]
pub struct Reason {
    group: Arc<str>,
    /// `settings`, `stored` or `source`.
    by: &'static str,
    /// The entry that names the key, a list's author, a follower, or a name at a domain.
    through: String,
}

impl Groups {
    pub fn reports(&self) -> Vec<GroupReport> {
        let policy = &self.around.rulebook.current().policy;
        policy.groups().map(|(group, size)| self.report(policy, group, size)).collect()
    }

    fn report(&self, policy: &Policy, group: &Group, size: usize) -> GroupReport {
        let state = match group.source {
            None => State::Fixed,
            Some(_) if policy.is_loaded(group) => State::Loaded,
            Some(_) => State::Waiting,
        };
        let age = group
            .source
            .as_ref()
            .and_then(|source| Some(self.sources.lock().get(source)?.status.age()));
        GroupReport {
            name: group.name.clone(),
            size,
            source: group.source.as_ref().map(Source::to_string),
            age,
            state,
        }
    }

    pub fn is_stored(&self, group: &str, member: &Named) -> bool {
        self.around
            .store
            .mirror
            .members
            .borrow()
            .get(group)
            .is_some_and(|stored| stored.contains(member))
    }

    /// Says whether the member is new.
    pub async fn add(&self, group: &Group, member: Named) -> Result<bool, Refusal> {
        let name = group.name.clone();
        let is_new = self.around.store.write(move |tx| {
            if let Named::Account(id) = member {
                tx.account(Whose::Account(id))?;
            }
            tx.add_member(&name, member, clock::now())
        });
        let is_new = is_new.await?;
        self.take_up_members().await;
        Ok(is_new)
    }

    pub async fn remove(&self, group: &Group, member: Named) -> Result<(), Refusal> {
        let name = group.name.clone();
        if !self.around.store.write(move |tx| tx.remove_member(&name, member)).await? {
            return Err(Code::NotFound.because("that is no stored member of the group; `turnstr groups why` says how a key is in it"));
        }
        self.take_up_members().await;
        Ok(())
    }

    pub async fn explain(&self, pubkey: nostr::prelude::PublicKey) -> Result<Vec<Reason>, Refusal> {
        let account =
            self.around.store.read(move |tx| tx.key(&pubkey)).await?.map(|key| key.account);
        let (person, policy) = (Person { pubkey, account }, &self.around.rulebook.current().policy);
        let mut reasons = Vec::new();
        for name in policy.member(person).groups.iter() {
            let group = policy.group_named(name)?;
            let mut add = |by, through| reasons.push(Reason { group: name.clone(), by, through });
            for named in person.names() {
                if group.listed.contains(&named) {
                    add("settings", named.for_people());
                }
                if self.is_stored(name, &named) {
                    add("stored", named.for_people());
                }
            }
            let Some(source) = group
                .source
                .as_ref()
                .filter(|source| self.around.rulebook.is_sourced(source, &pubkey))
            else {
                continue;
            };
            let (reply, answer) = oneshot::channel();
            let _ =
                self.sources.lock().get(source).map(move |handle| {
                    handle.orders.try_send(Order::Explain(pubkey, reply)).is_ok()
                });
            for through in answer.await.unwrap_or_default().into_iter().take(MAX_NAMED) {
                add(
                    "source",
                    if let Source::Domain(domain) = source {
                        format!("{through}@{domain}")
                    } else {
                        through
                    },
                );
            }
        }
        Ok(reasons)
    }
}
