//! Public keys as people write them.

use std::array::from_fn;
use std::iter::repeat_n;
use std::sync::LazyLock;

use nostr::nips::nip19::FromBech32;
use nostr::prelude::PublicKey;

use crate::{Code, Refusal};

/// Reads hex or an npub, in either case, with or without `nostr:`. Errors never repeat the input,
/// which may be a private key.
pub fn parse(text: &str) -> Result<PublicKey, Refusal> {
    let lower = text.trim().to_ascii_lowercase();
    let bare = lower.strip_prefix("nostr:").unwrap_or(&lower);
    if is_private(bare) {
        return Err(Code::Malformed
            .because("that is a private key (nsec): keep it secret, and give the npub instead"));
    }
    let key = if bare.starts_with("npub1") {
        PublicKey::from_bech32(bare).ok()
    } else {
        hex::decode_to_array(bare).ok().filter(|_| bare.len() == 64).map(PublicKey::from_byte_array)
    };
    key.ok_or_else(|| {
        Code::Malformed.because("not a pubkey: expected 64 hex digits or a whole npub")
    })
}

/// Whether `text` holds what looks like a private key.
pub fn is_private(text: &str) -> bool {
    let lower = text.to_ascii_lowercase();
    lower.contains("nsec1") || lower.contains("ncryptsec1")
}

pub fn npub(key: &PublicKey) -> String {
    npub_bytes(key).into_iter().map(char::from).collect()
}

/// BIP-173's checksum is linear, so each place's value adds a term that depends on no other.
struct Checksum {
    of_zeros: u32,
    terms: [[u32; 32]; 52],
}

static CHECKSUM: LazyLock<Checksum> = LazyLock::new(|| {
    const GENERATOR: [u32; 5] = [0x3b6a_57b2, 0x2650_8e6d, 0x1ea1_19fa, 0x3d42_33dd, 0x2a14_62b3];
    /// The high bits of `npub`, a zero, and its low bits.
    const PREFIX: [u32; 9] = [3, 3, 3, 3, 0, 14, 16, 21, 2];
    let step = |sum: u32, value: u32| {
        let fed = (25..).zip(GENERATOR).filter(|(bit, _)| sum >> bit & 1 == 1);
        fed.fold((sum & 0x1ff_ffff) << 5 ^ value, |sum, (_, term)| sum ^ term)
    };
    let after_zeros = |sum, count| repeat_n(0, count).fold(sum, step);
    Checksum {
        of_zeros: after_zeros(PREFIX.into_iter().fold(1, step), 58) ^ 1,
        terms: from_fn(|place| from_fn(|value| after_zeros(value as u32, 57 - place))),
    }
});

/// BIP-173 for one prefix and one length. Every check sends an npub, and the general encoder took a
/// tenth of the gateway's own time there.
pub fn npub_bytes(key: &PublicKey) -> [u8; 63] {
    const ALPHABET: &[u8; 32] = b"qpzry9x8gf2tvdw0s3jn54khce6mua7l";
    // Five bytes make eight values. The last four are padding, and the checksum takes their place.
    let mut values = [0; 58];
    for (group, bytes) in values.as_chunks_mut::<8>().0.iter_mut().zip(key.as_bytes().chunks(5)) {
        let bits = bytes.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte))
            << (40 - 8 * bytes.len());
        *group = from_fn(|place| (bits >> (35 - 5 * place)) as u8 & 31);
    }
    let Checksum { of_zeros, terms } = &*CHECKSUM;
    let terms =
        terms.iter().zip(values).filter_map(|(terms, value)| terms.get(usize::from(value & 31)));
    let sum = terms.fold(*of_zeros, |sum, term| sum ^ term);
    for (value, place) in values.iter_mut().rev().zip(0..6) {
        *value = (sum >> (5 * place)) as u8 & 31;
    }
    let mut text = [0; 63];
    let [n, p, u, b, one, rest @ ..] = &mut text;
    [*n, *p, *u, *b, *one] = *b"npub1";
    for (slot, value) in rest.iter_mut().zip(values) {
        *slot = ALPHABET.get(usize::from(value & 31)).copied().unwrap_or_default();
    }
    text
}

#[cfg(test)]
mod tests {
    use nostr::nips::nip19::ToBech32;

    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn npubs_agree_with_the_nostr_crate(bytes: [u8; 32]) {
            let key = PublicKey::from_byte_array(bytes);
            proptest::prop_assert_eq!(Ok(npub(&key)), key.to_bech32());
        }
    }
    use crate::testing::keys;

    #[test]
    fn every_spelling_gives_the_same_key() {
        let key = keys(1).public_key();
        for text in [key.to_hex(), npub(&key)] {
            for spelling in [format!(" {text}\n"), text.to_uppercase(), format!("NOSTR:{text}")] {
                assert_eq!(parse(&spelling), Ok(key));
            }
        }
    }

    #[test]
    fn an_nsec_is_refused_and_not_repeated() {
        let nsec = keys(1).secret_key().to_bech32().unwrap();
        let message = parse(&nsec).unwrap_err().message;
        assert!(message.contains("private key") && !message.contains(&nsec));
    }
}
