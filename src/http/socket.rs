//! A WebSocket that carries text. It holds no buffer while it is idle, and shows every frame, so that
//! each can be counted against a rate.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_http::ws::{CloseCode, CloseReason, OpCode, Parser, ProtocolError};
use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep, timeout};
use turnstr_actors::base::net::Io;

use super::RawConnection;

/// Proxies close a WebSocket that is silent for a minute. A peer that misses two pings is gone.
pub const PING_EVERY: Duration = Duration::from_secs(25);
/// How long a peer may take nothing of what waits for it.
const STALL: Duration = Duration::from_secs(10);
const CLOSE_WITHIN: Duration = Duration::from_secs(2);
const READ_SIZE: usize = 16 * 1024;
/// With this much unsent, whatever would add to it waits.
const BACKED_UP: usize = 32 * 1024;

/// Which end of the connection is ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Server,
    Client,
}

pub enum Incoming {
    Text(String),
    /// A frame that ends no message.
    Frame,
}

pub struct Socket {
    stream: Box<dyn Io>,
    side: Side,
    max_message: usize,
    inbox: BytesMut,
    /// Present within a fragmented message.
    fragments: Option<BytesMut>,
    outbox: BytesMut,
    is_flushed: bool,
    stall: Option<Pin<Box<Sleep>>>,
    unanswered_pings: u8,
}

impl Socket {
    pub fn new(
        RawConnection { stream, early, .. }: RawConnection,
        side: Side,
        max_message: usize,
    ) -> Self {
        Self {
            stream,
            side,
            max_message,
            // A copy, since an empty piece could keep a large buffer alive.
            inbox: BytesMut::from(&early[..]),
            fragments: None,
            outbox: BytesMut::new(),
            is_flushed: true,
            stall: None,
            unanswered_pings: 0,
        }
    }

    /// The memory that its buffers take.
    pub fn weight(&self) -> usize {
        self.inbox.capacity()
            + self.outbox.capacity()
            + self.fragments.as_ref().map_or(0, BytesMut::capacity)
    }

    pub fn is_backed_up(&self) -> bool {
        self.outbox.len() >= BACKED_UP
    }

    /// Queues a message for [`Self::poll_flush`].
    pub fn send(&mut self, text: &str) {
        self.send_frame(OpCode::Text, text.as_bytes());
    }

    /// To be called every [`PING_EVERY`].
    pub fn ping(&mut self) -> Result<(), CloseCode> {
        self.unanswered_pings += 1;
        self.send_frame(OpCode::Ping, b"");
        if self.unanswered_pings > 2 { Err(CloseCode::Away) } else { Ok(()) }
    }

    fn send_frame(&mut self, opcode: OpCode, payload: &[u8]) {
        Parser::write_message(&mut self.outbox, payload, opcode, true, self.side == Side::Client);
    }

    /// The next frame, or how to close.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Incoming, CloseCode>> {
        loop {
            let frame = Parser::parse(&mut self.inbox, self.side == Side::Server, self.max_message);
            if self.inbox.is_empty() {
                self.inbox = BytesMut::new();
            }
            match frame {
                Ok(Some((is_last, opcode, payload))) => {
                    return Poll::Ready(self.take(is_last, opcode, payload.unwrap_or_default()));
                }
                Ok(None) => ready!(self.poll_fill(context))?,
                Err(ProtocolError::Overflow) => return Poll::Ready(Err(CloseCode::Size)),
                Err(_) => return Poll::Ready(Err(CloseCode::Protocol)),
            }
        }
    }

    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<Result<(), CloseCode>> {
        let mut room = [MaybeUninit::uninit(); READ_SIZE];
        let mut room = ReadBuf::uninit(&mut room);
        let read =
            ready!(tokio::io::AsyncRead::poll_read(Pin::new(&mut self.stream), context, &mut room));
        if read.is_err() || room.filled().is_empty() {
            return Poll::Ready(Err(CloseCode::Away));
        }
        self.inbox.extend_from_slice(room.filled());
        self.unanswered_pings = 0;
        Poll::Ready(Ok(()))
    }

    fn take(
        &mut self,
        is_last: bool,
        opcode: OpCode,
        payload: BytesMut,
    ) -> Result<Incoming, CloseCode> {
        match (opcode, &mut self.fragments) {
            (OpCode::Text, None) if is_last => return text(&payload),
            (OpCode::Text, None) => self.fragments = Some(BytesMut::from(&payload[..])),
            (OpCode::Continue, Some(fragments)) => {
                if fragments.len() + payload.len() > self.max_message {
                    return Err(CloseCode::Size);
                }
                fragments.extend_from_slice(&payload);
                if let Some(message) = self.fragments.take_if(|_| is_last) {
                    return text(&message);
                }
            }
            (OpCode::Ping, _) if is_last => {
                if !self.is_backed_up() {
                    self.send_frame(OpCode::Pong, &payload);
                }
            }
            (OpCode::Pong, _) if is_last => {}
            (OpCode::Binary, _) => return Err(CloseCode::Unsupported),
            (OpCode::Close, _) => return Err(CloseCode::Normal),
            _ => return Err(CloseCode::Protocol),
        }
        Ok(Incoming::Frame)
    }

    /// Is ready once all that was queued has gone.
    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), CloseCode>> {
        let Poll::Ready(written) = self.poll_write(context) else {
            ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(STALL))).as_mut().poll(context));
            return Poll::Ready(Err(CloseCode::Away));
        };
        self.stall = None;
        Poll::Ready(written.map_err(|_| CloseCode::Away))
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        use tokio::io::AsyncWrite;
        while !self.outbox.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.outbox))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.outbox.advance(written),
            }
            self.is_flushed = false;
            // A peer that makes room is alive, though our ping may be far down its queue.
            if self.stall.take().is_some() {
                self.unanswered_pings = 0;
            }
        }
        if !self.is_flushed {
            self.outbox = BytesMut::new();
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    /// Sends what is queued, and says why it ends.
    pub async fn close(mut self, code: CloseCode, why: Option<String>) {
        let too_long = || {
            (code == CloseCode::Size)
                .then(|| format!("a message has at most {} bytes", self.max_message))
        };
        let reason = CloseReason { code, description: why.or_else(too_long) };
        Parser::write_close(&mut self.outbox, Some(reason), self.side == Side::Client);
        (self.inbox, self.fragments) = (BytesMut::new(), None);
        let closing = async {
            self.stream.write_all(&std::mem::take(&mut self.outbox)).await?;
            self.stream.flush().await?;
            // To close with bytes unread would reset the connection, and could lose what was just sent.
            if self.side == Side::Server {
                self.stream.shutdown().await?;
            }
            tokio::io::copy(
                &mut (&mut self.stream).take(self.max_message as u64 * 4),
                &mut tokio::io::sink(),
            )
            .await
        };
        let _ = timeout(CLOSE_WITHIN, closing).await;
        // A server has closed by now, or it never will.
        if self.side == Side::Client {
            RawConnection::new(self.stream).reset();
        }
    }
}

fn text(message: &[u8]) -> Result<Incoming, CloseCode> {
    str::from_utf8(message).map(|text| Incoming::Text(text.into())).map_err(|_| CloseCode::Invalid)
}
