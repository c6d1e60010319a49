//! Challenges that carry their own state, so that issuing one stores nothing and a flood of them
//! displaces nobody.
//!
//! A challenge's text begins with its audience and a colon, so that a signer's prompt shows what a
//! login would open.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use uuid::Uuid;

use crate::keys::master::{MacKey, MasterKey};
use crate::token::session::app_from_bytes;
use crate::{Code, Refusal, Unix};

/// The audience of a login to the gateway itself. No app can be called this.
pub const GATEWAY: &str = "(gateway)";

/// What a challenge may be redeemed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Login,
    MiddlewareEvent,
    MiddlewareText,
    Keycast,
    /// Adding a key to this account.
    Link(Uuid),
    /// Recovering this account.
    Recover(Uuid),
}

impl Purpose {
    /// What the MAC covers beside the challenge's fields.
    fn binding(self, audience: &str) -> Vec<u8> {
        let (tag, account) = match self {
            Self::Login => (0, Uuid::nil()),
            Self::MiddlewareEvent => (1, Uuid::nil()),
            Self::MiddlewareText => (2, Uuid::nil()),
            Self::Keycast => (3, Uuid::nil()),
            Self::Link(account) => (4, account),
            Self::Recover(account) => (5, account),
        };
        [&[tag][..], account.as_bytes(), audience.as_bytes(), b":"].concat()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    pub nonce: [u8; 16],
    pub issued_at: Unix,
    pub expires_at: Unix,
    /// The only key that may answer.
    pub pubkey: Option<PublicKey>,
    /// The app that the login is for; `None` is the gateway itself.
    pub app: Option<Arc<str>>,
}

impl Challenge {
    pub fn new(pubkey: Option<PublicKey>, app: Option<Arc<str>>, ttl: u64, now: Unix) -> Self {
        Self { nonce: rand::random(), issued_at: now, expires_at: now + ttl, pubkey, app }
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (nonce, rest) = bytes.split_first_chunk()?;
        let (issued_at, rest) = rest.split_first_chunk()?;
        let (expires_at, rest) = rest.split_first_chunk()?;
        let (pubkey, app) = match rest.split_first()? {
            (0, app) => (None, app),
            (_, rest) => rest
                .split_first_chunk()
                .map(|(key, app)| (Some(PublicKey::from_byte_array(*key)), app))?,
        };
        let (issued_at, expires_at) =
            (Unix::from_be_bytes(*issued_at), Unix::from_be_bytes(*expires_at));
        Some(Self { nonce: *nonce, issued_at, expires_at, pubkey, app: app_from_bytes(app).ok()? })
    }
}

/// The app that a challenge's text names, unchecked. `None` is the gateway.
pub fn named_app(text: &str) -> Option<&str> {
    text.split_once(':').map(|(audience, _)| audience).filter(|audience| *audience != GATEWAY)
}

/// Writes challenges as text, and reads them back.
#[derive(Clone)]
pub struct Challenges {
    stamp: MacKey,
    generation: u64,
}

impl Challenges {
    pub fn new(master: &MasterKey) -> Self {
        Self { stamp: master.stamp("challenge"), generation: 0 }
    }

    /// Those of one generation are void in every other.
    pub fn of_generation(&self, generation: u64) -> Self {
        Self { generation, ..self.clone() }
    }

    fn binding(&self, purpose: Purpose, audience: &str) -> Vec<u8> {
        [&self.generation.to_be_bytes()[..], &purpose.binding(audience)].concat()
    }

    pub fn write(&self, challenge: &Challenge, purpose: Purpose) -> String {
        let mut bytes = Vec::with_capacity(128);
        bytes.extend(challenge.nonce);
        bytes.extend(challenge.issued_at.to_be_bytes());
        bytes.extend(challenge.expires_at.to_be_bytes());
        bytes.push(challenge.pubkey.is_some().into());
        bytes.extend(challenge.pubkey.iter().flat_map(PublicKey::as_bytes));
        bytes.extend(challenge.app.as_deref().unwrap_or_default().bytes());
        let audience = challenge.app.as_deref().unwrap_or(GATEWAY);
        format!("{audience}:{}", self.stamp.issue(bytes, &self.binding(purpose, audience)))
    }

    /// Reads a challenge that `signer` has answered.
    pub fn read(
        &self,
        text: &str,
        purpose: Purpose,
        signer: &PublicKey,
        now: Unix,
    ) -> Result<Challenge, Refusal> {
        let challenge = text.split_once(':').and_then(|(audience, stamped)| {
            Challenge::from_bytes(&self.stamp.open(stamped, &self.binding(purpose, audience))?)
        });
        let challenge = challenge.ok_or_else(|| {
            Code::BadChallenge.because(
                "this gateway did not issue that challenge for this route; ask for a new one",
            )
        })?;
        if now > challenge.expires_at {
            let late = now - challenge.expires_at;
            return Err(Code::ChallengeExpired
                .because(format!("the challenge expired {late} s ago; ask for a new one")));
        }
        if challenge.pubkey.is_some_and(|owner| owner != *signer) {
            return Err(Code::BadChallenge.because("the challenge was issued to another pubkey"));
        }
        Ok(challenge)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{NOW, keys, master, seeded};

    #[test]
    fn a_challenge_is_bound_to_its_purpose_key_and_lifetime() {
        let (challenges, owner) = (Challenges::new(&master()), keys(1).public_key());
        let link = Purpose::Link(Uuid::from_u128(1));
        let text = challenges.write(&Challenge::new(Some(owner), None, 300, NOW), link);
        let read = |purpose, key, now| {
            challenges.read(&text, purpose, &key, now).err().map(|refusal| refusal.code)
        };
        assert_eq!(read(link, owner, NOW + 300), None);
        assert_eq!(read(link, owner, NOW + 301), Some(Code::ChallengeExpired));
        let late = challenges.read(&text, link, &owner, NOW + 307).unwrap_err();
        assert!(late.message.contains("expired 7 s ago"), "{late}");
        assert_eq!(read(link, keys(2).public_key(), NOW), Some(Code::BadChallenge));
        assert_eq!(read(Purpose::Login, owner, NOW), Some(Code::BadChallenge));
        assert_eq!(read(Purpose::Link(Uuid::from_u128(2)), owner, NOW), Some(Code::BadChallenge));
    }

    #[test]
    fn a_challenge_is_void_in_another_generation() {
        let (challenges, key) = (Challenges::new(&master()), keys(1).public_key());
        let challenge = Challenge::new(None, None, 60, NOW);
        let text = challenges.of_generation(1).write(&challenge, Purpose::Login);
        let is_read = |generation| {
            challenges.of_generation(generation).read(&text, Purpose::Login, &key, NOW).is_ok()
        };
        assert_eq!([0, 1, 2].map(is_read), [false, true, false]);
    }

    #[test]
    fn a_text_names_its_app() {
        assert_eq!(["wiki:a", "(gateway):a", "a"].map(named_app), [Some("wiki"), None, None]);
    }

    #[test]
    fn the_audience_in_front_cannot_be_changed_or_dropped() {
        let (challenges, key) = (Challenges::new(&master()), keys(1).public_key());
        let text = challenges.write(&Challenge::new(None, None, 60, NOW), Purpose::Login);
        let rest = text.strip_prefix("(gateway):").unwrap();
        for front in ["", ":", "wiki:", "wiki:(gateway):"] {
            let read = challenges.read(&format!("{front}{rest}"), Purpose::Login, &key, NOW);
            assert_eq!(read.unwrap_err().code, Code::BadChallenge, "{front}");
        }
    }

    #[test]
    fn a_challenge_with_no_audience_is_refused() {
        let (challenges, key) = (Challenges::new(&master()), keys(1).public_key());
        let fields = [&[7; 16][..], &NOW.to_be_bytes(), &(NOW + 60).to_be_bytes(), b"\0wiki"];
        let text = master().stamp("challenge").issue(fields.concat(), &[0; 17]);
        let read = |text: &str| challenges.read(text, Purpose::Login, &key, NOW);
        assert!(read(&text).is_err());
        assert!(read(&format!("blog:{text}")).is_err());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_challenge_reads_back_whole(app in proptest::option::of("[a-z]{1,40}"), key: [u8; 32], bound: bool) {
            let (challenges, key) = (Challenges::new(&master()), PublicKey::from_byte_array(key));
            let challenge = Challenge::new(bound.then_some(key), app.map(Arc::from), 60, NOW);
            let text = challenges.write(&challenge, Purpose::Login);
            prop_assert_eq!(challenges.read(&text, Purpose::Login, &key, NOW), Ok(challenge));
        }
    }
}
