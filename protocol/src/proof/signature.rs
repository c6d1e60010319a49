//! An event's signature, apart from the event: a few bytes, however large that is.

use nostr::prelude::{Event, EventId, PublicKey};
use secp256k1::{XOnlyPublicKey, schnorr};
use serde::Serialize;

use crate::keys::master::sha256;
use crate::{Code, Refusal, Unix};

/// A signature on an id that is known to be its event's hash.
#[derive(Clone, Copy, Debug)]
pub struct Unchecked {
    author: PublicKey,
    id: EventId,
    signature: [u8; 64],
}

/// A key whose signature has held. Only checking makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VerifiedKey(PublicKey);

impl VerifiedKey {
    pub fn pubkey(self) -> PublicKey {
        self.0
    }
}

impl Unchecked {
    pub(super) fn of(event: &Event) -> Result<Self, Refusal> {
        let Event { pubkey, created_at, kind, tags, content, .. } = event;
        let id = id_of(pubkey, created_at.as_secs(), kind.as_u16(), tags, content);
        Self::new(*pubkey, &event.id, id, event.sig.to_bytes())
    }

    /// Refuses an event unless the id that it `claims` is its true `id`.
    pub(crate) fn new(
        author: PublicKey,
        claims: &EventId,
        id: EventId,
        signature: [u8; 64],
    ) -> Result<Self, Refusal> {
        if *claims != id {
            return Err(Code::BadSignature.because(
                "the event's id is not the hash of its fields; was it changed after signing?",
            ));
        }
        Ok(Self { author, id, signature })
    }

    /// Whom it claims.
    pub fn author(&self) -> PublicKey {
        self.author
    }

    /// Finding a key's point on the curve is a tenth of the work. `point` is used if it is the author's,
    /// and holds the author's afterwards.
    pub fn check(self, point: &mut Option<XOnlyPublicKey>) -> Result<VerifiedKey, Refusal> {
        *point = point
            .filter(|point| point.to_byte_array() == *self.author.as_bytes())
            .or_else(|| XOnlyPublicKey::from_byte_array(*self.author.as_bytes()).ok());
        let signature = schnorr::Signature::from_byte_array(self.signature);
        if point
            .is_none_or(|point| schnorr::verify(&signature, self.id.as_bytes(), &point).is_err())
        {
            return Err(
                Code::BadSignature.because("the event's signature was not made by its pubkey")
            );
        }
        Ok(VerifiedKey(self.author))
    }
}

/// The NIP-01 id. serde_json escapes exactly as `JSON.stringify` does. `EventId::compute` gives the
/// same result, but builds a JSON tree first and hashes without the processor's help.
pub(crate) fn id_of(
    pubkey: &PublicKey,
    created_at: Unix,
    kind: u16,
    tags: &impl Serialize,
    content: &str,
) -> EventId {
    let mut digits = hex::Buffer::<32>::new();
    let mut text = Vec::with_capacity(512);
    // Strings and numbers always serialise, and a Vec always takes them.
    let _ = serde_json::to_writer(
        &mut text,
        &(0, &*digits.format(pubkey.as_bytes()), created_at, kind, tags, content),
    );
    EventId::from_byte_array(sha256(&text))
}
