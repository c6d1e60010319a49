//! App tokens: long-lived secrets for programs that can send only a password.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use zeroize::Zeroizing;

use crate::Secret;
use crate::keys::master::sha256;

const PREFIX: &str = "turnstr_";
/// A user name of 256 bytes and a token, in base64.
const MAX_BASIC: usize = 512;

/// All that is stored of a token. Its 160 random bits need no slow hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct TokenHash(#[serde(with = "hex")] pub [u8; 32]);

impl TokenHash {
    /// `None` unless `text` claims to be an app token.
    pub fn of(text: &[u8]) -> Option<Self> {
        text.starts_with(PREFIX.as_bytes()).then(|| Self(sha256(text)))
    }

    /// Of the password in a `Basic` value, whatever the user name.
    pub(crate) fn of_password(value: &[u8]) -> Option<Self> {
        let unpadded =
            value.split(|&byte| byte == b'=').next().filter(|_| value.len() <= MAX_BASIC)?;
        let pair = Zeroizing::new(BASE64_STANDARD_NO_PAD.decode(unpadded).ok()?);
        // A token has no colon, though a careless client's user name may.
        Self::of(pair.get(memchr::memrchr(b':', &pair)? + 1..)?.trim_ascii())
    }
}

pub fn generate() -> (Secret, TokenHash) {
    let token = Secret::new([PREFIX, Secret::random::<20>().expose()].concat());
    let hash = TokenHash(sha256(token.expose().as_bytes()));
    (token, hash)
}
