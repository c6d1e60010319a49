//! An event that a client wants to publish.

use nostr::prelude::{EventId, PublicKey};
use serde::{Deserialize, Serialize};

use super::Text;
use super::privacy::GIFT_WRAPS;
use crate::proof::event::CLIENT_AUTH;
use crate::proof::signature::{Unchecked, id_of};
use crate::{Code, Refusal, Unix};

pub(super) const MAX_TAGS: usize = 20_000;

/// Reading refuses a repeated field, and writing leaves out unknown ones.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "a signed event")]
pub(super) struct Fields<'a> {
    #[serde(with = "hex::serde::no_prefix")]
    id: [u8; 32],
    #[serde(with = "hex::serde::no_prefix")]
    pubkey: [u8; 32],
    created_at: Unix,
    kind: u16,
    #[serde(borrow)]
    tags: Vec<Vec<Text<'a>>>,
    #[serde(borrow)]
    content: Text<'a>,
    #[serde(with = "hex::serde::no_prefix")]
    sig: [u8; 64],
}

/// What decides whether an event is taken.
#[derive(Debug)]
pub struct Publication {
    pub signature: Unchecked,
    /// NIP-70: only its author may bring it.
    pub is_protected: bool,
    /// Its author is a random key, and so says nothing.
    pub is_gift_wrap: bool,
    /// Of a gift wrap that has one `p` tag.
    pub recipient: Option<PublicKey>,
}

impl Fields<'_> {
    pub fn id(&self) -> String {
        hex::encode(self.id)
    }

    pub fn publication(&self) -> Result<Publication, Refusal> {
        if self.kind == CLIENT_AUTH {
            return Err(Code::WrongKind
                .because("an event of kind 22242 goes in AUTH, and is never published"));
        }
        if self.tags.len() > MAX_TAGS {
            return Err(Code::TooLarge.because(format!("an event has at most {MAX_TAGS} tags")));
        }
        let author = PublicKey::from_byte_array(self.pubkey);
        let id = id_of(&author, self.created_at, self.kind, &self.tags, &self.content.0);
        let named = |name| {
            self.tags.iter().filter(move |tag| tag.first().is_some_and(|first| first.0 == name))
        };
        let is_gift_wrap = GIFT_WRAPS.contains(&self.kind);
        let only = named("p").next().filter(|_| is_gift_wrap && named("p").count() == 1);
        Ok(Publication {
            signature: Unchecked::new(author, &EventId::from_byte_array(self.id), id, self.sig)?,
            is_protected: named("-").next().is_some(),
            is_gift_wrap,
            recipient: only.and_then(|tag| super::privacy::key(&tag.get(1)?.0)),
        })
    }
}
