//! A list of who may enter, or may not.

use std::sync::Arc;

use foldhash::HashSet;

use super::{Member, Who};
use crate::people::KeyOrAccount;

#[derive(Clone, Debug, Default)]
pub(super) struct List {
    pub anyone: bool,
    pub named: HashSet<KeyOrAccount>,
    pub groups: HashSet<Arc<str>>,
}

impl List {
    pub fn add(&mut self, entry: &Who) {
        match entry {
            Who::Anyone => self.anyone = true,
            Who::KeyOrAccount(named) => _ = self.named.insert(*named),
            Who::Group(name) => _ = self.groups.insert(name.as_str().into()),
        }
    }

    /// Whether it has every entry of `other`.
    pub fn includes(&self, other: &Self) -> bool {
        self.anyone
            || (!other.anyone
                && self.named.is_superset(&other.named)
                && self.groups.is_superset(&other.groups))
    }

    /// The entry that covers `member`, if any does.
    fn entry_for<'a>(&self, member: &'a Member) -> Option<Entry<'a>> {
        let person = member.person;
        if self.anyone {
            Some(Entry::Anyone)
        } else if self.named.contains(&KeyOrAccount::Key(person.pubkey)) {
            Some(Entry::Key)
        } else if person.account.is_some_and(|id| self.named.contains(&KeyOrAccount::Account(id))) {
            Some(Entry::Account)
        } else {
            let group = member.groups.iter().find(|group| self.groups.contains(*group))?;
            Some(Entry::Group(group))
        }
    }

    /// A group of this list whose members are not known yet.
    pub fn unknown_group<'a>(&self, member: &Member<'a>) -> Option<&'a Arc<str>> {
        member.unknown.iter().find(|group| self.groups.contains(*group))
    }

    pub fn has(&self, member: &Member) -> bool {
        self.entry_for(member).is_some()
    }

    /// As a `deny`, it covers all of a person if it covers any part.
    pub fn reaches(&self, member: &Member) -> bool {
        self.anyone || self.covers_linked_key_of(member)
    }

    pub fn covers_linked_key_of(&self, member: &Member) -> bool {
        let has_name = |name: KeyOrAccount| self.named.contains(&name);
        let has_any = |groups: &[Arc<str>]| groups.iter().any(|group| self.groups.contains(group));
        match &member.linked {
            Some(linked) => linked.names.iter().copied().any(has_name) || has_any(&linked.groups),
            None => member.person.names().any(has_name) || has_any(&member.groups),
        }
    }

    pub fn explain(&self, member: &Member) -> String {
        match self.entry_for(member) {
            Some(Entry::Anyone) => r#"has "*", which covers any key"#.into(),
            Some(Entry::Key) => "lists this key".into(),
            Some(Entry::Account) => "lists this key's account".into(),
            Some(Entry::Group(group)) => format!("lists group:{group}, which this key is in"),
            None => "lists neither this key nor a group that it is in".into(),
        }
    }
}

enum Entry<'a> {
    Anyone,
    Key,
    Account,
    Group(&'a str),
}
