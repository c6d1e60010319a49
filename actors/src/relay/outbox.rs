//! Events on their way to one relay. Each is kept until the relay takes it, so that it can go
//! again after a reconnection, an AUTH or a `rate-limited`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nostr::prelude::{Event, EventId};

const MAX_EVENTS: usize = 1024;
/// After this, its sender has retried or given up.
const KEEP: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Outbox(VecDeque<Outgoing>);

struct Outgoing {
    event: Arc<Event>,
    queued_at: Instant,
    is_sent: bool,
}

impl Outbox {
    pub fn push(&mut self, event: Arc<Event>) {
        if self.0.len() >= MAX_EVENTS {
            self.0.pop_front();
        }
        self.0.push_back(Outgoing { event, queued_at: Instant::now(), is_sent: false });
    }

    /// Offers each unsent event to `send`, which says whether it went. Says whether any is left.
    pub fn drain(&mut self, mut send: impl FnMut(&Event) -> bool) -> bool {
        self.0.retain(|outgoing| outgoing.queued_at.elapsed() < KEEP);
        let unsent = self.0.iter_mut().filter(|outgoing| !outgoing.is_sent);
        unsent.fold(false, |is_left, outgoing| {
            outgoing.is_sent = send(&outgoing.event);
            is_left || !outgoing.is_sent
        })
    }

    pub fn remove(&mut self, id: &EventId) -> Option<Arc<Event>> {
        self.0
            .remove(self.0.iter().position(|outgoing| outgoing.event.id == *id)?)
            .map(|outgoing| outgoing.event)
    }

    /// Marks one event, or all, to go again.
    pub fn resend(&mut self, id: Option<&EventId>) {
        let again =
            self.0.iter_mut().filter(|outgoing| id.is_none_or(|id| outgoing.event.id == *id));
        again.for_each(|outgoing| outgoing.is_sent = false);
    }
}
