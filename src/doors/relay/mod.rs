//! The door to a relay. The gateway takes the WebSocket, and has each message judged.

mod challenge;
mod downward;
mod information;
mod subscriptions;
mod talk;
mod upward;

use actix_web::HttpResponse;
use actix_web::http::header;
use turnstr_protocol::policy::Exchange;

use self::talk::Talk;
use super::proxy::{Changes, Passage, Proxy};
use super::refusal::refuse;
use crate::guard::{Guest, Visit};
use crate::http::{Answer, Request, let_anyone_read};

pub(super) async fn enter(proxy: &Proxy, request: &Request<'_>, visit: Visit<'_>) -> HttpResponse {
    let method = visit.method;
    let says = |name, text| request.header(&name).is_some_and(|value| value.contains(text));
    let answer = match (visit.exchange, method) {
        (Exchange::Socket, _) => open(proxy, request, visit).await,
        (_, "GET" | "HEAD") if says(header::ACCEPT, information::MEDIA_TYPE) => {
            information::answer(request, &visit).await
        }
        (_, "OPTIONS") => Ok(HttpResponse::NoContent().finish()),
        // NIP-86, or a page of the relay's.
        _ if says(header::CONTENT_TYPE, "nostr+json+rpc") => {
            Ok(proxy.forward(request, visit).await)
        }
        _ => return proxy.forward(request, visit).await,
    };
    let mut response = answer.unwrap_or_else(|refusal| refuse(request, method, &refusal));
    let_anyone_read(&mut response);
    response
}

async fn open(proxy: &Proxy, request: &Request<'_>, visit: Visit<'_>) -> Answer {
    let (site, accepting) = (request.worker.site.clone(), request.websocket_answer()?);
    let seat = site.guarded.connections.seat(request.caller.holder())?;
    let pass = Guest::greet(request, &visit).await?;
    let passage = Passage { visit, pass, watched: None, changes: Changes::PlainSocket };
    let (relay, file) = proxy.open_socket(request, &passage).await?;
    let guest = Guest::watch(&proxy.streams, request, &passage.visit, &passage.pass);
    let app = passage.visit.app.clone();
    request.hand_over(accepting, async move |client| {
        let _held = (seat, file);
        Talk::new(site, &app, guest, client, relay).run().await;
    })
}
