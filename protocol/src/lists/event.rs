//! A list as a relay sends it. Lists are far larger than proofs, and one bad tag does not spoil them.

use std::sync::Arc;

use nostr::prelude::{EventId, PublicKey};
use serde::{Deserialize, Serialize};

use super::{Address, MAX_HINTS, RELAY_MEMBERS};
use crate::proof::signature::{Unchecked, id_of};
use crate::relay::RelayUrl;
use crate::text::json;
use crate::{Code, Refusal, Unix};

pub const MAX_LIST_BYTES: usize = 1 << 20;
const MAX_TAGS: usize = 20_000;

/// What an event claims to be. It is enough to pass over one that is not wanted.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub id: EventId,
    pub pubkey: PublicKey,
    pub created_at: Unix,
    pub kind: u16,
}

impl Heading {
    pub fn read(text: &str) -> Result<Self, Refusal> {
        json("the event", text.as_bytes())
    }
}

#[derive(Serialize, Deserialize)]
struct Body {
    tags: Vec<Vec<String>>,
    content: String,
    #[serde(with = "hex::serde::no_prefix")]
    sig: [u8; 64],
}

#[derive(Serialize)]
struct Signed<'a> {
    #[serde(flatten)]
    heading: Heading,
    #[serde(flatten)]
    body: &'a Body,
}

/// An event whose id and signature hold. Only verifying makes one.
pub struct ListEvent {
    pub heading: Heading,
    /// Its signed fields, without whatever a relay has added.
    pub text: Arc<str>,
    body: Body,
}

impl ListEvent {
    pub fn verify(text: &str) -> Result<Self, Refusal> {
        let too_large =
            || Code::TooLarge.because(format!("a list has at most 1 MiB and {MAX_TAGS} tags"));
        if text.len() > MAX_LIST_BYTES {
            return Err(too_large());
        }
        let (heading, body): (_, Body) =
            (Heading::read(text)?, json("the event", text.as_bytes())?);
        if body.tags.len() > MAX_TAGS {
            return Err(too_large());
        }
        let id =
            id_of(&heading.pubkey, heading.created_at, heading.kind, &body.tags, &body.content);
        Unchecked::new(heading.pubkey, &heading.id, id, body.sig)?.check(&mut None)?;
        let signed = Signed { heading, body: &body };
        Ok(Self { heading, text: serde_json::to_string(&signed).unwrap_or_default().into(), body })
    }

    pub fn content(&self) -> &str {
        &self.body.content
    }

    pub(super) fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let named =
            self.body.tags.iter().filter(move |tag| tag.first().is_some_and(|first| first == name));
        named.map(|tag| tag.get(1).map_or("", String::as_str))
    }

    pub(super) fn is_at(&self, address: &Address) -> bool {
        (self.heading.kind, self.heading.pubkey) == (address.kind, address.author)
            && address.d.as_deref().is_none_or(|d| self.values("d").next().unwrap_or_default() == d)
    }

    /// In order, each once.
    pub(super) fn keys(&self) -> Box<[PublicKey]> {
        let name = if self.heading.kind == RELAY_MEMBERS { "member" } else { "p" };
        let digits = self.values(name).filter(|value| value.len() == 64);
        let mut keys: Vec<_> =
            digits.flat_map(hex::decode_to_array).map(PublicKey::from_byte_array).collect();
        keys.sort_unstable();
        keys.dedup();
        keys.into()
    }

    /// NIP-40.
    pub(super) fn expires_at(&self) -> Unix {
        self.values("expiration").flat_map(str::parse).min().unwrap_or(Unix::MAX)
    }

    /// Of a NIP-65 event.
    pub(super) fn write_relays(&self) -> Vec<RelayUrl> {
        let urls = self.body.tags.iter().filter_map(|tag| match tag.as_slice() {
            [name, url, marks @ ..]
                if name == "r" && marks.first().is_none_or(|mark| mark != "read") =>
            {
                RelayUrl::parse(url).ok()
            }
            _ => None,
        });
        urls.take(MAX_HINTS).collect()
    }
}
