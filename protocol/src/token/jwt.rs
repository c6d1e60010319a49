//! Access tokens.
//!
//! The gateway reads only tokens that it wrote, so it never parses a JOSE header: each key has one
//! header, and a token's must equal it byte for byte. That leaves no `alg` or `jku` to be lied
//! about. Keys are parsed once, where JWT crates parse them for each token.

use std::sync::Arc;

use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use nostr::prelude::PublicKey;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::keys::master::crypto_failed;
use crate::token::session::{Session, Strength};
use crate::{Code, Refusal, Secret, Unix};

/// Claims that an app's `claims` setting may not replace.
pub(crate) const RESERVED_CLAIMS: [&str; 12] =
    ["iss", "sub", "aud", "azp", "pubkey", "groups", "siteless", "sid", "jti", "iat", "exp", "nbf"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, schemars::JsonSchema)]
pub enum Algorithm {
    #[default]
    EdDSA,
    ES256,
    HS256,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::EdDSA => "EdDSA",
            Self::ES256 => "ES256",
            Self::HS256 => "HS256",
        }
    }

    /// A new private key in PKCS #8 form.
    pub fn generate(self) -> Result<Zeroizing<Vec<u8>>, Refusal> {
        let random = SystemRandom::new();
        let document = match self {
            Self::ES256 => {
                EcdsaKeyPair::generate_pkcs8(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, &random)
            }
            _ => Ed25519KeyPair::generate_pkcs8(&random),
        };
        Ok(Zeroizing::new(document.map_err(crypto_failed)?.as_ref().to_vec()))
    }
}

#[derive(Serialize)]
pub struct Claims<'a> {
    pub iss: &'a str,
    pub sub: Uuid,
    pub aud: &'a str,
    /// The app's name. Apps may share an `aud`, so this is what tells their tokens apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub azp: Option<&'a str>,
    pub pubkey: &'a str,
    pub groups: &'a [Arc<str>],
    /// Whether the login's event named no site.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub siteless: bool,
    pub sid: Uuid,
    pub jti: Uuid,
    pub iat: Unix,
    pub exp: Unix,
    #[serde(flatten)]
    pub extra: Option<&'a Map<String, Value>>,
}

#[derive(Deserialize)]
struct ReadClaims {
    iss: String,
    sub: Uuid,
    aud: String,
    azp: Option<Arc<str>>,
    pubkey: PublicKey,
    #[serde(default)]
    siteless: bool,
    sid: Uuid,
    exp: Unix,
}

enum Material {
    Ed25519(Ed25519KeyPair),
    P256(EcdsaKeyPair),
    Shared(Box<hmac::Key>),
}

pub struct SigningKey {
    id: Option<String>,
    /// The encoded header, with the dot that follows it.
    header: String,
    material: Material,
}

impl SigningKey {
    pub fn from_pkcs8(id: Uuid, document: &[u8]) -> Result<Self, Refusal> {
        let p256 = |_| {
            EcdsaKeyPair::from_pkcs8(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, document)
                .map(Material::P256)
        };
        let material = Ed25519KeyPair::from_pkcs8(document).map(Material::Ed25519).or_else(p256);
        Ok(Self::new(Some(id.to_string()), material.map_err(crypto_failed)?))
    }

    pub fn shared(id: Option<String>, secret: &Secret) -> Self {
        Self::new(
            id,
            Material::Shared(hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes()).into()),
        )
    }

    fn new(id: Option<String>, material: Material) -> Self {
        let mut key = Self { id, header: String::new(), material };
        let kid = key.id.as_ref().map(|id| format!(r#","kid":{}"#, json!(id))).unwrap_or_default();
        key.header = BASE64
            .encode(format!(r#"{{"alg":"{}","typ":"JWT"{kid}}}"#, key.algorithm().name()))
            + ".";
        key
    }

    /// Whether `token` carries this key's header.
    pub fn is_named_by(&self, token: &str) -> bool {
        token.starts_with(&self.header)
    }

    pub fn algorithm(&self) -> Algorithm {
        match self.material {
            Material::Ed25519(_) => Algorithm::EdDSA,
            Material::P256(_) => Algorithm::ES256,
            Material::Shared(_) => Algorithm::HS256,
        }
    }

    /// The public half. A shared secret has none.
    pub fn jwk(&self) -> Option<Value> {
        let (kid, alg) = (&self.id, self.algorithm().name());
        match &self.material {
            Material::Ed25519(pair) => {
                let x = BASE64.encode(pair.public_key());
                Some(
                    json!({"kty": "OKP", "crv": "Ed25519", "x": x, "kid": kid, "alg": alg, "use": "sig"}),
                )
            }
            Material::P256(pair) => {
                let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(32)?;
                let (x, y) = (BASE64.encode(x), BASE64.encode(y));
                Some(
                    json!({"kty": "EC", "crv": "P-256", "x": x, "y": y, "kid": kid, "alg": alg, "use": "sig"}),
                )
            }
            Material::Shared(_) => None,
        }
    }

    pub fn sign(&self, claims: &Claims) -> Result<String, Refusal> {
        let mut payload = Vec::with_capacity(512);
        serde_json::to_writer(&mut payload, claims).map_err(crypto_failed)?;
        let mut token = String::with_capacity(768);
        token.push_str(&self.header);
        BASE64.encode_string(payload, &mut token);
        let message = token.as_bytes();
        let signature = match &self.material {
            Material::Ed25519(pair) => {
                BASE64.encode(pair.try_sign(message).map_err(crypto_failed)?)
            }
            Material::P256(pair) => {
                BASE64.encode(pair.sign(&SystemRandom::new(), message).map_err(crypto_failed)?)
            }
            Material::Shared(key) => BASE64.encode(hmac::sign(key, message)),
        };
        token.extend([".", &signature]);
        Ok(token)
    }

    /// Checks a token's signature and issuer. The session has the token's own expiry, which is the
    /// caller's to check.
    pub fn verify(&self, token: &str, issuer: &str) -> Result<Session, Refusal> {
        let claims = self.open(token).ok_or_else(|| unknown_key(token))?;
        if claims.iss != issuer || (claims.azp.is_none() && claims.aud != issuer) {
            return Err(
                Code::BadToken.because("the access token was issued by or for another deployment")
            );
        }
        Ok(Session {
            id: claims.sid,
            account: claims.sub,
            pubkey: claims.pubkey,
            app: claims.azp,
            expires_at: claims.exp,
            strength: if claims.siteless { Strength::Siteless } else { Strength::Signature },
        })
    }

    /// The claims of `token`, if this key signed it.
    fn open(&self, token: &str) -> Option<ReadClaims> {
        let (payload, signature) = token.strip_prefix(&self.header)?.split_once('.')?;
        let message = token.as_bytes().get(..self.header.len() + payload.len())?;
        let signature = BASE64.decode(signature).ok()?;
        let verify = |algorithm, key: &[u8]| {
            UnparsedPublicKey::new(algorithm, key).verify(message, &signature)
        };
        let verdict = match &self.material {
            Material::Ed25519(pair) => verify(&signature::ED25519, pair.public_key().as_ref()),
            Material::P256(pair) => {
                verify(&signature::ECDSA_P256_SHA256_FIXED, pair.public_key().as_ref())
            }
            Material::Shared(key) => hmac::verify(key, message, &signature),
        };
        verdict.ok()?;
        serde_json::from_slice(&BASE64.decode(payload).ok()?).ok()
    }
}

/// Why no key answers to `token`.
pub fn unknown_key(token: &str) -> Refusal {
    match token.split('.').count() {
        3 => Code::BadToken
            .because("the access token was not signed by a current key of this gateway"),
        _ => Code::Malformed
            .because("the bearer token is not a JWT; send the grant's `access_token`")
            .in_credential(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{NOW, keys};

    const ISSUER: &str = "https://auth.example";

    /// All have one id, so only the signature tells two of an algorithm apart.
    fn new_key(algorithm: Algorithm) -> SigningKey {
        match algorithm {
            Algorithm::HS256 => SigningKey::shared(None, &Secret::random::<32>()),
            _ => SigningKey::from_pkcs8(Uuid::nil(), &algorithm.generate().unwrap()).unwrap(),
        }
    }

    fn token(key: &SigningKey, iss: &str, aud: &str, azp: Option<&str>) -> String {
        let (pubkey, id) = (&keys(1).public_key().to_hex(), Uuid::nil());
        let claims = Claims {
            iss,
            sub: id,
            aud,
            azp,
            pubkey,
            groups: &[],
            siteless: false,
            sid: id,
            jti: id,
            iat: NOW,
            exp: NOW,
            extra: None,
        };
        key.sign(&claims).unwrap()
    }

    #[test]
    fn a_token_opens_under_its_own_key_alone() {
        let algorithms = [Algorithm::EdDSA, Algorithm::ES256, Algorithm::HS256];
        for algorithm in algorithms {
            let key = new_key(algorithm);
            let token = token(&key, ISSUER, ISSUER, None);
            assert_eq!(key.verify(&token, ISSUER).unwrap().pubkey, keys(1).public_key());
            assert_eq!(key.jwk().is_none(), algorithm == Algorithm::HS256);
            for other in algorithms.map(new_key) {
                assert_eq!(other.is_named_by(&token), other.algorithm() == algorithm);
                assert_eq!(other.verify(&token, ISSUER).unwrap_err().code, Code::BadToken);
            }
        }
    }

    #[test]
    fn a_token_is_of_this_deployment_and_for_it_or_an_app() {
        let key = new_key(Algorithm::EdDSA);
        let app =
            |iss, aud, azp| key.verify(&token(&key, iss, aud, azp), ISSUER).ok().map(|it| it.app);
        assert_eq!(app(ISSUER, "shared", Some("wiki")), Some(Some("wiki".into())));
        assert_eq!(app(ISSUER, "shared", None), None);
        assert_eq!(app("https://other.example", ISSUER, Some("wiki")), None);
    }
}
