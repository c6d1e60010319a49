//! Whom the settings and the sources put in which group, at one moment.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;
use uuid::Uuid;

use super::Group;
use crate::lists::Source;
use crate::people::KeyOrAccount;

/// The members that sources have named.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// A source that has never loaded is absent.
    pub sourced: HashMap<Source, Arc<[PublicKey]>>,
    /// Those among them that have yet to hear of their second hop.
    pub partial: HashSet<Source>,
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
            let sourced = group.source.as_ref().map(|source| found.sourced.get(source));
            if matches!(sourced, Some(None)) {
                roster.unloaded.push(group.name.clone());
            }
            if matches!(sourced, Some(None))
                || group.source.as_ref().is_some_and(|source| found.partial.contains(source))
            {
                roster.unknown.push(group.name.clone());
            }
            let sourced = sourced
                .flatten()
                .into_iter()
                .flat_map(|keys| keys.iter().copied().map(KeyOrAccount::Key));
            roster.add(&group.name, group.listed.iter().copied().chain(sourced));
        }
        roster
    }

    fn add(&mut self, group: &Arc<str>, members: impl Iterator<Item = KeyOrAccount>) {
        let (mut extended, mut size) = (HashMap::default(), 0);
        let first_new = self.combinations.len() as u32;
        for member in members {
            let combination = match member {
                KeyOrAccount::Key(key) => self.keys.entry(key).or_default(),
                KeyOrAccount::Account(id) => self.accounts.entry(id).or_default(),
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

    pub fn unknown(&self) -> &[Arc<str>] {
        &self.unknown
    }

    /// In the order of their names.
    pub fn groups_of(&self, member: &KeyOrAccount) -> &[Arc<str>] {
        let index = match member {
            KeyOrAccount::Key(key) => self.keys.get(key),
            KeyOrAccount::Account(id) => self.accounts.get(id),
        };
        index.and_then(|index| self.combinations.get(*index as usize)).map_or(&[], Vec::as_slice)
    }

    /// In no order.
    pub fn members(&self) -> impl Iterator<Item = (KeyOrAccount, &[Arc<str>])> {
        let keys = self.keys.iter().map(|(key, index)| (KeyOrAccount::Key(*key), index));
        let accounts = self.accounts.iter().map(|(id, index)| (KeyOrAccount::Account(*id), index));
        keys.chain(accounts).filter_map(|(member, index)| {
            Some((member, &**self.combinations.get(*index as usize)?))
        })
    }
}
