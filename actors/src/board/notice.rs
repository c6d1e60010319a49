//! What replicas tell each other, and who on this one is listening.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock, Weak};

use dashmap::DashMap;
use nostr::prelude::Event;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use turnstr_protocol::proof::event::VerifiedEvent;

use super::Key;
use super::ledger::Ledger;
use crate::bounds::{Charges, Tallies};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// An event for the built-in relay to carry.
    Event(Box<Carried>),
    /// The value under this key is new.
    Changed(Key),
    /// The value under this key is gone.
    Taken(Key),
    Charges(Charges),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Carried {
    pub event: Event,
    /// The address of the client that sent it. The gateway's own events have none.
    pub from: Option<IpAddr>,
    /// Kept only while it stays in this process. What comes through Redis is verified again.
    #[serde(skip)]
    pub verified: Option<VerifiedEvent>,
}

pub(crate) trait Carrier: Send + Sync {
    fn carry(&self, carried: &Carried);
}

#[derive(Default)]
pub(crate) struct Notices {
    carrier: OnceLock<Weak<dyn Carrier>>,
    /// An entry lives as long as a request that waits on it.
    watched: DashMap<Key, watch::Sender<()>>,
    pub(super) ledger: Ledger,
    tallies: Option<Arc<Tallies>>,
}

impl Notices {
    pub fn new(tallies: Option<Arc<Tallies>>) -> Self {
        Self { tallies, ..Self::default() }
    }
    pub fn carry_with(&self, carrier: Weak<dyn Carrier>) {
        let _ = self.carrier.set(carrier);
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
            Notice::Event(carried) => {
                if let Some(carrier) = self.carrier.get().and_then(Weak::upgrade) {
                    carrier.carry(carried);
                }
            }
            Notice::Changed(key) => self.wake(key),
            Notice::Charges(charges) => {
                if let Some(tallies) = &self.tallies {
                    tallies.take(charges);
                }
            }
            Notice::Taken(key) => {
                self.ledger.release(*key);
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
