//! Relay addresses.

use std::fmt;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::web::origin::Origin;
use crate::{Code, Refusal};

pub const MAX_RELAYS: usize = 10;

/// A `ws://` or `wss://` URL, in one spelling.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RelayUrl(Url);

impl RelayUrl {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let is_plain = |url: &Url| {
            url.username().is_empty() && url.password().is_none() && url.fragment().is_none()
        };
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "ws" | "wss") && is_plain(url));
        let url = url.filter(|url| url.as_str().len() <= 512);
        url.map(Self).ok_or_else(|| {
            Code::RelayRefused.because("a relay is a URL such as wss://relay.example.com")
        })
    }

    /// The first few usable relays of a link, without repeats.
    pub fn list(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Vec<Self>, Refusal> {
        let (mut relays, mut refusal) =
            (Vec::new(), Code::Malformed.because("the link names no relay"));
        for text in texts {
            match Self::parse(text.as_ref()) {
                Ok(relay) if relays.len() < MAX_RELAYS && !relays.contains(&relay) => {
                    relays.push(relay)
                }
                Ok(_) => {}
                Err(why) => refusal = why,
            }
        }
        if relays.is_empty() { Err(refusal) } else { Ok(relays) }
    }

    /// The same relay as NDK spells it.
    pub fn with_slash(&self) -> Self {
        let mut url = self.0.clone();
        url.set_path(&format!("{}/", self.0.path()));
        Self(url)
    }

    /// The built-in relay of the gateway at `origin`.
    pub fn builtin(origin: &Origin) -> Result<Self, Refusal> {
        Self::parse(&format!("{}/relay", origin.as_str().replacen("http", "ws", 1)))
    }

    pub fn url(&self) -> &Url {
        &self.0
    }

    pub fn as_str(&self) -> &str {
        self.0
            .as_str()
            .trim_end_matches(|c| c == '/' && self.0.path() == "/" && self.0.query().is_none())
    }
}

impl TryFrom<String> for RelayUrl {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        Self::parse(&text)
    }
}

impl From<RelayUrl> for String {
    fn from(relay: RelayUrl) -> Self {
        relay.as_str().into()
    }
}

/// Without the path and query, where paid relays put access tokens.
impl fmt::Display for RelayUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0[..url::Position::AfterPort])
    }
}

#[test]
fn a_relay_is_a_plain_websocket_url() {
    for text in
        ["https://a.example", "wss://u@a.example", "wss://:p@a.example", "wss://a.example/#a"]
    {
        assert!(RelayUrl::parse(text).is_err(), "{text}");
    }
    let relay = RelayUrl::parse("wss://a.example:444/token?key=secret").unwrap();
    assert_eq!(relay.to_string(), "wss://a.example:444");
    assert_eq!(String::from(relay), "wss://a.example:444/token?key=secret");
}

#[test]
fn a_link_gives_ten_relays_at_most_and_none_twice() {
    let url = |port| format!("wss://a.example:{port}");
    let relays = RelayUrl::list([1].into_iter().chain(1..=11).map(url)).unwrap();
    let texts: Vec<_> = relays.iter().map(RelayUrl::as_str).collect();
    assert_eq!(texts, (1..=10).map(url).collect::<Vec<_>>());
}
