//! Public keys as people write them.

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

/// BIP-173 for one prefix and one length. Every check sends an npub, and the general encoder took a
/// tenth of the gateway's own time there.
pub fn npub_bytes(key: &PublicKey) -> [u8; 63] {
    const ALPHABET: &[u8; 32] = b"qpzry9x8gf2tvdw0s3jn54khce6mua7l";
    const GENERATOR: [u32; 5] = [0x3b6a_57b2, 0x2650_8e6d, 0x1ea1_19fa, 0x3d42_33dd, 0x2a14_62b3];
    /// The high bits of `npub`, a zero, and its low bits.
    const PREFIX: [u32; 9] = [3, 3, 3, 3, 0, 14, 16, 21, 2];
    let step = |sum: u32, value: u32| {
        let terms = (25..).zip(GENERATOR).map(|(bit, term)| term & (sum >> bit & 1).wrapping_neg());
        terms.fold((sum & 0x1ff_ffff) << 5 ^ value, |sum, term| sum ^ term)
    };
    let byte = |index: usize| key.as_bytes().get(index).map_or(0, |&byte| u32::from(byte));
    let data: [u32; 52] = std::array::from_fn(|index| {
        (byte(index * 5 / 8) << 8 | byte(index * 5 / 8 + 1)) >> (11 - index * 5 % 8) & 31
    });
    let sum = [&PREFIX[..], &data, &[0; 6]].into_iter().flatten().copied().fold(1, step) ^ 1;
    let values = data.into_iter().chain((0..6).rev().map(|place| sum >> (5 * place) & 31));
    let mut text = [0; 63];
    let [n, p, u, b, one, rest @ ..] = &mut text;
    [*n, *p, *u, *b, *one] = *b"npub1";
    for (slot, value) in rest.iter_mut().zip(values) {
        *slot = ALPHABET.get(value as usize).copied().unwrap_or_default();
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
