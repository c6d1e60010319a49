//! The id that follows a request into logs and on to its app.

use actix_web::http::header::HeaderValue;
use bytes::Bytes;
use turnstr_protocol::keys::pubkey;

/// A client's own id is kept only if it can do no harm where it goes.
pub(super) fn keep_or_make(sent: Option<&HeaderValue>) -> Bytes {
    match sent.map(HeaderValue::as_bytes).filter(|id| is_plain(id)) {
        Some(id) => Bytes::copy_from_slice(id),
        None => hex::encode(rand::random::<[u8; 16]>()).into(),
    }
}

fn is_plain(id: &[u8]) -> bool {
    (1..=128).contains(&id.len())
        && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=".contains(byte))
        && !str::from_utf8(id).is_ok_and(pubkey::is_private)
}
