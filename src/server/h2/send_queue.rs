//! What answers have left with h2 to send. Their streams may be over long before a slow client has it.

use std::cell::Cell;
use std::rc::Rc;

use bytes::{Buf, Bytes};
use turnstr_actors::base::bounds::Claim;

/// One connection's account of its pieces.
#[derive(Default)]
pub(super) struct SendQueue {
    has_moved: Rc<Cell<bool>>,
}

/// Part of an answer. h2 drops it once the socket has it.
pub(super) struct Piece {
    bytes: Bytes,
    has_moved: Rc<Cell<bool>>,
    /// The last piece keeps its stream's place in the budget.
    _slot: Option<Claim>,
}

impl SendQueue {
    pub fn piece(&self, bytes: Bytes, slot: Option<Claim>) -> Piece {
        Piece { bytes, has_moved: self.has_moved.clone(), _slot: slot }
    }

    pub fn unsent(&self) -> usize {
        Rc::strong_count(&self.has_moved) - 1
    }

    /// Whether anything has gone since this was last asked.
    pub fn has_moved(&self) -> bool {
        self.has_moved.take()
    }
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.has_moved.set(true);
        self.bytes.advance(count);
    }
}
