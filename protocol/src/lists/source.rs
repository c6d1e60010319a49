//! Where a group's members come from.

use std::fmt;

use nostr::nips::nip19::{FromBech32, Nip19Coordinate};
use nostr::prelude::PublicKey;

use super::{FOLLOWS, MAX_HINTS, MUTES, NAMED_KINDS};
use crate::keys::pubkey::npub;
use crate::people::nip05;
use crate::relay::RelayUrl;

/// Names all versions of a replaceable event.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub kind: u16,
    pub author: PublicKey,
    /// Only the kinds from 30000 up have one.
    pub d: Option<String>,
}

impl Address {
    pub fn plain(kind: u16, author: PublicKey) -> Self {
        Self { kind, author, d: None }
    }
}

/// As an `a` tag spells it.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}:{}:{}",
            self.kind,
            hex::encode(self.author.as_bytes()),
            self.d.as_deref().unwrap_or_default()
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    List {
        address: Address,
        /// For a web of trust: how many of the listed keys must follow one that is not listed.
        min_followers: Option<u32>,
    },
    /// In lower case.
    Domain(String),
}

impl Source {
    pub(crate) fn follows(author: PublicKey, min_followers: Option<u32>) -> Self {
        Self::List { address: Address::plain(FOLLOWS, author), min_followers }
    }

    pub(crate) fn mutes(author: PublicKey) -> Self {
        Self::List { address: Address::plain(MUTES, author), min_followers: None }
    }

    /// Also gives the relays that the naddr hints at.
    pub(crate) fn named(naddr: &str) -> Result<(Self, Vec<RelayUrl>), String> {
        let lower = naddr.trim().to_ascii_lowercase();
        let named = Nip19Coordinate::from_bech32(lower.trim_start_matches("nostr:"));
        let Nip19Coordinate { coordinate, relays } =
            named.map_err(|_| "expected a whole naddr, as a client copies it")?;
        let kind = coordinate.kind.as_u16();
        if !NAMED_KINDS.contains(&kind) {
            return Err(format!(
                "this naddr is of kind {kind}; a list of keys is of kind 30000, 39089, 39002 or 13534"
            ));
        }
        let address = Address {
            kind,
            author: coordinate.public_key,
            d: (kind >= 30_000).then_some(coordinate.identifier),
        };
        let hints = relays.iter().flat_map(|hint| RelayUrl::parse(hint.as_str())).take(MAX_HINTS);
        Ok((Self::List { address, min_followers: None }, hints.collect()))
    }

    pub(crate) fn domain(text: &str) -> Result<Self, &'static str> {
        let domain = text.trim().to_lowercase();
        let is_domain = !domain.contains('@') && nip05::Address::parse(&domain).is_ok();
        is_domain.then_some(Self::Domain(domain)).ok_or("expected a domain, such as example.com")
    }

    pub(crate) fn is_mutes(&self) -> bool {
        matches!(self, Self::List { address, .. } if address.kind == MUTES)
    }

    /// The name under which its events are stored, whatever is derived from them.
    pub fn storage_name(&self) -> String {
        match self {
            Self::List { address, .. } => address.to_string(),
            Self::Domain(domain) => format!("nip05:{domain}"),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Domain(domain) => write!(f, "nip05 {domain}"),
            Self::List { address: Address { kind, author, .. }, min_followers } => {
                match (*kind, min_followers) {
                    (FOLLOWS, None) => write!(f, "follows {}", npub(author)),
                    (FOLLOWS, Some(_)) => write!(f, "2 hops from {}", npub(author)),
                    (MUTES, _) => write!(f, "mutes {}", npub(author)),
                    _ => write!(f, "list {kind} of {}", npub(author)),
                }
            }
        }
    }
}
