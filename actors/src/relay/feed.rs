//! One relay, as one source of lists reads it. It has a connection of its own, so that a long list
//! delays no login, and one source's trouble reaches no other.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use nostr::prelude::Keys;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};
use turnstr_protocol::lists::Address;
use turnstr_protocol::lists::filter::{self, Query, Subject, Want};
use turnstr_protocol::proof::event::{CLIENT_AUTH, Template};
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::text::plain_line;

use super::agenda::Agenda;
use super::backoff::Backoff;
use super::link::is_passing;
use super::pace::{Pace, Paced};
use crate::clock;
use crate::net::{Io, Reach, dial};

/// A longer message ends the connection. A shorter one that is too long for a list is passed over.
const MAX_MESSAGE: usize = 4 << 20;
const PING_EVERY: Duration = Duration::from_secs(25);
const BETWEEN_QUERIES: Duration = Duration::from_millis(50);

pub(crate) type Wants = Arc<[Want]>;

pub(crate) enum Fed {
    /// Not yet verified.
    Event(Box<str>),
    /// The relay has sent all that it has of these.
    Answered(Vec<Address>),
}

/// Closes when dropped.
pub(crate) struct Feed {
    task: AbortHandle,
    is_down: Rc<Cell<bool>>,
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(crate) struct FeedSetup {
    pub url: RelayUrl,
    /// Whether the operator named it, and not a stranger.
    pub is_chosen: bool,
    pub refresh: Duration,
    pub wants: watch::Receiver<Wants>,
    pub out: mpsc::Sender<Fed>,
}

struct Reader {
    setup: FeedSetup,
    reach: Reach,
    patience: Duration,
    agenda: Agenda,
    backoff: Backoff,
    is_down: Rc<Cell<bool>>,
}

/// What lasts for one connection.
struct Talk {
    socket: WebSocketStream<Box<dyn Io>>,
    pace: Pace,
    /// The filter of each standing subscription. One that the relay has closed is null.
    watching: Vec<Value>,
    /// When they are next brought in line with what is wanted.
    watch_at: Option<Instant>,
    asking: Option<(String, Query)>,
    /// When the next query may go or, while one is open, when that is given up.
    turn_at: Instant,
    heard_at: Instant,
    ping_at: Instant,
    has_authenticated: bool,
}

enum Fault {
    Oversize,
    Lost(String),
}

impl<E: std::error::Error> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Lost(plain_line(&error.to_string(), 120))
    }
}

impl Feed {
    pub(super) fn open(setup: FeedSetup, reach: Reach, patience: Duration) -> Self {
        let reader = Reader {
            agenda: Agenda::new(setup.refresh),
            setup,
            reach,
            patience,
            backoff: Backoff::new(),
            is_down: Rc::default(),
        };
        Self { is_down: reader.is_down.clone(), task: actix::spawn(reader.run()).abort_handle() }
    }

    pub fn is_down(&self) -> bool {
        self.is_down.get()
    }
}

impl Reader {
    async fn run(mut self) {
        loop {
            let (fault, open_query) = match timeout(self.patience, self.connect())
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok(mut talk) => {
                    self.is_down.set(false);
                    let Err(fault) = self.converse(&mut talk).await;
                    (fault, talk.asking)
                }
                Err(fault) => (fault, None),
            };
            match (fault, open_query) {
                // Halving finds the author whose list cannot be read, and lets the others through.
                (Fault::Oversize, Some((_, query))) => {
                    let was_urgent = query.is_urgent();
                    if let ([only], Subject::Events) = (query.wants.as_slice(), query.subject) {
                        let _ =
                            self.setup.out.send(Fed::Answered(vec![only.address.clone()])).await;
                    }
                    self.agenda.put_back(query.halves());
                    if !was_urgent {
                        self.agenda.ask_urgent();
                    }
                }
                (fault, query) => {
                    self.agenda.put_back(query.map(|(_, query)| query));
                    self.agenda.poll_soon();
                    if let (Fault::Lost(fault), false) = (fault, self.is_down.replace(true)) {
                        tracing::warn!(relay = %self.setup.url, fault, "a relay of a group is down");
                    }
                }
            }
            self.backoff.begin();
            sleep(self.backoff.left()).await;
        }
    }

    async fn connect(&self) -> Result<Talk, Fault> {
        let FeedSetup { url, is_chosen, .. } = &self.setup;
        let (reach, pace) =
            if *is_chosen { (Reach::Anywhere, Pace::Free) } else { (self.reach, Pace::limited()) };
        let (reader, writer) = tokio::io::split(dial(url.url(), reach).await?);
        let io: Box<dyn Io> = Box::new(tokio::io::join(Paced::new(reader, pace), writer));
        let limit = Some(MAX_MESSAGE);
        let config = WebSocketConfig::default()
            .read_buffer_size(16 * 1024)
            .max_message_size(limit)
            .max_frame_size(limit)
            .write_buffer_size(0)
            .max_write_buffer_size(MAX_MESSAGE);
        let (socket, _) = client_async_with_config(url.url().as_str(), io, Some(config)).await?;
        let now = Instant::now();
        Ok(Talk {
            socket,
            pace,
            watching: Vec::new(),
            watch_at: Some(now),
            asking: None,
            turn_at: now,
            heard_at: now,
            ping_at: now + PING_EVERY,
            has_authenticated: false,
        })
    }

    async fn converse(&mut self, talk: &mut Talk) -> Result<std::convert::Infallible, Fault> {
        self.agenda.want(self.setup.wants.borrow_and_update().clone());
        loop {
            timeout(self.patience, self.speak(talk)).await??;
            let turn_at = if talk.asking.is_some() {
                talk.turn_at
            } else {
                talk.turn_at.max(self.agenda.due_at())
            };
            tokio::select! {
                frame = talk.socket.next() => match frame {
                    Some(Ok(frame)) => self.hear(talk, frame).await?,
                    Some(Err(Error::Capacity(_))) => return Err(Fault::Oversize),
                    Some(Err(error)) => return Err(error.into()),
                    None => return Err(Fault::Lost("it closed the connection".into())),
                },
                changed = self.setup.wants.changed() => {
                    changed?;
                    self.agenda.want(self.setup.wants.borrow_and_update().clone());
                    talk.watch_at.get_or_insert_with(Instant::now);
                }
                () = sleep_until(turn_at.min(talk.ping_at).min(talk.watch_at.unwrap_or(talk.ping_at))) => {}
            }
        }
    }

    /// Sends what is due. Subscriptions come first, so that nothing falls between them and a query.
    async fn speak(&mut self, talk: &mut Talk) -> Result<(), Fault> {
        let now = Instant::now();
        if talk.watch_at.take_if(|at| *at <= now).is_some() {
            talk.watch(filter::watching(self.agenda.wants(), clock::now())).await?;
        }
        if now >= talk.ping_at {
            if talk.heard_at.elapsed() > 2 * PING_EVERY {
                return Err(Fault::Lost("it has gone silent".into()));
            }
            talk.ping_at = now + PING_EVERY;
            talk.socket.send(Message::Ping(Default::default())).await?;
        }
        if now < talk.turn_at {
            return Ok(());
        }
        if let Some((id, query)) = talk.asking.take() {
            if query.is_urgent() {
                self.agenda.put_last(query)
            } else {
                self.agenda.note_gap()
            }
            talk.send(json!(["CLOSE", id])).await?;
        }
        if let Some(query) = self.agenda.next() {
            let (id, filter) = (format!("q{:x}", rand::random::<u32>()), query.filter());
            (talk.asking, talk.turn_at) = (Some((id.clone(), query)), now + 3 * self.patience);
            talk.send(json!(["REQ", id, filter])).await?;
        }
        Ok(())
    }

    async fn hear(&mut self, talk: &mut Talk, frame: Message) -> Result<(), Fault> {
        talk.pace.after_message().await;
        talk.heard_at = Instant::now();
        let Message::Text(text) = frame else { return Ok(()) };
        let parts: Vec<&RawValue> = serde_json::from_str(&text).unwrap_or_default();
        let word = |index| {
            parts
                .get(index)
                .and_then(|part: &&RawValue| serde_json::from_str::<String>(part.get()).ok())
                .unwrap_or_default()
        };
        match (word(0).as_str(), parts.get(2)) {
            ("EVENT", Some(event)) => self.setup.out.send(Fed::Event(event.get().into())).await?,
            ("EOSE", _) => {
                let Some((id, query)) = talk.asking.take_if(|(id, _)| *id == word(1)) else {
                    return Ok(());
                };
                talk.turn_at = Instant::now() + BETWEEN_QUERIES;
                timeout(self.patience, talk.send(json!(["CLOSE", id]))).await??;
                if query.subject == Subject::Events {
                    self.setup
                        .out
                        .send(Fed::Answered(
                            query.wants.into_iter().map(|want| want.address).collect(),
                        ))
                        .await?;
                }
            }
            ("CLOSED", _) => self.lose(talk, &word(1), &word(2)),
            ("AUTH", _) if !std::mem::replace(&mut talk.has_authenticated, true) => {
                // NIP-42 names a key to the relay. This one is worth nothing.
                let tags = [["relay", self.setup.url.as_str()], ["challenge", &word(1)]];
                let event =
                    Template::new(CLIENT_AUTH, clock::now(), &tags, "").sign(&Keys::generate())?;
                timeout(self.patience, talk.send(json!(["AUTH", event]))).await??;
            }
            _ => {}
        }
        Ok(())
    }

    fn lose(&mut self, talk: &mut Talk, id: &str, reason: &str) {
        let mut retry_at = || {
            self.backoff.begin();
            Instant::now() + self.backoff.left()
        };
        if let Some((_, query)) = talk.asking.take_if(|(asking, _)| asking == id) {
            talk.turn_at =
                if is_passing(reason) { retry_at() } else { Instant::now() + BETWEEN_QUERIES };
            if is_passing(reason) { self.agenda.put_last(query) } else { self.agenda.note_gap() }
        } else if let Some(filter) = id
            .strip_prefix('w')
            .and_then(|index| talk.watching.get_mut(index.parse::<usize>().ok()?))
        {
            *filter = Value::Null;
            let at = if is_passing(reason) {
                retry_at()
            } else {
                Instant::now() + self.setup.refresh.min(PING_EVERY)
            };
            talk.watch_at = Some(talk.watch_at.map_or(at, |due| due.min(at)));
        }
    }
}

impl Talk {
    async fn send(&mut self, message: Value) -> Result<(), Fault> {
        Ok(self.socket.send(message.to_string().into()).await?)
    }

    /// A request replaces the subscription of the same name.
    async fn watch(&mut self, filters: Vec<Value>) -> Result<(), Fault> {
        for index in 0..filters.len().max(self.watching.len()) {
            match (filters.get(index), format!("w{index}")) {
                (filter, _) if filter == self.watching.get(index) => {}
                (Some(filter), id) => self.send(json!(["REQ", id, filter])).await?,
                (None, id) => self.send(json!(["CLOSE", id])).await?,
            }
        }
        self.watching = filters;
        Ok(())
    }
}
