//! The one module that names the types of `nostr-relay-pool`. That crate has been merged into
//! `nostr-sdk` and is no longer maintained, so it must stay easy to replace.
//!
//! The pool queues what we send, and pings. The socket is ours, so that the address guard and our TLS
//! roots apply, and so is reconnecting, since the pool would wait ten seconds or more. What a relay
//! says goes past the pool, which would verify every event under one lock, before any quota.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use async_wsocket::{ConnectionMode, Message};
use futures_util::future::{BoxFuture, ready};
use futures_util::{Sink, SinkExt, Stream, StreamExt, stream};
use nostr::prelude::{ClientMessage, RelayMessage};
use nostr_relay_pool::prelude::{ClientMessage as PoolMessage, JsonUtil};
use nostr_relay_pool::transport::error::TransportError;
use nostr_relay_pool::transport::websocket::{WebSocketSink, WebSocketStream, WebSocketTransport};
use nostr_relay_pool::{Relay, RelayOptions, RelayPool};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream as Socket, client_async_with_config, tungstenite};
use turnstr_protocol::relay::{MAX_FRAME, RelayUrl};
use url::Url;

use super::pace::{Pace, Paced};
use crate::net::{DialError, Io, Reach, dial};

/// Messages that may wait for their link.
const BACKLOG: usize = 4;

#[derive(Clone)]
pub(super) struct Pool {
    pool: RelayPool,
    dialled: Dialled,
}

impl Default for Pool {
    fn default() -> Self {
        let dialled = Dialled::default();
        Self { pool: RelayPool::builder().websocket_transport(dialled.clone()).build(), dialled }
    }
}

impl Pool {
    /// The stream ends with the connection, and a message over `largest` ends that.
    /// The caller sets the deadline.
    pub async fn connect(
        &self,
        url: &RelayUrl,
        reach: Reach,
        pace: Pace,
        largest: usize,
    ) -> Result<(Connection, impl Stream<Item = RelayMessage<'static>> + use<>), DialError> {
        let limit = Some(largest);
        let config = WebSocketConfig::default()
            .read_buffer_size(8192)
            .max_message_size(limit)
            .max_frame_size(limit)
            // A relay that pings and never reads would otherwise pile up pongs.
            .write_buffer_size(0)
            .max_write_buffer_size(largest);
        let (reader, writer) = tokio::io::split(dial(url.url(), reach).await?);
        let io: Box<dyn Io> = Box::new(tokio::io::join(Paced::new(reader, pace), writer));
        let handshake = client_async_with_config(url.url().as_str(), io, Some(config));
        let (socket, _) =
            handshake.await.map_err(|_| io::Error::other("it did not accept a WebSocket"))?;

        // Each connection has a name of its own in the pool, so a new one never meets the last.
        let name = format!("{:x}.invalid", rand::random::<u128>() | 1 << 127);
        let (address, options) = (format!("ws://{name}"), RelayOptions::new().reconnect(false));
        self.pool.add_relay(&address, options).await.map_err(io::Error::other)?;
        let relay = self.pool.relay(&address).await.map_err(io::Error::other)?;
        let connection = Connection { relay, pool: self.clone(), name: name.clone() };
        let (heard, mut messages) = mpsc::channel(BACKLOG);
        self.dialled.0.lock().push(Open { name, socket, heard, pace });
        connection.relay.try_connect(Duration::from_secs(1)).await.map_err(io::Error::other)?;
        Ok((connection, stream::poll_fn(move |context| messages.poll_recv(context))))
    }
}

/// Closes when dropped.
pub(super) struct Connection {
    relay: Relay,
    pool: Pool,
    name: String,
}

impl Connection {
    /// Says whether the message was queued.
    pub fn send(&self, message: ClientMessage) -> bool {
        // The pool has an older release of the `nostr` crate, with types of its own.
        PoolMessage::from_json(message.as_json())
            .is_ok_and(|message| self.relay.send_msg(message).is_ok())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.pool.dialled.take(&self.name);
        let (pool, url) = (self.pool.pool.clone(), self.relay.url().clone());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { pool.force_remove_relay(url).await });
        }
    }
}

struct Open {
    name: String,
    socket: Socket<Box<dyn Io>>,
    heard: mpsc::Sender<RelayMessage<'static>>,
    pace: Pace,
}

/// Sockets on their way into the pool.
#[derive(Clone, Default)]
struct Dialled(Arc<Mutex<Vec<Open>>>);

impl Dialled {
    fn take(&self, name: &str) -> Option<Open> {
        self.0.lock().extract_if(.., |open| open.name == name).next()
    }
}

impl std::fmt::Debug for Dialled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Dialled")
    }
}

impl WebSocketTransport for Dialled {
    fn support_ping(&self) -> bool {
        true
    }

    fn connect<'a>(
        &'a self,
        url: &'a Url,
        _: &'a ConnectionMode,
        _: Duration,
    ) -> BoxFuture<'a, Result<(WebSocketSink, WebSocketStream), TransportError>> {
        let halves = self.take(url.host_str().unwrap_or_default()).map(Open::split);
        Box::pin(ready(
            halves.ok_or_else(|| TransportError::backend(io::Error::other("not dialled"))),
        ))
    }
}

impl Open {
    /// The pool gets to read only the answers to its pings: it hangs up at any other pong.
    fn split(self) -> (WebSocketSink, WebSocketStream) {
        let Self { socket, heard, mut pace, .. } = self;
        let (sink, mut frames) = socket.split();
        let last_ping = Arc::new(Mutex::new(None));
        let pinged = last_ping.clone();
        let sink = sink.with(move |message: Message| {
            if let Message::Ping(data) = &message {
                *pinged.lock() = Some(data.clone());
            }
            ready(Ok::<tungstenite::Message, tungstenite::Error>(message.into()))
        });
        let (pong, mut pongs) = mpsc::channel(1);
        let read = async move {
            while let Some(Ok(frame)) = frames.next().await {
                pace.after_message().await;
                match frame {
                    tungstenite::Message::Text(text) if text.len() <= MAX_FRAME => {
                        let Ok(message) = RelayMessage::from_json(text.as_str()) else { continue };
                        if heard.send(message).await.is_err() {
                            return;
                        }
                    }
                    tungstenite::Message::Pong(data) => {
                        if let Some(asked) = last_ping.lock().take_if(|asked| *asked == *data) {
                            let _ = pong.try_send(Ok(Message::Pong(asked)));
                        }
                    }
                    tungstenite::Message::Close(_) => return,
                    _ => {}
                }
            }
        };
        let pongs = stream::poll_fn(move |context| pongs.poll_recv(context));
        (Box::new(Errors(sink)), Box::pin(pongs.take_until(read)))
    }
}

/// Converts a sink's errors. `sink_map_err` panics at the second, and the pool does cause one.
struct Errors<S>(S);

type Polled = Poll<Result<(), TransportError>>;

impl<S: Sink<Message, Error = tungstenite::Error> + Unpin> Sink<Message> for Errors<S> {
    type Error = TransportError;

    fn poll_ready(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        self.0.poll_ready_unpin(context).map_err(TransportError::backend)
    }

    fn start_send(mut self: Pin<&mut Self>, message: Message) -> Result<(), TransportError> {
        self.0.start_send_unpin(message).map_err(TransportError::backend)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        self.0.poll_flush_unpin(context).map_err(TransportError::backend)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        self.0.poll_close_unpin(context).map_err(TransportError::backend)
    }
}
