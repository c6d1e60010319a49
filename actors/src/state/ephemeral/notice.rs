//! What replicas tell each other, and who on this one is listening.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock, Weak};

use dashmap::DashMap;
use nostr::prelude::Event;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use turnstr_protocol::proof::event::VerifiedEvent;

use super::Key;
use super::claims::Claims;
use crate::base::bounds::{Charges, SharedCounts};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// An event for the built-in relay to carry.
    Event(Box<RelayedEvent>),
    /// The value under this key is new.
    Changed(Key),
    /// The value under this key is gone.
    Taken(Key),
    Charges(Charges),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RelayedEvent {
    pub event: Event,
    /// The address of the client that sent it. The gateway's own events have none.
    pub from: Option<IpAddr>,
    /// Kept only while it stays in this process. What comes through Redis is verified again.
    #[serde(skip)]
    pub verified: Option<VerifiedEvent>,
}

pub(crate) trait EventSink: Send + Sync {
    fn carry(&self, relayed: &RelayedEvent);
}

#[derive(Default)]
pub(crate) struct Notices {
    sink: OnceLock<Weak<dyn EventSink>>,
    /// An entry lives as long as a request that waits on it.
    watched: DashMap<Key, watch::Sender<()>>,
    pub(super) claims: Claims,
    shared_counts: Option<Arc<SharedCounts>>,
}

impl Notices {
    pub fn new(shared_counts: Option<Arc<SharedCounts>>) -> Self {
        Self { shared_counts, ..Self::default() }
    }
    pub fn set_event_sink(&self, sink: Weak<dyn EventSink>) {
        let _ = self.sink.set(sink);
    }

    pub fn watch(self: &Arc<Self>, key: Key) -> Watcher {
        Watcher {
            changes: self.watched.entry(key).or_default().subscribe(),
            key,
            notices: self.clone(),
        }
    }

    pub(super) fn deliver(&self, notice: &Notice) {
        match notice {
            Notice::Event(relayed) => {
                if let Some(sink) = self.sink.get().and_then(Weak::upgrade) {
                    sink.carry(relayed);
                }
            }
            Notice::Changed(key) => self.wake(key),
            Notice::Charges(charges) => {
                if let Some(shared_counts) = &self.shared_counts {
                    shared_counts.take(charges);
                }
            }
            Notice::Taken(key) => {
                self.claims.release(*key);
                self.wake(key);
            }
        }
    }

    fn wake(&self, key: &Key) {
        if let Some(watchers) = self.watched.get(key) {
            watchers.send_replace(());
        }
    }
}

pub(crate) struct Watcher {
    changes: watch::Receiver<()>,
    key: Key,
    notices: Arc<Notices>,
}

impl Watcher {
    pub async fn changed(&mut self) {
        if self.changes.changed().await.is_err() {
            self.changes = self.notices.watched.entry(self.key).or_default().subscribe();
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        // Leave first, so that the last of several to go sees nobody left.
        self.changes = watch::channel(()).1;
        self.notices.watched.remove_if(&self.key, |_, watchers| watchers.is_closed());
    }
}
