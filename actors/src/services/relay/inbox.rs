//! The events that wait for one client of the built-in relay. A client that lags misses some.

use std::sync::Arc;

use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

const MAX_EVENTS: usize = 256;
const MAX_BYTES: usize = 2 << 20;

struct Waiting {
    subscription: String,
    json: Arc<str>,
    _room: OwnedSemaphorePermit,
}

#[derive(Clone)]
pub(super) struct Sender {
    queue: mpsc::Sender<Waiting>,
    room: Arc<Semaphore>,
}

pub(super) struct Inbox {
    pub sender: Sender,
    queue: mpsc::Receiver<Waiting>,
}

impl Sender {
    pub fn offer(&self, subscription: &str, json: &Arc<str>) {
        if let Ok(room) = self.room.clone().try_acquire_many_owned(json.len() as u32) {
            let event =
                Waiting { subscription: subscription.into(), json: json.clone(), _room: room };
            let _ = self.queue.try_send(event);
        }
    }
}

impl Inbox {
    pub fn new() -> Self {
        let (sender, queue) = mpsc::channel(MAX_EVENTS);
        Self { sender: Sender { queue: sender, room: Semaphore::new(MAX_BYTES).into() }, queue }
    }

    /// The next event, as a message for the client. Safe to cancel.
    pub async fn next(&mut self) -> Option<String> {
        let Waiting { subscription, json, .. } = self.queue.recv().await?;
        Some(format!(r#"["EVENT",{},{json}]"#, Value::from(subscription)))
    }
}
