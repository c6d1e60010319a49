//! An app's chunked answer has the same body and the same end, however it is cut into packets.

use bytes::BytesMut;
use turnstr_protocol::web::framing::{BadChunk, Framing};

pub fn check(bytes: &[u8]) {
    assert_eq!(read(bytes, bytes.len().max(1)), read(bytes, 1));
}

/// The body, what is to come next, and the bytes that were not taken.
fn read(bytes: &[u8], packet_size: usize) -> Result<(Vec<u8>, Framing, BytesMut), BadChunk> {
    let (mut body, mut framing, mut buffer) = (Vec::new(), Framing::ChunkSize, BytesMut::new());
    for packet in bytes.chunks(packet_size) {
        buffer.extend_from_slice(packet);
        while let Some(piece) = framing.next(&mut buffer)? {
            body.extend(piece);
        }
    }
    Ok((body, framing, buffer))
}
