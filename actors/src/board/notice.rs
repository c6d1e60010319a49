//! What replicas tell each other, and who on this one is listening.

use std::sync::{Arc, OnceLock, Weak};

use dashmap::DashMap;
use nostr::prelude::Event;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::Key;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// An event for the built-in relay to carry.
    Event(Box<Event>),
    /// The value under this key is new.
    Changed(Key),
}

pub(crate) trait Carrier: Send + Sync {
    fn carry(&self, event: &Event);
}

#[derive(Default)]
pub(crate) struct Notices {
    carrier: OnceLock<Weak<dyn Carrier>>,
    /// An entry lives as long as a request that waits on it.
    watched: DashMap<Key, watch::Sender<()>>,
}

impl Notices {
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
            Notice::Event(event) => {
                self.carrier.get().and_then(Weak::upgrade).map(|carrier| carrier.carry(event))
            }
            Notice::Changed(key) => self.watched.get(key).map(|watchers| watchers.send_replace(())),
        };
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
