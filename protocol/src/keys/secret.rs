//! Text that must not leak.

use std::fmt;

use serde::{Deserialize, Deserializer};
use zeroize::Zeroizing;

use crate::keys::master::sha256;

/// Blank when printed, and wiped when dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Zeroizing<String>);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(Zeroizing::new(text.into()))
    }

    /// A fresh secret of `N` random bytes, in hex.
    pub fn random<const N: usize>() -> Self {
        Self::new(hex::encode(rand::random::<[u8; N]>()))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares in a time that reveals neither the content nor the length.
    pub fn matches(&self, offered: &str) -> bool {
        let (ours, theirs) = (sha256(self.0.as_bytes()), sha256(offered.as_bytes()));
        aws_lc_rs::constant_time::verify_slices_are_equal(&ours, &theirs).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The inner error would quote the value.
        let text = String::deserialize(deserializer)
            .map_err(|_| serde::de::Error::custom("expected text"))?;
        let text = Zeroizing::new(text);
        match text.trim() {
            "" => Err(serde::de::Error::custom("a secret cannot be empty")),
            trimmed => Ok(Self::new(trimmed)),
        }
    }
}
