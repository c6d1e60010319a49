//! Handling text that came from outside.

use encoding_rs::UTF_8;
use serde::de::DeserializeOwned;

use crate::{Code, Refusal};

/// At most `limit` characters of `text`.
pub(crate) fn clip(text: &str, limit: usize) -> &str {
    text.char_indices().nth(limit).and_then(|(end, _)| text.get(..end)).unwrap_or(text)
}

/// Control characters, and those that would turn the direction of what follows them on a line.
fn is_disruptive(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// A stranger's text as one short line.
pub fn plain_line(text: &str, limit: usize) -> String {
    clip(text.trim(), limit).replace(is_disruptive, " ")
}

/// `text` made fit for an error message: short, on one line, and without any nsec in it.
pub fn quote(text: &str) -> String {
    without_private_keys(clip(text, 400)).replace(is_disruptive, " ")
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
    let invalid = |why: &str| Code::Malformed.because(format!("{what} is not valid: {why}"));
    let (text, false) = UTF_8.decode_with_bom_removal(bytes) else {
        return Err(invalid("it is not UTF-8"));
    };
    serde_json::from_str(&text).map_err(|error| invalid(&quote(&error.to_string())))
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn decode_file(bytes: &[u8]) -> Result<String, &'static str> {
    let (text, _, is_malformed) = UTF_8.decode(bytes);
    if is_malformed || text.contains('\0') {
        return Err("it is neither UTF-8 nor UTF-16 with a byte-order mark; save it as UTF-8");
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoting_hides_private_keys_and_line_breaks() {
        assert_eq!(quote("a NSEC1QQ9 é\nnsec1x."), "a [private key] é [private key].");
    }

    #[test]
    fn a_strangers_text_cannot_reverse_the_rest_of_its_line() {
        assert_eq!(plain_line("a\u{202E}b\u{2067}שלום", 20), "a b שלום");
    }

    #[test]
    fn files_read_alike_in_every_encoding() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        for text in ["\u{FEFF}a = \"é\"\r\n", "\u{FEFF}a = \"é\"\n"] {
            for bytes in [text.into(), wide(text, u16::to_le_bytes), wide(text, u16::to_be_bytes)] {
                assert_eq!(decode_file(&bytes).unwrap(), "a = \"é\"\n");
            }
        }
        assert!(decode_file(b"caf\xE9").is_err());
        assert!(decode_file(&wide("no mark", u16::to_le_bytes)).is_err());
    }
}
