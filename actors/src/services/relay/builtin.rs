//! The built-in relay. It stores nothing, and carries only NIP-46 events to or from a key that some
//! replica is listening for.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use nostr::prelude::{Event, PublicKey};
use prometheus::{IntCounter, IntGauge};
use turnstr_protocol::relay::{Interest, RelayUrl, recipient};
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::{Refusal, nip46};

use super::inbox::Sender;
use super::{Arrival, Listeners};
use crate::base::bounds::{Budget, RELAY_BYTES, RELAY_SUBSCRIBED_KEYS};
use crate::base::settings;
use crate::base::telemetry::Metrics;
use crate::state::ephemeral::{Ephemeral, EventSink, Key, Notice, RelayedEvent};

const FEW_KEYS: usize = 20;

pub(super) struct Builtin {
    url: RelayUrl,
    ephemeral: Arc<Ephemeral>,
    listeners: Arc<Listeners>,
    subscriptions: DashMap<PublicKey, Vec<Arc<Subscription>>>,
    watched: IntGauge,
    events_out: IntCounter,
    pub slots: Arc<Budget>,
    /// The buffers of connections that have sent large messages.
    pub bytes: Arc<Budget>,
    pub rate: Rate,
    pub limited: IntCounter,
}

pub(super) struct Subscription {
    pub id: String,
    pub interest: Interest,
    pub inbox: Sender,
}

impl Builtin {
    pub fn start(
        url: &RelayUrl,
        settings: &settings::Relays,
        ephemeral: &Arc<Ephemeral>,
        listeners: &Arc<Listeners>,
        metrics: &Metrics,
    ) -> Arc<Self> {
        let connections = metrics.map("relay_connections", settings.max_connections);
        let builtin = Arc::new(Self {
            url: url.clone(),
            ephemeral: ephemeral.clone(),
            listeners: listeners.clone(),
            subscriptions: DashMap::new(),
            watched: metrics.bounded(RELAY_SUBSCRIBED_KEYS),
            events_out: metrics.relay_events.with_label_values(&["out"]),
            slots: Budget::new(
                "relay connections",
                settings.max_connections,
                settings.max_connections_per_ip,
                connections,
            ),
            bytes: metrics.budget("large messages", RELAY_BYTES, 8),
            rate: settings.per_connection,
            limited: metrics.limited("relay"),
        });
        ephemeral.notices.set_event_sink(Arc::<Self>::downgrade(&builtin));
        metrics.relay_up.with_label_values(&["builtin"]).set(1);
        builtin
    }

    pub async fn announce(&self, key: &PublicKey, ttl: Duration) -> Result<(), Refusal> {
        if self.ephemeral.is_shared() {
            self.ephemeral.put(awaited(key), &(), ttl).await
        } else {
            Ok(())
        }
    }

    /// Takes a client's event, or gives the reason for an `OK false`.
    pub async fn accept(&self, event: Event, from: Option<IpAddr>) -> Result<(), String> {
        let to = recipient(&event).filter(|_| event.kind.as_u16() == nip46::KIND);
        let to =
            to.ok_or("blocked: this relay carries only NIP-46 events (kind 24133) with one p tag")?;
        let explain = |refusal: Refusal| {
            format!("{}: {refusal}", if refusal.is_transient() { "error" } else { "invalid" })
        };
        let is_awaited = self.listeners.has(&to)
            || self.listeners.has(&event.pubkey)
            || self.ephemeral.get::<()>(awaited(&to)).await.map_err(explain)?.is_some();
        if !is_awaited {
            return Err("restricted: this relay carries only events to or from the gateway".into());
        }
        let event = self.listeners.verifier.verify(event).await.map_err(explain)?;
        let relayed = RelayedEvent { event: Event::clone(&event), from, verified: Some(event) };
        self.ephemeral.publish(Notice::Event(relayed.into())).await.map_err(explain)
    }

    /// Publishes one of the gateway's own events. If that fails, its sender's retry covers it.
    pub async fn broadcast(&self, event: Event) {
        self.events_out.inc();
        let relayed = RelayedEvent { event, from: None, verified: None };
        let _ = self.ephemeral.publish(Notice::Event(relayed.into())).await;
    }

    /// Says whether there was room. A connection that names only a few keys `in_all` always finds some,
    /// so that greedy ones cannot shut signers out.
    pub fn subscribe(&self, subscription: &Arc<Subscription>, in_all: usize) -> bool {
        let keys = &subscription.interest.keys;
        let has_room = in_all <= FEW_KEYS
            || self.watched.get() as usize + keys.len() <= RELAY_SUBSCRIBED_KEYS.get();
        if has_room {
            self.watched.add(keys.len() as i64);
            for key in keys {
                self.subscriptions.entry(*key).or_default().push(subscription.clone());
            }
        }
        has_room
    }

    pub fn unsubscribe(&self, subscription: &Arc<Subscription>) {
        self.watched.sub(subscription.interest.keys.len() as i64);
        for key in &subscription.interest.keys {
            self.subscriptions.remove_if_mut(key, |_, held| {
                held.retain(|other| !Arc::ptr_eq(other, subscription));
                held.is_empty()
            });
        }
    }
}

impl EventSink for Builtin {
    fn carry(&self, RelayedEvent { event, from, verified }: &RelayedEvent) {
        let arrival = Arrival { relay: self.url.clone(), from: *from };
        self.listeners.deliver(arrival, event, verified.as_ref());
        let ends = recipient(event).into_iter().chain([event.pubkey]);
        let mut audience: Vec<_> = ends
            .filter_map(|key| self.subscriptions.get(&key).map(|held| held.clone()))
            .flatten()
            .collect();
        audience.sort_unstable_by_key(Arc::as_ptr);
        audience.dedup_by_key(|subscription| Arc::as_ptr(subscription));
        let json = std::cell::LazyCell::new(|| Arc::<str>::from(event.as_json()));
        for subscription in
            audience.iter().filter(|subscription| subscription.interest.matches(event))
        {
            subscription.inbox.offer(&subscription.id, &json);
        }
    }
}

fn awaited(key: &PublicKey) -> Key {
    Key::new("awaited", key.as_bytes())
}
