//! Hashes a blob as it streams, and keeps its latest piece from the app until the hash is known to be signed.

use std::cell::{OnceCell, RefCell};
use std::mem;
use std::task::{Context, Poll, ready};

use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::task::{JoinHandle, spawn_blocking};
use turnstr_protocol::Refusal;
use turnstr_protocol::blossom::Upload;

use crate::http::Answer;

/// Pieces this large come from a fast sender. They are hashed on another thread, beside the copying.
const LARGE: usize = 32 * 1024;
/// With this much waiting to be hashed, the sender waits.
const MAX_UNHASHED: usize = 1 << 20;

pub struct BodyCheck {
    flow: RefCell<Flow>,
    verdict: OnceCell<Answer<()>>,
}

#[derive(Default)]
struct Flow {
    /// Absent while it is `away`.
    hash: Option<Upload>,
    away: Option<JoinHandle<Upload>>,
    unhashed: Vec<Bytes>,
    unhashed_bytes: usize,
    held_back: Option<Bytes>,
    has_ended: bool,
}

impl BodyCheck {
    pub fn new(hash: Upload) -> Self {
        Self { flow: Flow { hash: Some(hash), ..Flow::default() }.into(), verdict: OnceCell::new() }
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
            if flow.poll_hash(context)?.is_pending() && flow.unhashed_bytes >= MAX_UNHASHED {
                return Poll::Pending;
            }
            match ready!(payload.poll_next_unpin(context)?) {
                None => flow.has_ended = true,
                Some(piece) if piece.is_empty() => {}
                Some(piece) => {
                    flow.unhashed_bytes += piece.len().max(LARGE / 4);
                    flow.unhashed.push(piece.clone());
                    if let Some(earlier) = flow.held_back.replace(piece) {
                        return Poll::Ready(Some(Ok(earlier)));
                    }
                }
            }
        }
        ready!(flow.poll_hash(context)?);
        if let Some(hash) = flow.hash.take() {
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
                let hash = ready!(away.poll_unpin(context));
                self.away = None;
                self.hash = Some(hash.map_err(|_| PayloadError::EncodingCorrupted)?);
            }
            let Some(mut hash) = self.hash.take_if(|_| !self.unhashed.is_empty()) else {
                return Poll::Ready(Ok(()));
            };
            let pieces = mem::take(&mut self.unhashed);
            let work = move || {
                for piece in pieces {
                    hash.take(&piece);
                }
                hash
            };
            match mem::take(&mut self.unhashed_bytes) {
                LARGE.. => self.away = Some(spawn_blocking(work)),
                _ => self.hash = Some(work()),
            }
        }
    }
}
