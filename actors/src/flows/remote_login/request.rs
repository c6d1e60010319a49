//! The state of a request to a remote signer.

use std::time::Instant;

use actix::SpawnHandle;
use nostr::prelude::Event;

/// The request that awaits an answer, as it last went in new events.
pub(super) struct PendingRequest {
    pub events: Vec<Event>,
    pub sent_at: Instant,
    pub attempt: u32,
    pub round: u32,
    pub is_heard: bool,
    /// A signer that is heard only later may have missed the request, and the relay dropped its repeat.
    pub heard_at_once: bool,
    pub timer: SpawnHandle,
}

impl PendingRequest {
    pub fn new() -> Self {
        Self {
            events: Vec::new(),
            sent_at: Instant::now(),
            attempt: 0,
            round: 0,
            is_heard: false,
            heard_at_once: false,
            timer: SpawnHandle::default(),
        }
    }
}
