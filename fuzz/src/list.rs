//! Nothing that a relay can make up changes a group.
#![no_main]

use nostr::prelude::PublicKey;
use turnstr_protocol::lists::{Address, Graph, Heading, ListEvent};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let author =
        Heading::read(text).map_or(PublicKey::from_byte_array([1; 32]), |heading| heading.pubkey);
    let mut graph = Graph::new(Address::plain(3, author), Some(1));
    if let Ok(event) = ListEvent::verify(text) {
        graph.take(&event, 1_800_000_000);
    }
    assert!(!graph.is_loaded());
});
