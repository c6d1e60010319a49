//! The master key, and the keys derived from it: one for each purpose, so that nothing made for
//! one use is valid for another.

use ::hmac::{Hmac, KeyInit, Mac};
use aws_lc_rs::{aead, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nostr::prelude::{Keys, SecretKey};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{Code, Refusal};

const TAG_LEN: usize = 24;

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

#[derive(Clone)]
pub struct MasterKey(hmac::Key);

impl MasterKey {
    pub fn from_hex(text: &str) -> Result<Self, &'static str> {
        let bytes = hex::decode_to_array::<_, 32>(text.trim()).map(Zeroizing::new);
        let bytes = bytes
            .map_err(|_| "a master key is 64 hex digits; make one with `openssl rand -hex 32`")?;
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &*bytes)))
    }

    fn derive(&self, purpose: &str) -> hmac::Tag {
        hmac::sign(&self.0, purpose.as_bytes())
    }

    /// Tells one master key from another without revealing either.
    pub fn fingerprint(&self) -> String {
        hex::encode(self.derive("fingerprint"))
    }

    pub fn stamp(&self, purpose: &str) -> MacKey {
        // HMAC pads a short key with zeros to one block, which is the form that cannot be refused.
        let mut block = Zeroizing::new([0; 64]);
        for (slot, byte) in block.iter_mut().zip(self.derive(&format!("stamp {purpose}")).as_ref())
        {
            *slot = *byte;
        }
        MacKey(Hmac::new((&*block).into()))
    }

    pub fn vault(&self, purpose: &str) -> Result<SealingKey, Refusal> {
        let key = aead::UnboundKey::new(
            &aead::AES_256_GCM_SIV,
            self.derive(&format!("vault {purpose}")).as_ref(),
        );
        Ok(SealingKey(aead::LessSafeKey::new(key.map_err(crypto_failed)?)))
    }

    pub fn nostr_keys(&self, purpose: &str) -> Result<Keys, Refusal> {
        let secret = SecretKey::from_slice(self.derive(&format!("nostr {purpose}")).as_ref());
        secret.map(Keys::new).map_err(crypto_failed)
    }
}

pub(crate) fn crypto_failed<E>(_: E) -> Refusal {
    Code::Unavailable.because("a cryptographic operation failed")
}

/// Makes URL-safe text that anyone can read but only the gateway can write. The `binding` is not
/// in the text, and must be given again to open it.
///
/// Every cookie check opens one, and aws-lc's HMAC copies and wipes a kilobyte of state each time.
#[derive(Clone)]
pub struct MacKey(Hmac<Sha256>);

impl MacKey {
    fn tag(&self, payload: &[u8], binding: &[u8]) -> Hmac<Sha256> {
        let mut mac = self.0.clone();
        mac.update(&(payload.len() as u64).to_be_bytes());
        mac.update(payload);
        mac.update(binding);
        mac
    }

    pub fn issue(&self, mut payload: Vec<u8>, binding: &[u8]) -> String {
        let tag = self.tag(&payload, binding).finalize().into_bytes();
        payload.extend(tag.iter().take(TAG_LEN));
        URL_SAFE_NO_PAD.encode(payload)
    }

    pub fn open(&self, text: &str, binding: &[u8]) -> Option<Vec<u8>> {
        let mut bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (payload, offered) = bytes.split_last_chunk::<TAG_LEN>()?;
        self.tag(payload, binding).verify_truncated_left(offered).ok()?;
        bytes.truncate(bytes.len() - TAG_LEN);
        Some(bytes)
    }
}

/// Encrypts what is stored or sent through untrusted hands. The `label` ties a ciphertext to its
/// place, so that two cannot be swapped.
pub struct SealingKey(aead::LessSafeKey);

impl SealingKey {
    pub fn seal(&self, plain: &[u8], label: &[u8]) -> Result<Vec<u8>, Refusal> {
        let nonce = rand::random::<[u8; aead::NONCE_LEN]>();
        let mut sealed = Vec::with_capacity(plain.len() + aead::MAX_TAG_LEN + nonce.len());
        sealed.extend_from_slice(plain);
        self.0
            .seal_in_place_append_tag(
                aead::Nonce::assume_unique_for_key(nonce),
                aead::Aad::from(label),
                &mut sealed,
            )
            .map_err(crypto_failed)?;
        sealed.extend(nonce);
        Ok(sealed)
    }

    pub fn open(&self, sealed: &[u8], label: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (cipher, nonce) = sealed.split_last_chunk()?;
        let mut plain = Zeroizing::new(cipher.to_vec());
        let nonce = aead::Nonce::assume_unique_for_key(*nonce);
        let length = self.0.open_in_place(nonce, aead::Aad::from(label), &mut plain).ok()?.len();
        plain.truncate(length);
        Some(plain)
    }

    /// Seals a value as URL-safe text.
    pub fn wrap(&self, value: &impl Serialize, label: &[u8]) -> Result<String, Refusal> {
        let plain = serde_json::to_vec(value).map_err(crypto_failed)?;
        Ok(URL_SAFE_NO_PAD.encode(self.seal(&plain, label)?))
    }

    pub fn unwrap<T: DeserializeOwned>(&self, text: &str, label: &[u8]) -> Option<T> {
        serde_json::from_slice(&self.open(&URL_SAFE_NO_PAD.decode(text).ok()?, label)?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::master;

    #[test]
    fn a_stamp_opens_only_unchanged_and_for_its_purpose_and_binding() {
        let stamp = master().stamp("a");
        let text = stamp.issue(b"payload".to_vec(), b"x");
        assert_eq!(stamp.open(&text, b"x").unwrap(), b"payload");
        assert_eq!(stamp.open(&text, b"y"), None);
        assert_eq!(master().stamp("b").open(&text, b"x"), None);
        for (at, old) in text.char_indices() {
            let mut changed = text.clone();
            changed.replace_range(at..=at, if old == 'A' { "B" } else { "A" });
            assert_eq!(stamp.open(&changed, b"x"), None);
        }
    }

    #[test]
    fn a_vault_hides_its_content_and_checks_its_label() {
        let vault = master().vault("a").unwrap();
        let sealed = vault.seal(b"private", b"x").unwrap();
        assert!(!sealed.windows(7).any(|window| window == b"private"));
        assert_eq!(*vault.open(&sealed, b"x").unwrap(), b"private");
        assert_eq!(vault.open(&sealed, b"y"), None);
    }

    #[test]
    fn a_wrapped_value_comes_back_only_under_its_label() {
        let vault = master().vault("a").unwrap();
        let text = vault.wrap(&7, b"x").unwrap();
        assert_eq!([b"x", b"y"].map(|label| vault.unwrap(&text, label)), [Some(7), None]);
    }

    #[test]
    fn a_fingerprint_tells_keys_apart() {
        let other = MasterKey::from_hex(&"cd".repeat(32)).unwrap();
        assert_eq!(master().fingerprint(), master().fingerprint());
        assert_ne!(master().fingerprint(), other.fingerprint());
    }
}
