//! A client: its settings, where it may send people, and how it proves who it is.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::{ErrorKind, OauthError, Params};
use crate::Secret;

const MAX_URI: usize = 1024;
/// A browser would run or show these itself.
const INNER_SCHEMES: [&str; 6] = ["javascript", "vbscript", "data", "blob", "file", "about"];

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClientSpec {
    secret: Option<Secret>,
    redirect_uris: Vec<String>,
    #[serde(default)]
    post_logout_redirect_uris: Vec<String>,
    backchannel_logout_uri: Option<String>,
    #[serde(default)]
    email_verified: bool,
    #[serde(default)]
    consent: bool,
}

#[derive(Debug)]
pub struct Client {
    secret: Option<Secret>,
    redirect_uris: Vec<String>,
    post_logout_redirect_uris: Vec<String>,
    pub backchannel_logout_uri: Option<Url>,
    pub email_verified: bool,
    /// Whether each user is asked once.
    pub asks_consent: bool,
}

impl Client {
    /// Calls `blame` with the setting and the cause of each fault.
    pub(crate) fn new(spec: &ClientSpec, mut blame: impl FnMut(&str, &str)) -> Self {
        if spec.redirect_uris.is_empty() {
            blame("redirect_uris", "list at least one");
        }
        let lists = [
            ("redirect_uris", &spec.redirect_uris),
            ("post_logout_redirect_uris", &spec.post_logout_redirect_uris),
        ];
        for (key, uris) in lists {
            for (index, _) in uris.iter().enumerate().filter(|(_, uri)| !is_redirect_uri(uri)) {
                blame(
                    &format!("{key}[{index}]"),
                    "expected a whole URI in ASCII, with no `#` and no `*`",
                );
            }
        }
        let is_web = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.fragment().is_none()
                && url.username().is_empty()
        };
        let backchannel =
            spec.backchannel_logout_uri.as_deref().map(|uri| Url::parse(uri).ok().filter(is_web));
        if backchannel == Some(None) {
            blame(
                "backchannel_logout_uri",
                "expected an http:// or https:// URL with no `#` and no user name",
            );
        }
        Self {
            secret: spec.secret.clone(),
            redirect_uris: spec.redirect_uris.clone(),
            post_logout_redirect_uris: spec.post_logout_redirect_uris.clone(),
            backchannel_logout_uri: backchannel.flatten(),
            email_verified: spec.email_verified,
            asks_consent: spec.consent,
        }
    }

    pub fn is_public(&self) -> bool {
        self.secret.is_none()
    }

    pub fn has_short_secret(&self) -> bool {
        self.secret.as_ref().is_some_and(|secret| secret.expose().len() < 16)
    }

    /// The site that its answers go to, unless it is a program on the user's own machine.
    pub fn site(&self) -> Option<String> {
        let is_site =
            |url: &Url| url.scheme() == "https" || (url.scheme() == "http" && !self.is_public());
        let site = self.redirect_uris.iter().flat_map(|uri| Url::parse(uri)).find(is_site)?;
        Some(site.origin().ascii_serialization() + "/")
    }

    pub fn may_redirect_to(&self, uri: &str) -> bool {
        is_among(uri, &self.redirect_uris)
    }

    pub fn may_leave_to(&self, uri: &str) -> bool {
        is_among(uri, &self.post_logout_redirect_uris)
    }

    /// In constant time. Every spelling is tried, whichever fits.
    pub fn is_proven_by(&self, login: &ClientLogin) -> bool {
        let Some(secret) = &self.secret else { return login.secrets.is_empty() };
        login.secrets.iter().filter(|offered| secret.matches(offered.expose())).count() > 0
    }
}

fn is_redirect_uri(uri: &str) -> bool {
    let is_plain = uri.len() <= MAX_URI
        && uri.bytes().all(|byte| byte.is_ascii_graphic() && !b"#*\\\"<>".contains(&byte));
    is_plain && Url::parse(uri).is_ok_and(|url| !INNER_SCHEMES.contains(&url.scheme()))
}

/// Byte for byte, but for the port on loopback, which a native app cannot know beforehand (RFC 8252).
fn is_among(uri: &str, listed: &[String]) -> bool {
    let loopback = without_loopback_port(uri);
    listed.iter().any(|listed| {
        listed == uri || (loopback.is_some() && loopback == without_loopback_port(listed))
    })
}

/// The origin without its port, and all that follows the port.
fn without_loopback_port(uri: &str) -> Option<(&str, &str)> {
    let hosts = ["http://localhost", "http://127.0.0.1", "http://[::1]"];
    let (host, rest) = hosts.into_iter().find_map(|host| Some((host, uri.strip_prefix(host)?)))?;
    let (port, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let is_port = |digits: &str| {
        digits.bytes().all(|byte| byte.is_ascii_digit()) && digits.parse::<u16>().is_ok()
    };
    (port.is_empty() || port.strip_prefix(':').is_some_and(is_port)).then_some((host, target))
}

/// Who a request to the token endpoint says that it is from.
pub struct ClientLogin {
    pub id: String,
    /// Some libraries send a Basic secret as it is, and others encode it, so there may be two readings.
    secrets: Vec<Secret>,
}

impl ClientLogin {
    pub fn read(authorization: Option<&[u8]>, form: &Params) -> Result<Self, OauthError> {
        let (id, secret) = (form.get("client_id")?, form.get("client_secret")?);
        let Some(header) = authorization else {
            let id = id.ok_or_else(|| {
                ErrorKind::InvalidClient
                    .because("send `client_id`, or the client's Basic credentials")
            })?;
            return Ok(Self {
                id: id.into(),
                secrets: secret.map(Secret::new).into_iter().collect(),
            });
        };
        let login = Self::from_basic(header).ok_or_else(|| {
            ErrorKind::InvalidClient
                .because("Authorization must be Basic, with the client's id and secret")
        })?;
        let is_same = |secret: &str| login.secrets.iter().any(|sent| sent.matches(secret));
        if id.is_some_and(|id| id != login.id) || !secret.is_none_or(is_same) {
            return Err(ErrorKind::InvalidRequest
                .because("the header and the body name different client credentials"));
        }
        Ok(login)
    }

    fn from_basic(header: &[u8]) -> Option<Self> {
        let (scheme, value) = str::from_utf8(header).ok()?.trim().split_once(' ')?;
        let pair = BASE64_STANDARD_NO_PAD.decode(value.trim().trim_end_matches('=')).ok();
        let pair = Secret::new(
            String::from_utf8(pair.filter(|_| scheme.eq_ignore_ascii_case("basic"))?).ok()?,
        );
        let (id, secret) = pair.expose().split_once(':')?;
        let decoded = |text: &str| {
            percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
        };
        let secrets = if secret.is_empty() {
            Vec::new()
        } else {
            vec![Secret::new(secret), Secret::new(decoded(secret))]
        };
        Some(Self { id: decoded(id), secrets })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn client(uri: &str) -> Client {
        let spec = serde_json::from_value(json!({"secret": "a-b+c d%41", "redirect_uris": [uri]}))
            .unwrap();
        Client::new(&spec, |key, why| panic!("{key}: {why}"))
    }

    #[test]
    fn only_the_port_on_loopback_may_differ() {
        let native = client("http://127.0.0.1/back");
        assert!(native.may_redirect_to("http://127.0.0.1:49152/back"));
        for uri in [
            "http://127.0.0.1:1@evil.example/back",
            "http://127.0.0.1.evil.example/back",
            "http://127.0.0.1:+1/back",
            "http://127.0.0.1:1/back/",
            "http://localhost:1/back",
            "https://127.0.0.1:1/back",
        ] {
            assert!(!native.may_redirect_to(uri), "{uri}");
        }
        assert!(
            !client("https://app.example/back").may_redirect_to("https://app.example:444/back")
        );
        assert!(client("app.example:///callback").may_redirect_to("app.example:///callback"));
    }

    #[test]
    fn a_basic_secret_may_be_raw_or_encoded() {
        let is_proven = |pair: &str| {
            let header = format!("Basic {}", BASE64_STANDARD_NO_PAD.encode(pair));
            client("https://app.example/").is_proven_by(
                &ClientLogin::read(Some(header.as_bytes()), &Params::default()).unwrap(),
            )
        };
        assert_eq!(
            ["app:a-b+c d%41", "app:a%2Db%2Bc+d%2541", "app:a-b c dA", "app:"].map(is_proven),
            [true, true, false, false]
        );
    }
}
