//! The challenge of one connection. Some clients never answer a second, and some answer each at once
//! and ask again, so none is repeated.

use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;
use turnstr_actors::flows::pipeline::Challenged;
use turnstr_protocol::Secret;

/// How long early messages wait for the answer to a challenge.
const HOLD: Duration = Duration::from_millis(1500);
/// How long they wait after a key has come, for another.
const HOLD_FOR_MORE: Duration = Duration::from_millis(200);
/// How long the relay is given to challenge, before the gateway does.
const RELAYS_TURN: Duration = Duration::from_secs(1);
const MAX_CHALLENGE: usize = 1024;

pub(super) struct Challenge {
    by: Challenged,
    ours: Option<String>,
    theirs: Option<String>,
    /// When early messages are answered or, while there is no challenge, when ours is sent.
    due_at: Option<Instant>,
}

impl Challenge {
    pub fn new(by: Challenged) -> Self {
        let wait = if by == Challenged::ByUpstream { RELAYS_TURN } else { Duration::ZERO };
        Self { by, ours: None, theirs: None, due_at: Some(Instant::now() + wait) }
    }

    /// `None` once no message waits for a key any more.
    pub fn due_at(&self) -> Option<Instant> {
        self.due_at
    }

    /// Moves on if it is time, and returns what the client is to be sent.
    pub fn advance(&mut self) -> Option<String> {
        self.due_at.take_if(|at| *at <= Instant::now())?;
        if self.open().next().is_some() {
            return None;
        }
        let ours = Secret::random::<16>().expose().to_owned();
        self.ours = Some(ours.clone());
        Some(self.announce(&ours))
    }

    /// Returns what the client is to be sent.
    pub fn take_theirs(&mut self, theirs: String) -> Option<String> {
        if self.by == Challenged::ByGateway
            || self.theirs.is_some()
            || !(1..=MAX_CHALLENGE).contains(&theirs.len())
        {
            return None;
        }
        self.theirs = Some(theirs.clone());
        Some(self.announce(&theirs))
    }

    fn announce(&mut self, challenge: &str) -> String {
        self.due_at = Some(Instant::now() + HOLD);
        json!(["AUTH", challenge]).to_string()
    }

    pub fn note_answer(&mut self) {
        self.due_at = self.due_at.map(|at| at.min(Instant::now() + HOLD_FOR_MORE));
    }

    pub fn open(&self) -> impl Iterator<Item = &str> {
        self.ours.iter().chain(&self.theirs).map(String::as_str)
    }

    pub fn maker_of(&self, answered: &str) -> Challenged {
        if self.ours.as_deref() == Some(answered) {
            Challenged::ByGateway
        } else {
            Challenged::ByUpstream
        }
    }
}
