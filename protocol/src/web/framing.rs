//! HTTP/1 on the wire: where a body ends, and which bytes of a target must be escaped.

use bytes::{Buf, Bytes, BytesMut};

/// Of a chunk's size with its extensions, or of a trailer.
const MAX_LINE: usize = 16 * 1024;

/// What the next byte of a body is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// One of so many.
    Sized(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailer,
    End,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its chunks are malformed")]
pub struct BadChunk;

impl Framing {
    pub fn sized(length: u64) -> Self {
        if length == 0 { Self::End } else { Self::Sized(length) }
    }

    /// Takes the next piece of the body out of `bytes`. `None` asks for more, unless this is the end.
    pub fn next(&mut self, bytes: &mut BytesMut) -> Result<Option<Bytes>, BadChunk> {
        while !bytes.is_empty() {
            let mut take = |most: u64| {
                let count = most.min(bytes.len() as u64);
                (bytes.split_to(count as usize).freeze(), most - count)
            };
            let piece;
            (piece, *self) = match *self {
                Self::End => break,
                Self::UntilClose => (take(u64::MAX).0, Self::UntilClose),
                Self::Sized(left) => {
                    let (piece, left) = take(left);
                    (piece, Self::sized(left))
                }
                Self::Chunk(left) => match take(left) {
                    (piece, 0) => (piece, Self::ChunkEnd),
                    (piece, left) => (piece, Self::Chunk(left)),
                },
                _ => match self.take_line(bytes)? {
                    true => continue,
                    false => break,
                },
            };
            return Ok(Some(piece));
        }
        Ok(None)
    }

    /// Says whether a whole one had come.
    fn take_line(&mut self, bytes: &mut BytesMut) -> Result<bool, BadChunk> {
        let Some(end) = bytes.iter().take(MAX_LINE).position(|&byte| byte == b'\n') else {
            return if bytes.len() < MAX_LINE { Ok(false) } else { Err(BadChunk) };
        };
        let line = bytes.split_at(end).0.strip_suffix(b"\r").ok_or(BadChunk)?;
        *self = match (*self, line) {
            (Self::ChunkEnd, []) => Self::ChunkSize,
            (Self::Trailer, []) => Self::End,
            (Self::Trailer, _) => Self::Trailer,
            (Self::ChunkSize, line) => match chunk_size(line).ok_or(BadChunk)? {
                0 => Self::Trailer,
                size => Self::Chunk(size),
            },
            _ => return Err(BadChunk),
        };
        bytes.advance(end + 1);
        Ok(true)
    }
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line.split(|&byte| byte == b';').next()?.trim_ascii_end();
    let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

pub fn chunk_start(length: usize) -> String {
    format!("{length:x}\r\n")
}

/// The caller vouches that neither part holds a line break.
#[inline]
pub fn push_header(head: &mut BytesMut, name: &[u8], value: &[u8]) {
    head.extend_from_slice(name);
    head.extend_from_slice(b": ");
    head.extend_from_slice(value);
    head.extend_from_slice(b"\r\n");
}

/// Percent-encodes what clients send bare, but is no part of a URI.
pub fn escape_target(target: &[u8]) -> Vec<u8> {
    let (mut escaped, mut is_query) = (Vec::with_capacity(target.len()), false);
    for &byte in target {
        is_query |= byte == b'?';
        match (byte, is_query) {
            (b'<' | b'>' | 0x80.., _) | (b'`', false) | (b'"', true) => {
                escaped.extend(percent_encoding::percent_encode_byte(byte).bytes());
            }
            _ => escaped.push(byte),
        }
    }
    escaped
}

/// The same bytes with the target of their request line escaped, if that changes it.
pub fn escape_request_line(bytes: &[u8]) -> Option<Vec<u8>> {
    let (method, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == b' ')?);
    let (target, rest) =
        rest.split_at(rest.iter().position(|&byte| byte == b'\n').unwrap_or(rest.len()));
    let escaped = escape_target(target);
    (escaped != target).then(|| [method, &escaped, rest].concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The body in `bytes`, which arrive `step` at a time, and what follows it.
    fn read(
        mut framing: Framing,
        bytes: &[u8],
        step: usize,
    ) -> Result<(Vec<u8>, BytesMut), BadChunk> {
        let (mut body, mut buffer) = (Vec::new(), BytesMut::new());
        for arrival in bytes.chunks(step) {
            buffer.extend_from_slice(arrival);
            while let Some(piece) = framing.next(&mut buffer)? {
                body.extend(piece);
            }
        }
        assert_eq!(framing, Framing::End);
        Ok((body, buffer))
    }

    #[test]
    fn only_a_target_is_ever_escaped() {
        let escaped = escape_request_line(b"GET /\"`?q=\"`\xff HTTP/1.1\r\nA: \"\xff\r\n").unwrap();
        assert_eq!(escaped, b"GET /\"%60?q=%22`%FF HTTP/1.1\r\nA: \"\xff\r\n");
        assert_eq!(escape_request_line(b"GET / HTTP/1.1\r\nA: <\r\n"), None);
        assert_eq!(escape_request_line(b"G<T / HTTP/1.1\r\n"), None);
    }

    #[test]
    fn chunks_that_could_be_read_in_two_ways_are_refused() {
        let long = format!("1;{}", "x".repeat(MAX_LINE));
        let huge = "10000000000000000\r\n";
        for body in
            ["\r\n", "+1\r\n", " 1\r\n", "0x1\r\n", "1\n", "1\r\nab\r\n", "0\r\n\n", huge, &long]
        {
            assert_eq!(read(Framing::ChunkSize, body.as_bytes(), 512), Err(BadChunk), "{body}");
        }
    }

    #[test]
    fn a_line_is_waited_for_up_to_its_bound() {
        let next = |bytes| Framing::Trailer.next(&mut BytesMut::zeroed(bytes));
        assert_eq!([16_383, 16_384].map(next), [Ok(None), Err(BadChunk)]);
    }

    #[test]
    fn a_body_with_no_framing_is_all_that_comes() {
        let piece = Framing::UntilClose.next(&mut BytesMut::from("0\r\n\r\n"));
        assert_eq!(piece, Ok(Some("0\r\n\r\n".into())));
    }

    #[test]
    fn a_header_and_a_chunks_size_are_each_one_line() {
        let mut head = BytesMut::new();
        push_header(&mut head, b"a", b"b");
        assert_eq!((&head[..], chunk_start(26)), (&b"a: b\r\n"[..], "1a\r\n".into()));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_sized_body_ends_at_its_length(body in "[a\r\n]{0,40}", step in 1..40usize) {
            let (read, rest) = read(Framing::sized(body.len() as u64), format!("{body}HTTP\r\n").as_bytes(), step).unwrap();
            prop_assert_eq!((&read[..], &rest[..]), (body.as_bytes(), &b"HTTP\r\n"[..]));
        }

        #[test]
        fn a_chunked_body_ends_after_its_trailers(chunks in prop::collection::vec("[0\r\na]{1,40}", 0..4), extension in "(;[a-f]=1)?", trailers in "(a: b\r\n){0,2}", step in 1..40usize) {
            let sent: String = chunks.iter().map(|chunk| format!("{:x}{extension}\r\n{chunk}\r\n", chunk.len())).collect();
            let (read, rest) = read(Framing::ChunkSize, format!("{sent}0{extension}\r\n{trailers}\r\nHTTP").as_bytes(), step).unwrap();
            prop_assert_eq!((read, &rest[..]), (chunks.concat().into_bytes(), &b"HTTP"[..]));
        }
    }
}
