//! From a signed event to a proof that can be spent.

use std::sync::Arc;

use nostr::prelude::{Event, PublicKey};
use turnstr_protocol::Refusal;
use turnstr_protocol::proof::challenge::{Challenge, Purpose};
use turnstr_protocol::proof::login;
use turnstr_protocol::proof::nip98::{self, Payload};

use super::Pipeline;
use crate::board::{Key, Proof};
use crate::challenge::prompt;
use crate::clock;

/// A proof whose signature holds, and which is yet to be spent.
pub struct Proven {
    pub(crate) pubkey: PublicKey,
    pub(super) app: Option<Arc<str>>,
    pub(super) proof: Proof,
    pub(super) what: &'static str,
    /// The body hash that it names.
    pub payload: Option<Payload>,
}

impl Proven {
    /// Names the app that a NIP-98 event is for. A challenge names its own.
    pub fn for_app(self, app: Option<Arc<str>>) -> Self {
        Self { app, ..self }
    }
}

impl Pipeline {
    /// Verifies an event that answers `challenge`.
    pub async fn verify_answer(
        &self,
        event: Event,
        challenge: Challenge,
    ) -> Result<Proven, Refusal> {
        let pubkey = self.parts.verifier.verify(event).await?.pubkey;
        let proof = Proof {
            key: Key::new("challenge", &challenge.nonce),
            dated: challenge.issued_at,
            good_until: challenge.expires_at,
        };
        Ok(Proven { pubkey, app: challenge.app, proof, what: "challenge", payload: None })
    }

    /// Checks and verifies an answer in the native dialect, which was posted to `target` of the gateway.
    pub async fn verify_native(
        &self,
        event: Event,
        purpose: Purpose,
        target: &str,
    ) -> Result<Proven, Refusal> {
        let rules = self.parts.rulebook.current();
        let request =
            nip98::Request { method: "POST", origins: rules.policy.own_origins(), target };
        let text = login::native(&event, &request)?;
        let challenge = self.challenger.read(text, purpose, event.pubkey).await?;
        if rules.policy.isolates_apps() {
            let prompt = prompt(purpose, &challenge, &self.parts.ground.config, &rules.policy);
            prompt.expect_unchanged(&event)?;
        }
        self.verify_answer(event, challenge).await
    }

    /// Checks and verifies a NIP-98 event. Two honest requests can share an id, so what is spent
    /// is the signature.
    pub async fn verify_request(
        &self,
        event: Event,
        request: &nip98::Request<'_>,
    ) -> Result<Proven, Refusal> {
        let window = self.parts.ground.config.nip98.window.secs();
        let payload = request.check(&event, window, clock::now())?;
        let event = self.parts.verifier.verify(event).await?;
        let (key, dated) = (Key::new("nip98", event.sig.as_bytes()), event.created_at.as_secs());
        let proof = Proof { key, dated, good_until: dated + window };
        Ok(Proven { pubkey: event.pubkey, app: None, proof, what: "signed event", payload })
    }

    /// A replay is no act of its key's, so it is refused before that key is named or charged.
    pub(super) fn expect_unspent(&self, proven: &Proven) -> Result<(), Refusal> {
        self.parts.board.expect_unspent(proven.proof, proven.what)
    }
}
