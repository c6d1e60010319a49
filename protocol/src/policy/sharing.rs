//! Which of a person's groups an app is told.

use std::borrow::Cow;
use std::sync::Arc;

use super::{App, Policy};
use crate::people::Person;

/// The room for the names, with their quotes and commas. A token then fits the 8 KiB that servers allow a header.
const MAX_BYTES: usize = 4 * 1024;

fn size(group: &str) -> usize {
    group.len() + 3
}

impl Policy {
    /// All that `app` may know of. `None` is whoever holds a credential of the gateway's own.
    pub fn shared_groups(&self, app: Option<&App>, person: Person) -> Cow<'_, [Arc<str>]> {
        let is_shared = |group: &Arc<str>| match app.and_then(|app| app.share_groups.as_ref()) {
            Some(shared) => shared.contains(&**group),
            None => !self.unshared_groups.contains(group),
        };
        let mut groups = self.member(person).groups;
        if !groups.iter().all(is_shared) {
            groups.to_mut().retain(is_shared);
        }
        groups
    }

    /// The same for a header or a token. Where they would not fit, only those that the app allows are told.
    pub fn groups_for_app(&self, app: Option<&App>, person: Person) -> Cow<'_, [Arc<str>]> {
        let mut groups = self.shared_groups(app, person);
        if groups.iter().map(|group| size(group)).sum::<usize>() > MAX_BYTES {
            let mut used = 0;
            groups.to_mut().retain(|group| {
                let is_allowed = app.is_some_and(|app| app.allows_group(group));
                used += if is_allowed { size(group) } else { 0 };
                is_allowed && used <= MAX_BYTES
            });
        }
        groups
    }
}
