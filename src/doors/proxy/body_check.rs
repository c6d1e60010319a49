//! Hashes a blob as it streams, and keeps its latest piece from the app until the hash is known to be signed.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::PollSender;
use turnstr_protocol::Refusal;
use turnstr_protocol::blossom::Upload;

use crate::http::Answer;

/// Pieces this large come from a fast sender. They are hashed on another thread, beside the copying.
const LARGE: usize = 32 * 1024;
/// The pieces that a lone upload may have waiting to be hashed. One that begins beside others gets a share.
const MAX_UNHASHED: usize = 24;
const MIN_UNHASHED: usize = 2;
/// How long that thread waits for more pieces.
const GATHER: Duration = Duration::from_millis(1);

/// Counts one worker's uploads.
#[derive(Clone, Default)]
pub struct Uploads(Rc<()>);

pub struct BodyCheck {
    flow: RefCell<Flow>,
    verdict: OnceCell<Answer<()>>,
    _counted: Uploads,
}

struct Flow {
    /// Absent while it is `away`.
    hasher: Option<Hasher>,
    away: Option<JoinHandle<Hasher>>,
    unhashed: PollSender<Bytes>,
    held_back: Option<Bytes>,
    has_ended: bool,
}

struct Hasher {
    hash: Upload,
    pieces: mpsc::Receiver<Bytes>,
}

impl BodyCheck {
    pub fn new(hash: Upload, others: &Uploads) -> Self {
        let share = MAX_UNHASHED / Rc::strong_count(&others.0);
        let (unhashed, pieces) = mpsc::channel(share.max(MIN_UNHASHED));
        let (hasher, unhashed) = (Some(Hasher { hash, pieces }), PollSender::new(unhashed));
        let flow = Flow { hasher, away: None, unhashed, held_back: None, has_ended: false };
        Self { flow: flow.into(), verdict: OnceCell::new(), _counted: others.clone() }
    }

    pub(super) fn expect_unrefused(&self) -> Result<(), Refusal> {
        self.verdict.get().cloned().unwrap_or(Ok(()))
    }

    pub(super) fn poll_next(
        &self,
        payload: &mut Payload,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, PayloadError>>> {
        let mut flow = self.flow.borrow_mut();
        while !flow.has_ended {
            let _ = flow.poll_hash(context)?;
            ready!(flow.unhashed.poll_reserve(context)).map_err(lost)?;
            match ready!(payload.poll_next_unpin(context)?) {
                None => flow.has_ended = true,
                Some(piece) if piece.is_empty() => {}
                Some(piece) => {
                    flow.unhashed.send_item(piece.clone()).map_err(lost)?;
                    if let Some(earlier) = flow.held_back.replace(piece) {
                        return Poll::Ready(Some(Ok(earlier)));
                    }
                }
            }
        }
        ready!(flow.poll_hash(context)?);
        if let Some(Hasher { hash, .. }) = flow.hasher.take() {
            let _ = self.verdict.set(hash.finish());
        }
        Poll::Ready(match self.verdict.get() {
            Some(Ok(())) => flow.held_back.take().map(Ok),
            _ => Some(Err(PayloadError::EncodingCorrupted)),
        })
    }
}

impl Flow {
    /// Is ready once all that has come is hashed.
    fn poll_hash(&mut self, context: &mut Context<'_>) -> Poll<Result<(), PayloadError>> {
        loop {
            if let Some(away) = &mut self.away {
                let hasher = ready!(away.poll_unpin(context));
                self.away = None;
                self.hasher = Some(hasher.map_err(lost)?);
            }
            let Some(hasher) = self.hasher.take_if(|hasher| !hasher.pieces.is_empty()) else {
                return Poll::Ready(Ok(()));
            };
            match self.held_back.as_ref().map_or(0, Bytes::len) {
                LARGE.. => self.away = Some(spawn_blocking(|| hasher.keep_up())),
                _ => _ = self.hasher.insert(hasher).catch_up(),
            }
        }
    }
}

impl Hasher {
    /// For another thread. Waking that for each piece would cost as much as passing the piece on.
    fn keep_up(mut self) -> Self {
        while self.catch_up() >= LARGE {
            std::thread::sleep(GATHER);
        }
        self
    }

    /// Says how many bytes that took.
    fn catch_up(&mut self) -> usize {
        let mut bytes = 0;
        while let Ok(piece) = self.pieces.try_recv() {
            self.hash.take(&piece);
            bytes += piece.len();
        }
        bytes
    }
}

fn lost<E>(_: E) -> PayloadError {
    PayloadError::EncodingCorrupted
}
