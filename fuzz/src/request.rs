//! A connection's bytes are the same requests with the same bodies, however they are cut into packets.

use actix_http::ServiceConfig;
use actix_http::h1::{Message, MessageType};
use bytes::BytesMut;
use turnstr::RequestDecoder;

thread_local!(static SYSTEM: actix::SystemRunner = actix::System::new());
thread_local!(static CONFIG: ServiceConfig = SYSTEM.with(|it| it.block_on(async { ServiceConfig::default() })));

pub fn check(bytes: &[u8]) {
    for start in ["", "GET /", "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"] {
        let bytes = [start.as_bytes(), bytes].concat();
        assert_eq!(read(&bytes, bytes.len().max(1)), read(&bytes, 3));
    }
}

/// The line and body of each whole request.
fn read(bytes: &[u8], packet_size: usize) -> Vec<(String, Vec<u8>)> {
    let mut decoder = RequestDecoder::new(CONFIG.with(Clone::clone));
    let (mut buffer, mut requests) = (BytesMut::new(), Vec::new());
    let mut open: Option<(String, Vec<u8>)> = None;
    for packet in bytes.chunks(packet_size) {
        buffer.extend_from_slice(packet);
        loop {
            let next =
                if open.is_some() { decoder.body(&mut buffer) } else { decoder.head(&mut buffer) };
            match next {
                Ok(None) => break,
                Ok(Some(Message::Item(request))) => {
                    let target = request.uri().to_string();
                    assert!(target.bytes().all(|byte| byte.is_ascii_graphic()), "{target:?}");
                    let request = (format!("{} {target}", request.method()), Vec::new());
                    match decoder.body_type() {
                        MessageType::None => requests.push(request),
                        MessageType::Payload => open = Some(request),
                        MessageType::Stream => return [requests, vec![request]].concat(),
                    }
                }
                Ok(Some(Message::Chunk(Some(piece)))) => open.as_mut().unwrap().1.extend(piece),
                Ok(Some(Message::Chunk(None))) => requests.extend(open.take()),
                Err(_) => return requests,
            }
        }
    }
    requests
}
