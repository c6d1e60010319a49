//! What an HTTP/1 client sends. A body is read only as its handler asks for it.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_http::error::{ParseError, PayloadError};
use actix_http::h1::{Codec, Message, MessageType};
use actix_http::{Payload, Request};
use actix_web::http::StatusCode;
use bytes::{Bytes, BytesMut};
use tokio_util::codec::Decoder;
use turnstr_actors::net::Io;
use turnstr_protocol::web::framing::escape_request_line;

use crate::http::{Alarm, PIECE, Peer, Stir, Wire, status_of};
use crate::server::connections::{Head, SMALL_HEAD};
use crate::server::service::Service;

/// How much is read ahead while a request is answered, so as to notice that its client has gone.
const MAX_EARLY: usize = 16 * 1024;
/// Larger than an answer's, as apps are seldom slow to read.
const UPLOAD_PIECE: usize = 2 * PIECE;
const MAX_HEAD: usize = 128 * 1024;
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
    pub wire: Wire,
    codec: Codec,
    head: Head,
    body: Body,
    /// What is unsent of an interim answer that the client waits for.
    invitation: Option<&'static [u8]>,
    /// While nothing more is read, a client that has left would go unnoticed. That lasts only so long.
    crammed: (Alarm, Duration),
}

impl Inbound {
    pub fn new(stream: Box<dyn Io>, service: &Service, peer: &Peer) -> Shared {
        let (wire, codec) = (Wire::new(stream), Codec::new(service.config.clone()));
        let (head, crammed) = (service.head(peer), (Alarm::default(), service.idle_timeout));
        Rc::new(Self { wire, codec, head, body: Body::Over, invitation: None, crammed }.into())
    }

    pub fn take_wire(&mut self) -> Wire {
        std::mem::replace(&mut self.wire, Wire::new(Box::new(tokio::io::empty())))
    }

    /// Some clients put an empty line after a body.
    pub fn is_empty(&self) -> bool {
        matches!(&self.wire.early[..], b"" | b"\r\n")
    }

    pub fn poll_head(&mut self, context: &mut Context<'_>, shared: &Shared) -> Poll<Arrival> {
        loop {
            let arrived = self.wire.early.len();
            let decoded = if self.is_empty() { Ok(None) } else { self.decode_head() };
            let claimed = match &decoded {
                Ok(Some(Message::Item(request))) => {
                    // What follows a large head would hold on to the room of that head.
                    if arrived > SMALL_HEAD + self.wire.early.len() {
                        self.wire.early = BytesMut::from(&self.wire.early[..]);
                    }
                    self.head.finish(request, arrived.saturating_sub(self.wire.early.len()))
                }
                _ => self.head.grow_to(arrived),
            };
            if let Err(refusal) = claimed {
                (self.wire.early, self.head) = (BytesMut::new(), Head::default());
                return Poll::Ready(Arrival::Refused(status_of(&refusal)));
            }
            return Poll::Ready(match decoded {
                Ok(Some(Message::Item(request))) => {
                    Arrival::Request(self.with_body(request, shared))
                }
                Ok(None) => match ready!(self.wire.poll_fill(context)) {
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

    /// The parser refuses quotes and UTF-8 in a target, which clients do send.
    fn decode_head(&mut self) -> Result<Option<Message<Request>>, ParseError> {
        let before = self.wire.early.len();
        let decoded = self.decode_within_limit();
        if decoded.is_err()
            && self.wire.early.len() == before
            && let Some(escaped) = escape_request_line(&self.wire.early)
        {
            self.wire.early = BytesMut::from(&escaped[..]);
            return self.decode_within_limit();
        }
        decoded
    }

    /// The parser applies its own limit only to a head that is still incomplete.
    fn decode_within_limit(&mut self) -> Result<Option<Message<Request>>, ParseError> {
        let before = self.wire.early.len();
        let head = self.codec.decode(&mut self.wire.early)?;
        if before - self.wire.early.len() > MAX_HEAD {
            return Err(ParseError::TooLarge);
        }
        Ok(head)
    }

    fn with_body(&mut self, mut request: Request, shared: &Shared) -> Request {
        self.crammed.0.note_progress();
        match self.codec.message_type() {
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
        match (self.body == Body::Coming).then(|| self.codec.decode(&mut self.wire.early))? {
            Ok(Some(Message::Chunk(Some(piece)))) => {
                self.crammed.0.note_progress();
                return Some(piece);
            }
            Ok(Some(Message::Chunk(None))) => {
                self.wire.shrink();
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
            if !matches!(ready!(self.wire.poll_fill_body(context, UPLOAD_PIECE)), Ok(1..)) {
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
    pub fn poll_stir(&mut self, context: &mut Context<'_>) -> Poll<Stir> {
        if let Some(unsent) = &mut self.invitation {
            if ready!(self.wire.poll_send(context, unsent)).is_err() {
                return Poll::Ready(Stir::Left);
            }
            self.invitation = None;
        }
        let (alarm, patience) = &mut self.crammed;
        if self.wire.early.len() >= MAX_EARLY {
            return alarm.poll_stalled(context, *patience).map(|_| Stir::Left);
        }
        alarm.note_progress();
        let read = ready!(self.wire.poll_fill(context));
        Poll::Ready(if matches!(read, Ok(1..)) { Stir::SentMore } else { Stir::Left })
    }
}
