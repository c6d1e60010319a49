//! The `Authorization` header.

use crate::{Code, Refusal};

const MAX_AUTHORIZATION: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authorization<'a> {
    Bearer(&'a str),
    Nostr(&'a str),
    /// Another scheme, which is the app's business.
    Foreign,
}

impl<'a> Authorization<'a> {
    pub fn parse(header: &'a [u8]) -> Result<Self, Refusal> {
        let trimmed = header.trim_ascii();
        let (scheme, value) =
            trimmed.split_at(memchr::memchr(b' ', trimmed).unwrap_or(trimmed.len()));
        let kind = match () {
            () if scheme.eq_ignore_ascii_case(b"bearer") => Self::Bearer,
            () if scheme.eq_ignore_ascii_case(b"nostr") => Self::Nostr,
            () => return Ok(Self::Foreign),
        };
        if header.len() > MAX_AUTHORIZATION {
            return Err(Code::TooLarge.because("the Authorization header is longer than 16 KiB"));
        }
        str::from_utf8(value.trim_ascii()).map(kind).map_err(|_| {
            Code::Malformed.because("the Authorization header is not text").in_credential()
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_scheme_is_known_in_any_case_and_spacing(nostr in "[ \t]{0,2}(?i-u:nostr) {1,3}", value in "[!-~]{1,40}") {
            let header = format!("{nostr}{value} ");
            prop_assert_eq!(Authorization::parse(header.as_bytes()), Ok(Authorization::Nostr(&value)));
        }

        #[test]
        fn a_longer_scheme_is_not_ours(scheme in "(Bearer|Nostr)[!-~]{1,3}", value in "[ -~]{0,20}") {
            let header = format!("{scheme} {value}");
            prop_assert_eq!(Authorization::parse(header.as_bytes()), Ok(Authorization::Foreign));
        }
    }
}
