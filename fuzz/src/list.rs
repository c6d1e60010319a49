//! Nothing that a relay can make up changes a group.

use nostr::prelude::PublicKey;
use turnstr_protocol::lists::{Address, Graph, Heading, ListEvent};

pub fn check(bytes: &[u8]) {
    let text = &*String::from_utf8_lossy(bytes);
    let author =
        Heading::read(text).map_or(PublicKey::from_byte_array([1; 32]), |heading| heading.pubkey);
    let mut graph = Graph::new(Address::plain(3, author), Some(1));
    if let Ok(event) = ListEvent::verify(text) {
        graph.take(&event, 1_800_000_000);
    }
    assert!(!graph.is_loaded());
}
