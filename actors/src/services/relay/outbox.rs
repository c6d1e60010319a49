//! Events on their way to one relay. Each is kept until the relay takes it, so that it can go
//! again after a reconnection, an AUTH or a `rate-limited`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nostr::prelude::{Event, EventId, PublicKey};
use turnstr_protocol::relay::recipient;

use crate::base::bounds::RELAY_OUTBOX;

/// One recipient may have an eighth of the events, and this many bytes.
const MAX_BYTES_EACH: usize = 2 << 20;
/// After this, its sender has retried or given up.
const KEEP: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Outbox(VecDeque<Outgoing>);

struct Outgoing {
    event: Arc<Event>,
    to: Option<PublicKey>,
    queued_at: Instant,
    is_sent: bool,
}

impl Outbox {
    pub fn push(&mut self, event: Arc<Event>) {
        let (to, most) = (recipient(&event), RELAY_OUTBOX.get());
        let theirs = || self.0.iter().filter(|outgoing| outgoing.to == to);
        let mut count = theirs().count() + 1;
        let mut bytes = theirs().fold(event.content.len(), |sum, it| sum + it.event.content.len());
        self.0.retain(|old| {
            let must_go = old.to == to && (count > most.div_ceil(8) || bytes > MAX_BYTES_EACH);
            if must_go {
                (count, bytes) = (count - 1, bytes - old.event.content.len());
            }
            !must_go
        });
        if self.0.len() >= most {
            self.0.pop_front();
        }
        self.0.push_back(Outgoing { event, to, queued_at: Instant::now(), is_sent: false });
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
        for outgoing in self.0.iter_mut().filter(|it| id.is_none_or(|id| it.event.id == *id)) {
            outgoing.is_sent = false;
        }
    }
}
