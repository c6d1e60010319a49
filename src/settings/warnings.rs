//! Settings that work, but probably not as they were meant. Each warning starts with its key.

use turnstr_protocol::policy::Policy;

use super::Settings;

impl Settings {
    pub(super) fn warnings(&self, policy: &Policy) -> Vec<String> {
        let mut warnings = Vec::new();
        for (name, _) in self.groups.iter().filter(|(name, group)| {
            group.nip05.is_some() && policy.apps().any(|app| app.denies_group(name))
        }) {
            warnings.push(format!("groups.{name}.nip05: an app denies this group, but unless the domain lists all its names, a key can hide by leaving the name out of its profile"));
        }
        let apps = self.apps.keys().flat_map(|name| policy.app_named(name));
        warnings.extend(apps.flat_map(|app| app.warnings()));
        warnings
    }
}
