//! What an HTTP/1 client sends. A body is read only as its handler asks for it.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_http::error::{ParseError, PayloadError};
use actix_http::h1::{Message, MessageType};
use actix_http::{Payload, Request};
use actix_web::http::StatusCode;
use bytes::{Bytes, BytesMut};
use turnstr_actors::base::net::Io;

use super::RequestDecoder;
use crate::http::{ClientEvent, PIECE, Peer, RawConnection, Timer, status_of};
use crate::server::connections::{Head, SMALL_HEAD};
use crate::server::service::Service;

/// How much is read ahead while a request is answered, so as to notice that its client has gone.
const MAX_EARLY: usize = 16 * 1024;
/// Larger than an answer's, as apps are seldom slow to read.
const UPLOAD_PIECE: usize = 2 * PIECE;
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// The connection and the body of its present request both read.
pub(super) type Shared = Rc<RefCell<Inbound>>;

pub(super) enum Arrival {
    Request(Request),
    Refused(StatusCode),
    Nothing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Body {
    Over,
    Coming,
    /// Nobody can say where the next request would begin.
    Broken,
}

pub(super) struct Inbound {
    pub raw: RawConnection,
    decoder: RequestDecoder,
    head: Head,
    body: Body,
    /// What is unsent of an interim answer that the client waits for.
    invitation: Option<&'static [u8]>,
    /// While nothing more is read, a client that has left would go unnoticed. That lasts only so long.
    crammed: (Timer, Duration),
}

impl Inbound {
    pub fn new(stream: Box<dyn Io>, service: &Service, peer: &Peer) -> Shared {
        let (raw, decoder) =
            (RawConnection::new(stream), RequestDecoder::new(service.config.clone()));
        let (head, crammed) = (service.head(peer), (Timer::default(), service.idle_timeout));
        Rc::new(Self { raw, decoder, head, body: Body::Over, invitation: None, crammed }.into())
    }

    pub fn take_connection(&mut self) -> RawConnection {
        std::mem::replace(&mut self.raw, RawConnection::new(Box::new(tokio::io::empty())))
    }

    /// Some clients put an empty line after a body.
    pub fn is_empty(&self) -> bool {
        matches!(&self.raw.early[..], b"" | b"\r\n")
    }

    pub fn poll_head(&mut self, context: &mut Context<'_>, shared: &Shared) -> Poll<Arrival> {
        loop {
            let arrived = self.raw.early.len();
            let decoded =
                if self.is_empty() { Ok(None) } else { self.decoder.head(&mut self.raw.early) };
            let claimed = match &decoded {
                Ok(Some(Message::Item(request))) => {
                    // What follows a large head would hold on to the room of that head.
                    if arrived > SMALL_HEAD + self.raw.early.len() {
                        self.raw.early = BytesMut::from(&self.raw.early[..]);
                    }
                    self.head.finish(request, arrived.saturating_sub(self.raw.early.len()))
                }
                _ => self.head.grow_to(arrived),
            };
            if let Err(refusal) = claimed {
                (self.raw.early, self.head) = (BytesMut::new(), Head::default());
                return Poll::Ready(Arrival::Refused(status_of(&refusal)));
            }
            return Poll::Ready(match decoded {
                Ok(Some(Message::Item(request))) => {
                    Arrival::Request(self.with_body(request, shared))
                }
                Ok(None) => match ready!(self.raw.poll_fill(context)) {
                    Ok(1..) => continue,
                    _ => Arrival::Nothing,
                },
                Err(ParseError::TooLarge) => {
                    Arrival::Refused(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE)
                }
                _ => Arrival::Refused(StatusCode::BAD_REQUEST),
            });
        }
    }

    fn with_body(&mut self, mut request: Request, shared: &Shared) -> Request {
        self.crammed.0.note_progress();
        match self.decoder.body_type() {
            MessageType::None => self.body = Body::Over,
            // What follows a handshake is no longer HTTP, whatever the answer.
            MessageType::Stream => self.body = Body::Broken,
            MessageType::Payload => {
                self.body = Body::Coming;
                self.invitation = request.head().expect().then_some(CONTINUE);
                let shared = shared.clone();
                let pieces = futures_util::stream::poll_fn(move |context| {
                    shared.borrow_mut().poll_piece(context)
                });
                *request.payload() = Payload::Stream { payload: Box::pin(pieces) };
            }
        }
        request
    }

    /// The next piece of the body that has come already.
    fn piece(&mut self) -> Option<Bytes> {
        match (self.body == Body::Coming).then(|| self.decoder.body(&mut self.raw.early))? {
            Ok(Some(Message::Chunk(Some(piece)))) => {
                self.crammed.0.note_progress();
                return Some(piece);
            }
            Ok(Some(Message::Chunk(None))) => {
                self.raw.shrink();
                self.body = Body::Over;
            }
            Ok(None) => {}
            _ => self.body = Body::Broken,
        }
        None
    }

    fn poll_piece(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, PayloadError>>> {
        loop {
            match (self.piece(), self.body) {
                (Some(piece), _) => return Poll::Ready(Some(Ok(piece))),
                (None, Body::Over) => return Poll::Ready(None),
                (None, Body::Broken) => {
                    return Poll::Ready(Some(Err(PayloadError::Incomplete(None))));
                }
                (None, Body::Coming) => {}
            }
            if !matches!(ready!(self.raw.poll_fill_body(context, UPLOAD_PIECE)), Ok(1..)) {
                self.body = Body::Broken;
            }
        }
    }

    /// Drops what has come of a body that nobody reads, and says whether that was all of it.
    pub fn skip_body(&mut self) -> bool {
        while self.piece().is_some() {}
        self.body == Body::Over
    }

    pub fn take_invitation(&mut self) -> &'static [u8] {
        self.invitation.take().unwrap_or_default()
    }

    /// For while a request is handled or answered.
    pub fn poll_client(&mut self, context: &mut Context<'_>) -> Poll<ClientEvent> {
        if let Some(unsent) = &mut self.invitation {
            if ready!(self.raw.poll_send(context, unsent)).is_err() {
                return Poll::Ready(ClientEvent::Left);
            }
            self.invitation = None;
        }
        let (timer, time_limit) = &mut self.crammed;
        if self.raw.early.len() >= MAX_EARLY {
            return timer.poll_stalled(context, *time_limit).map(|_| ClientEvent::Left);
        }
        timer.note_progress();
        let read = ready!(self.raw.poll_fill(context));
        Poll::Ready(if matches!(read, Ok(1..)) { ClientEvent::SentMore } else { ClientEvent::Left })
    }
}
