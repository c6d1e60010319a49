//! Handling text that came from outside.

use serde::de::DeserializeOwned;

use crate::{Code, Refusal};

/// At most `limit` characters of `text`.
pub(crate) fn clip(text: &str, limit: usize) -> &str {
    text.char_indices().nth(limit).and_then(|(end, _)| text.get(..end)).unwrap_or(text)
}

/// A stranger's text as one short line.
pub fn plain_line(text: &str, limit: usize) -> String {
    clip(text.trim(), limit).replace(char::is_control, " ")
}

/// `text` made fit for an error message: short, on one line, and without any nsec in it.
pub fn quote(text: &str) -> String {
    without_private_keys(clip(text, 400)).replace(char::is_control, " ")
}

pub fn without_private_keys(mut rest: &str) -> String {
    let mut quoted = String::with_capacity(rest.len());
    while let Some(start) = rest.to_ascii_lowercase().find("nsec1") {
        let (before, key) = rest.split_at(start);
        quoted.push_str(before);
        quoted.push_str("[private key]");
        rest = key.trim_start_matches(|c: char| c.is_ascii_alphanumeric());
    }
    quoted.push_str(rest);
    quoted
}

/// Whether a link is safe to hand to a browser.
pub fn is_web_url(text: &str) -> bool {
    text.len() <= 2048
        && url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
}

/// Reads JSON, naming `what` was wrong if it cannot.
pub fn json<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes)).map_err(|error| {
        Code::Malformed.because(format!("{what} is not valid: {}", quote(&error.to_string())))
    })
}

/// The text of a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_file(bytes: &[u8]) -> Result<String, &'static str> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks::<2>() {
        (pairs, []) => {
            String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok()
        }
        _ => None,
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.ok_or("it is neither UTF-8 nor UTF-16 text; save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoting_hides_private_keys_and_line_breaks() {
        assert_eq!(quote("a NSEC1QQ9 é\nnsec1x."), "a [private key] é [private key].");
    }

    #[test]
    fn files_read_alike_in_every_encoding() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for text in ["a = \"é\"\r\n", "\u{FEFF}a = \"é\"\n"] {
            for bytes in [text.into(), wide(text, u16::to_le_bytes), wide(text, u16::to_be_bytes)] {
                assert_eq!(decode_file(&bytes).unwrap(), "a = \"é\"\n");
            }
        }
        assert!(decode_file(b"caf\xE9").is_err());
    }
}
