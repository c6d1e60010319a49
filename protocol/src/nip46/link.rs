//! The links that start a pairing: a signer's `bunker://` and a client's `nostrconnect://`.

use nostr::prelude::PublicKey;
use serde_json::{Value, json};
use url::form_urlencoded;

use crate::keys::pubkey;
use crate::people::nip05::Address;
use crate::relay::RelayUrl;
use crate::text::plain_line;
use crate::web::origin::query_value;
use crate::{Code, Refusal, Secret};

const MAX_LINK: usize = 4096;

/// Where a remote signer listens.
#[derive(Clone, Debug)]
pub struct Bunker {
    /// Who to ask. A NIP-05 address can leave two candidates, and the first to answer is the signer.
    pub signers: Vec<PublicKey>,
    /// The key that must sign in, when an address names one.
    pub user: Option<PublicKey>,
    pub relays: Vec<RelayUrl>,
    pub secret: Option<Secret>,
}

impl Bunker {
    pub fn uri(signer: &PublicKey, relays: &[RelayUrl], secret: &Secret) -> String {
        format!(
            "bunker://{}?{}secret={}",
            signer.to_hex(),
            relay_params(relays),
            query_value(secret.expose())
        )
    }
}

/// What a user pastes to name their signer.
#[derive(Debug)]
pub enum SignerLink {
    Bunker(Bunker),
    Address(Address),
}

impl SignerLink {
    /// Errors never repeat the text, which holds a secret and may be a private key.
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let text = trimmed(text)?;
        if strip_scheme(text, "nostrconnect://").is_some() {
            return Err(Code::Malformed.because(
                "a nostrconnect:// link goes into the signer; paste its bunker:// link here",
            ));
        }
        let bare = strip_scheme(text, "bunker://");
        let (head, query) = split_query(bare.unwrap_or(text));
        let (name, fragment) =
            head.split_once('#').map_or((head, None), |(name, secret)| (name, Some(secret)));
        if bare.is_some()
            && name.split_once('@').is_some_and(|(user, _)| pubkey::parse(user).is_ok())
        {
            return Err(Code::Malformed.because(
                "that is an old form of bunker link; copy a new one from your signer, or write it as bunker://KEY?relay=wss://RELAY",
            ));
        }
        let lower = name.to_ascii_lowercase();
        let is_public_key = ["npub1", "nprofile1"]
            .iter()
            .any(|start| lower.trim_start_matches("nostr:").starts_with(start))
            || pubkey::parse(name).is_ok();
        if bare.is_none() && is_public_key && query.is_empty() && !name.contains('@') {
            return Err(Code::Malformed.because(
                "that is a public key, which cannot sign you in; use your extension or signer app, or paste the signer's bunker:// link",
            ));
        }
        if name.contains(['@', '.']) {
            return Address::parse(name).map(Self::Address);
        }
        let signer = pubkey::parse(name.trim_end_matches('/')).map_err(|why| match bare {
            None if !pubkey::is_private(name) => {
                Code::Malformed.because("expected a bunker:// link or a name@domain address")
            }
            Some(_) if !pubkey::is_private(name) => Code::Malformed
                .because("that bunker:// link is incomplete; copy it again from your signer"),
            _ => why,
        })?;
        let secret = param(query, "secret")
            .or(fragment.map(str::to_owned))
            .filter(|secret| !secret.is_empty());
        Ok(Self::Bunker(Bunker {
            signers: vec![signer],
            user: None,
            relays: relays(query)?,
            secret: secret.map(Secret::new),
        }))
    }
}

/// A client's offer to pair.
#[derive(Debug)]
pub struct ClientLink {
    pub client: PublicKey,
    pub relays: Vec<RelayUrl>,
    /// The 2024 text has none.
    pub secret: Option<Secret>,
    pub perms: String,
    pub name: Option<String>,
}

impl ClientLink {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let bare = strip_scheme(trimmed(text)?, "nostrconnect://");
        let (client, query) = split_query(
            bare.ok_or_else(|| Code::Malformed.because("expected a nostrconnect:// link"))?,
        );
        let in_metadata = || Self::name_in(&param(query, "metadata")?);
        Ok(Self {
            client: pubkey::parse(client.trim_end_matches('/'))?,
            relays: relays(query)?,
            secret: param(query, "secret").map(Secret::new),
            perms: param(query, "perms").unwrap_or_default(),
            name: param(query, "name").map(|name| plain_line(&name, 100)).or_else(in_metadata),
        })
    }

    /// The name that a client gives itself in its JSON metadata.
    pub fn name_in(metadata: &str) -> Option<String> {
        Some(plain_line(serde_json::from_str::<Value>(metadata).ok()?.get("name")?.as_str()?, 100))
    }

    /// Some signers read the flat parameters and some `metadata`, so both are there.
    pub fn uri(&self, url: &str) -> String {
        let name = self.name.as_deref().unwrap_or_default();
        let metadata = json!({"name": name, "url": url}).to_string();
        let secret = self.secret.as_ref().map_or("", Secret::expose);
        let params = [
            ("secret", secret),
            ("perms", &self.perms),
            ("name", name),
            ("url", url),
            ("metadata", &metadata),
        ];
        let params = params.map(|(key, value)| format!("{key}={}", query_value(value))).join("&");
        format!("nostrconnect://{}?{}{params}", self.client.to_hex(), relay_params(&self.relays))
    }
}

fn trimmed(text: &str) -> Result<&str, Refusal> {
    if text.len() > MAX_LINK {
        return Err(Code::Malformed.because("the link is longer than 4096 bytes"));
    }
    Ok(text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}')))
}

fn strip_scheme<'a>(text: &'a str, scheme: &str) -> Option<&'a str> {
    text.split_at_checked(scheme.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(scheme))
        .map(|(_, rest)| rest)
}

fn split_query(text: &str) -> (&str, &str) {
    text.split_once('?').unwrap_or((text, ""))
}

fn param(query: &str, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(query.as_bytes());
    pairs.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
}

fn relays(query: &str) -> Result<Vec<RelayUrl>, Refusal> {
    RelayUrl::list(
        form_urlencoded::parse(query.as_bytes())
            .filter(|(key, _)| key == "relay")
            .map(|(_, url)| url),
    )
}

fn relay_params(relays: &[RelayUrl]) -> String {
    relays.iter().map(|relay| format!("relay={}&", query_value(relay.as_str()))).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{keys, seeded};

    fn bunker(text: &str) -> Bunker {
        match SignerLink::parse(text).unwrap() {
            SignerLink::Bunker(bunker) => bunker,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn both_tokens_name_the_same_signer() {
        let key = keys(1).public_key();
        let today = format!(" BUNKER://{}/?relay=wss%3A%2F%2Fr.example&secret=s1\n", key.to_hex());
        for link in [today, format!("{}#s1?relay=wss://r.example/", pubkey::npub(&key))]
            .map(|text| bunker(&text))
        {
            assert_eq!((link.signers, link.relays[0].as_str()), (vec![key], "wss://r.example"));
            assert!(link.secret.unwrap().matches("s1"));
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn links_carry_any_name_and_secret(name in "[a-zé&=#%+\"][a-z é&=#%+\"]{0,20}[a-z]", secret in "\\PC{1,20}") {
            let (key, relays) = (keys(1).public_key(), RelayUrl::list(["wss://r.example/a?b=c&d"])?);
            prop_assert!(bunker(&Bunker::uri(&key, &relays, &Secret::new(&*secret))).secret.unwrap().matches(&secret));
            let link = ClientLink { client: key, relays, secret: None, perms: String::new(), name: Some(name) };
            let read = ClientLink::parse(&link.uri("https://a.example"))?;
            prop_assert_eq!((read.name, read.relays), (link.name, link.relays));
        }

        #[test]
        fn errors_never_repeat_a_private_key(before in "(bunker://|nostr:| )?", after in "[#?@.a-z=]{0,12}") {
            if let Err(refusal) = SignerLink::parse(&format!("{before}nsec1qqqqqqqq{after}")) {
                prop_assert!(!refusal.message.contains("qqqqqqqq"));
            }
        }
    }
}
