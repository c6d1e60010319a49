//! Rules that work, but probably not as they were meant.

use super::app::Rule;
use super::{App, Client};

/// The methods of HTTP, WebDAV and CalDAV, and others that servers are known to take.
const METHODS: &str = "GET HEAD POST PUT DELETE CONNECT OPTIONS TRACE PATCH QUERY PURGE PROPFIND PROPPATCH MKCOL \
    COPY MOVE LOCK UNLOCK REPORT SEARCH ACL MKCALENDAR BIND REBIND UNBIND LINK UNLINK CHECKIN CHECKOUT UNCHECKOUT \
    MERGE MKACTIVITY MKWORKSPACE UPDATE LABEL VERSION-CONTROL BASELINE-CONTROL ORDERPATCH MKREDIRECTREF UPDATEREDIRECTREF";

impl App {
    /// Each starts with the key of its setting.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.oidc.as_ref().is_some_and(Client::has_short_secret) {
            warnings.push(format!(
                "apps.{}.oidc.secret: it is under 16 bytes, and so could be guessed",
                self.name
            ));
        }
        if self.oidc.is_some() && self.origins.is_empty() && !self.rules.is_empty() {
            warnings.push(format!("apps.{}.rules: without `origins` no path is judged, and whoever a rule allows signs in to the whole app", self.name));
        }
        for (index, rule) in self.rules.iter().enumerate() {
            let key = format!("apps.{}.rules[{index}]", self.name);
            let is_known = |method: &&String| {
                METHODS.split(' ').any(|known| known.eq_ignore_ascii_case(method))
            };
            for method in rule.methods.iter().flatten().filter(|method| !is_known(method)) {
                warnings.push(format!(
                    "{key}.methods: `{method}` is no known method, so it may match no request"
                ));
            }
            if let Some(earlier) =
                self.rules.iter().take(index).position(|earlier| earlier.hides(rule))
            {
                warnings.push(format!(
                    "{key}: rules[{earlier}] comes first and is public, so it hides this rule; put this one before it"
                ));
            }
        }
        warnings
    }
}

impl Rule {
    /// Whether this is public where `later` was meant to guard. Two usual patterns are no slip: public
    /// preflights, and public reads before a rule for the same path that guards the rest.
    fn hides(&self, later: &Self) -> bool {
        if self.allow.is_some() || later.allow.is_none() || !self.path.includes(&later.path) {
            return false;
        }
        match (&self.methods, &later.methods) {
            (None, _) => true,
            (Some(public), None) => {
                !later.path.includes(&self.path)
                    && public.iter().any(|method| !method.eq_ignore_ascii_case("OPTIONS"))
            }
            (Some(_), Some(guarded)) => {
                guarded.iter().any(|method| self.takes(method))
                    || (self.names_sockets && later.names_sockets)
            }
        }
    }
}
