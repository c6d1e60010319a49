//! Direct messages and gift wraps are for their parties alone, and so is the fact that they exist.

use nostr::prelude::PublicKey;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::Text;
use crate::Unix;
use crate::proof::event::CLIENT_AUTH;

pub(super) const GIFT_WRAPS: [u16; 2] = [1059, 21059];
/// NIP-04's, and those of NIP-17 that a faulty client has left unwrapped.
const DIRECT_MESSAGES: [u16; 3] = [4, 14, 15];

fn is_private(kind: u16) -> bool {
    GIFT_WRAPS.contains(&kind) || DIRECT_MESSAGES.contains(&kind)
}

/// A key in the one spelling that every relay reads alike.
pub(super) fn key(text: &str) -> Option<PublicKey> {
    let is_plain = text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    hex::decode_to_array(text).ok().filter(|_| is_plain).map(PublicKey::from_byte_array)
}

/// As much of an event from the relay as says who may see it.
#[derive(Debug, Deserialize)]
pub struct EventHeader<'a> {
    kind: u16,
    #[serde(borrow)]
    pubkey: Text<'a>,
    #[serde(borrow)]
    tags: &'a RawValue,
    #[serde(borrow)]
    id: Option<&'a RawValue>,
    #[serde(borrow)]
    created_at: Option<&'a RawValue>,
}

impl EventHeader<'_> {
    /// The end of its id, as proof of work makes the starts alike.
    pub(super) fn short_id(&self) -> Option<u64> {
        u64::from_str_radix(self.id?.get().get(49..65)?, 16).ok()
    }

    pub(super) fn created_at(&self) -> Unix {
        self.created_at.and_then(|date| date.get().parse().ok()).unwrap_or(Unix::MAX)
    }

    /// `is_proven` says whether a key has authenticated on the connection.
    pub fn is_for(&self, is_proven: impl Fn(&PublicKey) -> bool) -> bool {
        if !is_private(self.kind) {
            return self.kind != CLIENT_AUTH;
        }
        let tags: Vec<Vec<Text>> = serde_json::from_str(self.tags.get()).unwrap_or_default();
        let recipients = tags.iter().filter_map(|tag| match tag.as_slice() {
            [name, value, ..] if name.0 == "p" => Some(value),
            _ => None,
        });
        recipients
            .chain([&self.pubkey])
            .filter_map(|party| key(&party.0))
            .any(|party| is_proven(&party))
    }
}

/// How a filter bears on private events.
#[derive(Debug)]
pub struct FilterScope {
    /// Whether it lists a private kind, and whether it could match any other.
    pub names_private: bool,
    pub takes_public: bool,
    could_cover_private: bool,
    /// Lists of keys. Whatever matches is to or from one key of each.
    parties: Vec<Vec<PublicKey>>,
}

/// More keys than a connection can prove.
const MAX_PARTIES: usize = 64;

impl FilterScope {
    /// Relays differ on an empty list, an odd value and an unknown field, so none of those narrows it.
    pub(super) fn of(filter: &Map<String, Value>) -> Self {
        let list = |name| filter.get(name)?.as_array().filter(|values| !values.is_empty());
        let kinds: Option<Vec<u16>> = list("kinds")
            .and_then(|kinds| kinds.iter().map(|kind| kind.as_u64()?.try_into().ok()).collect());
        let keys = |name| {
            list(name)
                .filter(|keys| keys.len() <= MAX_PARTIES)?
                .iter()
                .map(|text| key(text.as_str()?))
                .collect()
        };
        let is_known = |name: &String| {
            name.starts_with(['#', '&'])
                || matches!(
                    name.as_str(),
                    "ids" | "authors" | "kinds" | "since" | "until" | "limit" | "search"
                )
        };
        let is_plain = filter.keys().all(is_known);
        let names_private = kinds.iter().flatten().copied().any(is_private);
        Self {
            names_private,
            takes_public: kinds.as_ref().is_none_or(|kinds| !kinds.iter().copied().all(is_private)),
            could_cover_private: !is_plain || kinds.is_none() || names_private,
            parties: ["#p", "authors"].into_iter().filter(|_| is_plain).filter_map(keys).collect(),
        }
    }

    /// Whether its matches can be counted or listed without telling of others' private events.
    pub fn keeps_to(&self, is_proven: impl Fn(&PublicKey) -> bool) -> bool {
        !self.could_cover_private || self.parties.iter().any(|keys| keys.iter().all(&is_proven))
    }
}
