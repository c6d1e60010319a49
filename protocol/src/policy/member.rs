//! A person as lists see them: their groups, and the other keys of their account.

use std::borrow::Cow;
use std::fmt::Debug;
use std::sync::Arc;

use nostr::prelude::PublicKey;
use uuid::Uuid;

use super::Policy;
use crate::people::{KeyOrAccount, Person};

/// What is stored about people. It changes while a policy stays.
pub trait Directory: Debug + Send + Sync {
    /// The groups that have stored this member, whether or not the settings have them.
    fn groups_of(&self, member: &KeyOrAccount) -> Option<Arc<[Arc<str>]>>;
    fn members_of(&self, group: &str) -> Vec<KeyOrAccount>;
    fn size_of(&self, group: &str) -> usize;
    /// Whether any stored member is an account.
    fn has_accounts(&self) -> bool;
    /// Their account and its keys, if it has several.
    fn keys_of(&self, person: Person) -> Option<(Uuid, Arc<[PublicKey]>)>;
    /// Whether this key is banned and its owner is not.
    fn is_banned_alone(&self, key: &PublicKey) -> bool;
}

/// A person, with the groups that they are in.
#[derive(Clone, Debug)]
pub struct Member<'a> {
    pub person: Person,
    /// In the order of their names.
    pub groups: Cow<'a, [Arc<str>]>,
    /// The groups that they may be in too, whose source has never loaded whole.
    pub unknown: &'a [Arc<str>],
    /// Present if the account has other keys.
    pub(super) linked: Option<Box<LinkedKeys>>,
}

/// All through which a denial reaches a person.
#[derive(Clone, Debug, Default)]
pub(super) struct LinkedKeys {
    pub names: Vec<KeyOrAccount>,
    pub groups: Vec<Arc<str>>,
}

impl Policy {
    pub fn member(&self, mut person: Person) -> Member<'_> {
        let linked = self.directory.as_ref().and_then(|directory| directory.keys_of(person));
        person.account = person.account.or(linked.as_ref().map(|(account, _)| *account));
        let mut groups = Cow::Borrowed(&[][..]);
        for name in person.names() {
            match (groups.is_empty(), self.roster.groups_of(&name)) {
                (_, []) => {}
                (true, listed) => groups = listed.into(),
                (false, listed) => groups.to_mut().extend_from_slice(listed),
            }
            self.add_stored(&name, &mut groups);
        }
        let linked =
            linked.map(|(_, keys)| self.gather_linked_keys(person, &keys, &mut groups).into());
        if let Cow::Owned(groups) = &mut groups {
            groups.sort();
            groups.dedup();
        }
        Member { person, groups, unknown: self.roster.unknown(), linked }
    }

    /// Also adds to `groups` those that have stored any of the keys, as a stored membership is the person's.
    fn gather_linked_keys(
        &self,
        person: Person,
        keys: &[PublicKey],
        groups: &mut Cow<[Arc<str>]>,
    ) -> LinkedKeys {
        let (mut names, mut reached) = (person.names().collect::<Vec<_>>(), groups.clone());
        for key in keys.iter().filter(|key| **key != person.pubkey) {
            let name = KeyOrAccount::Key(*key);
            self.add_stored(&name, groups);
            // It may be a thief's doing that a stolen key is denied.
            if !self.directory.as_ref().is_some_and(|directory| directory.is_banned_alone(key)) {
                names.push(name);
                reached.to_mut().extend_from_slice(self.roster.groups_of(&name));
                self.add_stored(&name, &mut reached);
            }
        }
        LinkedKeys { names, groups: reached.into_owned() }
    }

    fn add_stored(&self, name: &KeyOrAccount, groups: &mut Cow<[Arc<str>]>) {
        if let Some(stored) = self.directory.as_ref().and_then(|it| it.groups_of(name)) {
            let known = stored.iter().filter(|group| self.group_index(group).is_some());
            groups.to_mut().extend(known.cloned());
        }
    }
}
