//! No header that a fuzzer can make is a valid proof, whether or not it gets past base64.

use turnstr_protocol::proof::event::{SignedEvent, VerifiedEvent};
use turnstr_protocol::proof::nip98::{self, Request};
use turnstr_protocol::text;
use turnstr_protocol::web::credential::Authorization;
use turnstr_protocol::web::origin::Origin;

pub fn check(bytes: &[u8]) {
    let event = match Authorization::parse(bytes) {
        Ok(Authorization::Nostr(value)) => nip98::decode(value),
        _ => text::json("the event", bytes).map(|SignedEvent(event)| event),
    };
    let origins: Vec<_> = Origin::new("https", "a.example").into_iter().collect();
    let request = Request { method: "GET", origins: &origins, target: "/" };
    let outcome = event.and_then(|event| {
        request.check(&event, u64::MAX, 0)?;
        VerifiedEvent::verify(event)
    });
    assert!(outcome.is_err_and(|refusal| !refusal.message.contains(char::is_control)));
}
