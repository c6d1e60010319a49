//! The `Authorization` header.

use crate::token::app_token::TokenHash;
use crate::{Code, Refusal};

const MAX_AUTHORIZATION: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authorization<'a> {
    Bearer(&'a str),
    Nostr(&'a str),
    /// As a bearer value, or as a password.
    AppToken(TokenHash),
    /// Another scheme, which is the app's business.
    Foreign,
}

impl<'a> Authorization<'a> {
    pub fn parse(header: &'a [u8]) -> Result<Self, Refusal> {
        let trimmed = header.trim_ascii();
        let (scheme, value) =
            trimmed.split_at(memchr::memchr(b' ', trimmed).unwrap_or(trimmed.len()));
        let value = value.trim_ascii();
        let kind = if scheme.eq_ignore_ascii_case(b"bearer") {
            if let Some(hash) = TokenHash::of(value) {
                return Ok(Self::AppToken(hash));
            }
            Self::Bearer
        } else if scheme.eq_ignore_ascii_case(b"nostr") {
            Self::Nostr
        } else if scheme.eq_ignore_ascii_case(b"basic") {
            return Ok(TokenHash::of_password(value).map_or(Self::Foreign, Self::AppToken));
        } else {
            return Ok(Self::Foreign);
        };
        if header.len() > MAX_AUTHORIZATION {
            return Err(Code::TooLarge.because("the Authorization header is longer than 16 KiB"));
        }
        str::from_utf8(value).map(kind).map_err(|_| {
            Code::Malformed.because("the Authorization header is not text").in_credential()
        })
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_app_token_is_found_as_bearer_password_or_user_name() {
        let (token, hash) = crate::token::app_token::generate();
        let token = token.expose();
        let basic = |pair: String| format!("Basic {}", BASE64_STANDARD.encode(pair));
        for header in
            [format!("bearer {token}"), basic(format!("a:b:{token}")), basic(format!("{token}:"))]
        {
            assert_eq!(Authorization::parse(header.as_bytes()), Ok(Authorization::AppToken(hash)));
        }
        for header in [basic("a:b".into()), basic(format!("a:b:{token}")).replace("Basic", "Other")]
        {
            assert_eq!(Authorization::parse(header.as_bytes()), Ok(Authorization::Foreign));
        }
    }

    #[test]
    fn a_header_has_at_most_16_kib() {
        let is_read = |bytes| {
            Authorization::parse(format!("Bearer {:a<1$}", "", bytes - 7).as_bytes()).is_ok()
        };
        assert_eq!([16_384_usize, 16_385].map(is_read), [true, false]);
    }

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
