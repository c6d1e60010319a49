//! One connection to the built-in relay: NIP-01 messages in, and answers and events out.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use governor::DefaultDirectRateLimiter;
use serde_json::json;
use turnstr_protocol::Refusal;
use turnstr_protocol::relay::{Frame, Interest, MAX_FILTER_KEYS, MAX_SUBSCRIPTIONS, SMALL_FRAME};

use super::builtin::{Builtin, Subscription};
use super::inbox::Inbox;
use crate::base::bounds::{self, Claim, Holder};

const PAUSE: Duration = Duration::from_millis(1);
const SLOW_DOWN: &str = "rate-limited: too many messages on this connection";

pub struct Client {
    relay: Arc<Builtin>,
    subscriptions: Vec<Arc<Subscription>>,
    address: Option<IpAddr>,
    inbox: Inbox,
    quota: Option<DefaultDirectRateLimiter>,
    _slot: Claim,
}

impl Client {
    pub(super) fn new(relay: Arc<Builtin>, address: Option<IpAddr>) -> Result<Self, Refusal> {
        Ok(Self {
            _slot: relay.slots.slot(Holder::at(address))?,
            subscriptions: Vec::new(),
            address,
            inbox: Inbox::new(),
            quota: bounds::single(relay.rate),
            relay,
        })
    }

    /// An empty claim on the memory for large messages.
    pub fn buffer(&self) -> Result<Claim, Refusal> {
        self.relay.bytes.claim(&[Holder::at(self.address)], 0)
    }

    /// The next event for one of its subscriptions. Safe to cancel.
    pub async fn next_event(&mut self) -> Option<String> {
        self.inbox.next().await
    }

    /// Counts a frame of any kind against the connection's rate, and says whether it is over.
    pub fn is_too_fast(&self) -> bool {
        let is_limited = self.quota.as_ref().is_some_and(|quota| quota.check().is_err());
        self.relay.limited.inc_by(is_limited.into());
        is_limited
    }

    pub async fn answer(&mut self, text: &[u8]) -> Option<String> {
        let is_limited = self.is_too_fast();
        for _ in 0..text.len() / SMALL_FRAME {
            self.is_too_fast();
        }
        // A client that ignores refusals is read slowly, and none keeps the thread.
        if is_limited {
            tokio::time::sleep(PAUSE).await;
        }
        tokio::task::consume_budget().await;
        let answer = match Frame::parse(text) {
            Err(fault) => json!([
                "NOTICE",
                if is_limited { SLOW_DOWN.into() } else { format!("invalid: {fault}") }
            ]),
            Ok(Frame::Close(id)) => {
                self.close(&id);
                return None;
            }
            Ok(Frame::Event(event)) => {
                let id = event.id;
                let verdict = if is_limited {
                    Err(SLOW_DOWN.into())
                } else {
                    self.relay.accept(*event, self.address).await
                };
                json!(["OK", id, verdict.is_ok(), verdict.err().unwrap_or_default()])
            }
            Ok(Frame::Subscribe(id, interest)) => {
                self.close(&id);
                match if is_limited {
                    Err(SLOW_DOWN)
                } else {
                    interest.and_then(|interest| self.subscribe(&id, interest))
                } {
                    Ok(()) => json!(["EOSE", id]),
                    Err(reason) => json!(["CLOSED", id, reason]),
                }
            }
        };
        Some(answer.to_string())
    }

    fn subscribe(&mut self, id: &str, interest: Interest) -> Result<(), &'static str> {
        let keys = self
            .subscriptions
            .iter()
            .map(|held| &held.interest)
            .chain([&interest])
            .map(|interest| interest.keys.len())
            .sum::<usize>();
        if self.subscriptions.len() >= MAX_SUBSCRIPTIONS || keys > MAX_FILTER_KEYS {
            return Err("restricted: a connection may hold 20 subscriptions, to 500 keys in all");
        }
        let subscription =
            Arc::new(Subscription { id: id.into(), interest, inbox: self.inbox.sender.clone() });
        if !self.relay.subscribe(&subscription, keys) {
            return Err("error: the relay is full; try again shortly");
        }
        self.subscriptions.push(subscription);
        Ok(())
    }

    fn close(&mut self, id: &str) {
        for held in self.subscriptions.extract_if(.., |held| held.id == id) {
            self.relay.unsubscribe(&held);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        for held in &self.subscriptions {
            self.relay.unsubscribe(held);
        }
    }
}
