//! The RSA keys that sign what clients are given. As with the gateway's own tokens, no JOSE header is
//! ever parsed: each key has one for each type of token.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{
    KeyPair as _, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256,
};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::Refusal;
use crate::keys::master::crypto_failed;

/// Each has a `typ` of its own, so that none can pass for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenType {
    Id,
    Access,
    Logout,
}

impl TokenType {
    /// Whether `token` begins as an access token of some key does: `{"alg":"RS256","typ":"at+jwt",`.
    pub fn looks_like_access(token: &str) -> bool {
        token.starts_with("eyJhbGciOiJSUzI1NiIsInR5cCI6ImF0K2p3dCIs")
    }
}

pub struct RsaKey {
    id: Uuid,
    pair: KeyPair,
    public: ParsedPublicKey,
    /// Encoded, each with the dot that follows it.
    id_header: String,
    access_header: String,
    logout_header: String,
}

impl RsaKey {
    pub const ALGORITHM: &str = "RS256";

    /// A new private key in PKCS #8 form. It can take a second.
    pub fn generate() -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let document = KeyPair::generate(KeySize::Rsa2048).and_then(|pair| pair.as_der());
        Ok(Zeroizing::new(document.map_err(crypto_failed)?.as_ref().to_vec()))
    }

    pub fn from_pkcs8(id: Uuid, document: &[u8]) -> Result<Self, Refusal> {
        let pair = KeyPair::from_pkcs8(document).map_err(crypto_failed)?;
        let header =
            |typ| BASE64.encode(format!(r#"{{"alg":"RS256","typ":"{typ}","kid":"{id}"}}"#)) + ".";
        Ok(Self {
            id,
            public: ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, pair.public_key())
                .map_err(crypto_failed)?,
            pair,
            id_header: header("JWT"),
            access_header: header("at+jwt"),
            logout_header: header("logout+jwt"),
        })
    }

    fn header(&self, kind: TokenType) -> &str {
        match kind {
            TokenType::Id => &self.id_header,
            TokenType::Access => &self.access_header,
            TokenType::Logout => &self.logout_header,
        }
    }

    /// Whether `token` carries the header of this key's ID or access tokens.
    pub fn is_named_by(&self, token: &str) -> bool {
        token.starts_with(&self.access_header) || token.starts_with(&self.id_header)
    }

    pub fn jwk(&self) -> Value {
        let public = self.pair.public_key();
        let [n, e] = [public.modulus(), public.exponent()]
            .map(|number| BASE64.encode(number.big_endian_without_leading_zero()));
        json!({"kty": "RSA", "n": n, "e": e, "kid": self.id, "alg": Self::ALGORITHM, "use": "sig"})
    }

    /// Takes about a millisecond.
    pub fn sign(&self, kind: TokenType, claims: &impl Serialize) -> Result<String, Refusal> {
        let mut token = self.header(kind).to_owned();
        BASE64.encode_string(serde_json::to_vec(claims).map_err(crypto_failed)?, &mut token);
        let mut signature = vec![0; self.pair.public_modulus_len()];
        self.pair
            .sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), token.as_bytes(), &mut signature)
            .map_err(crypto_failed)?;
        token.push('.');
        BASE64.encode_string(signature, &mut token);
        Ok(token)
    }

    /// The claims of `token`, if this key signed it as that type.
    pub fn open<T: DeserializeOwned>(&self, kind: TokenType, token: &str) -> Option<T> {
        let (message, signature) = token.rsplit_once('.')?;
        let payload = message.strip_prefix(self.header(kind))?;
        self.public.verify_sig(message.as_bytes(), &BASE64.decode(signature).ok()?).ok()?;
        serde_json::from_slice(&BASE64.decode(payload).ok()?).ok()
    }
}

#[test]
fn a_token_opens_only_as_its_own_type_and_unchanged() {
    let key = RsaKey::from_pkcs8(Uuid::nil(), &RsaKey::generate().unwrap()).unwrap();
    let published: Vec<_> = key.jwk().as_object().unwrap().keys().cloned().collect();
    assert_eq!(published, ["alg", "e", "kid", "kty", "n", "use"]);
    let types = [TokenType::Id, TokenType::Access, TokenType::Logout];
    for signed_as in types {
        let token = key.sign(signed_as, &7).unwrap();
        assert_eq!(
            types.map(|kind| key.open(kind, &token)),
            types.map(|kind| (kind == signed_as).then_some(7))
        );
        assert_eq!(TokenType::looks_like_access(&token), signed_as == TokenType::Access);
        assert_eq!(key.is_named_by(&token), signed_as != TokenType::Logout);
        assert_eq!(key.open::<u8>(signed_as, &token.replace(".Nw.", ".OA.")), None);
    }
}
