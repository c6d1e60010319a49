//! The part of the mirror that the policy reads: stored members, linked keys and bans. A change costs the
//! same however many there are.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::{DashMap, DashSet};
use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;
use turnstr_protocol::people::{KeyOrAccount, Person};
use turnstr_protocol::policy;
use uuid::Uuid;

use crate::state::store::Reach;
use crate::state::store::tables::feed::Listing;

type Map<K, V> = DashMap<K, V, RandomState>;

/// It has one writer at a time.
#[derive(Debug, Default)]
pub(crate) struct Directory {
    groups: Map<KeyOrAccount, Arc<[Arc<str>]>>,
    sizes: Map<Arc<str>, usize>,
    /// Only accounts with several keys are in these two.
    keys: Map<Uuid, Arc<[PublicKey]>>,
    accounts: Map<PublicKey, Uuid>,
    key_bans: DashSet<PublicKey, RandomState>,
    account_bans: DashSet<PublicKey, RandomState>,
    counts: Counts,
}

/// With these, a check takes no lock on a map that is empty.
#[derive(Debug, Default)]
struct Counts {
    members: AtomicUsize,
    account_members: AtomicUsize,
    linked_keys: AtomicUsize,
}

impl Directory {
    pub fn ban_on(&self, key: &PublicKey) -> Option<Reach> {
        if self.account_bans.contains(key) {
            return Some(Reach::Account);
        }
        self.key_bans.contains(key).then_some(Reach::Key)
    }

    pub fn bans(&self) -> usize {
        self.key_bans.len() + self.account_bans.len()
    }

    pub fn memberships(&self) -> usize {
        self.counts.members.load(Relaxed)
    }

    pub fn linked_keys(&self) -> usize {
        self.counts.linked_keys.load(Relaxed)
    }

    pub fn is_stored(&self, group: &str, member: &KeyOrAccount) -> bool {
        self.groups.get(member).is_some_and(|groups| groups.iter().any(|it| **it == *group))
    }

    pub(super) fn set_ban(&self, key: PublicKey, reach: Reach, is_banned: bool) {
        let bans = if reach == Reach::Key { &self.key_bans } else { &self.account_bans };
        if is_banned {
            bans.insert(key);
        } else {
            bans.remove(&key);
        }
    }

    pub(super) fn set_member(&self, group: &str, member: KeyOrAccount, is_member: bool) {
        if self.is_stored(group, &member) == is_member {
            return;
        }
        let step = |count: usize| if is_member { count + 1 } else { count - 1 };
        let name = {
            let mut size = self.sizes.entry(group.into()).or_default();
            *size = step(*size);
            size.key().clone()
        };
        self.sizes.remove_if(group, |_, size| *size == 0);
        let old = self.groups.get(&member).map(|groups| groups.clone()).unwrap_or_default();
        let others = old.iter().filter(|other| **other != name).cloned();
        match others.chain(is_member.then(|| name.clone())).collect::<Arc<[_]>>() {
            groups if groups.is_empty() => _ = self.groups.remove(&member),
            groups => _ = self.groups.insert(member, groups),
        }
        let Counts { members, account_members, .. } = &self.counts;
        members.store(step(members.load(Relaxed)), Relaxed);
        if let KeyOrAccount::Account(_) = member {
            account_members.store(step(account_members.load(Relaxed)), Relaxed);
        }
    }

    pub(super) fn set_keys(&self, account: Uuid, keys: &[PublicKey]) {
        let kept = if keys.len() > 1 { keys } else { &[] };
        let old = match kept {
            [] => self.keys.remove(&account).map(|(_, keys)| keys),
            _ => self.keys.insert(account, kept.into()),
        };
        for key in kept {
            self.accounts.insert(*key, account);
        }
        for key in old.iter().flat_map(|old| old.iter()).filter(|key| !kept.contains(key)) {
            self.accounts.remove_if(key, |_, owner| *owner == account);
        }
        self.counts.linked_keys.store(self.accounts.len(), Relaxed);
    }

    /// Checks go on meanwhile, so nothing that stays is ever missing.
    pub(super) fn restore(&self, listing: Listing) {
        for (reach, bans, listed) in [
            (Reach::Account, &self.account_bans, listing.account_bans),
            (Reach::Key, &self.key_bans, listing.key_bans),
        ] {
            for key in &listed {
                self.set_ban(*key, reach, true);
            }
            let listed: HashSet<_> = listed.into_iter().collect();
            bans.retain(|key| listed.contains(key));
        }
        let mut linked: HashMap<_, _> = keys_in(&self.keys).map(|id| (id, Vec::new())).collect();
        for (account, key) in listing.linked {
            linked.entry(account).or_default().push(key);
        }
        for (account, keys) in &linked {
            self.set_keys(*account, keys);
        }
        for (group, member) in &listing.members {
            self.set_member(group, *member, true);
        }
        if self.memberships() > listing.members.len() {
            self.drop_members_but(&listing.members);
        }
    }

    fn drop_members_but(&self, kept: &[(String, KeyOrAccount)]) {
        let kept: HashSet<_> = kept.iter().map(|(group, member)| (&**group, *member)).collect();
        for member in keys_in(&self.groups) {
            let groups = policy::Directory::groups_of(self, &member).unwrap_or_default();
            for group in groups.iter().filter(|group| !kept.contains(&(&***group, member))) {
                self.set_member(group, member, false);
            }
        }
    }
}

/// Holds no lock on the map.
fn keys_in<K: Copy + Eq + Hash, V>(map: &Map<K, V>) -> impl Iterator<Item = K> + use<K, V> {
    map.iter().map(|entry| *entry.key()).collect::<Vec<_>>().into_iter()
}

impl policy::Directory for Directory {
    fn groups_of(&self, member: &KeyOrAccount) -> Option<Arc<[Arc<str>]>> {
        (self.memberships() > 0).then(|| self.groups.get(member).map(|groups| groups.clone()))?
    }

    fn members_of(&self, group: &str) -> Vec<KeyOrAccount> {
        let entries = self.groups.iter().filter(|entry| entry.iter().any(|it| **it == *group));
        entries.map(|entry| *entry.key()).collect()
    }

    fn size_of(&self, group: &str) -> usize {
        self.sizes.get(group).map_or(0, |size| *size)
    }

    fn has_accounts(&self) -> bool {
        self.counts.account_members.load(Relaxed) > 0
    }

    fn keys_of(&self, person: Person) -> Option<(Uuid, Arc<[PublicKey]>)> {
        if self.linked_keys() == 0 {
            return None;
        }
        let account = person.account.or_else(|| self.accounts.get(&person.pubkey).map(|id| *id))?;
        Some((account, self.keys.get(&account)?.clone()))
    }

    fn is_banned_alone(&self, key: &PublicKey) -> bool {
        self.key_bans.contains(key)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};
    use turnstr_protocol::policy::{Directory as _, Place, Policy, PolicyOptions};

    use super::*;

    const ACCOUNT: Uuid = Uuid::from_u128(1);

    fn key(seed: u8) -> PublicKey {
        PublicKey::from_byte_array([seed; 32])
    }

    /// Keys 1 and 2 share an account. The settings have another among the staff.
    fn wiki() -> (Policy, Arc<Directory>) {
        let groups =
            json!({"staff": {"keys": [format!("account:{}", Uuid::from_u128(3))]}, "blocked": {}});
        let app = json!({"origins": ["https://wiki.example"], "allow": ["group:staff"], "deny": ["group:blocked"]});
        let (groups, apps) =
            (from_value(groups).unwrap(), from_value(json!({"wiki": app})).unwrap());
        let options = PolicyOptions { is_registration_open: true, isolates_apps: true };
        let directory = Arc::new(Directory::default());
        directory.set_keys(ACCOUNT, &[key(1), key(2)]);
        (
            Policy::new(Vec::new(), &groups, &apps, options).unwrap().consulting(directory.clone()),
            directory,
        )
    }

    fn admitted(policy: &Policy) -> Vec<u8> {
        let place = Place::App(policy.app_named("wiki").unwrap());
        (1..=3).filter(|&seed| policy.admits(key(seed).into(), place)).collect()
    }

    #[test]
    fn a_stored_key_admits_its_whole_account_even_once_it_is_stolen() {
        let (policy, directory) = wiki();
        directory.set_member("staff", KeyOrAccount::Key(key(1)), true);
        directory.set_ban(key(1), Reach::Key, true);
        assert_eq!(admitted(&policy), [1, 2]);
        directory.set_keys(ACCOUNT, &[key(1)]);
        assert_eq!(admitted(&policy), [1]);
    }

    #[test]
    fn a_denial_spreads_from_any_key_but_a_stolen_one() {
        let (policy, directory) = wiki();
        directory.set_member("staff", KeyOrAccount::Account(ACCOUNT), true);
        directory.set_member("blocked", KeyOrAccount::Key(key(1)), true);
        assert_eq!(admitted(&policy), [0; 0]);
        assert!(policy.expect_denied_nowhere(key(2).into()).is_err());
        directory.set_ban(key(1), Reach::Key, true);
        assert_eq!(admitted(&policy), [2]);
        assert!(policy.expect_denied_nowhere(key(2).into()).is_ok());
    }

    #[test]
    fn a_member_counts_once_and_only_in_a_group_of_the_settings() {
        let (policy, directory) = wiki();
        for (group, id) in [("staff", 1), ("staff", 1), ("staff", 3), ("gone", 1)] {
            directory.set_member(group, KeyOrAccount::Account(Uuid::from_u128(id)), true);
        }
        assert_eq!((policy.group_sizes(), policy.members_of("staff").len()), (vec![0, 2], 2));
        assert_eq!(policy.member(key(2).into()).groups.join(","), "staff");
    }

    #[test]
    fn a_restore_leaves_what_is_listed_and_nothing_else() {
        let (_, directory) = wiki();
        directory.set_member("staff", KeyOrAccount::Account(ACCOUNT), true);
        directory.set_ban(key(1), Reach::Account, true);
        let other = Uuid::from_u128(2);
        directory.restore(Listing {
            members: vec![("staff".into(), KeyOrAccount::Key(key(3)))],
            linked: vec![(other, key(2)), (other, key(3))],
            key_bans: vec![key(2)],
            account_bans: Vec::new(),
        });
        assert_eq!(
            (directory.members_of("staff"), directory.has_accounts()),
            (vec![KeyOrAccount::Key(key(3))], false)
        );
        let owners =
            [1, 2].map(|seed| directory.keys_of(key(seed).into()).map(|(account, _)| account));
        assert_eq!(owners, [None, Some(other)]);
        assert_eq!([1, 2].map(|seed| directory.ban_on(&key(seed))), [None, Some(Reach::Key)]);
    }
}
