//! An answer's body on its way from the app. Each piece is read only when the client has taken the last.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_web::body::{BodySize, MessageBody};
use bytes::Bytes;
use turnstr_actors::base::telemetry::Failure;
use turnstr_protocol::web::framing::Framing;

use super::pool::{Connection, Lease};
use crate::guard::Stream;
use crate::http::{PIECE, RawConnection};

pub(super) struct Download {
    size: BodySize,
    framing: Framing,
    /// For each piece of a body with a length. Any other may be a stream that is quiet for long.
    time_limit: Duration,
    /// Until the app has sent it all.
    source: Option<(Rc<Lease>, Option<Rc<Stream>>)>,
}

impl Download {
    /// `size` is what the client is told, which for HEAD is not what follows.
    pub fn new(
        size: BodySize,
        framing: Framing,
        lease: Rc<Lease>,
        watched: Option<Rc<Stream>>,
        time_limit: Duration,
    ) -> Self {
        let mut download = Self { size, framing, time_limit, source: Some((lease, watched)) };
        download.let_go_if_whole();
        download
    }

    fn let_go_if_whole(&mut self) {
        if let Some((lease, _)) = self.source.take_if(|_| self.framing == Framing::End) {
            lease.is_answered.set(true);
            lease.server().answered();
        }
    }
}

fn poll_piece(
    framing: &mut Framing,
    raw: &mut RawConnection,
    context: &mut Context<'_>,
) -> Poll<io::Result<Option<Bytes>>> {
    loop {
        let piece = framing.next(&mut raw.early).map_err(io::Error::other)?;
        if piece.is_some() || *framing == Framing::End {
            return Poll::Ready(Ok(piece));
        }
        match (ready!(raw.poll_fill_body(context, PIECE))?, *framing) {
            (0, Framing::UntilClose) => *framing = Framing::End,
            (0, _) => return Poll::Ready(Err(io::Error::other("it hung up"))),
            _ => {}
        }
    }
}

/// It ends in an error where it is cut off, so that it does not look complete.
impl MessageBody for Download {
    type Error = io::Error;

    fn size(&self) -> BodySize {
        self.size
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Bytes>>> {
        let Self { source: Some((lease, _)), framing, size, time_limit } = &mut *self else {
            return Poll::Ready(None);
        };
        let piece = ready!(lease.with(|Connection { raw, timer, .. }| {
            match poll_piece(framing, raw, context) {
                Poll::Pending if *size != BodySize::Stream && lease.is_sent.get() => {
                    timer.poll_stalled(context, *time_limit).map(Err)
                }
                piece => {
                    timer.note_progress();
                    piece
                }
            }
        })?);
        if let Err(error) = &piece {
            lease.server().failed(Failure::Answer, &format_args!("its answer broke off: {error}"));
        }
        self.let_go_if_whole();
        Poll::Ready(piece.transpose())
    }
}
