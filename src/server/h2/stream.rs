//! One HTTP/2 stream, from its request to the end of its answer.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::http::header as ours;
use bytes::{Bytes, BytesMut};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::{Request, Response, StatusCode};
use tokio::time::timeout;
use turnstr_actors::base::bounds::Claim;

use super::request::{convert, head_size};
use super::send_queue::{Piece, SendQueue};
use crate::http::{ClientEvent, HeaderLines, Peer, Transport, status_of};
use crate::server::service::Service;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StreamEnd {
    Answered,
    /// Work was begun for it in vain.
    Abandoned,
}

pub(super) async fn serve(
    service: &Service,
    peer: Peer,
    request: Request<RecvStream>,
    mut respond: SendResponse<Piece>,
    send_queue: &SendQueue,
    slot: Option<Claim>,
) -> StreamEnd {
    let (transport, is_head) = (Transport::new(peer).await, request.method() == "HEAD");
    let expectation = request.headers().get(header::EXPECT);
    if expectation.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue")) {
        let mut invitation = Response::new(());
        *invitation.status_mut() = StatusCode::CONTINUE;
        let _ = respond.send_informational(invitation);
    }
    let client = |context: &mut Context<'_>| respond.poll_reset(context).map(|_| ClientEvent::Left);
    let answer = match convert(request) {
        Some(request) => {
            match service.head(&transport.peer).finish(&request, head_size(&request)) {
                Ok(()) => transport.handle(service.answer(request, &transport), client).await,
                Err(refusal) => Some(HttpResponse::new(status_of(&refusal))),
            }
        }
        None => Some(HttpResponse::BadRequest().finish()),
    };
    let Some((head, body)) = answer.and_then(|answer| split(service, answer, is_head)) else {
        return StreamEnd::Abandoned;
    };
    let Ok(stream) = respond.send_response(head, body.is_none()) else {
        return StreamEnd::Abandoned;
    };
    let (stream, mut end) = (RefCell::new(stream), StreamEnd::Answered);
    let client = |context: &mut Context<'_>| {
        std::task::ready!(stream.borrow_mut().poll_reset(context)).ok();
        end = StreamEnd::Abandoned;
        Poll::Ready(ClientEvent::Left)
    };
    if transport.carry(pin!(send(service, &stream, body, send_queue, slot)), client).await.is_none()
    {
        stream.borrow_mut().send_reset(Reason::INTERNAL_ERROR);
    }
    end
}

/// The head, and the body if one follows.
fn split(
    service: &Service,
    answer: HttpResponse,
    is_head: bool,
) -> Option<(Response<()>, Option<BoxBody>)> {
    let mut headers = HeaderMap::with_capacity(answer.headers().len() + 2);
    for (name, value) in answer.headers() {
        if !matches!(
            *name,
            ours::CONNECTION | ours::CONTENT_LENGTH | ours::TRANSFER_ENCODING | ours::UPGRADE
        ) {
            let mut copy = HeaderValue::from_bytes(value.as_bytes()).ok()?;
            copy.set_sensitive(value.is_sensitive());
            headers.append(HeaderName::from_bytes(name.as_ref()).ok()?, copy);
        }
    }
    for (name, value) in answer.extensions().get().into_iter().flat_map(HeaderLines::pairs) {
        headers.append(HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?);
    }
    let size = match answer.status().as_u16() {
        204 | 304 => BodySize::None,
        _ => answer.body().size(),
    };
    if let BodySize::Sized(length) = size {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    if !headers.contains_key(header::DATE) {
        let mut line = BytesMut::new();
        service.config.write_date_header(&mut line, false);
        let date = line.strip_prefix(b"date:")?.trim_ascii();
        headers.insert(header::DATE, HeaderValue::from_bytes(date).ok()?);
    }
    let mut head = Response::new(());
    *head.status_mut() = StatusCode::from_u16(answer.status().as_u16()).ok()?;
    *head.headers_mut() = headers;
    Some((head, (!is_head && !size.is_eof()).then(|| answer.into_body())))
}

/// `None` says that the answer is not whole.
async fn send(
    service: &Service,
    stream: &RefCell<SendStream<Piece>>,
    body: Option<BoxBody>,
    send_queue: &SendQueue,
    mut slot: Option<Claim>,
) -> Option<()> {
    let Some(mut body) = body else { return Some(()) };
    let mut left = if let BodySize::Sized(length) = body.size() { length } else { u64::MAX };
    while let Some(mut piece) =
        poll_fn(|context| Pin::new(&mut body).poll_next(context)).await.transpose().ok()?
    {
        while !piece.is_empty() {
            let room = room(service, stream, piece.len()).await?;
            let part = piece.split_to(room.min(piece.len()));
            left = left.checked_sub(part.len() as u64)?;
            let part = send_queue.piece(part, slot.take_if(|_| left == 0));
            stream.borrow_mut().send_data(part, left == 0).ok()?;
        }
        if left == 0 {
            return Some(());
        }
    }
    stream.borrow_mut().send_data(send_queue.piece(Bytes::new(), slot), true).ok()
}

/// How much may be sent. A client that makes no room for too long is given up.
async fn room(
    service: &Service,
    stream: &RefCell<SendStream<Piece>>,
    wanted: usize,
) -> Option<usize> {
    stream.borrow_mut().reserve_capacity(wanted);
    loop {
        if let room @ 1.. = stream.borrow().capacity() {
            return Some(room);
        }
        let more = poll_fn(|context| stream.borrow_mut().poll_capacity(context));
        Box::pin(timeout(service.idle_timeout, more)).await.ok()??.ok()?;
    }
}
