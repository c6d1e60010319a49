//! Settings that work, but probably not as they were meant. Each warning starts with its key.

use turnstr_protocol::policy::Policy;
use turnstr_protocol::web::origin::Origin;

use super::Settings;

impl Settings {
    pub(super) fn warnings(&self, policy: &Policy) -> Vec<String> {
        let own = policy.own_origins();
        let mut warnings: Vec<_> = turnstr_actors::mail::warning(&self.mail).into_iter().collect();
        if self.apps.values().filter(|app| !app.origins.is_empty()).count() > 1
            && !self.server.isolate_apps
        {
            warnings.push(
                "server.isolate_apps: it is off, so each app's pages can use every other app's cookie and logins; \
                set it to true, and name any exceptions in `trusted_apps`"
                    .into(),
            );
        }
        for (name, _) in self.groups.iter().filter(|(name, group)| {
            group.nip05.is_some() && policy.apps().any(|app| app.denies_group(name))
        }) {
            warnings.push(format!("groups.{name}.nip05: an app denies this group, but unless the domain lists all its names, a key can hide by leaving the name out of its profile"));
        }
        for (name, app) in &self.apps {
            warnings.extend(policy.app_named(name).into_iter().flat_map(|app| app.warnings()));
            if own.first().is_some_and(Origin::is_https)
                && policy
                    .client_named(name)
                    .is_ok_and(|(_, client)| client.redirects_in_the_clear())
            {
                warnings.push(format!("apps.{name}.oidc.redirect_uris: one is plain http, so its codes can be read on the way; use https"));
            }
            let shares_host =
                |origin: &&Origin| own.iter().any(|ours| ours.host() == origin.host());
            if let Some(origin) = app.origins.iter().find(shares_host) {
                warnings.push(format!(
                    "apps.{name}.origins: {origin} is on the gateway's host, so browsers send it the gateway's \
                    cookie, which opens every app; give it a host name of its own"
                ));
            }
        }
        warnings
    }
}
