//! The built-in relay's WebSocket, and its NIP-11 document.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use actix_http::ws::CloseCode;
use actix_web::HttpResponse;
use actix_web::http::header;
use serde_json::json;
use tokio::time::Instant;
use turnstr_actors::base::bounds::Claim;
use turnstr_actors::services::relay::Client;
use turnstr_protocol::relay::{
    MAX_FILTERS, MAX_FRAME, MAX_SUBSCRIPTION_ID, MAX_SUBSCRIPTIONS, SMALL_FRAME,
};

use crate::http::{Answer, Incoming, PING_EVERY, Request, Route, Side, Site, Socket};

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
    let (claim, site) = (client.buffer()?, request.worker.site.clone());
    request.hand_over(request.websocket_answer()?, async move |raw| {
        let mut connection =
            BuiltinConnection { client, socket: Socket::new(raw, Side::Server, MAX_FRAME), claim };
        let Err(code) = connection.serve(&site).await;
        let BuiltinConnection { client, socket, claim } = connection;
        drop((client, claim));
        socket.close(code, None).await;
    })
}

struct BuiltinConnection {
    client: Client,
    socket: Socket,
    /// The memory for a large message that is arriving.
    claim: Claim,
}

impl BuiltinConnection {
    async fn serve(&mut self, site: &Arc<Site>) -> Result<std::convert::Infallible, CloseCode> {
        let Self { client, socket, claim } = self;
        let mut pings = tokio::time::interval_at(Instant::now() + PING_EVERY, PING_EVERY);
        let mut closing = std::pin::pin!(site.closing());
        loop {
            tokio::select! {
                // What is queued goes first, so an event never follows the answer to a later CLOSE.
                biased;
                () = &mut closing => return Err(CloseCode::Restart),
                Some(event) = client.next_event() => socket.send(&event),
                _ = pings.tick() => socket.ping()?,
                incoming = poll_fn(|context| listen(socket, claim, context)) => match incoming? {
                    // A frame that ends a message is counted, and refused, with that message.
                    Incoming::Frame if client.is_too_fast() => return Err(CloseCode::Policy),
                    Incoming::Frame => {}
                    Incoming::Text(text) => {
                        if let Some(answer) = client.answer(text.as_bytes()).await {
                            socket.send(&answer);
                        }
                    }
                },
            }
            poll_fn(|context| socket.poll_flush(context)).await?;
        }
    }
}

fn listen(
    socket: &mut Socket,
    claim: &mut Claim,
    context: &mut Context<'_>,
) -> Poll<Result<Incoming, CloseCode>> {
    let incoming = socket.poll_next(context);
    let weight = Some(socket.weight()).filter(|&weight| weight > 2 * SMALL_FRAME);
    claim.grow_to(weight.unwrap_or(0)).map_err(|_| CloseCode::Again)?;
    incoming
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
