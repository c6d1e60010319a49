//! The id that follows a request into logs and on to its app.

use actix_web::http::header::HeaderValue;
use bytes::{Bytes, BytesMut};
use turnstr_protocol::keys::pubkey;

/// One worker's ids. They count up from a random start, and many share an allocation.
pub(super) struct RequestIds {
    count: u128,
    buffer: BytesMut,
}

impl RequestIds {
    pub fn new() -> Self {
        Self { count: rand::random(), buffer: BytesMut::new() }
    }

    /// A client's own id is kept only if it can do no harm where it goes.
    pub fn keep_or_make(&mut self, sent: Option<&HeaderValue>) -> Bytes {
        if let Some(id) = sent.map(HeaderValue::as_bytes).filter(|id| is_plain(id)) {
            return Bytes::copy_from_slice(id);
        }
        self.count = self.count.wrapping_add(1);
        if self.buffer.capacity() == 0 {
            self.buffer = BytesMut::with_capacity(32 * 32);
        }
        let mut digits = hex::Buffer::<16>::new();
        self.buffer.extend_from_slice(digits.format(&self.count.to_be_bytes()).as_bytes());
        self.buffer.split().freeze()
    }
}

fn is_plain(id: &[u8]) -> bool {
    (1..=128).contains(&id.len())
        && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(byte))
        && !str::from_utf8(id).is_ok_and(pubkey::is_private)
}
