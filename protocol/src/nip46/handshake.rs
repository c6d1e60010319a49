//! The client's side of a login: pair, learn the user's key, and have one event signed.

use nostr::prelude::{Event, PublicKey};
use serde_json::{Value, json};

use super::{Bunker, Cipher, Message, Outcome, Request};
use crate::keys::pubkey;
use crate::proof::event::{Template, single_tag};
use crate::relay::RelayUrl;
use crate::text::{is_web_url, json, quote};
use crate::{Code, Refusal, Secret};

/// All that a login asks of a signer.
pub const PERMISSION: &str = "sign_event:27235";
/// The signed event is kept until it is collected. An honest one has under a quarter of this.
const MAX_SIGNED: usize = 4096;

#[derive(Debug)]
pub struct Handshake {
    /// Empty while a QR code waits to be scanned.
    signers: Vec<PublicKey>,
    user: Option<PublicKey>,
    secret: Option<Secret>,
    /// Unknown until the signer has spoken.
    cipher: Option<Cipher>,
    request: Option<Request>,
    /// The one that the signer was asked to sign.
    challenge: Option<String>,
    saw_wrong_secret: bool,
    /// The ids of the probes since the request last went in a new event.
    probes: Vec<(Value, Probe)>,
    /// The id of our `switch_relays`, until it is answered.
    switch: Option<Value>,
}

/// A question that needs no person. Its answer shows that the signer was listening when it went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe {
    /// It followed the request, so the signer has that too.
    Behind,
    /// It went by itself. If it is the first to be answered, the signer was away when the request went.
    Alone,
}

/// What a message has brought about.
#[derive(Debug, PartialEq)]
pub enum Step {
    Nothing,
    AuthUrl(String),
    /// The first answer to any probe.
    Listening(Probe),
    /// The relays that the signer would rather use.
    Relays(Vec<RelayUrl>),
    /// With the id of the signer's `connect` request, if it sent one, which wants an `ack`.
    Paired(Option<Value>),
    /// A claim only: nothing but a signature proves it.
    Identified(PublicKey),
    /// Not yet verified.
    Signed(Box<Event>),
}

impl Handshake {
    /// Waits for whichever signer reads `secret` from our link.
    pub fn offered(secret: Secret) -> Self {
        Self {
            signers: Vec::new(),
            user: None,
            secret: Some(secret),
            cipher: None,
            request: None,
            challenge: None,
            saw_wrong_secret: false,
            probes: Vec::new(),
            switch: None,
        }
    }

    pub fn calling(bunker: Bunker, name: &str, url: &str) -> Self {
        let Bunker { signers, user, secret, .. } = bunker;
        let whom = user.or(signers.first().copied()).map(|key| key.to_hex()).unwrap_or_default();
        let metadata = json!({"name": name, "url": url}).to_string();
        let request = Request::new(
            "connect",
            &[&whom, secret.as_ref().map_or("", Secret::expose), PERMISSION, &metadata],
        );
        Self {
            signers,
            user,
            secret,
            cipher: None,
            request: Some(request),
            challenge: None,
            saw_wrong_secret: false,
            probes: Vec::new(),
            switch: None,
        }
    }

    pub fn signers(&self) -> &[PublicKey] {
        &self.signers
    }

    /// The request that awaits an answer.
    pub fn request(&self) -> Option<&Request> {
        self.request.as_ref()
    }

    pub fn has_heard_signer(&self) -> bool {
        self.cipher.is_some()
    }

    /// The signer's own cipher or, while it is silent, each in turn.
    pub fn cipher(&self, attempt: u32) -> Cipher {
        self.cipher.unwrap_or(if attempt.is_multiple_of(2) { Cipher::Nip44 } else { Cipher::Nip04 })
    }

    /// Whether the request may be waiting for a person, who would be asked again by a second copy.
    pub fn may_prompt(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.method != "get_public_key")
    }

    pub fn probe(&mut self, probe: Probe) -> Request {
        let request = Request::new("get_public_key", &[]);
        self.probes.push((request.id.clone(), probe));
        request
    }

    pub fn forget_probes(&mut self) {
        self.probes.clear();
    }

    pub fn switch_relays(&mut self) -> Request {
        let request = Request::new("switch_relays", &[]);
        self.switch = Some(request.id.clone());
        request
    }

    pub fn ask_to_sign(&mut self, mut template: Template, user: &PublicKey) {
        template.pubkey = Some(user.to_hex());
        self.challenge = template
            .tags
            .iter()
            .find(|tag| tag.first().is_some_and(|name| name == "challenge"))
            .and_then(|tag| tag.get(1).cloned());
        self.request = Some(Request::new("sign_event", &[&json!(template).to_string()]));
    }

    pub fn on_message(
        &mut self,
        from: PublicKey,
        cipher: Cipher,
        message: Message,
    ) -> Result<Step, Refusal> {
        if self.signers.is_empty() {
            return Ok(self.on_offer(from, cipher, message));
        }
        let (Message::Response(id, outcome), Some(request)) = (message, &self.request) else {
            return Ok(Step::Nothing);
        };
        if !self.signers.contains(&from) {
            return Ok(Step::Nothing);
        }
        if id != request.id {
            return Ok(self.on_other_response(&id, cipher, outcome));
        }
        (self.signers, self.cipher) = (vec![from], Some(cipher));
        match (request.method.as_str(), outcome) {
            (_, Outcome::AuthUrl(url)) => {
                Ok(if is_web_url(&url) { Step::AuthUrl(url) } else { Step::Nothing })
            }
            ("connect", Outcome::Result(result)) if result == "ack" || self.is_secret(&result) => {
                Ok(self.pair(None))
            }
            ("connect", Outcome::Result(_)) => Err(wrong_secret()),
            ("connect", Outcome::Error(why))
                if ["secret", "token", "already connected"]
                    .iter()
                    .any(|sign| why.to_lowercase().contains(sign)) =>
            {
                Err(wrong_secret())
            }
            (_, Outcome::Error(why)) => {
                Err(Code::SignerRefused
                    .because(format!("the signer refused: {}", self.scrub(&why))))
            }
            ("get_public_key", Outcome::Result(key)) => self.identify(&key),
            (_, Outcome::Result(event)) => self.accept(&event),
        }
    }

    /// Why nothing came of the wait.
    pub fn timed_out(&self) -> Refusal {
        if self.signers.is_empty() && self.saw_wrong_secret {
            return Code::WrongSecret.because(
                "a signer answered, but without the code's secret; update it, or use a bunker link",
            );
        }
        Code::TimedOut.because("the signer did not answer in time; open it and try again")
    }

    /// An answer to something other than the request. An error there fails nothing.
    fn on_other_response(&mut self, id: &Value, cipher: Cipher, outcome: Outcome) -> Step {
        if let Some(&(_, probe)) = self.probes.iter().find(|(asked, _)| asked == id) {
            self.probes.clear();
            self.cipher.get_or_insert(cipher);
            return Step::Listening(probe);
        }
        match (self.switch.take_if(|asked| asked == id), outcome) {
            (Some(_), Outcome::Result(list)) => serde_json::from_str::<Vec<String>>(&list)
                .ok()
                .and_then(|urls| RelayUrl::list(urls).ok())
                .map_or(Step::Nothing, Step::Relays),
            _ => Step::Nothing,
        }
    }

    /// Anyone can see our key on a relay, so only the secret shows who scanned the code.
    fn on_offer(&mut self, from: PublicKey, cipher: Cipher, message: Message) -> Step {
        let to_ack = match message {
            Message::Response(_, Outcome::Result(result)) if self.is_secret(&result) => None,
            Message::Request(request)
                if request.method == "connect"
                    && request.optional(1).is_some_and(|secret| self.is_secret(secret)) =>
            {
                Some(request.id)
            }
            _ => {
                self.saw_wrong_secret = true;
                return Step::Nothing;
            }
        };
        (self.signers, self.cipher) = (vec![from], Some(cipher));
        self.pair(to_ack)
    }

    fn is_secret(&self, text: &str) -> bool {
        self.secret.as_ref().is_some_and(|secret| secret.matches(text))
    }

    fn scrub(&self, text: &str) -> String {
        quote(
            &self
                .secret
                .as_ref()
                .map_or_else(|| text.into(), |secret| text.replace(secret.expose(), "[secret]")),
        )
    }

    fn pair(&mut self, to_ack: Option<Value>) -> Step {
        self.request = Some(Request::new("get_public_key", &[]));
        Step::Paired(to_ack)
    }

    fn identify(&mut self, key: &str) -> Result<Step, Refusal> {
        let key = pubkey::parse(key)
            .map_err(|_| Code::SignerRefused.because("the signer did not name a valid pubkey"))?;
        if *self.user.get_or_insert(key) != key {
            return Err(Code::SignerRefused
                .because("the signer holds another key than the one that the address names"));
        }
        self.request = None;
        Ok(Step::Identified(key))
    }

    fn accept(&mut self, event: &str) -> Result<Step, Refusal> {
        if event.len() > MAX_SIGNED {
            return Err(Code::TooLarge.because(
                "the signer's event is longer than 4096 bytes, so it is not what it was asked to sign",
            ));
        }
        let event: Box<Event> = json("the signer's event", event.as_bytes())?;
        if Some(event.pubkey) != self.user {
            return Err(Code::BadSignature
                .because("the signer signed with another key than the one it claimed"));
        }
        if single_tag(&event, "challenge")? != self.challenge.as_deref() {
            return Err(Code::BadChallenge
                .because("the signer signed something other than what it was asked to"));
        }
        self.request = None;
        Ok(Step::Signed(event))
    }
}

fn wrong_secret() -> Refusal {
    Code::WrongSecret.because(
        "the signer did not accept the link's secret; most work only once, so copy a new link",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::keys;

    fn say(handshake: &mut Handshake, seed: u8, result: &str) -> Result<Step, Refusal> {
        let id = handshake.request().map(|request| request.id.clone()).unwrap_or_default();
        handshake.on_message(
            keys(seed).public_key(),
            Cipher::Nip04,
            Message::Response(id, Outcome::Result(result.into())),
        )
    }

    #[test]
    fn only_the_secret_pairs_and_only_that_signer_is_heard() {
        let mut handshake = Handshake::offered(Secret::new("s3"));
        assert_eq!(say(&mut handshake, 9, "ack"), Ok(Step::Nothing));
        assert_eq!(say(&mut handshake, 1, "s3"), Ok(Step::Paired(None)));
        assert_eq!(handshake.cipher(0), Cipher::Nip04);
        let user = keys(2).public_key();
        assert_eq!(say(&mut handshake, 9, &user.to_hex()), Ok(Step::Nothing));
        assert_eq!(say(&mut handshake, 1, &user.to_hex()), Ok(Step::Identified(user)));
    }

    #[test]
    fn an_address_fixes_who_signs_in() {
        let user = Some(keys(2).public_key());
        let bunker =
            Bunker { signers: vec![keys(1).public_key()], user, relays: Vec::new(), secret: None };
        let mut handshake = Handshake::calling(bunker, "", "");
        assert_eq!(say(&mut handshake, 1, "ack"), Ok(Step::Paired(None)));
        assert_eq!(
            say(&mut handshake, 1, &keys(3).public_key().to_hex()).unwrap_err().code,
            Code::SignerRefused
        );
    }
}
