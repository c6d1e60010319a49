//! An endpoint has one reading, and no token panics.

use turnstr_protocol::blossom::{Endpoint, Token};
use turnstr_protocol::proof::event::SignedEvent;
use turnstr_protocol::web::origin::Origin;
use turnstr_protocol::web::path::readings;

pub fn check(bytes: &[u8]) {
    let text = &*String::from_utf8_lossy(bytes);
    let (target, token) = text.split_once(' ').unwrap_or((text, ""));
    let endpoint = Endpoint::of("HEAD", target);
    if endpoint.is_some() {
        assert!(Endpoint::expect_unlike(target).is_err());
        for reading in readings(target).unwrap() {
            assert_eq!(Endpoint::of("HEAD", str::from_utf8(&reading).unwrap()), endpoint);
        }
    }
    let unwrapped = serde_json::from_str(token).ok().map(|SignedEvent(event)| Token(event));
    if let Some(token) = Token::decode(token).ok().or(unwrapped) {
        let server = Origin::new("https", "cdn.example").unwrap();
        let _ = token.check(endpoint.unwrap_or(Endpoint::Upload), &server, None, 1_800_000_000);
    }
}
