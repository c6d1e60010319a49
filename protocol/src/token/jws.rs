//! The keys that sign JSON Web Tokens: the gateway's own, and those for OpenID Connect clients.
//!
//! This is not left to a JWT crate, since those parse the header, and the key for each token. The gateway
//! reads only tokens that it wrote, so a token's header must equal its key's, byte for byte. That leaves
//! no `alg` or `jku` to be lied about.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, ED25519, EcdsaKeyPair,
    Ed25519KeyPair, KeyPair, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256,
};
use aws_lc_rs::{hmac, rsa};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::keys::master::crypto_failed;
use crate::{Refusal, Secret};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
pub enum Algorithm {
    #[default]
    EdDSA,
    ES256,
    HS256,
    /// For OpenID Connect alone, so no setting names it.
    #[serde(skip)]
    RS256,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::EdDSA => "EdDSA",
            Self::ES256 => "ES256",
            Self::HS256 => "HS256",
            Self::RS256 => "RS256",
        }
    }

    /// A new private key in PKCS #8 form. For RSA it can take a second. HS256 has a secret instead.
    pub fn generate(self) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let random = SystemRandom::new();
        let document = match self {
            Self::EdDSA => Ed25519KeyPair::generate_pkcs8(&random).map(|it| it.as_ref().to_vec()),
            Self::ES256 => EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &random)
                .map(|it| it.as_ref().to_vec()),
            Self::RS256 => rsa::KeyPair::generate(rsa::KeySize::Rsa2048)
                .and_then(|pair| pair.as_der())
                .map(|it| it.as_ref().to_vec()),
            Self::HS256 => Ok(Vec::new()),
        };
        document.map(Zeroizing::new).map_err(crypto_failed)
    }
}

/// A token's `typ`. A token opens only as the type that it was signed as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenType {
    /// The gateway's access tokens and, under other keys, ID tokens.
    Jwt,
    /// An OpenID Connect client's access token.
    Access,
    Logout,
}

impl TokenType {
    /// Whether `token` begins as a client's access token does: `{"alg":"RS256","typ":"at+jwt",`.
    pub fn looks_like_access(token: &str) -> bool {
        token.starts_with("eyJhbGciOiJSUzI1NiIsInR5cCI6ImF0K2p3dCIs")
    }
}

enum Material {
    Ed25519(Ed25519KeyPair, ParsedPublicKey),
    P256(EcdsaKeyPair, ParsedPublicKey),
    Rsa(rsa::KeyPair, ParsedPublicKey),
    Shared(Box<hmac::Key>),
}

impl Material {
    fn from_pkcs8(document: &[u8]) -> Result<Self, aws_lc_rs::error::KeyRejected> {
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8(document) {
            let public = ParsedPublicKey::new(&ED25519, pair.public_key())?;
            return Ok(Self::Ed25519(pair, public));
        }
        if let Ok(pair) = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, document) {
            let public = ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, pair.public_key())?;
            return Ok(Self::P256(pair, public));
        }
        let pair = rsa::KeyPair::from_pkcs8(document)?;
        let public = ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, pair.public_key())?;
        Ok(Self::Rsa(pair, public))
    }

    fn algorithm(&self) -> Algorithm {
        match self {
            Self::Ed25519(..) => Algorithm::EdDSA,
            Self::P256(..) => Algorithm::ES256,
            Self::Rsa(..) => Algorithm::RS256,
            Self::Shared(_) => Algorithm::HS256,
        }
    }

    fn sign(&self, message: &[u8]) -> Result<String, aws_lc_rs::error::Unspecified> {
        Ok(match self {
            Self::Ed25519(pair, _) => BASE64.encode(pair.try_sign(message)?),
            Self::P256(pair, _) => BASE64.encode(pair.sign(&SystemRandom::new(), message)?),
            Self::Rsa(pair, _) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature)?;
                BASE64.encode(signature)
            }
            Self::Shared(key) => BASE64.encode(hmac::sign(key, message)),
        })
    }

    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Ed25519(_, public) | Self::P256(_, public) | Self::Rsa(_, public) => {
                public.verify_sig(message, signature).is_ok()
            }
            Self::Shared(key) => hmac::verify(key, message, signature).is_ok(),
        }
    }
}

pub struct SigningKey {
    id: Option<String>,
    material: Material,
    /// For each type of token, encoded, and with the dot that follows.
    headers: [String; 3],
}

impl SigningKey {
    pub fn from_pkcs8(id: Uuid, document: &[u8]) -> Result<Self, Refusal> {
        Ok(Self::new(Some(id.to_string()), Material::from_pkcs8(document).map_err(crypto_failed)?))
    }

    pub fn shared(id: Option<String>, secret: &Secret) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
        Self::new(id, Material::Shared(key.into()))
    }

    fn new(id: Option<String>, material: Material) -> Self {
        let alg = material.algorithm().name();
        let kid = id.as_ref().map(|id| format!(r#","kid":{}"#, json!(id))).unwrap_or_default();
        let header = |typ| BASE64.encode(format!(r#"{{"alg":"{alg}","typ":"{typ}"{kid}}}"#)) + ".";
        Self { headers: ["JWT", "at+jwt", "logout+jwt"].map(header), id, material }
    }

    fn header(&self, kind: TokenType) -> &str {
        let [jwt, access, logout] = &self.headers;
        match kind {
            TokenType::Jwt => jwt,
            TokenType::Access => access,
            TokenType::Logout => logout,
        }
    }

    /// Whether `token` carries one of this key's headers. A logout token never comes back to the gateway.
    pub fn is_named_by(&self, token: &str) -> bool {
        [TokenType::Jwt, TokenType::Access].iter().any(|kind| token.starts_with(self.header(*kind)))
    }

    pub fn algorithm(&self) -> Algorithm {
        self.material.algorithm()
    }

    /// The public half. A shared secret has none.
    pub fn jwk(&self) -> Option<Value> {
        let mut jwk = match &self.material {
            Material::Ed25519(pair, _) => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key())})
            }
            Material::P256(pair, _) => {
                let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(32)?;
                json!({"kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y)})
            }
            Material::Rsa(pair, _) => {
                let [n, e] = [pair.public_key().modulus(), pair.public_key().exponent()]
                    .map(|number| BASE64.encode(number.big_endian_without_leading_zero()));
                json!({"kty": "RSA", "n": n, "e": e})
            }
            Material::Shared(_) => return None,
        };
        let common = [
            ("kid", json!(self.id)),
            ("alg", json!(self.algorithm().name())),
            ("use", json!("sig")),
        ];
        jwk.as_object_mut()?.extend(common.map(|(name, value)| (name.into(), value)));
        Some(jwk)
    }

    /// With RSA, this takes about a millisecond.
    pub fn sign(&self, kind: TokenType, claims: &impl Serialize) -> Result<String, Refusal> {
        let mut payload = Vec::with_capacity(512);
        serde_json::to_writer(&mut payload, claims).map_err(crypto_failed)?;
        let mut token = String::with_capacity(768);
        token.push_str(self.header(kind));
        BASE64.encode_string(payload, &mut token);
        let signature = self.material.sign(token.as_bytes()).map_err(crypto_failed)?;
        token.extend([".", &signature]);
        Ok(token)
    }

    /// The claims of `token`, if this key signed it as that type.
    pub fn open<T: DeserializeOwned>(&self, kind: TokenType, token: &str) -> Option<T> {
        let (message, signature) = token.rsplit_once('.')?;
        let payload = message.strip_prefix(self.header(kind))?;
        if !self.material.verifies(message.as_bytes(), &BASE64.decode(signature).ok()?) {
            return None;
        }
        serde_json::from_slice(&BASE64.decode(payload).ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TYPES: [TokenType; 3] = [TokenType::Jwt, TokenType::Access, TokenType::Logout];

    /// All have one id, so only the signature tells two of an algorithm apart.
    fn new_key(algorithm: Algorithm) -> SigningKey {
        match algorithm {
            Algorithm::HS256 => SigningKey::shared(None, &Secret::random::<32>()),
            _ => SigningKey::from_pkcs8(Uuid::nil(), &algorithm.generate().unwrap()).unwrap(),
        }
    }

    #[test]
    fn a_token_opens_under_its_own_key_alone() {
        let algorithms = [Algorithm::EdDSA, Algorithm::ES256, Algorithm::HS256, Algorithm::RS256];
        let others = algorithms.map(new_key);
        for algorithm in algorithms {
            let key = new_key(algorithm);
            let token = key.sign(TokenType::Jwt, &7).unwrap();
            assert_eq!(key.open(TokenType::Jwt, &token), Some(7));
            assert_eq!(key.jwk().is_none(), algorithm == Algorithm::HS256);
            for other in &others {
                assert_eq!(other.is_named_by(&token), other.algorithm() == algorithm);
                assert_eq!(other.open::<u8>(TokenType::Jwt, &token), None);
            }
        }
    }

    #[test]
    fn a_token_opens_only_as_its_own_type_and_unchanged() {
        let key = new_key(Algorithm::RS256);
        let published: Vec<_> = key.jwk().unwrap().as_object().unwrap().keys().cloned().collect();
        assert_eq!(published, ["alg", "e", "kid", "kty", "n", "use"]);
        for signed_as in TYPES {
            let token = key.sign(signed_as, &7).unwrap();
            assert_eq!(
                TYPES.map(|kind| key.open(kind, &token)),
                TYPES.map(|kind| (kind == signed_as).then_some(7))
            );
            assert_eq!(TokenType::looks_like_access(&token), signed_as == TokenType::Access);
            assert_eq!(key.is_named_by(&token), signed_as != TokenType::Logout);
            assert_eq!(key.open::<u8>(signed_as, &token.replace(".Nw.", ".OA.")), None);
        }
    }
}
