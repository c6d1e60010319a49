//! Private keys as people keep them: hex, nsec, or ncryptsec (NIP-49). Errors never repeat one.

use nostr::nips::nip19::{FromBech32, ToBech32};
use nostr::nips::nip49::{EncryptedSecretKey, KeySecurity};
use nostr::prelude::Keys;
use zeroize::Zeroizing;

use crate::Secret;

/// scrypt takes 2^N KiB. NIP-49's lowest setting is 64 MiB, and a file may ask for 1 GiB.
const LOG_N: u8 = 16;
const MAX_LOG_N: u8 = 20;

/// Opening an ncryptsec takes a tenth of a second or more.
pub fn parse(text: &Secret, password: Option<&Secret>) -> Result<Keys, &'static str> {
    let lower = Zeroizing::new(text.expose().trim().to_ascii_lowercase());
    let bare = lower.strip_prefix("nostr:").unwrap_or(&lower);
    if bare.starts_with("npub1") {
        return Err("that is a public key (npub); the private key (nsec) is needed");
    }
    if !bare.starts_with("ncryptsec1") {
        return Keys::parse(bare).map_err(
            |_| "not a private key: expected a whole nsec or ncryptsec, or 64 hex digits",
        );
    }
    let sealed = EncryptedSecretKey::from_bech32(bare)
        .map_err(|_| "the ncryptsec is damaged or cut short")?;
    if sealed.log_n() > MAX_LOG_N {
        return Err("the ncryptsec needs over 1 GiB to open; encrypt it with a lower work factor");
    }
    let password = password.ok_or("the key is encrypted, and needs its password")?;
    sealed
        .decrypt(password.expose())
        .map(Keys::new)
        .map_err(|_| "the password does not open the key")
}

pub fn encrypt(keys: &Keys, password: &Secret) -> Option<String> {
    EncryptedSecretKey::new(keys.secret_key(), password.expose(), LOG_N, KeySecurity::Unknown)
        .ok()?
        .to_bech32()
        .ok()
}
