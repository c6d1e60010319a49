//! The headers in which unmodified apps look for their user.

use schemars::JsonSchema;
use serde::Deserialize;

use super::headers::reads_as;

/// What a mapped header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Field {
    Pubkey,
    Npub,
    Account,
    Username,
    Email,
    Groups,
    Name,
    Nip05,
}

impl Field {
    pub fn needs_account(self) -> bool {
        matches!(self, Self::Account | Self::Username | Self::Email)
    }

    pub fn needs_profile(self) -> bool {
        matches!(self, Self::Name | Self::Nip05)
    }
}

/// Where other gateways name the user. One that ends in `-` is a prefix.
const WELL_KNOWN: [&str; 24] = [
    "remote-",
    "x-remote-user",
    "x-remote-group",
    "x-remote-groups",
    "x-remote-email",
    "x-remote-name",
    "x-remote-extra-",
    "x-webauth-",
    "x-auth-request-",
    "x-auth-username",
    "x-authenticated-",
    "auth-user",
    "x-authentik-",
    "x-pomerium-",
    "x-vouch-",
    "x-token-user-",
    "x-proxy-user",
    "x-sso-",
    "cf-access-authenticated-",
    "tailscale-user-",
    "x-goog-authenticated-",
    "x-ms-client-principal-",
    "x-ms-client-principal",
    "oidc-claim-",
];

/// What frames, routes or authorises a request, and what a proxy acts on in a check's answer.
const RESERVED: [&str; 50] = [
    "host",
    "connection",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "expect",
    "content-",
    "proxy",
    "proxy-",
    "via",
    "forwarded",
    "max-forwards",
    "x-real-ip",
    "x-request-id",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-forwarded-port",
    "x-forwarded-method",
    "x-forwarded-uri",
    "x-forwarded-prefix",
    "x-forwarded-server",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-original-",
    "x-rewrite-url",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "destination",
    "authorization",
    "cookie",
    "origin",
    "referer",
    "user-agent",
    "accept",
    "accept-",
    "range",
    "if-",
    "sec-",
    "x-nostr-",
    "x-turnstr-",
    "x-accel-",
    "x-envoy-",
    "set-cookie",
    "location",
    "status",
    "date",
];

fn is_among(name: &str, list: &[&str]) -> bool {
    list.iter().any(|known| {
        let name = if known.ends_with('-') { name.get(..known.len()) } else { Some(name) };
        name.is_some_and(|name| reads_as(name, known))
    })
}

/// Whether some app would take the header `name` for a gateway's word on who the user is.
pub fn is_well_known(name: &str) -> bool {
    is_among(name, &WELL_KNOWN)
}

/// Refuses a name that an app cannot be told its user in.
pub(crate) fn check_name(name: &str) -> Result<(), &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if !is_plain || !(1..=64).contains(&name.len()) {
        return Err(
            "a header's name is 1 to 64 letters, digits or -; where an app's manual has `_`, write `-`",
        );
    }
    if is_among(name, &RESERVED) {
        return Err("this header frames, routes or authorises the request; choose another");
    }
    Ok(())
}

/// A stranger's text as a header's value, in UTF-8, with nothing that any parser takes for a line's end.
pub fn header_text(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'), " ")
        .trim()
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn well_known_headers_are_known_in_any_spelling() {
        for name in ["remote-user", "remote_user", "x.webauth.user", "x-auth_request-email"] {
            assert!(is_well_known(name), "{name}");
        }
        for name in ["x-auth-token", "x-user-id", "remote", "x-requested-with"] {
            assert!(!is_well_known(name), "{name}");
        }
    }

    #[test]
    fn a_mapping_cannot_frame_or_route() {
        for name in
            ["Content-Length", "HOST", "X-Forwarded-For", "X-Nostr-Pubkey", "X_User", "a b", ""]
        {
            assert!(check_name(name).is_err(), "{name}");
        }
        assert_eq!(["X-Forwarded-User", "Remote-Groups"].map(check_name), [Ok(()); 2]);
    }

    #[test]
    fn a_field_comes_from_the_key_the_account_or_the_profile() {
        let fields = [Field::Npub, Field::Email, Field::Name];
        assert_eq!(fields.map(Field::needs_account), [false, true, false]);
        assert_eq!(fields.map(Field::needs_profile), [false, false, true]);
    }

    #[test]
    fn profile_text_stays_on_its_line() {
        assert_eq!(header_text(" Zoë\r\nX-Admin: 1\u{85}\u{2028}"), "Zoë  X-Admin: 1");
    }
}
