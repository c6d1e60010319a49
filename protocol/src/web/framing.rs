//! Where one HTTP/1 request ends and the next begins, and which bytes of a target must be escaped.
//!
//! This only paces what the server's own parser is shown. That parser is the stricter one, and closes
//! the connection wherever the two could disagree.

/// The part of a request that the next byte belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// Empty lines may come first.
    Method,
    Path,
    Query,
    /// Header or trailer lines, within one that has text.
    Field,
    LineStart,
    /// So many bytes of a body.
    Sized(u64),
    ChunkSize(u64),
    ChunkExtension(u64),
    /// So many bytes of a chunk, with its line end.
    Chunk(u64),

    /// The head, or the body, is over.
    End,
}

impl Part {
    pub fn is_in_body(self) -> bool {
        matches!(
            self,
            Self::Sized(_) | Self::ChunkSize(_) | Self::ChunkExtension(_) | Self::Chunk(_)
        )
    }

    /// Moves over the start of `bytes`, and says how far. It stops short at [`Self::End`], and
    /// otherwise only before a byte that must be percent-encoded.
    pub fn advance(&mut self, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        while let [byte, tail @ ..] = rest {
            let skip = |count: u64| {
                let count = count.min(rest.len() as u64);
                (rest.get(count as usize..).unwrap_or_default(), count)
            };
            (*self, rest) = match (*self, byte) {
                (Self::End, _) => break,

                (Self::Method, b' ') => (Self::Path, tail),
                (Self::Path, b'?') => (Self::Query, tail),
                (Self::Path | Self::Query, b'<' | b'>' | 0x80..) => break,
                (Self::Path, b'`') | (Self::Query, b'"') => break,
                (Self::Path | Self::Query, b'\n') => (Self::LineStart, tail),
                (Self::Method | Self::Path | Self::Query, _) | (Self::LineStart, b'\r') => {
                    (*self, tail)
                }
                (Self::LineStart, b'\n') => (Self::End, tail),
                (Self::LineStart | Self::Field, _) => match memchr::memchr(b'\n', rest) {
                    Some(end) => (Self::LineStart, skip(end as u64 + 1).0),
                    None => (Self::Field, &[][..]),
                },
                (Self::Sized(left), _) => match skip(left) {
                    (rest, taken) if taken == left => (Self::End, rest),
                    (rest, taken) => (Self::Sized(left - taken), rest),
                },
                (Self::Chunk(left), _) => match skip(left) {
                    (rest, taken) if taken == left => (Self::ChunkSize(0), rest),
                    (rest, taken) => (Self::Chunk(left - taken), rest),
                },
                (Self::ChunkSize(0) | Self::ChunkExtension(0), b'\n') => (Self::LineStart, tail),
                (Self::ChunkSize(size) | Self::ChunkExtension(size), b'\n') => {
                    (Self::Chunk(size.saturating_add(2)), tail)
                }
                (Self::ChunkSize(size), _) => match char::from(*byte).to_digit(16) {
                    Some(digit) => {
                        (Self::ChunkSize(size.saturating_mul(16) | u64::from(digit)), tail)
                    }
                    None => (Self::ChunkExtension(size), tail),
                },
                (Self::ChunkExtension(_), _) => (*self, tail),
            };
        }
        bytes.len() - rest.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// How many bytes `part` takes of `bytes` that arrive `step` at a time.
    fn length(mut part: Part, bytes: &[u8], step: usize) -> usize {
        let taken = bytes.chunks(step).map(|piece| part.advance(piece)).sum();
        assert_eq!(part, Part::End);
        taken
    }

    #[test]
    fn only_a_target_is_ever_escaped() {
        let mut part = Part::Method;
        assert_eq!(part.advance(br#"GET /"?q="x"#), 9);
        assert_eq!(part.advance(b"x HTTP/1.1\r\nA: \"\xff\r\n"), 19);
        assert_eq!(Part::Sized(9).advance(b"?\"\xff"), 3);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_head_ends_at_its_empty_line(head in "(\r\n){0,2}GET /[a-z?]{0,9} HTTP/1\\.1(\r?\n[a-z]{1,5}: [ -~]{0,9}){0,3}\r?\n\r?\n", step in 1..40usize) {
            prop_assert_eq!(length(Part::Method, format!("{head}\r\nHEAD").as_bytes(), step), head.len());
        }

        #[test]
        fn a_chunked_body_ends_after_its_last_chunk(chunks in prop::collection::vec("[0\r\na]{1,40}", 0..4), extension in "(;[a-f]=1)?", step in 1..40usize) {
            let body: String = chunks.iter().map(|chunk| format!("{:x}{extension}\r\n{chunk}\r\n", chunk.len())).collect();
            let body = format!("{body}0{extension}\r\n\r\n");
            prop_assert_eq!(length(Part::ChunkSize(0), format!("{body}GET").as_bytes(), step), body.len());
        }
    }
}
