//! No message to the built-in relay subscribes to a key that it does not name.

use std::sync::LazyLock;

use nostr::prelude::{Event, Keys};
use turnstr_protocol::nip46::KIND;
use turnstr_protocol::proof::event::Template;
use turnstr_protocol::relay::{Frame, MAX_FILTER_KEYS};

static OTHERS: LazyLock<Option<Event>> = LazyLock::new(|| {
    let to = Keys::generate().public_key().to_hex();
    Template::new(KIND, 1, &[["p", &to]], "").sign(&Keys::generate()).ok()
});

pub fn check(bytes: &[u8]) {
    if let Ok(Frame::Subscribe(_, Ok(interest))) = Frame::parse(bytes) {
        assert!(interest.keys.len() <= MAX_FILTER_KEYS);
        let names = |event: &Event| {
            interest.keys.contains(&event.pubkey)
                || interest
                    .keys
                    .iter()
                    .any(|key| Some(*key) == turnstr_protocol::relay::recipient(event))
        };
        assert!(OTHERS.as_ref().is_some_and(|event| !interest.matches(event) || names(event)));
    }
}
