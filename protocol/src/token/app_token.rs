//! App tokens: long-lived secrets for programs that can send only a password.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use zeroize::Zeroizing;

use crate::Secret;
use crate::keys::master::sha256;

const PREFIX: &str = "turnstr_";

/// All that is stored of a token. Its 160 random bits need no slow hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct TokenHash(#[serde(with = "hex")] pub [u8; 32]);

impl TokenHash {
    /// `None` unless `text` claims to be an app token.
    pub fn of(text: &[u8]) -> Option<Self> {
        text.starts_with(PREFIX.as_bytes()).then(|| Self(sha256(text)))
    }

    /// Of the password in a `Basic` value or, as in `https://TOKEN@host`, of the user name.
    pub(crate) fn of_password(value: &[u8]) -> Option<Self> {
        let unpadded = value.split(|&byte| byte == b'=').next()?;
        let pair = Zeroizing::new(BASE64_STANDARD_NO_PAD.decode(unpadded).ok()?);
        // A token has no colon, though a careless client's user name may.
        let mut parts = pair.split(|&byte| byte == b':').map(<[u8]>::trim_ascii);
        parts.next_back().and_then(Self::of).or_else(|| Self::of(parts.next()?))
    }
}

pub fn generate() -> (Secret, TokenHash) {
    let token = Secret::new([PREFIX, Secret::random::<20>().expose()].concat());
    let hash = TokenHash(sha256(token.expose().as_bytes()));
    (token, hash)
}
