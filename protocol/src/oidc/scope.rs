//! What a client may learn of its user.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The order gives each its bit, which tokens carry, so it never changes.
pub(super) const NAMES: [&str; 4] = ["openid", "profile", "email", "groups"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Scopes(pub(super) u8);

impl Scopes {
    pub const OPENID: Self = Self(1);
    pub const PROFILE: Self = Self(2);
    pub const EMAIL: Self = Self(4);
    pub const GROUPS: Self = Self(8);

    /// Passes over those that are not known.
    pub fn parse(text: &str) -> Self {
        let bit =
            |name| NAMES.iter().position(|known| *known == name).map_or(0, |place| 1 << place);
        Self(text.split(' ').map(bit).fold(0, |bits, bit| bits | bit))
    }

    pub fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Scopes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = (0..)
            .zip(NAMES)
            .filter(|(place, _)| self.covers(Self(1 << place)))
            .map(|(_, name)| name);
        f.write_str(&names.collect::<Vec<_>>().join(" "))
    }
}

impl From<String> for Scopes {
    fn from(text: String) -> Self {
        Self::parse(&text)
    }
}

impl From<Scopes> for String {
    fn from(scopes: Scopes) -> Self {
        scopes.to_string()
    }
}
