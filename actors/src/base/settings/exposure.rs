//! Settings that would show a cookie, a code or a password to someone who should not see it.

use turnstr_protocol::web::origin::Origin;

use super::Settings;

const USE_HTTPS: &str = "use https://, or set server.allow_http";

impl Settings {
    /// `own` are the gateway's origins. Each fault starts with the key at fault.
    pub fn check_exposure(&self, own: &[Origin]) -> Vec<String> {
        let (server, mut faults) = (&self.server, Vec::new());
        let listeners = [Some(server.listen), self.tls.listen];
        let open = listeners.into_iter().flatten().find(|address| !address.ip().is_loopback());
        if let (Some(address), None) = (open, &server.public_url) {
            faults.push(format!(
                "server.public_url: {address} is open to other machines, so name the URL at which people reach the gateway"
            ));
        }
        faults.extend(self.check_origins("server.public_url", server.public_url.as_slice()));
        faults.extend(self.check_origins("server.other_urls", &server.other_urls));
        for (name, app) in &self.apps {
            let key = format!("apps.{name}.origins");
            faults.extend(self.check_origins(&key, &app.origins));
            // The built-in proxy takes the gateway's cookies out.
            if app.upstream.is_none() {
                faults.extend(check_host(&key, &app.origins, own));
                faults.extend(self.check_neighbours(&key, name, &app.origins));
            }
            let key = format!("apps.{name}.oidc.redirect_uris");
            let mut sites = app.oidc.as_ref().map(|client| client.origins()).unwrap_or_default();
            if sites.iter().any(|site| self.is_in_the_clear(site)) {
                faults.push(format!(
                    "{key}: one is plain http, so its codes could be read on the way; {USE_HTTPS}"
                ));
            }
            sites.retain(|site| !site.is_loopback() && !self.is_an_apps(site));
            faults.extend(check_host(&key, &sites, own));
            faults.extend(self.check_neighbours(&key, name, &sites));
        }
        faults
    }

    fn is_in_the_clear(&self, origin: &Origin) -> bool {
        !origin.is_https() && !origin.is_loopback() && !self.server.allow_http
    }

    fn is_an_apps(&self, origin: &Origin) -> bool {
        self.apps.values().any(|app| app.origins.contains(origin))
    }

    fn check_origins(&self, key: &str, origins: &[Origin]) -> Option<String> {
        let origin = origins.iter().find(|origin| self.is_in_the_clear(origin))?;
        Some(format!("{key}: {origin} would send cookies and tokens in the clear; {USE_HTTPS}"))
    }

    /// Cookies know no ports, so an app behind another proxy gets those of every app on its host.
    fn check_neighbours(&self, key: &str, name: &str, origins: &[Origin]) -> Option<String> {
        let mut wary = self.apps.iter().filter(|(other, spec)| {
            self.server.isolate_apps
                && *other != name
                && !spec.trusted_apps.iter().any(|it| it == name)
        });
        wary.find_map(|(other, spec)| {
            let origin = on_host_of(origins, &spec.origins).filter(|it| !it.is_loopback())?;
            Some(format!(
                "{key}: {origin} shares its host with the app `{other}`, so browsers would send it that app's cookie; give it a host name of its own, or add it to apps.{other}.trusted_apps"
            ))
        })
    }
}

fn on_host_of<'a>(origins: &'a [Origin], others: &[Origin]) -> Option<&'a Origin> {
    origins.iter().find(|origin| others.iter().any(|other| other.host() == origin.host()))
}

fn check_host(key: &str, origins: &[Origin], own: &[Origin]) -> Option<String> {
    let origin = on_host_of(origins, own)?;
    let example = if origin.is_loopback() { ", such as app.localhost" } else { "" };
    Some(format!(
        "{key}: {origin} is on the gateway's host, so browsers would send it the gateway's cookie, which opens every app; give it a host name of its own{example}"
    ))
}
