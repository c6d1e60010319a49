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
        if header.len() > MAX_AUTHORIZATION {
            return Err(Code::TooLarge.because("the Authorization header is longer than 16 KiB"));
        }
        let text = str::from_utf8(header.trim_ascii()).map_err(|_| {
            Code::Malformed.because("the Authorization header is not text").in_credential()
        })?;
        let (scheme, value) = text.split_once(' ').unwrap_or((text, ""));
        Ok(if scheme.eq_ignore_ascii_case("bearer") {
            Self::Bearer(value.trim_ascii())
        } else if scheme.eq_ignore_ascii_case("nostr") {
            Self::Nostr(value.trim_ascii())
        } else {
            Self::Foreign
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
