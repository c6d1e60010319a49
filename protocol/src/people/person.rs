//! Whom a decision is about, and how a list names them.

use std::fmt;

use nostr::prelude::PublicKey;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::keys::pubkey;
use crate::{Code, Refusal};

/// A key, with its account if it has one and that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Person {
    pub pubkey: PublicKey,
    pub account: Option<Uuid>,
}

impl From<PublicKey> for Person {
    fn from(pubkey: PublicKey) -> Self {
        Self { pubkey, account: None }
    }
}

impl Person {
    /// Stands for a key that `account` does not have yet, and that no list names.
    pub fn new_key_of(account: Uuid) -> Self {
        Self { pubkey: PublicKey::from_byte_array(rand::random()), account: Some(account) }
    }

    /// Each way in which a list can name them.
    pub fn names(self) -> impl Iterator<Item = KeyOrAccount> {
        [KeyOrAccount::Key(self.pubkey)].into_iter().chain(self.account.map(KeyOrAccount::Account))
    }
}

/// One key, or all the keys that an account has at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum KeyOrAccount {
    Account(Uuid),
    Key(PublicKey),
}

impl KeyOrAccount {
    pub fn key(self) -> Option<PublicKey> {
        if let Self::Key(key) = self { Some(key) } else { None }
    }

    /// With a key as its npub.
    pub fn for_people(&self) -> String {
        match self {
            Self::Key(key) => pubkey::npub(key),
            Self::Account(_) => self.to_string(),
        }
    }

    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let Some(id) = text.trim().strip_prefix("account:") else {
            return pubkey::parse(text).map(Self::Key);
        };
        let malformed =
            |_| Code::Malformed.because("`account:` must be followed by an account's id, a UUID");
        id.trim().parse().map(Self::Account).map_err(malformed)
    }
}

impl fmt::Display for KeyOrAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(id) => write!(f, "account:{id}"),
            Self::Key(key) => f.write_str(&hex::encode(key.as_bytes())),
        }
    }
}

impl TryFrom<String> for KeyOrAccount {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        Self::parse(&text)
    }
}

impl From<KeyOrAccount> for String {
    fn from(named: KeyOrAccount) -> Self {
        named.to_string()
    }
}
