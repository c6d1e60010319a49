//! No frames make a message over the limit, and a message is the same in any fragments.

use std::io::Cursor;
use std::task::{Context, Poll, Waker};

use actix_http::ws::{OpCode, Parser};
use bytes::BytesMut;
use turnstr::{Incoming, RawConnection, Side, Socket};

const MAX_MESSAGE: usize = 200;

pub fn check(bytes: &[u8]) {
    for side in [Side::Server, Side::Client] {
        assert!(messages(bytes, side).iter().all(|text| text.len() <= MAX_MESSAGE));
    }

    let Some((size, text)) = bytes.split_first() else { return };
    let mut frames = BytesMut::new();
    Parser::write_message(&mut frames, b"", OpCode::Text, false, true);
    for fragment in text.chunks(usize::from(*size) + 1) {
        Parser::write_message(&mut frames, fragment, OpCode::Continue, false, true);
        Parser::write_message(&mut frames, b"", OpCode::Ping, true, true);
    }
    Parser::write_message(&mut frames, b"", OpCode::Continue, true, true);
    let expected = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_MESSAGE);
    assert_eq!(messages(&frames, Side::Server), expected.as_slice());
}

fn messages(bytes: &[u8], side: Side) -> Vec<String> {
    let stream = tokio::io::join(Cursor::new(bytes.to_vec()), tokio::io::sink());
    let mut socket = Socket::new(RawConnection::new(Box::new(stream)), side, MAX_MESSAGE);
    let mut texts = Vec::new();
    while let Poll::Ready(Ok(incoming)) = socket.poll_next(&mut Context::from_waker(Waker::noop()))
    {
        if let Incoming::Text(text) = incoming {
            texts.push(text);
        }
    }
    texts
}
