//! Nostr events as proofs: reading their tags, and checking their signatures.

use std::ops::Deref;

use nostr::prelude::{Event, EventId, Keys, Kind, PublicKey, Signature, Tag, Timestamp};
use serde::{Deserialize, Serialize};

use super::signature::{Unchecked, VerifiedKey, id_of};
use crate::{Code, Refusal, Unix};

/// NIP-98 HTTP authorisation.
pub const HTTP_AUTH: u16 = 27235;
/// NIP-42 client authentication.
pub const CLIENT_AUTH: u16 = 22242;
/// NIP-46 remote signing.
pub const NOSTR_CONNECT: u16 = 24133;
const MAX_TAGS: usize = 100;
const MAX_TAG_VALUES: usize = 1000;

/// An event as a client sends it, not yet verified. The `nostr` crate would read kind 92771 as 27235.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Fields")]
pub struct SignedEvent(pub Event);

#[derive(Deserialize)]
#[serde(expecting = "a signed event")]
struct Fields {
    #[serde(with = "hex")]
    id: [u8; 32],
    #[serde(with = "hex")]
    pubkey: [u8; 32],
    created_at: Unix,
    kind: u16,
    tags: Vec<Tag>,
    content: String,
    #[serde(with = "hex")]
    sig: [u8; 64],
}

impl From<Fields> for SignedEvent {
    fn from(fields: Fields) -> Self {
        let Fields { id, pubkey, created_at, kind, tags, content, sig } = fields;
        let (id, pubkey) = (EventId::from_byte_array(id), PublicKey::from_byte_array(pubkey));
        let sig = Signature::from_byte_array(sig);
        Self(Event::new(id, pubkey, created_at.into(), kind.into(), tags, content, sig))
    }
}

/// An event whose id and signature hold. Only verifying makes one.
#[derive(Clone, Debug)]
pub struct VerifiedEvent(Event, VerifiedKey);

impl VerifiedEvent {
    pub fn verify(event: Event) -> Result<Self, Refusal> {
        Unchecked::of(&event)?.check(&mut None).map(|author| Self(event, author))
    }

    pub fn verified_key(&self) -> VerifiedKey {
        self.1
    }

    /// Hashes it here, and has its signature checked elsewhere.
    pub async fn verify_by<F: Future<Output = Result<VerifiedKey, Refusal>>>(
        event: Event,
        check: impl FnOnce(Unchecked) -> F,
    ) -> Result<Self, Refusal> {
        check(Unchecked::of(&event)?).await.map(|author| Self(event, author))
    }
}

impl Deref for VerifiedEvent {
    type Target = Event;

    fn deref(&self) -> &Event {
        &self.0
    }
}

/// The values of every tag called `name`.
pub(crate) fn tags<'a>(event: &'a Event, name: &str) -> impl Iterator<Item = &'a str> {
    event.tags.iter().filter_map(move |tag| match tag.as_slice() {
        [key, values @ ..] if key == name => Some(values.first().map_or("", String::as_str)),
        _ => None,
    })
}

/// The value of the tag called `name`. Two are refused, since libraries differ on which counts.
pub(crate) fn single_tag<'a>(event: &'a Event, name: &str) -> Result<Option<&'a str>, Refusal> {
    let mut values = tags(event, name);
    match (values.next(), values.next()) {
        (value, None) => Ok(value),
        _ => Err(Code::Malformed
            .because(format!("the event has more than one `{name}` tag"))
            .in_credential()),
    }
}

/// A parsed tag takes many times its size on the wire, and events wait in queues.
pub fn expect_few_tags(event: &Event) -> Result<(), Refusal> {
    if event.tags.len() > MAX_TAGS
        || event.tags.iter().map(Tag::len).sum::<usize>() > MAX_TAG_VALUES
    {
        return Err(Code::TooLarge.because(format!(
            "the event has more than {MAX_TAGS} tags, or {MAX_TAG_VALUES} values in them"
        )));
    }
    Ok(())
}

pub fn expect_kind(event: &Event, kind: u16) -> Result<(), Refusal> {
    match event.kind.as_u16() {
        found if found == kind => Ok(()),
        found => {
            Err(Code::WrongKind.because(format!("expected an event of kind {kind}, not {found}")))
        }
    }
}

/// Refuses an event dated more than `window` seconds from `now`.
pub fn expect_fresh(event: &Event, window: u64, now: Unix) -> Result<(), Refusal> {
    let created_at = event.created_at.as_secs();
    let gap = created_at.abs_diff(now);
    if gap <= window {
        return Ok(());
    }
    let direction = if created_at < now {
        "in the past (behind our clock)"
    } else {
        "in the future (ahead of our clock)"
    };
    Err(Code::StaleEvent.because(format!(
        "the event is dated {gap} s {direction}, and the limit is {window} s; check the signer's clock and sign again"
    )))
}

/// An event that is yet to be signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Template {
    pub kind: u16,
    pub created_at: Unix,
    #[serde(default)]
    pub tags: Vec<Vec<String>>,
    #[serde(default)]
    pub content: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pubkey: Option<String>,
}

impl Template {
    pub fn new(
        kind: u16,
        created_at: Unix,
        tags: &[[&str; 2]],
        content: impl Into<String>,
    ) -> Self {
        let tags = tags.iter().map(|tag| tag.map(str::to_owned).into()).collect();
        Self { kind, created_at, tags, content: content.into(), pubkey: None }
    }

    /// The id that this event has when `author` signs it.
    pub fn id(&self, author: &PublicKey) -> EventId {
        id_of(author, self.created_at, self.kind, &self.tags, &self.content)
    }

    /// Signs the fields exactly as they stand.
    pub fn sign(self, keys: &Keys) -> Result<Event, Refusal> {
        let id = self.id(&keys.public_key());
        let tags: Result<Vec<_>, _> = self.tags.into_iter().map(Tag::parse).collect();
        let tags = tags.map_err(|_| Code::Malformed.because("a tag cannot be empty"))?;
        let signature = keys.sign_schnorr(id.as_bytes());
        let created_at = Timestamp::from_secs(self.created_at);
        Ok(Event::new(
            id,
            keys.public_key(),
            created_at,
            Kind::from_u16(self.kind),
            tags,
            self.content,
            signature,
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{keys, seeded, signed};

    #[test]
    fn a_changed_field_or_author_fails_verification() {
        let event = signed(1, &[], "a");
        assert!(VerifiedEvent::verify(event.clone()).is_ok());

        let mut edited = event.clone();
        edited.content = "b".into();
        assert_eq!(VerifiedEvent::verify(edited).unwrap_err().code, Code::BadSignature);

        let mut stolen = event;
        stolen.pubkey = keys(2).public_key();
        stolen.id =
            EventId::compute(&stolen.pubkey, &stolen.created_at, &stolen.kind, &stolen.tags, "a");
        assert_eq!(VerifiedEvent::verify(stolen).unwrap_err().code, Code::BadSignature);
    }

    #[test]
    fn a_stale_event_is_told_which_way_it_is_off() {
        let event = signed(1, &[], "");
        let why = |now| expect_fresh(&event, 60, now).unwrap_err().message;
        assert!(why(event.created_at.as_secs() + 61).contains("61 s in the past"));
        assert!(why(event.created_at.as_secs() - 61).contains("61 s in the future"));
    }

    #[test]
    fn another_keys_point_vouches_for_nothing() {
        let (forger, victim) = (crate::testing::keys(1), crate::testing::keys(2).public_key());
        let template = Template::new(1, 1, &[], "");
        let id = template.id(&victim);
        let mut event = template.sign(&forger).unwrap();
        (event.id, event.pubkey, event.sig) = (id, victim, forger.sign_schnorr(id.as_bytes()));
        let refusal = Unchecked::of(&event)
            .unwrap()
            .check(
                &mut secp256k1::XOnlyPublicKey::from_byte_array(forger.public_key().to_bytes())
                    .ok(),
            )
            .unwrap_err();
        assert_eq!(refusal.code, Code::BadSignature);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn ids_agree_with_the_nostr_crate(text in "(?s).{0,30}") {
            prop_assert!(signed(1, &[["t", &text]], &text).verify_id());
        }
    }
}
