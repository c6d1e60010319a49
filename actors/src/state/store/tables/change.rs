//! What a transaction tells the mirror: what it has changed, and what it has read that is worth caching.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use nostr::prelude::PublicKey;
use serde::{Deserialize, Serialize};
use turnstr_protocol::Unix;
use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::lists::Source;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::token::app_token::TokenHash;
use uuid::Uuid;

use crate::state::store::engine::sql::record;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    Revoked(Uuid, Unix),
    /// Of this key alone. `false` lifts the ban.
    Banned(PublicKey, bool),
    /// The same, as a part of its account.
    AccountBanned(PublicKey, bool),
    /// All the keys that an account now has.
    Linked(Uuid, Vec<PublicKey>),
    /// The account or profile of this key.
    Key(PublicKey),
    /// `None` once the account is deleted.
    Username(Uuid, Option<String>),
    /// This app token has ended.
    Token(TokenHash),
    SigningKeys,
    /// Which keys the hosted signer holds, or where it must listen.
    Signer,
    /// There are back-channel logouts to deliver.
    Logouts,
    /// A group, and its stored member.
    Joined(String, KeyOrAccount),
    Left(String, KeyOrAccount),
    /// What is stored of this author for this source.
    SourceEvent(SourceId, PublicKey),
    /// How often a wrong clock has been put right.
    Corrections(u64),
}

impl Change {
    /// Whether it means the same however late it is applied, and however often.
    pub fn is_order_independent(&self) -> bool {
        !self.is_of_directory() && !matches!(self, Self::Username(..) | Self::SigningKeys)
    }

    pub fn is_of_directory(&self) -> bool {
        matches!(
            self,
            Self::Banned(..)
                | Self::AccountBanned(..)
                | Self::Linked(..)
                | Self::Joined(..)
                | Self::Left(..)
        )
    }
}

/// An answer worth caching.
pub(crate) enum CacheEntry {
    Key(PublicKey, Option<Arc<KeyRecord>>),
    Live(Uuid, Unix),
    Token(TokenHash, Arc<LiveToken>),
}

record! {
    #[derive(Clone, Debug)]
    pub struct KeyRecord {
        pub pubkey: PublicKey,
        pub account: Uuid,
        pub linked_at: Unix,
        name: Option<String>,
        about: Option<String>,
        picture: Option<String>,
        nip05: Option<String>,
        pub(crate) profile_checked_at: Unix,
    }
}

impl KeyRecord {
    pub fn profile(&self) -> Profile {
        let Self { name, about, picture, nip05, .. } = self.clone();
        Profile { name, about, picture, nip05 }
    }
}

/// What a check needs of a token.
#[derive(Debug)]
pub(crate) struct LiveToken {
    pub id: Uuid,
    pub account: Uuid,
    pub pubkey: PublicKey,
    pub app: Arc<str>,
    pub ends_at: Unix,
    /// The last use that this replica has noted down.
    pub used_at: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SourceId(#[serde(with = "hex")] pub(super) [u8; 32]);

impl SourceId {
    pub fn of(source: &Source) -> Self {
        Self(sha256(source.storage_name().as_bytes()))
    }
}
