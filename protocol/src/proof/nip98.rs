//! NIP-98: a signed event that authorises one HTTP request.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use nostr::prelude::{Event, Keys};

use crate::keys::master::sha256;
use crate::proof::event::{
    HTTP_AUTH, SignedEvent, Template, expect_fresh, expect_kind, single_tag, tags,
};
use crate::text::{json, quote};
use crate::web::origin::{Origin, RequestUrl};
use crate::{Code, Refusal, Unix};

/// The request that an event must name.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub method: &'a str,
    /// The configured origins that it may have been sent to; never what its `Host` claims.
    pub origins: &'a [Origin],
    /// Its path and query, as sent.
    pub target: &'a str,
}

impl Request<'_> {
    pub(crate) fn check_url(&self, signed: &str) -> Result<(), Refusal> {
        let sent = signed.split('#').next().and_then(RequestUrl::parse);
        if sent.is_some_and(|url| self.origins.contains(&url.origin) && url.has_target(self.target))
        {
            return Ok(());
        }
        let origin = self.origins.first().map_or("", Origin::as_str);
        let (signed, target) = (quote(signed), quote(self.target));
        Err(Code::UrlMismatch.because(format!(
            "the event's `u` tag is `{signed}`, but this request is for `{origin}{target}`"
        )))
    }

    pub(crate) fn check_method(&self, signed: &str) -> Result<(), Refusal> {
        if signed.eq_ignore_ascii_case(self.method) {
            return Ok(());
        }
        let (signed, method) = (quote(signed), quote(self.method));
        Err(Code::MethodMismatch.because(format!(
            "the event's `method` tag is `{signed}`, but this request is a {method}"
        )))
    }

    /// Checks all of an event but its signature and body, and returns the body hash it names.
    pub fn check(&self, event: &Event, window: u64, now: Unix) -> Result<Option<Payload>, Refusal> {
        expect_kind(event, HTTP_AUTH)?;
        expect_fresh(event, window, now)?;
        self.check_url(single_tag(event, "u")?.unwrap_or_default())?;
        self.check_method(single_tag(event, "method")?.unwrap_or_default())?;
        single_tag(event, "challenge")?;
        single_tag(event, "payload")?.map(Payload::parse).transpose()
    }
}

/// The SHA-256 of a request body, as signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Payload(#[serde(with = "hex")] [u8; 32]);

impl Payload {
    fn parse(tag: &str) -> Result<Self, Refusal> {
        let hash = hex::decode_to_array(tag).map(Self);
        hash.map_err(|_| {
            Code::PayloadMismatch.because("the event's `payload` tag is not a SHA-256 in hex")
        })
    }

    pub fn check(&self, body: &[u8]) -> Result<(), Refusal> {
        if sha256(body) == self.0 {
            return Ok(());
        }
        Err(Code::PayloadMismatch.because(
            "the event's `payload` tag is not the SHA-256 of the body; hash the exact bytes sent",
        ))
    }

    pub fn to_hex(self) -> String {
        hex::encode(self.0)
    }
}

/// The origin of the URL that an event names.
pub fn signed_origin(event: &Event) -> Option<Origin> {
    Some(RequestUrl::parse(single_tag(event, "u").ok()??)?.origin)
}

/// Whether what follows `Nostr ` in a header is a NIP-98 event for a URL at `origin`.
pub fn is_for(value: &str, origin: &Origin) -> bool {
    decode(value).is_ok_and(|event| {
        event.kind.as_u16() == HTTP_AUTH && signed_origin(&event).as_ref() == Some(origin)
    })
}

/// Whether an event names the hash of a body.
pub fn names_payload(event: &Event) -> bool {
    tags(event, "payload").next().is_some()
}

/// Reads what follows `Nostr ` in a header, in any flavour of base64.
pub fn decode(value: &str) -> Result<Event, Refusal> {
    let bare = value.trim_end_matches('=');
    let bytes = STANDARD_NO_PAD.decode(bare).or_else(|_| URL_SAFE_NO_PAD.decode(bare));
    let bytes = bytes.map_err(|_| {
        Code::Malformed.because("the Nostr credential is not base64").in_credential()
    })?;
    json("the Nostr credential's event", &bytes)
        .map(|SignedEvent(event)| event)
        .map_err(Refusal::in_credential)
}

/// Makes an `Authorization` value.
pub fn header(
    keys: &Keys,
    method: &str,
    url: &str,
    body: Option<&[u8]>,
    now: Unix,
) -> Result<String, Refusal> {
    let mut template = Template::new(HTTP_AUTH, now, &[["u", url], ["method", method]], "");
    template.tags.extend(body.map(|body| vec!["payload".into(), hex::encode(sha256(body))]));
    Ok(format!("Nostr {}", STANDARD.encode(template.sign(keys)?.as_json())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{NOW, keys, seeded, signed};
    use crate::web::credential::Authorization;

    #[test]
    fn the_window_is_inclusive_on_both_sides() {
        let origins = [Origin::from_header("https://a.example").unwrap()];
        let request = Request { method: "GET", origins: &origins, target: "/" };
        let event = signed(HTTP_AUTH, &[["u", "https://A.example:443"], ["method", "get"]], "");
        let at = |now| request.check(&event, 60, now).map_err(|refusal| refusal.code);
        assert_eq!([at(NOW - 60), at(NOW + 60)], [Ok(None); 2]);
        assert_eq!([at(NOW - 61), at(NOW + 61)], [Err(Code::StaleEvent); 2]);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_header_reads_back_as_it_was_signed(url in ".{0,40}") {
            let header = header(&keys(1), "GET", &url, None, NOW).unwrap();
            let Ok(Authorization::Nostr(value)) = Authorization::parse(header.as_bytes()) else { panic!("{header}") };
            let event = decode(value).unwrap();
            prop_assert_eq!(single_tag(&event, "u").unwrap(), Some(url.as_str()));
        }

        #[test]
        fn junk_is_a_malformed_credential(value in "[ -~]{0,80}") {
            let refusal = decode(&value).unwrap_err();
            prop_assert_eq!((refusal.code, refusal.status), (Code::Malformed, 401));
        }
    }
}
