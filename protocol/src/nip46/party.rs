//! Our end of an exchange of encrypted messages.

use std::cell::RefCell;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use nostr::nips::nip44::{self, Version, v2};
use nostr::prelude::{Keys, PublicKey};

pub trait Party {
    fn keys(&self) -> &Keys;

    fn encrypt_nip44(&self, peer: &PublicKey, plain: &str) -> Option<String> {
        nip44::encrypt(self.keys().secret_key(), peer, plain, Version::V2).ok()
    }

    fn decrypt_nip44(&self, peer: &PublicKey, sealed: &str) -> Option<String> {
        nip44::decrypt(self.keys().secret_key(), peer, sealed).ok()
    }
}

impl Party for Keys {
    fn keys(&self) -> &Keys {
        self
    }
}

/// Keys that talk with one peer. The key that the two share is most of a message's cost, so it is kept.
pub struct CachingParty {
    keys: Keys,
    shared: RefCell<Option<(PublicKey, v2::ConversationKey)>>,
}

impl CachingParty {
    pub fn new(keys: Keys) -> Self {
        Self { keys, shared: None.into() }
    }

    fn with_key<T>(
        &self,
        peer: &PublicKey,
        work: impl FnOnce(&v2::ConversationKey) -> Option<T>,
    ) -> Option<T> {
        let mut shared = self.shared.borrow_mut();
        if shared.as_ref().is_none_or(|(known, _)| known != peer) {
            *shared =
                Some((*peer, v2::ConversationKey::derive(self.keys.secret_key(), peer).ok()?));
        }
        work(&shared.as_ref()?.1)
    }
}

impl Party for CachingParty {
    fn keys(&self) -> &Keys {
        &self.keys
    }

    fn encrypt_nip44(&self, peer: &PublicKey, plain: &str) -> Option<String> {
        let seal =
            |key: &_| v2::encrypt_to_bytes_with_nonce(key, plain.as_bytes(), rand::random()).ok();
        self.with_key(peer, seal).map(|sealed| BASE64.encode(sealed))
    }

    fn decrypt_nip44(&self, peer: &PublicKey, sealed: &str) -> Option<String> {
        let sealed =
            BASE64.decode(sealed).ok().filter(|it| it.first() == Some(&(Version::V2 as u8)))?;
        String::from_utf8(self.with_key(peer, |key| v2::decrypt_to_bytes(key, &sealed).ok())?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::keys;

    #[test]
    fn a_kept_key_serves_only_its_own_peer_and_version() {
        let (ours, us) = (CachingParty::new(keys(1)), keys(1).public_key());
        for (peer, other) in [(keys(2), keys(3)), (keys(3), keys(2))] {
            let sent = ours.encrypt_nip44(&peer.public_key(), "hello").unwrap();
            assert_eq!(peer.decrypt_nip44(&us, &sent).unwrap(), "hello");
            let answer = peer.encrypt_nip44(&us, "again").unwrap();
            assert_eq!(ours.decrypt_nip44(&peer.public_key(), &answer).unwrap(), "again");
            assert_eq!(ours.decrypt_nip44(&peer.public_key(), &answer.replacen('A', "B", 1)), None);
            assert_eq!(ours.decrypt_nip44(&other.public_key(), &answer), None);
        }
    }
}
