//! The one dispatcher behind both transports.

use std::sync::Arc;
use std::time::Duration;

use nostr::prelude::Event;
use serde::{Deserialize, Serialize};
use serde_json::{Map, json};
use turnstr_protocol::nip46::permission::{FREE_METHODS, KEY_METHODS, Operation, Permission};
use turnstr_protocol::nip46::{KIND, Message, Outcome};
use turnstr_protocol::proof::event::{VerifiedEvent, expect_fresh, expect_kind};
use turnstr_protocol::relay::recipient;
use turnstr_protocol::{Code, Refusal};

use super::Bunker;
use super::call::Call;
use super::keys::Hosted;
use super::pairing::{granted, relays_of};
use crate::base::bounds::Holder;
use crate::base::clock;
use crate::base::telemetry::{Caller, Topic};
use crate::services::relay::Arrival;
use crate::state::ephemeral::{Key, Proof};
use crate::state::store::Pairing;

/// How far a request's date may be from ours.
const WINDOW: u64 = 120;
/// How long a request that is sent again in a new event is known for the same one.
const RETRIES_WITHIN: u64 = 60;

/// What is left of a request that has been carried out.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Kept {
    Answer(Outcome),
    NoRoom,
}

impl Bunker {
    pub async fn answer_directly(
        &self,
        caller: &Caller,
        event: &VerifiedEvent,
    ) -> Result<Event, Refusal> {
        let (key, mut call) = self.open(event, caller.holder())?;
        let outcome = match self.take_once(event, &call).await {
            Ok(pairing) => self.dispatch(caller, &key, &mut call, pairing).await?,
            // The same event may come again to collect what an owner has decided.
            Err(refusal) if refusal.is_transient() => return Err(refusal),
            Err(refusal) => self.follow_question(&call).await?.ok_or(refusal)?,
        };
        call.seal(&key, outcome)
    }

    pub async fn answer_on_relay(
        &self,
        event: &VerifiedEvent,
        arrival: Arrival,
    ) -> Result<(), Refusal> {
        let (key, mut call) = self.open(event, arrival.holder())?;
        call.relays.push(arrival.relay);
        // A replica that cannot take the event stays silent, and leaves it to the others.
        let pairing = self.take_once(event, &call).await?;
        let outcome = match self.dispatch(&Caller::default(), &key, &mut call, pairing).await {
            Err(refusal) if refusal.code == Code::Unavailable => {
                Outcome::Error(refusal.message.into())
            }
            outcome => outcome?,
        };
        self.relays.publish(&call.relays, call.seal(&key, outcome)?);
        Ok(())
    }

    fn open(&self, event: &VerifiedEvent, source: Holder) -> Result<(Arc<Hosted>, Call), Refusal> {
        expect_kind(event, KIND)?;
        let signer = recipient(event).ok_or_else(|| {
            Code::Malformed.because("the event needs one `p` tag, with the signer's pubkey")
        })?;
        let key = self.keys.load().with_pubkey(&signer)?;
        match Message::open(event, &key.keys)? {
            (Message::Request(request), cipher) => Ok((
                key,
                Call {
                    signer,
                    client: event.pubkey,
                    request,
                    cipher,
                    relays: Vec::new(),
                    source: Some(source),
                },
            )),
            _ => Err(Code::Malformed.because("the message has no `method`")),
        }
    }

    /// Takes an event once, and finds its client's pairing. Strangers' events are counted before they
    /// are remembered, so that they cannot fill the record of used proofs.
    async fn take_once(
        &self,
        event: &VerifiedEvent,
        call: &Call,
    ) -> Result<Option<Pairing>, Refusal> {
        expect_fresh(event, WINDOW, clock::now().unix())?;
        let (dated, signer, client) = (event.created_at.as_secs(), call.signer, call.client);
        let proof = Proof {
            key: Key::new("request", event.id.as_bytes()),
            dated,
            good_until: dated + WINDOW,
        };
        self.ephemeral.expect_unspent(proof, "request")?;
        self.floods.charge((signer, client))?;
        let pairing = self.store.read(move |tx| tx.pairing(signer, client)).await?;

        if pairing.is_none() {
            self.strangers.charge(call.source)?;
        }
        self.ephemeral.spend(proof, "request").await.map(|()| pairing)
    }

    /// An error from here is the transport's to report. The client's own faults are outcomes.
    async fn dispatch(
        &self,
        caller: &Caller,
        key: &Hosted,
        call: &mut Call,
        pairing: Option<Pairing>,
    ) -> Result<Outcome, Refusal> {
        let admitted = self.per_client.charge((call.signer, call.client));
        // Only a paired client's answers go out on more relays than the one that brought them.
        if let Some(pairing) =
            pairing.as_ref().filter(|_| admitted.is_ok() && !call.relays.is_empty())
        {
            for url in self.relays.offered().into_iter().chain(relays_of(pairing)) {
                if !call.relays.contains(&url) {
                    call.relays.push(url);
                }
            }
        }
        let outcome = match admitted {
            Ok(()) => self.carry_out(caller, key, call, pairing).await,
            Err(refusal) => Err(refusal),
        };
        match outcome {
            Err(refusal) if refusal.status >= 500 || refusal.code == Code::Replayed => Err(refusal),
            Err(refusal) => {
                Ok(self.record(caller, key, call, Outcome::Error(refusal.message.into())))
            }
            outcome => outcome,
        }
    }

    async fn carry_out(
        &self,
        caller: &Caller,
        key: &Hosted,
        call: &Call,
        pairing: Option<Pairing>,
    ) -> Result<Outcome, Refusal> {
        let result = |text: &str| Outcome::Result(text.into());
        let outcome = match call.request.method.as_str() {
            "ping" => result("pong"),
            "connect" => self.connect(key, call, pairing).await?,
            "create_account" => self.offer_account(call).await?,
            "logout" if pairing.is_some() => {
                let (signer, client) = (call.signer, call.client);
                self.store.write(move |tx| tx.delete_pairing(signer, client)).await?;
                result("ack")
            }
            method => {
                let pairing = self.expect_connected(key, pairing).await?;
                match method {
                    "get_public_key" => result(&call.signer.to_hex()),
                    "switch_relays" => result("null"),
                    "get_relays" => {
                        let relays = self
                            .relays
                            .offered()
                            .into_iter()
                            .map(|url| (url.into(), json!({"read": true, "write": true})));
                        result(&json!(relays.collect::<Map<_, _>>()).to_string())
                    }
                    _ => return self.use_key(caller, key, call, &pairing).await,
                }
            }
        };
        Ok(self.record(caller, key, call, outcome))
    }

    async fn use_key(
        &self,
        caller: &Caller,
        key: &Hosted,
        call: &Call,
        pairing: &Pairing,
    ) -> Result<Outcome, Refusal> {
        let operation = Operation::parse(&call.request, &call.signer)?;
        let needed = operation.permission;
        // The same key encrypts this transport, so it would open other clients' secrets.
        if let Some((signer, peer)) =
            operation.peer().filter(|peer| *peer != call.client).map(|peer| (call.signer, peer))
            && self.store.read(move |tx| tx.pairing(signer, peer)).await?.is_some()
        {
            return Err(Code::Forbidden.because("that pubkey is another client of this key"));
        }
        if let Some(outcome) = self.follow_question(call).await? {
            return Ok(outcome);
        }
        if !needed.is_within(&key.permissions, Permission::requested(&pairing.requested).as_deref())
            && !granted(pairing).contains(&needed)
        {
            if key.owners.is_empty() {
                return Err(Code::Forbidden
                    .because(format!("this client does not have the permission {needed}")));
            }
            return Ok(self.record(caller, key, call, self.ask_owner(call, Some(pairing)).await?));
        }
        // A retry gets the first answer again. That is kept for longer than the mark that leads to it.
        let (now, answer) = (clock::now().unix(), call.key("answer"));
        // Any request that has come this far is dated above the cutoff, and its mark must be too.
        let mark =
            Proof { key: call.key("call"), dated: now + 1, good_until: now + RETRIES_WITHIN };
        if !self.ephemeral.is_first_use(mark).await? {
            let kept = self.ephemeral.get(answer).await?;
            let under_way = || Code::Replayed.because("this request has been carried out already");
            if let Kept::Answer(outcome) = kept.ok_or_else(under_way)? {
                return Ok(outcome);
            }
        }
        let outcome = operation
            .perform(&key.keys)
            .map_or_else(|why| Outcome::Error(why.message.into()), Outcome::Result);
        self.keep_answer(answer, &outcome, call).await;
        Ok(self.record(caller, key, call, outcome))
    }

    /// An answer for which its client has no room leaves a mark, and a retry is carried out again.
    async fn keep_answer(&self, key: Key, outcome: &Outcome, call: &Call) {
        let lifetime = Duration::from_secs(2 * RETRIES_WITHIN);
        if self
            .ephemeral
            .add(key, outcome, lifetime, &self.answer_bytes, &call.holders())
            .await
            .is_err()
        {
            let _ = self.ephemeral.put(key, &Kept::NoRoom, lifetime).await;
        }
    }

    /// Counts and audits an outcome. The line names a signed event, and holds none of its text.
    pub fn record(&self, caller: &Caller, key: &Hosted, call: &Call, outcome: Outcome) -> Outcome {
        let mut known = FREE_METHODS.into_iter().chain(KEY_METHODS).chain(["create_account"]);
        let method = known.find(|known| *known == call.request.method).unwrap_or("unknown");
        let (result, signed) = match &outcome {
            Outcome::Result(text) => {
                ("ok", serde_json::from_str::<Event>(text).ok().filter(|_| method == "sign_event"))
            }
            Outcome::Error(_) => ("refused", None),
            Outcome::AuthUrl(_) => ("asked", None),
        };
        self.metrics.signer_requests.with_label_values(&[method, result]).inc();
        let details = || {
            let (event, kind) = signed.map(|event| (event.id, event.kind)).unzip();
            json!({"key": key.name, "client": call.client, "method": method, "result": result, "event": event, "kind": kind})
        };
        match result {
            "refused" => self.audit.record_sampled(Topic::Signer, caller, details),
            _ if method == "ping" => {}
            _ => self.audit.record(Topic::Signer, caller, details),
        }
        outcome
    }
}
