//! A request's body on its way to the app. Each piece is read only when the app has taken the last.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use actix_web::dev::Payload;
use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use tokio::time::{Duration, Instant};
use turnstr_protocol::Code;
use turnstr_protocol::web::framing::chunk_start;

use super::BodyCheck;
use super::pool::Lease;
use crate::guard::Stream;
use crate::http::{Answer, Timer};

/// A piece with what frames it.
type Framed = bytes::buf::Chain<bytes::buf::Chain<Bytes, Bytes>, &'static [u8]>;

pub(super) struct Upload {
    lease: Rc<Lease>,
    /// Absent once it has all been read.
    payload: Option<Payload>,
    check: Option<Rc<BodyCheck>>,
    is_chunked: bool,
    unsent: Framed,
    /// Whether it is the client that is waited for.
    pub is_starved: bool,
}

fn bare(piece: Bytes) -> Framed {
    Bytes::new().chain(piece).chain(&[][..])
}

impl Upload {
    pub fn whole(lease: Rc<Lease>, body: Bytes) -> Self {
        Self {
            lease,
            payload: None,
            check: None,
            is_chunked: false,
            unsent: bare(body),
            is_starved: false,
        }
    }

    pub fn streamed(
        lease: Rc<Lease>,
        payload: Payload,
        check: Option<Rc<BodyCheck>>,
        is_chunked: bool,
    ) -> Self {
        Self { payload: Some(payload), check, is_chunked, ..Self::whole(lease, Bytes::new()) }
    }

    /// Fails only for the client's fault. An app that stops reading may yet have answered.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Answer<()>> {
        loop {
            self.is_starved = false;
            if ready!(self.poll_send(context)).is_err() {
                return Poll::Ready(Ok(()));
            }
            let Some(payload) = &mut self.payload else {
                self.lease.is_sent.set(true);
                return Poll::Ready(Ok(()));
            };
            self.is_starved = true;
            let piece = ready!(match &self.check {
                Some(check) => check.poll_next(payload, context),
                None => payload.poll_next_unpin(context),
            });
            self.check.as_ref().map_or(Ok(()), |check| check.expect_unrefused())?;
            self.unsent = match piece
                .transpose()
                .map_err(|_| Code::Malformed.because("the body was cut short"))?
            {
                Some(piece) if self.is_chunked && !piece.is_empty() => {
                    Bytes::from(chunk_start(piece.len())).chain(piece).chain(&b"\r\n"[..])
                }
                Some(piece) => bare(piece),
                None => {
                    self.payload = None;
                    bare(if self.is_chunked { "0\r\n\r\n" } else { "" }.into())
                }
            };
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let before = self.unsent.remaining();
        let sent =
            self.lease.with(|connection| connection.raw.poll_send(context, &mut self.unsent))?;
        if self.unsent.remaining() < before {
            self.lease.progress.set(Instant::now());
        }
        sent
    }

    /// Goes on after the app has begun to answer. Once that answer is whole, it must keep moving.
    pub async fn outlast(
        mut self: Box<Self>,
        time_limit: Duration,
        _watched: Option<Rc<Stream>>,
    ) -> Answer<()> {
        let mut timer = Timer::default();
        poll_fn(|context| {
            while self.poll(context)?.is_pending() {
                ready!(timer.poll_at(context, self.lease.progress.get() + time_limit));
                if self.lease.is_answered.get() {
                    break;
                }
                self.lease.progress.set(Instant::now());
            }
            Poll::Ready(Ok(()))
        })
        .await
    }
}
