//! Bodies on their way through. Each piece is read only when the other side has taken the last.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use actix_web::body::{BodySize, MessageBody};
use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use bytes::Bytes;
use futures_util::StreamExt;
use hyper::body::{Body, Frame, Incoming};
use hyper::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use hyper::http::response::Parts;
use tokio::time::Instant;

use super::BodyCheck;
use super::upstreams::Lease;
use crate::guard::Stream;

pub(super) enum Upload {
    Whole(Option<Bytes>),
    Streamed {
        payload: Payload,
        /// The time of its last piece.
        progress: Rc<Cell<Instant>>,
        check: Option<Rc<BodyCheck>>,
        /// It can outlast the app's answer.
        _watched: Option<Rc<Stream>>,
    },
}

impl Body for Upload {
    type Data = Bytes;
    type Error = PayloadError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, PayloadError>>> {
        let piece = match self.get_mut() {
            Self::Whole(bytes) => bytes.take().map(Ok),
            Self::Streamed { payload, progress, check, .. } => {
                let piece = match check {
                    Some(check) => check.poll_next(payload, context),
                    None => payload.poll_next_unpin(context),
                };
                ready!(piece).inspect(|_| progress.set(Instant::now()))
            }
        };
        Poll::Ready(piece.map(|piece| piece.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }
}

pub(super) struct Download {
    body: Incoming,
    size: BodySize,
    /// Until the app has sent it all.
    lease: Option<(Lease, Rc<Stream>)>,
}

impl Download {
    pub fn new(head: &Parts, body: Incoming, lease: Lease, watched: Rc<Stream>) -> Self {
        // The header also gives the length of a HEAD answer, which has no body to ask.
        let declared = head
            .headers
            .get(CONTENT_LENGTH)
            .filter(|_| !head.headers.contains_key(TRANSFER_ENCODING));
        let size = match declared.and_then(|length| length.to_str().ok()?.parse().ok()) {
            _ if matches!(head.status.as_u16(), 204 | 304) => BodySize::None,
            Some(length) => BodySize::Sized(length),
            None => BodySize::Stream,
        };
        let lease = if body.is_end_stream() {
            lease.give_back();
            None
        } else {
            Some((lease, watched))
        };
        Self { body, size, lease }
    }
}

impl MessageBody for Download {
    type Error = Box<dyn std::error::Error>;

    fn size(&self) -> BodySize {
        self.size
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        // An error, so that what was cut off does not look complete.
        if let Some((_, watched)) = &self.lease {
            watched.expect_open()?;
        }
        loop {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(context)).transpose()?;
            if (frame.is_none() || self.body.is_end_stream())
                && let Some((lease, _)) = self.lease.take()
            {
                lease.give_back();
            }
            match frame.map(Frame::into_data) {
                None => return Poll::Ready(None),
                Some(Ok(data)) if !data.is_empty() => return Poll::Ready(Some(Ok(data))),
                // Trailers cannot be passed on, and an empty chunk would end the body.
                Some(_) => {}
            }
        }
    }
}
