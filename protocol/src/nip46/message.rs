//! Requests and responses, and the encrypted events that carry them.

use nostr::nips::nip04;
use nostr::prelude::{Event, PublicKey};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::party::Party;
use crate::proof::event::{NOSTR_CONNECT, Template, VerifiedEvent, expect_kind};
use crate::text::json;
use crate::{Code, Refusal, Unix};

pub const KIND: u16 = NOSTR_CONNECT;
const MAX_ID: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    Nip44,
    Nip04,
}

impl Cipher {
    pub(crate) fn encrypt(
        self,
        party: &impl Party,
        peer: &PublicKey,
        plain: &str,
    ) -> Result<String, Refusal> {
        let sealed = match self {
            Self::Nip44 => party.encrypt_nip44(peer, plain),
            Self::Nip04 => nip04::encrypt(party.keys().secret_key(), peer, plain).ok(),
        };
        sealed.ok_or_else(|| {
            Code::Malformed
                .because("cannot encrypt: the text is empty or too long, or the key invalid")
        })
    }

    /// Every failure reads the same, so that errors are no padding oracle.
    pub(crate) fn decrypt(
        self,
        party: &impl Party,
        peer: &PublicKey,
        sealed: &str,
    ) -> Result<String, Refusal> {
        let plain = match self {
            Self::Nip44 => party.decrypt_nip44(peer, sealed),
            Self::Nip04 => nip04::decrypt(party.keys().secret_key(), peer, sealed).ok(),
        };
        plain.ok_or_else(|| {
            Code::Malformed.because("cannot decrypt: the text is damaged, or for another key")
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub id: Value,
    pub method: String,
    pub params: Vec<Value>,
}

impl Request {
    pub fn new(method: &str, params: &[&str]) -> Self {
        let id = hex::encode(rand::random::<[u8; 12]>()).into();
        Self {
            id,
            method: method.into(),
            params: params.iter().map(|&param| param.into()).collect(),
        }
    }

    /// A parameter that may be left out or empty.
    pub fn optional(&self, index: usize) -> Option<&str> {
        self.params.get(index).and_then(Value::as_str).filter(|text| !text.is_empty())
    }

    pub fn required(&self, index: usize) -> Result<&str, Refusal> {
        let param = self.params.get(index).and_then(Value::as_str);
        param.ok_or_else(|| {
            Code::Malformed.because(format!("parameter {} must be a string", index + 1))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Result(String),
    Error(String),
    /// The user must visit this page. The real answer follows under the same id.
    AuthUrl(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Response(Value, Outcome),
}

impl Message {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let mut fields: serde_json::Map<String, Value> = json("the message", text.as_bytes())
            .map_err(|_| Code::Malformed.because("the decrypted content is not a JSON object"))?;
        let mut take = |name| fields.remove(name).unwrap_or_default();
        let id = take("id");
        if id.to_string().len() > MAX_ID {
            return Err(Code::Malformed.because("the message's id is longer than 256 bytes"));
        }
        let text = |value| match value {
            Value::String(text) => text,
            Value::Null | Value::Bool(false) => String::new(),
            other => other.to_string(),
        };
        let method = take("method");
        if !method.is_null() {
            let params =
                if let Value::Array(params) = take("params") { params } else { Vec::new() };
            return Ok(Self::Request(Request { id, method: text(method), params }));
        }
        let outcome = match (text(take("result")), text(take("error"))) {
            (result, url) if result == "auth_url" => Outcome::AuthUrl(url),
            (result, error) if error.is_empty() && result != "error" => Outcome::Result(result),
            (_, error) => Outcome::Error(error),
        };
        Ok(Self::Response(id, outcome))
    }

    fn to_json(&self) -> String {
        let value = match self {
            Self::Request(request) => json!(request),
            Self::Response(id, Outcome::Result(result)) => json!({"id": id, "result": result}),
            Self::Response(id, Outcome::Error(error)) => {
                json!({"id": id, "result": "error", "error": error})
            }
            Self::Response(id, Outcome::AuthUrl(url)) => {
                json!({"id": id, "result": "auth_url", "error": url})
            }
        };
        value.to_string()
    }

    /// Each call makes an event with a new id, which relays that drop repeats need for a retry.
    pub fn seal(
        &self,
        party: &impl Party,
        peer: &PublicKey,
        cipher: Cipher,
        now: Unix,
    ) -> Result<Event, Refusal> {
        let content = cipher.encrypt(party, peer, &self.to_json())?;
        Template::new(KIND, now, &[["p", &peer.to_hex()]], content).sign(party.keys())
    }

    pub fn open(event: &VerifiedEvent, party: &impl Party) -> Result<(Self, Cipher), Refusal> {
        expect_kind(event, KIND)?;
        let cipher = if event.content.contains("?iv=") { Cipher::Nip04 } else { Cipher::Nip44 };
        Ok((Self::parse(&cipher.decrypt(party, &event.pubkey, &event.content)?)?, cipher))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{NOW, keys, seeded};

    #[test]
    fn every_shape_of_answer_is_understood() {
        let error = || Outcome::Error("no".into());
        for (text, outcome) in [
            (r#"{"id":"1","result":"","error":"no"}"#, error()),
            (r#"{"id":"1","result":"error","error":"no"}"#, error()),
            (r#"{"id":"1","error":"no"}"#, error()),
            (r#"{"id":"1","result":"ack","error":""}"#, Outcome::Result("ack".into())),
            (r#"{"id":"1","result":"ack","error":null}"#, Outcome::Result("ack".into())),
            (
                r#"{"id":"1","result":"auth_url","error":"https://a"}"#,
                Outcome::AuthUrl("https://a".into()),
            ),
        ] {
            assert_eq!(Message::parse(text), Ok(Message::Response("1".into(), outcome)), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, ..seeded() })]

        #[test]
        fn requests_survive_either_cipher(method in "[a-z_]{1,20}", param in "\\PC{0,80}", old in any::<bool>()) {
            let cipher = if old { Cipher::Nip04 } else { Cipher::Nip44 };
            let message = Message::Request(Request::new(&method, &[&param]));
            let event = VerifiedEvent::verify(message.seal(&keys(1), &keys(2).public_key(), cipher, NOW)?)?;
            prop_assert_eq!(Message::open(&event, &keys(2))?, (message, cipher));
            prop_assert!(Message::open(&event, &keys(3)).is_err());
        }

        #[test]
        fn any_method_makes_a_request(method in "true|7|\"x\"|\\[\\]", params in "null|3|\\{\\}|\\[1,null\\]") {
            let parsed = Message::parse(&format!(r#"{{"id":1,"method":{method},"params":{params}}}"#))?;
            prop_assert!(matches!(parsed, Message::Request(request) if request.required(0).is_err()));
        }
    }
}
