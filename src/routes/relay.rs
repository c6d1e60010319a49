//! The built-in relay's WebSocket, and its NIP-11 document.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use actix_web::http::header;
use actix_web::{FromRequest, HttpResponse, web};
use actix_ws::{CloseCode, CloseReason, Item, Message, MessageStream, Session};
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::{Instant, timeout};
use turnstr_actors::bounds::Claim;
use turnstr_actors::relay::Client;
use turnstr_protocol::Code;
use turnstr_protocol::relay::{
    MAX_FILTERS, MAX_FRAME, MAX_SUBSCRIPTION_ID, MAX_SUBSCRIPTIONS, SMALL_FRAME,
};

use crate::http::{Answer, Request, Route, Site};

/// Proxies close a WebSocket that is silent for a minute. A client that misses two pings is gone.
const PING_EVERY: Duration = Duration::from_secs(25);
const SEND_WITHIN: Duration = Duration::from_secs(10);

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /relay", "The built-in relay: a WebSocket, or its NIP-11 document.", relay)
            .open(),
        Route::new("GET /relay/", "The same, as NDK spells it.", relay).open(),
    ]
}

async fn relay(request: &Request<'_>) -> Answer {
    if !request.http.headers().contains_key(header::UPGRADE) {
        return Ok(information(request));
    }
    request.charge_address().await?;
    let client = request.gateway().relays.connect(request.caller.ip)?;
    let bad_handshake = |_| Code::Malformed.because("that is not a WebSocket handshake");
    let unread = Rc::new(Cell::new(0));
    let mut payload = metered(request.take_payload(), client.buffer()?, unread.clone());
    let payload =
        web::Payload::from_request(&request.http, &mut payload).await.map_err(bad_handshake)?;
    let (response, socket, messages) =
        actix_ws::handle(&request.http, payload).map_err(bad_handshake)?;
    let messages = messages.max_frame_size(MAX_FRAME);
    actix::spawn(converse(client, socket, messages, unread, request.worker.site.clone()));
    Ok(response)
}

/// A connection keeps the buffer of its largest message, so `claim` only grows. `unread` counts the
/// bytes that are no whole message yet.
fn metered(payload: Payload, mut claim: Claim, unread: Rc<Cell<usize>>) -> Payload {
    let mut largest = 2 * SMALL_FRAME;
    let meter = move |bytes: Result<Bytes, PayloadError>| {
        unread.set(unread.get() + bytes.as_ref().map_or(0, Bytes::len));
        if unread.get() > largest {
            largest = unread.get();
            claim.grow_to(largest).map_err(|_| PayloadError::Overflow)?;
        }
        bytes
    };
    Payload::Stream { payload: Box::pin(payload.map(meter)) }
}

async fn converse(
    mut client: Client,
    mut socket: Session,
    mut messages: MessageStream,
    unread: Rc<Cell<usize>>,
    site: Arc<Site>,
) {
    let (mut pings, mut heard_at) =
        (tokio::time::interval_at(Instant::now() + PING_EVERY, PING_EVERY), Instant::now());
    let mut fragments = BytesMut::new();
    let mut closing = std::pin::pin!(site.closing());
    let code = loop {
        let sent = tokio::select! {
                    // What is queued goes first, so an event never follows the answer to a later CLOSE.
                    biased;
                    () = &mut closing => break CloseCode::Restart,
                    Some(event) = client.next_event() => timeout(SEND_WITHIN, socket.text(event)).await,
                    _ = pings.tick() => match heard_at.elapsed() {
                        silence if silence > 2 * PING_EVERY => break CloseCode::Away,
                        _ => timeout(SEND_WITHIN, socket.ping(b"")).await,
                    },
                    message = messages.recv() => {
                        heard_at = Instant::now();
        unread.set(fragments.len());
        match read(message, &client, &mut fragments) {
                            Ok(Heard::Text(text)) => match client.answer(&text).await {
                                Some(answer) => timeout(SEND_WITHIN, socket.text(answer)).await,
                                None => continue,
                            },
                            Ok(Heard::Ping(data)) => timeout(SEND_WITHIN, socket.pong(&data)).await,
                            Ok(Heard::Nothing) => continue,
                            Err(code) => break code,
                        }
                    }
                };
        if !matches!(sent, Ok(Ok(()))) {
            break CloseCode::Away;
        }
    };
    let description =
        (code == CloseCode::Size).then(|| format!("a message has at most {MAX_FRAME} bytes"));
    let _ = timeout(SEND_WITHIN, socket.close(Some(CloseReason { code, description }))).await;
}

enum Heard {
    Text(Bytes),
    Ping(Bytes),
    Nothing,
}

/// Takes one frame, or says how to close. Every frame counts against the rate: one that ends a
/// message is counted, and refused, with that message.
fn read(
    frame: Option<Result<Message, actix_ws::ProtocolError>>,
    client: &Client,
    fragments: &mut BytesMut,
) -> Result<Heard, CloseCode> {
    let mut gather = |fragment: Bytes| {
        fragments.extend_from_slice(&fragment);
        if fragments.len() > MAX_FRAME { Err(CloseCode::Size) } else { Ok(()) }
    };
    let heard = match frame.ok_or(CloseCode::Normal)?.map_err(|fault| match fault {
        actix_ws::ProtocolError::Overflow => CloseCode::Size,
        actix_ws::ProtocolError::Io(_) => CloseCode::Again,
        _ => CloseCode::Protocol,
    })? {
        Message::Text(text) => return Ok(Heard::Text(text.into_bytes())),
        Message::Continuation(Item::Last(fragment)) => {
            gather(fragment)?;
            return Ok(Heard::Text(std::mem::take(fragments).freeze()));
        }
        Message::Continuation(Item::FirstText(fragment) | Item::Continue(fragment)) => {
            gather(fragment).map(|()| Heard::Nothing)?
        }
        Message::Ping(data) => Heard::Ping(data),
        Message::Pong(_) | Message::Nop => Heard::Nothing,
        Message::Binary(_) | Message::Continuation(Item::FirstBinary(_)) => {
            return Err(CloseCode::Unsupported);
        }
        Message::Close(_) => return Err(CloseCode::Normal),
    };
    if client.is_too_fast() { Err(CloseCode::Policy) } else { Ok(heard) }
}

fn information(request: &Request) -> HttpResponse {
    let document = json!({
        "name": request.settings().ui.title,
        "description": "Carries NIP-46 messages to and from this gateway. It stores nothing.",
        "software": "turnstr",
        "version": env!("CARGO_PKG_VERSION"),
        "supported_nips": [1, 11, 46],
        "limitation": {
            "max_message_length": MAX_FRAME,
            "max_subscriptions": MAX_SUBSCRIPTIONS,
            "max_filters": MAX_FILTERS,
            "max_subid_length": MAX_SUBSCRIPTION_ID,
            "restricted_writes": true,
        },
    });
    HttpResponse::Ok().content_type("application/nostr+json").body(document.to_string())
}
