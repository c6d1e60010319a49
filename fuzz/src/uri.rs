//! Links and return URLs: a browser agrees on where each leads, and no error repeats a private key.

use turnstr_protocol::nip46::{ClientLink, SignerLink};
use turnstr_protocol::web::origin::{RequestUrl, ascii_url};

pub fn check(bytes: &[u8]) {
    let text = &*String::from_utf8_lossy(bytes);
    let private = "nsec1qqqqqqqq";
    for link in [text.into(), format!("bunker://{text}"), format!("{text}{private}")] {
        match SignerLink::parse(&link) {
            Ok(SignerLink::Address(address)) => {
                assert_eq!(address.url("a").path(), "/.well-known/nostr.json")
            }
            Ok(SignerLink::Bunker(bunker)) => assert!(!bunker.relays.is_empty()),
            Err(refusal) => assert!(!refusal.message.contains(private)),
        }
    }
    let _ = ClientLink::parse(&format!("nostrconnect://{}{text}", "ab".repeat(32)));

    let return_to = format!("https://a.example{text}");
    if let Some(url) = RequestUrl::for_redirect(&return_to)
        .ok()
        .filter(|url| url.origin.as_str() == "https://a.example")
    {
        let read = url::Url::parse(&ascii_url(&url.to_string()));
        assert!(read.is_ok_and(|read| read.origin().ascii_serialization() == "https://a.example"));
    }
}
