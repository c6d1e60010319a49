//! Who is in which group, at one moment.

use std::borrow::Cow;
use std::hash::Hash;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;
use uuid::Uuid;

use super::Group;
use crate::lists::Source;
use crate::people::{Named, Person};

/// The members that are in no settings file.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// By the group's name.
    pub stored: HashMap<Arc<str>, Arc<HashSet<Named>>>,
    /// A source that has never loaded is absent.
    pub sourced: HashMap<Source, Arc<[PublicKey]>>,
    /// Those among them that have yet to hear of their second hop.
    pub partial: HashSet<Source>,
}

/// A person, with the groups that they are in.
#[derive(Clone, Debug)]
pub struct Member<'a> {
    pub person: Person,
    /// In the order of their names.
    pub groups: Cow<'a, [Arc<str>]>,
    /// The groups that they may be in too, whose source has never loaded whole.
    pub unknown: &'a [Arc<str>],
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    /// Each combination of groups stands once. The first is the empty one.
    combinations: Vec<Vec<Arc<str>>>,
    keys: HashMap<PublicKey, u32>,
    accounts: HashMap<Uuid, u32>,
    unloaded: Vec<Arc<str>>,
    unknown: Vec<Arc<str>>,
    sizes: Vec<usize>,
}

impl Roster {
    pub fn new(groups: &[Group], found: &Found) -> Self {
        let mut roster = Self { combinations: vec![Vec::new()], ..Self::default() };
        for group in groups {
            let stored = found.stored.get(&group.name).into_iter().flat_map(|stored| stored.iter());
            let sourced = group.source.as_ref().map(|source| found.sourced.get(source));
            if matches!(sourced, Some(None)) {
                roster.unloaded.push(group.name.clone());
            }
            if matches!(sourced, Some(None))
                || group.source.as_ref().is_some_and(|source| found.partial.contains(source))
            {
                roster.unknown.push(group.name.clone());
            }
            let sourced =
                sourced.flatten().into_iter().flat_map(|keys| keys.iter().copied().map(Named::Key));
            roster.add(&group.name, group.listed.iter().chain(stored).copied().chain(sourced));
        }
        roster
    }

    fn add(&mut self, group: &Arc<str>, members: impl Iterator<Item = Named>) {
        let (mut extended, mut size) = (HashMap::default(), 0);
        let first_new = self.combinations.len() as u32;
        for member in members {
            let combination = match member {
                Named::Key(key) => self.keys.entry(key).or_default(),
                Named::Account(id) => self.accounts.entry(id).or_default(),
            };
            if *combination >= first_new {
                continue;
            }
            size += 1;
            *combination = *extended.entry(*combination).or_insert_with(|| {
                let before = self.combinations.get(*combination as usize).into_iter().flatten();
                self.combinations.push(before.chain([group]).cloned().collect());
                self.combinations.len() as u32 - 1
            });
        }
        self.sizes.push(size);
    }

    pub fn is_loaded(&self, group: &Arc<str>) -> bool {
        !self.unloaded.contains(group)
    }

    pub fn has_accounts(&self) -> bool {
        !self.accounts.is_empty()
    }

    /// In the order of the groups.
    pub fn sizes(&self) -> &[usize] {
        &self.sizes
    }

    pub fn member(&self, person: Person) -> Member<'_> {
        let of_account = person.account.map_or(&[][..], |id| self.groups_in(&self.accounts, &id));
        let groups = match (self.groups_in(&self.keys, &person.pubkey), of_account) {
            (groups, []) | ([], groups) => Cow::Borrowed(groups),
            (of_key, of_account) => {
                let mut groups = [of_key, of_account].concat();
                groups.sort();
                groups.dedup();
                Cow::Owned(groups)
            }
        };
        Member { person, groups, unknown: &self.unknown }
    }

    /// In no order.
    pub fn members_of<'a>(&'a self, group: &str) -> impl Iterator<Item = Named> + 'a {
        let has_group: Vec<_> = self
            .combinations
            .iter()
            .map(|names| names.iter().any(|name| **name == *group))
            .collect();
        let keys = self.keys.iter().map(|(key, index)| (Named::Key(*key), index));
        let accounts = self.accounts.iter().map(|(id, index)| (Named::Account(*id), index));
        keys.chain(accounts)
            .filter(move |(_, index)| has_group.get(**index as usize) == Some(&true))
            .map(|(member, _)| member)
    }

    fn groups_in<K: Hash + Eq>(&self, map: &HashMap<K, u32>, key: &K) -> &[Arc<str>] {
        map.get(key)
            .and_then(|index| self.combinations.get(*index as usize))
            .map_or(&[], Vec::as_slice)
    }
}
