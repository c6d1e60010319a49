//! The gateway's one client for relays, and the one module that names `nostr-relay-pool`. That crate is no
//! longer maintained, so it must stay easy to replace.
//!
//! The pool dials, queues what we send, and pings. It dials through our transport, so that the address guard
//! and our TLS roots apply. Callers reconnect, since the pool would wait ten seconds or more. What a relay
//! says goes straight to the caller, since the pool would verify every event before any quota.

use std::io;
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use async_wsocket::{ConnectionMode, Message};
use dashmap::DashMap;
use futures_util::future::{BoxFuture, ready};
use futures_util::{Sink, SinkExt, StreamExt, stream};
use nostr::prelude::{ClientMessage, EventId, Keys};
use nostr_relay_pool::prelude::{ClientMessage as PoolMessage, JsonUtil};
use nostr_relay_pool::transport::error::TransportError;
use nostr_relay_pool::transport::websocket::{WebSocketSink, WebSocketStream, WebSocketTransport};
use nostr_relay_pool::{Relay, RelayOptions, RelayPool, relay};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio_tungstenite::client_async_with_config;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Utf8Bytes};
use turnstr_protocol::proof::event::{CLIENT_AUTH, Template};
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::text::plain_line;
use turnstr_protocol::{Code, Refusal};
use url::Url;

use super::throttle::{Throttle, Throttled};
use crate::base::clock;
use crate::base::net::{DialError, Io, Reach, dial};

/// Made on first use: most gateways never dial a relay.
static POOL: LazyLock<RelayPool> =
    LazyLock::new(|| RelayPool::builder().websocket_transport(Transport).build());
/// What the transport needs for each connection that is about to be dialled, by its address in the pool.
static DIALLING: LazyLock<DashMap<Url, (RelayUrl, Options, Sender)>> = LazyLock::new(DashMap::new);

/// The text of each message from the relay. It ends with the connection.
pub(super) type Messages = mpsc::Receiver<Result<Utf8Bytes, TooLarge>>;
type Sender = mpsc::Sender<Result<Utf8Bytes, TooLarge>>;

/// A message was longer than [`Options::max_message`], which ends the connection.
pub(super) struct TooLarge;

#[derive(Clone, Copy)]
pub(super) struct Options {
    pub reach: Reach,
    pub throttle: Throttle,
    pub max_message: usize,
    /// For connecting.
    pub timeout: Duration,
}

/// Closes when dropped.
pub(super) struct Connection {
    url: RelayUrl,
    relay: Relay,
}

impl Connection {
    pub async fn open(url: RelayUrl, options: Options) -> Result<(Self, Messages), Refusal> {
        // The pool keeps one connection to an address, but logins and each list have their own. A fragment
        // tells them apart, and is never sent.
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let (server, number) =
            (url.url().origin().ascii_serialization(), COUNT.fetch_add(1, Relaxed));
        let address = &format!("{server}/#{number}");
        let settings = RelayOptions::new().reconnect(false).notification_channel_size(1);
        POOL.add_relay(address, settings).await.map_err(unreachable)?;
        let connection = Self { relay: POOL.relay(address).await.map_err(unreachable)?, url };

        let (sender, messages) = mpsc::channel(1);
        DIALLING.insert(connection.address().clone(), (connection.url.clone(), options, sender));
        match connection.relay.try_connect(options.timeout).await {
            Ok(()) => Ok((connection, messages)),
            Err(relay::Error::Transport(TransportError::Backend(error))) => {
                Err(error.downcast().map_or_else(unreachable, |refusal| *refusal))
            }
            Err(error) => Err(unreachable(error)),
        }
    }

    fn address(&self) -> &Url {
        self.relay.url().into()
    }

    /// Says whether the message was queued.
    pub fn send(&self, message: impl Serialize) -> bool {
        // The pool has its own release of the `nostr` crate, with other types.
        let message = serde_json::to_string(&message).ok().map(PoolMessage::from_json);
        message.and_then(Result::ok).is_some_and(|message| self.relay.send_msg(message).is_ok())
    }

    /// Answers a NIP-42 challenge, and gives the id that the relay's OK will name.
    pub fn authenticate(&self, challenge: &str, keys: &Keys) -> Option<EventId> {
        let tags = [["relay", self.url.as_str()], ["challenge", challenge]];
        let event = Template::new(CLIENT_AUTH, clock::now().unix(), &tags, "").sign(keys).ok()?;
        let id = event.id;
        self.send(ClientMessage::auth(event)).then_some(id)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        DIALLING.remove(self.address());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(POOL.force_remove_relay(self.relay.url().clone()));
        }
    }
}

/// Whether a relay's reason for a refusal will pass, so that asking again is of use.
pub(super) fn is_temporary(reason: &str) -> bool {
    reason.starts_with("auth-required") || reason.starts_with("rate-limited")
}

fn unreachable(error: impl std::fmt::Display) -> Refusal {
    Code::RelayUnreachable.because(plain_line(&error.to_string(), 120))
}

#[derive(Debug)]
struct Transport;

impl WebSocketTransport for Transport {
    fn support_ping(&self) -> bool {
        true
    }

    fn connect<'a>(
        &'a self,
        address: &'a Url,
        _: &'a ConnectionMode,
        timeout: Duration,
    ) -> BoxFuture<'a, Result<(WebSocketSink, WebSocketStream), TransportError>> {
        let connect = async move {
            let (_, (url, options, sender)) =
                DIALLING.remove(address).ok_or_else(|| unreachable("it is no longer wanted"))?;
            let socket = tokio::time::timeout(timeout, open_socket(&url, options)).await;
            match socket.map_err(|_| unreachable("it did not answer"))? {
                Ok(socket) => Ok(split(socket, options.throttle, sender)),
                Err(DialError::Refused(refusal)) => Err(refusal),
                Err(DialError::Io(error)) => Err(unreachable(error)),
            }
        };
        Box::pin(async { connect.await.map_err(TransportError::backend) })
    }
}

type Socket = tokio_tungstenite::WebSocketStream<Box<dyn Io>>;

async fn open_socket(url: &RelayUrl, options: Options) -> Result<Socket, DialError> {
    let config = WebSocketConfig::default()
        .read_buffer_size(8192)
        .max_message_size(Some(options.max_message))
        .max_frame_size(Some(options.max_message))
        // A relay that pings and never reads would otherwise pile up pongs.
        .write_buffer_size(0)
        .max_write_buffer_size(options.max_message);
    let (reader, writer) = tokio::io::split(dial(url.url(), options.reach).await?);
    let io: Box<dyn Io> =
        Box::new(tokio::io::join(Throttled::new(reader, options.throttle), writer));
    let handshake = client_async_with_config(url.url().as_str(), io, Some(config)).await;
    Ok(handshake.map_err(|_| io::Error::other("it did not accept a WebSocket"))?.0)
}

/// The pool gets to read only the answers to its pings: it hangs up at any other pong.
fn split(
    socket: Socket,
    mut throttle: Throttle,
    sender: Sender,
) -> (WebSocketSink, WebSocketStream) {
    let (sink, mut frames) = socket.split();
    let last_ping = Arc::new(Mutex::new(None));
    let pinged = last_ping.clone();
    let sink = sink.with(move |message: Message| {
        ready(Ok(match message {
            Message::Text(text) => tungstenite::Message::text(text),
            Message::Ping(data) => {
                tungstenite::Message::Ping(pinged.lock().insert(data).clone().into())
            }
            _ => tungstenite::Message::Close(None),
        }))
    });
    let (pong, mut pongs) = mpsc::channel(1);
    let read = async move {
        loop {
            match frames.next().await? {
                Ok(tungstenite::Message::Text(text)) => sender.send(Ok(text)).await.ok()?,
                Ok(tungstenite::Message::Pong(data)) => {
                    if let Some(asked) = last_ping.lock().take_if(|asked| *asked == *data) {
                        let _ = pong.try_send(Ok(Message::Pong(asked)));
                    }
                }
                Err(tungstenite::Error::Capacity(_)) => {
                    return sender.send(Err(TooLarge)).await.ok();
                }
                Ok(tungstenite::Message::Close(_)) | Err(_) => return None,
                Ok(_) => {}
            }
            throttle.after_message().await;
        }
    };
    let pongs = stream::poll_fn(move |context| pongs.poll_recv(context));
    (Box::new(MapErrors(sink)), Box::pin(pongs.take_until(read)))
}

/// Converts a sink's errors. `sink_map_err` panics at the second, and the pool does cause one.
struct MapErrors<S>(S);

type Polled = Poll<Result<(), TransportError>>;

impl<S: Sink<Message, Error = tungstenite::Error> + Unpin> Sink<Message> for MapErrors<S> {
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
