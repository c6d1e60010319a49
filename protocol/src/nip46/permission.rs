//! What a client may ask of a hosted key. Whatever is not granted is denied.

use std::fmt;

use nostr::nips::nip44::v2::ConversationKey;
use nostr::prelude::{Keys, PublicKey};
use serde::{Deserialize, Serialize};

use super::{Cipher, KIND, Request};
use crate::keys::pubkey;
use crate::proof::event::{CLIENT_AUTH, HTTP_AUTH, Template};
use crate::text::{json, quote};
use crate::{Code, Refusal};

/// Methods that any paired client may call.
pub const FREE_METHODS: [&str; 6] =
    ["connect", "ping", "get_public_key", "get_relays", "switch_relays", "logout"];
/// Methods that use the private key.
pub const KEY_METHODS: [&str; 6] = [
    "sign_event",
    "nip04_encrypt",
    "nip04_decrypt",
    "nip44_encrypt",
    "nip44_decrypt",
    "nip44_get_key",
];
/// Whoever can sign these can log in as the key, or speak as its signer.
const NAMED_ONLY: [u16; 4] = [CLIENT_AUTH, HTTP_AUTH, crate::blossom::KIND, KIND];

/// Enough for 5,000 follows, each with a relay and a name.
const MAX_PARAMS: usize = 768 * 1024;

/// A method, or `sign_event:KIND`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Permission(Method, Option<u16>);

/// An index into the method names, since a derived `Deserialize` cannot hold a `&'static str`.
type Method = usize;

impl Permission {
    fn methods() -> impl Iterator<Item = &'static str> {
        KEY_METHODS.into_iter().chain(FREE_METHODS)
    }

    fn named(method: &str, kind: Option<u16>) -> Option<Self> {
        Self::methods().position(|known| known == method).map(|method| Self(method, kind))
    }

    pub fn method(self) -> &'static str {
        Self::methods().nth(self.0).unwrap_or_default()
    }

    /// Reads a client's comma-separated list, which narrows nothing if it is empty.
    pub fn requested(list: &str) -> Option<Vec<Self>> {
        let entries =
            list.split(',').take(256).filter_map(|entry| entry.to_owned().try_into().ok());
        (!list.trim().is_empty()).then(|| entries.collect())
    }

    fn includes(self, needed: Self) -> bool {
        self == needed || self == Self(needed.0, None)
    }

    /// Whether the key's settings and the client's own request both leave room for this.
    pub fn is_within(self, configured: &[Self], requested: Option<&[Self]>) -> bool {
        let named_only = self.1.is_some_and(|kind| NAMED_ONLY.contains(&kind));
        configured.iter().any(|&held| if named_only { held == self } else { held.includes(self) })
            && requested.is_none_or(|requested| requested.iter().any(|asked| asked.includes(self)))
    }
}

impl TryFrom<String> for Permission {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let permission = match text.trim().split_once(':') {
            Some(("sign_event", kind)) => {
                kind.trim().parse().ok().and_then(|kind| Self::named("sign_event", Some(kind)))
            }
            Some(_) => None,
            None => Self::named(text.trim(), None),
        };
        permission.ok_or_else(|| {
            format!(
                "`{}` is not sign_event:KIND or one of {}",
                quote(&text),
                KEY_METHODS.join(", ")
            )
        })
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.method())?;
        self.1.map_or(Ok(()), |kind| write!(f, ":{kind}"))
    }
}

impl From<Permission> for String {
    fn from(permission: Permission) -> Self {
        permission.to_string()
    }
}

/// A well-formed use of the private key.
pub struct Operation<'a> {
    pub permission: Permission,
    action: Action<'a>,
}

enum Action<'a> {
    Sign(Template),
    Encrypt(Cipher, PublicKey, &'a str),
    Decrypt(Cipher, PublicKey, &'a str),
    ShareKey(PublicKey),
}

impl<'a> Operation<'a> {
    pub fn parse(request: &'a Request, key: &PublicKey) -> Result<Self, Refusal> {
        let unknown =
            || Code::Malformed.because(format!("unknown method `{}`", quote(&request.method)));
        let size: usize =
            request.params.iter().filter_map(|param| param.as_str()).map(str::len).sum();
        if size > MAX_PARAMS {
            return Err(Code::TooLarge.because(format!(
                "the request has {size} bytes, and this signer takes at most {MAX_PARAMS}"
            )));
        }
        let peer = || pubkey::parse(request.required(0)?);
        let action = match request.method.as_str() {
            "sign_event" => Action::Sign(template(request.required(0)?, key)?),
            "nip04_encrypt" => Action::Encrypt(Cipher::Nip04, peer()?, request.required(1)?),
            "nip44_encrypt" => Action::Encrypt(Cipher::Nip44, peer()?, request.required(1)?),
            "nip04_decrypt" => Action::Decrypt(Cipher::Nip04, peer()?, request.required(1)?),
            "nip44_decrypt" => Action::Decrypt(Cipher::Nip44, peer()?, request.required(1)?),
            "nip44_get_key" => Action::ShareKey(peer()?),
            _ => return Err(unknown()),
        };
        let kind = if let Action::Sign(template) = &action { Some(template.kind) } else { None };
        Ok(Self {
            permission: Permission::named(&request.method, kind).ok_or_else(unknown)?,
            action,
        })
    }

    /// The event that would be signed.
    pub fn template(&self) -> Option<&Template> {
        if let Action::Sign(template) = &self.action { Some(template) } else { None }
    }

    /// The other party to a message.
    pub fn peer(&self) -> Option<PublicKey> {
        match self.action {
            Action::Sign(_) => None,
            Action::Encrypt(_, peer, _) | Action::Decrypt(_, peer, _) | Action::ShareKey(peer) => {
                Some(peer)
            }
        }
    }

    pub fn perform(self, keys: &Keys) -> Result<String, Refusal> {
        match self.action {
            Action::Sign(template) => Ok(template.sign(keys)?.as_json()),
            Action::Encrypt(cipher, peer, text) => cipher.encrypt(keys, &peer, text),
            Action::Decrypt(cipher, peer, text) => cipher.decrypt(keys, &peer, text),
            Action::ShareKey(peer) => ConversationKey::derive(keys.secret_key(), &peer)
                .map(|key| hex::encode(key.as_bytes()))
                .map_err(|_| Code::Malformed.because("that pubkey is not on the curve")),
        }
    }
}

fn template(text: &str, key: &PublicKey) -> Result<Template, Refusal> {
    let template: Template = json("the event template", text.as_bytes())?;
    if template
        .pubkey
        .as_deref()
        .is_some_and(|named| !named.is_empty() && pubkey::parse(named).as_ref() != Ok(key))
    {
        return Err(
            Code::Malformed.because("the event template names another pubkey than this key")
        );
    }
    Ok(template)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::keys;

    fn allows(configured: &str, requested: &str, needed: &str) -> bool {
        let needed = Permission::try_from(needed.to_owned()).unwrap();
        needed.is_within(
            &Permission::requested(configured).unwrap_or_default(),
            Permission::requested(requested).as_deref(),
        )
    }

    #[test]
    fn permissions_deny_by_default_and_requests_only_narrow() {
        assert!(!allows("", "sign_event", "sign_event:1"));
        assert!(allows("sign_event", "", "sign_event:1"));
        assert!(!allows("sign_event:1", "sign_event", "sign_event:4"));
        assert!(!allows("sign_event", "sign_event:4", "sign_event:1"));
        assert!(!allows("sign_event", "nonsense", "sign_event:1"));
        assert!(!allows("nip44_encrypt,nip44_decrypt", "", "nip44_get_key"));
    }

    #[test]
    fn kinds_that_log_in_must_be_named() {
        for kind in ["sign_event:22242", "sign_event:24242", "sign_event:27235", "sign_event:24133"]
        {
            assert!(!allows("sign_event", kind, kind));
            assert!(allows(kind, "sign_event", kind));
        }
    }

    #[test]
    fn each_operation_needs_its_own_permission_and_names_its_subject() {
        let (ours, peer) = (keys(1), keys(2).public_key());
        for method in KEY_METHODS.into_iter().skip(1) {
            let request = Request::new(method, &[&peer.to_hex(), "text"]);
            let operation = Operation::parse(&request, &ours.public_key()).unwrap();
            assert_eq!(String::from(operation.permission), method);
            assert_eq!(operation.peer(), Some(peer));
        }
        let request =
            Request::new("sign_event", &[r#"{"kind":7,"created_at":1,"tags":[],"content":"+"}"#]);
        let operation = Operation::parse(&request, &ours.public_key()).unwrap();
        assert_eq!(String::from(operation.permission), "sign_event:7");
        assert_eq!(operation.template().unwrap().content, "+");
        let event = nostr::prelude::Event::from_json(operation.perform(&ours).unwrap()).unwrap();
        assert_eq!((event.pubkey, event.verify().is_ok()), (ours.public_key(), true));
    }

    #[test]
    fn a_template_names_this_key_or_none() {
        let is_taken = |named: String| {
            let text =
                format!(r#"{{"pubkey":"{named}","kind":1,"created_at":1,"tags":[],"content":""}}"#);
            template(&text, &keys(1).public_key()).is_ok()
        };
        let [own, other] = [1, 2].map(|seed| keys(seed).public_key().to_hex());
        assert_eq!([own, String::new(), other].map(is_taken), [true, true, false]);
    }

    #[test]
    fn parameters_have_at_most_768_kib() {
        let key = keys(1).public_key();
        let is_taken = |bytes: usize| {
            let request = Request::new("nip04_encrypt", &[&key.to_hex(), &"a".repeat(bytes - 64)]);
            Operation::parse(&request, &key).is_ok()
        };
        assert_eq!([786_431, 786_432, 786_433].map(is_taken), [true, true, false]);
    }
}
