//! Any change to a token is refused, under each algorithm.

use std::sync::LazyLock;

use turnstr_protocol::Secret;
use turnstr_protocol::token::jws::{Algorithm, SigningKey, TokenType};
use turnstr_protocol::token::jwt;

/// Each key, with a token of its own.
static KEYS: LazyLock<Vec<(SigningKey, String)>> = LazyLock::new(|| {
    let pair = |algorithm: Algorithm| {
        SigningKey::from_pkcs8(Default::default(), &algorithm.generate().unwrap()).unwrap()
    };
    let pairs = [Algorithm::EdDSA, Algorithm::ES256, Algorithm::RS256].map(pair);
    let keys = pairs.into_iter().chain([SigningKey::shared(None, &Secret::random::<32>())]);
    keys.map(|key| {
        let token = key.sign(TokenType::Jwt, &7).unwrap();
        (key, token)
    })
    .collect()
});

pub fn check(bytes: &[u8]) {
    let [place, skip, inserted @ ..] = bytes else { return };
    let inserted = String::from_utf8_lossy(inserted);
    for (key, token) in KEYS.iter() {
        let (before, after) = token.split_at(token.len() * usize::from(*place) / 255);
        let changed = [before, &inserted, after.get((*skip).into()..).unwrap_or_default()].concat();
        assert_eq!(key.open(TokenType::Jwt, &changed), (changed == *token).then_some(7));
        assert!(jwt::verify(key, &inserted, "https://a.example").is_err());
    }
}
