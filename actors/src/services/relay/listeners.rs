//! Who on this replica is listening for which key. Every event passes the quotas, and then the
//! verifier, on its way to them.

use std::net::IpAddr;
use std::sync::Arc;

use actix::prelude::*;
use dashmap::DashMap;
use nostr::prelude::{Event, PublicKey};
use prometheus::IntCounter;
use tokio::sync::Semaphore;
use turnstr_protocol::proof::event::VerifiedEvent;
use turnstr_protocol::relay::{RelayUrl, SMALL_FRAME, recipient};
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::{Refusal, nip46};

use crate::base::bounds::{ARRIVING_EVENTS, Budget, Holder, Quota};
use crate::base::telemetry::{Mailbox, Metrics};
use crate::services::verifier::Verifier;

/// Events from relays that may wait for the verifier, so that a hostile relay cannot fill its queue.
const MAX_VERIFYING: usize = 128;
/// What a stranger's relay may send to one login, and to one hosted key.
const TO_LOGIN: Rate = Rate::per(50, 5);
const TO_HOSTED_KEY: Rate = Rate::per(200, 1);
/// What such relays may send to all the logins of one address.
const TO_ADDRESS: Rate = Rate::per(500, 1);

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum RelayNews {
    /// The subscription stands on this relay, for the first time or again.
    Ready(RelayUrl),
    /// This relay cannot be reached, or will not take our events.
    Down(RelayUrl, Refusal),
    Event(Arrival, Box<VerifiedEvent>),
}

/// How an event came.
#[derive(Clone)]
pub(crate) struct Arrival {
    pub relay: RelayUrl,
    /// Only the built-in relay knows the sender's address.
    pub from: Option<IpAddr>,
}

impl Arrival {
    /// Keys cost nothing, so senders are told apart by this.
    pub fn holder(&self) -> Holder {
        if self.from.is_some() { Holder::at(self.from) } else { Holder::relay(&self.relay) }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Role {
    /// A login that this address has started.
    Login(Holder),
    HostedKey,
}

struct Listener {
    actor: Recipient<RelayNews>,
    role: Role,
    /// Whose events are wanted; anyone's while this is empty.
    authors: Vec<PublicKey>,
}

/// How many places an event takes in a queue.
pub(crate) fn weight(event: &Event) -> usize {
    1 + event.content.len() / SMALL_FRAME
}

pub(super) struct Listeners {
    by_key: DashMap<PublicKey, Listener>,
    /// Relays that the operator has chosen, which have no quota.
    trusted: Vec<RelayUrl>,
    to_login: Quota,
    to_hosted_key: Quota,
    to_address: Quota,
    arriving: Arc<Budget>,
    pub verifier: Verifier,
    verifying: Arc<Semaphore>,
    arbiter: ArbiterHandle,
    mailbox: Mailbox,
    events_in: IntCounter,
}

impl Listeners {
    pub fn new(
        trusted: Vec<RelayUrl>,
        verifier: Verifier,
        arbiter: ArbiterHandle,
        metrics: &Metrics,
    ) -> Self {
        let quota = |rate| Quota::new(rate, "too many events", metrics.limited("relay"));
        Self {
            by_key: DashMap::new(),
            trusted,
            to_login: quota(TO_LOGIN),
            to_hosted_key: quota(TO_HOSTED_KEY),
            to_address: quota(TO_ADDRESS),
            arriving: metrics.budget("events arriving", ARRIVING_EVENTS, 4),
            verifier,
            verifying: Semaphore::new(MAX_VERIFYING).into(),
            arbiter,
            mailbox: metrics.mailbox("relay"),
            events_in: metrics.relay_events.with_label_values(&["in"]),
        }
    }

    pub fn add(&self, key: PublicKey, role: Role, actor: Recipient<RelayNews>) {
        self.by_key.insert(key, Listener { actor, role, authors: Vec::new() });
    }

    pub fn expect_authors(&self, key: &PublicKey, authors: &[PublicKey]) {
        if let Some(mut listener) = self.by_key.get_mut(key) {
            listener.authors = authors.into();
        }
    }

    pub fn remove(&self, key: &PublicKey) {
        self.by_key.remove(key);
    }

    pub fn has(&self, key: &PublicKey) -> bool {
        self.by_key.contains_key(key)
    }

    pub fn is_hosted(&self, key: &PublicKey) -> bool {
        self.by_key.get(key).is_some_and(|listener| matches!(listener.role, Role::HostedKey))
    }

    pub fn notify(&self, key: &PublicKey, news: RelayNews) {
        if let Some(listener) = self.by_key.get(key) {
            listener.actor.do_send(news);
        }
    }

    /// Passes on an event that someone here is waiting for, if it is genuine. `verified` is the same
    /// event, where that is known already.
    pub fn deliver(&self, arrival: Arrival, event: &Event, verified: Option<&VerifiedEvent>) {
        let Some((key, role, actor)) = self.listener_for(event) else { return };
        let Ok(holder) = self.charge(&arrival.relay, key, role) else { return };
        let Ok(slot) = self.arriving.claim(&[holder], weight(event)) else {
            return self.mailbox.shed.inc();
        };
        self.events_in.inc();
        let event = verified.cloned().ok_or_else(|| event.clone());
        let (verifier, verifying) = (self.verifier.clone(), self.verifying.clone());
        let waiting = self.mailbox.enter();
        self.arbiter.spawn(async move {
            let _held = (slot, waiting, verifying.acquire().await);
            let verdict = match event {
                Ok(verified) => Ok(verified),
                Err(unverified) => verifier.verify(unverified).await,
            };
            if let Ok(event) = verdict {
                // Waiting until it is taken up keeps the listener's mailbox short.
                let _ = actor.send(RelayNews::Event(arrival, event.into())).await;
            }
        });
    }

    fn listener_for(&self, event: &Event) -> Option<(PublicKey, Role, Recipient<RelayNews>)> {
        let key = recipient(event).filter(|_| event.kind.as_u16() == nip46::KIND)?;
        let listener = self.by_key.get(&key)?;
        let is_wanted = (listener.authors.is_empty() || listener.authors.contains(&event.pubkey))
            && (weight(event) == 1 || matches!(listener.role, Role::HostedKey));
        is_wanted.then(|| (key, listener.role, listener.actor.clone()))
    }

    /// Returns whose share of the queue the event takes.
    fn charge(&self, relay: &RelayUrl, key: PublicKey, role: Role) -> Result<Holder, Refusal> {
        let is_strangers = !self.trusted.contains(relay);
        match role {
            Role::Login(address) if is_strangers => {
                self.to_login.charge((relay, key))?;
                self.to_address.charge(address).map(|()| address)
            }
            Role::Login(address) => Ok(address),
            Role::HostedKey if is_strangers => {
                self.to_hosted_key.charge((relay, key)).map(|()| Holder::Key(key))
            }
            Role::HostedKey => Ok(Holder::Key(key)),
        }
    }

    pub fn sweep(&self) {
        for quota in [&self.to_login, &self.to_hosted_key, &self.to_address] {
            quota.sweep();
        }
    }
}
