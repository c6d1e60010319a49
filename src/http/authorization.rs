//! Where a request's credential stands, and which schemes a refusal offers.

use actix_web::HttpRequest;
use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};
use turnstr_protocol::Refusal;
use turnstr_protocol::web::credential::Authorization;

use super::Request;

/// With this present, `Authorization` is the app's own.
pub const OWN_AUTHORIZATION: HeaderName = HeaderName::from_static("x-turnstr-authorization");
const SCHEMES: &str = r#"Nostr, Bearer realm="turnstr""#;
/// Some clients read only the first scheme, and nginx passes on only the first line.
const SCHEMES_WITH_BASIC: &str = r#"Basic realm="turnstr", Nostr, Bearer realm="turnstr""#;

/// The values of the header in which a credential for the gateway would be.
pub fn authorizations(http: &HttpRequest) -> impl Iterator<Item = &HeaderValue> {
    let headers = http.headers();
    let own = headers.get_all(OWN_AUTHORIZATION);
    if own.len() > 0 { own } else { headers.get_all(header::AUTHORIZATION) }
}

impl Request<'_> {
    /// Whether `Authorization` has an app token for the gateway, which the app is not to see.
    pub fn withholds_authorization(&self) -> bool {
        let headers = self.http.headers();
        let is_token = |value: &HeaderValue| {
            matches!(Authorization::parse(value.as_bytes()), Ok(Authorization::AppToken(_)))
        };
        headers.get_all(header::AUTHORIZATION).any(is_token)
            && !headers.contains_key(OWN_AUTHORIZATION)
    }

    pub(super) fn offer_schemes(&self, refusal: &Refusal, headers: &mut HeaderMap) {
        if refusal.status != 401 {
            return;
        }
        let app = self.caller.app.borrow();
        let takes_tokens = app.as_deref().is_some_and(|name| {
            self.rules.policy.app_named(name).is_ok_and(|app| app.settings.app_tokens)
        });
        let is_door = self.route.get() == "proxy" || self.route.get().starts_with("/v1/check/");
        let schemes = if takes_tokens && is_door && !self.would_prompt() {
            SCHEMES_WITH_BASIC
        } else {
            SCHEMES
        };
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(schemes));
    }

    /// Whether the sender is a browser, which answers `Basic` with a password box. On plain http only its
    /// name tells. Node and Thunderbird send a browser's headers, and are none.
    fn would_prompt(&self) -> bool {
        let agent = self.header(&header::USER_AGENT).unwrap_or_default();
        if matches!(agent, "node" | "undici") || agent.contains("Thunderbird/") {
            return false;
        }
        self.is_browsers() || ["AppleWebKit/", "Gecko/"].iter().any(|engine| agent.contains(engine))
    }
}
