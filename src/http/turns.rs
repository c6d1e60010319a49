//! A connection that shows actix-http one request at a time.
//!
//! Left alone, it parses ahead, and keeps one set of flags for all pipelined requests: a HEAD behind a
//! GET would cost the GET its body. It also refuses quotes and UTF-8 in a target, so they are escaped here.

use super::body::holding;
use actix_web::body::MessageBody;
use actix_web::dev::ServiceResponse;
use actix_web::http::ConnectionType;
use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use actix_web::HttpRequest;
use actix_web::http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use turnstr_actors::net::Io;
use turnstr_protocol::web::framing::Part;

use super::Wire;

/// How much is read ahead while a request is answered, so as to notice that its client has gone.
const MAX_EARLY: usize = 16 * 1024;

pub struct Turns {
    stream: Box<dyn Io>,
    pub turn: Rc<Turn>,
    /// What has arrived before its turn.
    early: BytesMut,
    sequel: Sequel,
}

/// What runs on a connection once it is no longer HTTP. Whoever has accepted the connection runs it.
pub type Sequel = Rc<Cell<Option<LocalBoxFuture<'static, ()>>>>;

type Heir = Box<dyn FnOnce(Wire) -> LocalBoxFuture<'static, ()>>;

/// How far the present request is. Its handler moves this on.
pub struct Turn {
    part: Cell<Part>,
    phase: Cell<Phase>,
    /// Whether the connection ends with this request's answer, whatever is left of its body.
    is_last: Cell<bool>,
    /// Set while the reader waits for more than the socket.
    reader: Cell<Option<Waker>>,
    heir: Cell<Option<Heir>>,
    is_handed_over: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Arriving,
    Begun,
    /// The answer's head has gone. If that ends the connection, no other phase follows.
    Answering,
    Answered,
}

/// Ends a turn when dropped.
struct Ending(Rc<Turn>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.enter(Phase::Answered);
    }
}

impl Turn {
    /// Lets the request's body through.
    pub fn begin(&self, request: &HttpRequest) {
        let headers = request.headers();
        let length =
            headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.trim().parse().ok());
        self.part.set(match length {
            Some(length @ 1..) => Part::Sized(length),
            _ if headers.contains_key(TRANSFER_ENCODING) => Part::ChunkSize(0),

            _ => Part::End,
        });
        self.enter(Phase::Begun);
    }

    /// Lets the next request through, once this one's body and its answer's are.
    pub fn end_with(self: Rc<Self>, mut response: ServiceResponse) -> ServiceResponse {
        let asked = response.request().head().connection_type();
        // actix-http ends the connection after any upgrade that was declined, and would not say so.
        if asked == ConnectionType::Upgrade && response.status() != 101 {
            response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
        }
        let goes_on = asked == ConnectionType::KeepAlive && response.response().head().keep_alive();
        if goes_on && response.response().body().size().is_eof() {
            self.enter(Phase::Answered);
            return response;
        }
        self.enter(Phase::Answering);
        if goes_on { response.map_body(|_, body| holding(body, Ending(self))) } else { response }
    }

    /// actix-http would go on draining a chunked body for as long as it comes.
    pub fn cut_body(&self) {
        self.is_last.set(self.is_handed_over.get() || self.part.get().is_in_body());
        self.enter(self.phase.get());
    }

    /// Gives the connection to `heir` once this request's answer has gone. actix-http then lets go of it,
    /// and of its buffers.
    pub fn hand_over<F: Future<Output = ()> + 'static>(
        &self,
        heir: impl FnOnce(Wire) -> F + 'static,
    ) {
        self.heir.set(Some(Box::new(|wire| heir(wire).boxed_local())));
        self.is_handed_over.set(true);
        self.is_last.set(true);
    }

    fn enter(&self, phase: Phase) {
        self.phase.set(phase);
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

impl Drop for Turns {
    fn drop(&mut self) {
        if let Some(heir) = self.turn.heir.take() {
            let stream = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
            self.sequel.set(Some(heir(Wire { stream, early: std::mem::take(&mut self.early) })));
        }
    }
}

impl Turns {
    pub fn new(stream: Box<dyn Io>, sequel: Sequel) -> Self {
        let turn = Turn {
            part: Part::Method.into(),
            phase: Phase::Arriving.into(),
            is_last: false.into(),
            reader: None.into(),
            heir: None.into(),
            is_handed_over: false.into(),
        };
        Self { stream, turn: Rc::new(turn), early: BytesMut::new(), sequel }
    }

    /// Reads into `out` what belongs to `part`, and keeps the rest. Says whether anything came.
    fn read_part(
        &mut self,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
        part: &mut Part,
    ) -> Poll<io::Result<bool>> {
        let start = out.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, out))?;
        let fresh = out.filled().get(start..).unwrap_or_default();
        let (taken, rest) = fresh.split_at(part.advance(fresh));
        let (taken, has_come) = (taken.len(), !fresh.is_empty());
        self.early.extend_from_slice(rest);
        out.set_filled(start + taken);
        Poll::Ready(Ok(has_come))
    }

    fn pass_early(&mut self, out: &mut ReadBuf<'_>, part: &mut Part) {
        const ESCAPE: usize = 3;
        while *part != Part::End && !self.early.is_empty() && out.remaining() > ESCAPE {
            let (offered, _) = self.early.split_at(self.early.len().min(out.remaining() - ESCAPE));
            let (taken, rest) = offered.split_at(part.advance(offered));
            out.put_slice(taken);
            let escaped = rest.first().filter(|_| *part != Part::End);
            if let Some(&byte) = escaped {
                out.put_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
            }
            self.early.advance(taken.len() + usize::from(escaped.is_some()));
        }
        if self.early.is_empty() {
            self.early = BytesMut::new();
        }
    }

    /// Is ready only with the end of the connection. A body that has come is shown before that.
    fn wait(&mut self, context: &mut Context<'_>, out: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let most = if self.turn.phase.get() >= Phase::Begun { MAX_EARLY } else { 1 };
        while self.early.len() < most {
            match self.read_part(context, out, &mut Part::End)? {
                Poll::Ready(true) => {}
                Poll::Ready(false) => return Poll::Ready(Ok(())),
                Poll::Pending => break,
            }
        }
        if !self.early.is_empty() {
            self.turn.reader.set(Some(context.waker().clone()));
        }
        Poll::Pending
    }
}

impl AsyncRead for Turns {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, start) = (self.get_mut(), out.filled().len());
        let mut part = this.turn.part.get();
        if this.turn.is_last.get() && this.turn.phase.get() >= Phase::Answering {
            return Poll::Ready(Ok(()));
        }
        if part == Part::End {
            if this.turn.phase.get() != Phase::Answered {
                return this.wait(context, out);
            }
            this.turn.phase.set(Phase::Arriving);
            part = Part::Method;
            this.turn.part.set(part);
        }
        if this.early.is_empty() {
            let read = this.read_part(context, out, &mut part)?;
            if read.is_pending() && part.is_in_body() {
                this.turn.reader.set(Some(context.waker().clone()));
            }
            ready!(read);
        }
        // To give nothing would say that the connection has ended.
        if out.filled().len() == start {
            this.pass_early(out, &mut part);
        }
        this.turn.part.set(part);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Turns {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        if self.turn.is_handed_over.get() {
            // So that actix-http reads once more, and finds the end.
            context.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.turn.is_handed_over.get() {
            return self.poll_flush(context);
        }
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
