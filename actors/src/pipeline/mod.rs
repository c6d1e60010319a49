//! The one way that a proof travels, the cheapest step first:
//!
//! ```text
//! per-address limit → parse → kind, time, URL, challenge → verifier → ban, policy
//!                   → per-key limit → spend it once → session (logins only)
//! ```
//!
//! A key's quota is charged, and a proof spent, only once its signature holds. Otherwise anyone
//! could lock a victim out.

mod access;
mod login;

use std::sync::Arc;

use actix::{Actor, Addr};
use nostr::prelude::{Event, PublicKey};
use turnstr_protocol::Refusal;
use turnstr_protocol::challenge::{Challenge, Purpose};
use turnstr_protocol::nip98::{self, Payload};

pub use self::access::{Reuse, Ticket};
pub use self::login::{Login, LoginMethod};
use crate::board::{Key, Proof};
use crate::challenge::{Challenger, Issue, Read};
use crate::limiter::{Charge, Limiter, Payer, Quota};
use crate::observe::{Caller, Mailbox};
pub use crate::session::Identity;
use crate::vital::stopping;
use crate::{Gateway, clock};

/// One HTTP worker's end of the pipeline.
pub struct Pipeline {
    pub(crate) gateway: Arc<Gateway>,
    limiter: (Addr<Limiter>, Mailbox),
    challenger: (Addr<Challenger>, Mailbox),
}

/// A proof whose signature holds, and which is yet to be spent.
pub struct Proven {
    pubkey: PublicKey,
    app: Option<Arc<str>>,
    proof: Proof,
    what: &'static str,
    /// The body hash that it names.
    pub payload: Option<Payload>,
}

impl Proven {
    /// Names the app that a NIP-98 login is for. A challenge names its own.
    pub fn for_app(self, app: Option<Arc<str>>) -> Self {
        Self { app, ..self }
    }
}

impl Pipeline {
    /// Starts this worker's actors on the current thread.
    pub fn start(gateway: Arc<Gateway>) -> Self {
        let [limits, challenges] =
            ["limiter", "challenge"].map(|actor| gateway.metrics.mailbox(actor));
        let limiter = Limiter { mailbox: limits.clone(), _vital: gateway.halt.vital("limiter") };
        let challenger = Challenger {
            challenges: gateway.challenges.clone(),
            mailbox: challenges.clone(),
            _vital: gateway.halt.vital("challenge"),
        };
        Self {
            gateway,
            limiter: (limiter.start(), limits),
            challenger: (challenger.start(), challenges),
        }
    }

    async fn charge(&self, quota: Arc<Quota>, payer: Payer) -> Result<(), Refusal> {
        if quota.is_off() {
            return Ok(());
        }
        let (limiter, mailbox) = &self.limiter;
        limiter.send(Charge { quota, payer, waiting: mailbox.enter() }).await.map_err(stopping)?
    }

    /// Charges the caller's address.
    pub async fn admit(&self, caller: &Caller) -> Result<(), Refusal> {
        let Some(address) = caller.ip else { return Ok(()) };
        self.charge(self.gateway.rules().per_ip.clone(), Payer::Address(address)).await
    }

    /// The first step for a request that carries a proof.
    pub async fn admit_proof(&self, caller: &Caller) -> Result<(), Refusal> {
        self.gateway.verifier.expect_room()?;
        self.admit(caller).await
    }

    /// Without a `ttl`, the challenge lasts `login.challenge_ttl`.
    pub async fn issue(
        &self,
        purpose: Purpose,
        pubkey: Option<PublicKey>,
        app: Option<Arc<str>>,
        ttl: Option<u64>,
    ) -> Result<(String, Challenge), Refusal> {
        let ((challenger, mailbox), ttl) =
            (&self.challenger, ttl.unwrap_or(self.gateway.config.login.challenge_ttl.secs()));
        challenger
            .send(Issue { purpose, pubkey, app, ttl, waiting: mailbox.enter() })
            .await
            .map_err(stopping)
    }

    pub async fn read_challenge(
        &self,
        text: &str,
        purpose: Purpose,
        signer: PublicKey,
    ) -> Result<Challenge, Refusal> {
        let (challenger, mailbox) = &self.challenger;
        challenger
            .send(Read { text: text.into(), purpose, signer, waiting: mailbox.enter() })
            .await
            .map_err(stopping)?
    }

    /// Verifies an event that answers `challenge`.
    pub async fn prove_answer(
        &self,
        event: Event,
        challenge: Challenge,
    ) -> Result<Proven, Refusal> {
        let pubkey = self.gateway.verifier.verify(event).await?.pubkey;
        let proof = Proof {
            key: Key::new("challenge", &challenge.nonce),
            dated: challenge.issued_at,
            good_until: challenge.expires_at,
        };
        Ok(Proven { pubkey, app: challenge.app, proof, what: "challenge", payload: None })
    }

    /// Checks and verifies an answer in the native dialect, which `request` has brought.
    pub async fn prove_native(
        &self,
        event: Event,
        purpose: Purpose,
        request: &nip98::Request<'_>,
    ) -> Result<Proven, Refusal> {
        let challenge = self
            .read_challenge(
                turnstr_protocol::login::native(&event, request)?,
                purpose,
                event.pubkey,
            )
            .await?;
        self.prove_answer(event, challenge).await
    }

    /// Checks and verifies a NIP-98 event. Two honest requests can share an id, so what is spent
    /// is the signature.
    pub async fn prove_request(
        &self,
        event: Event,
        request: &nip98::Request<'_>,
    ) -> Result<Proven, Refusal> {
        let window = self.gateway.config.nip98.window.secs();
        let payload = request.check(&event, window, clock::now())?;
        let event = self.gateway.verifier.verify(event).await?;
        let dated = event.created_at.as_secs();
        let proof = Proof {
            key: Key::new("nip98", event.sig.as_bytes()),
            dated,
            good_until: dated + window,
        };
        Ok(Proven { pubkey: event.pubkey, app: None, proof, what: "signed event", payload })
    }

    /// A replay is no act of its key's, so it is refused before that key is named or charged.
    fn expect_unspent(&self, proven: &Proven) -> Result<(), Refusal> {
        self.gateway.board.expect_unspent(proven.proof, proven.what)
    }

    async fn charge_key(&self, pubkey: PublicKey) -> Result<(), Refusal> {
        self.charge(self.gateway.rules().per_pubkey.clone(), Payer::Key(pubkey)).await
    }
}
