//! Who on this replica is listening for which key. Every event passes the verifier on its way to
//! them: the relay pool takes an id that it has seen before on trust.

use std::sync::Arc;

use actix::prelude::*;
use dashmap::DashMap;
use nostr::prelude::{Event, PublicKey};
use prometheus::IntCounter;
use tokio::sync::Semaphore;
use turnstr_protocol::event::VerifiedEvent;
use turnstr_protocol::relay::{RelayUrl, recipient};
use turnstr_protocol::{Refusal, nip46};

use crate::observe::{Mailbox, Metrics};
use crate::verifier::Verifier;

/// Events from relays that may wait for the verifier, so that a hostile relay cannot fill its queue.
const MAX_VERIFYING: usize = 128;
const MAX_ARRIVING: i64 = 2048;

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum Heard {
    /// The subscription stands on this relay, for the first time or again.
    Ready(RelayUrl),
    /// This relay cannot be reached, or will not take our events.
    Down(RelayUrl, Refusal),
    Event(RelayUrl, Box<VerifiedEvent>),
}

pub(super) struct Listeners {
    by_key: DashMap<PublicKey, Recipient<Heard>>,
    pub verifier: Verifier,
    verifying: Arc<Semaphore>,
    arbiter: ArbiterHandle,
    mailbox: Mailbox,
    events_in: IntCounter,
}

impl Listeners {
    pub fn new(verifier: Verifier, arbiter: ArbiterHandle, metrics: &Metrics) -> Self {
        Self {
            by_key: DashMap::new(),
            verifier,
            verifying: Semaphore::new(MAX_VERIFYING).into(),
            arbiter,
            mailbox: metrics.mailbox("relay"),
            events_in: metrics.relay_events.with_label_values(&["in"]),
        }
    }

    pub fn add(&self, key: PublicKey, listener: Recipient<Heard>) {
        self.by_key.insert(key, listener);
    }

    pub fn remove(&self, key: &PublicKey) {
        self.by_key.remove(key);
    }

    pub fn has(&self, key: &PublicKey) -> bool {
        self.by_key.contains_key(key)
    }

    pub fn tell(&self, key: &PublicKey, news: Heard) {
        if let Some(listener) = self.by_key.get(key) {
            listener.do_send(news);
        }
    }

    /// Passes on an event that someone here is waiting for, if it is genuine.
    pub fn deliver(&self, relay: &RelayUrl, event: &Event) {
        let key = recipient(event).filter(|_| event.kind.as_u16() == nip46::KIND);
        let Some(listener) =
            key.and_then(|key| self.by_key.get(&key)).map(|listener| listener.clone())
        else {
            return;
        };
        self.events_in.inc();
        if self.mailbox.depth.get() >= MAX_ARRIVING {
            return self.mailbox.shed.inc();
        }
        let (relay, event, verifier, verifying) =
            (relay.clone(), event.clone(), self.verifier.clone(), self.verifying.clone());
        let waiting = self.mailbox.enter();
        self.arbiter.spawn(async move {
            let (_waiting, _turn) = (waiting, verifying.acquire().await);
            if let Ok(event) = verifier.verify(event).await {
                // Waiting until it is taken up keeps the listener's mailbox short.
                let _ = listener.send(Heard::Event(relay, event.into())).await;
            }
        });
    }
}
