use std::sync::LazyLock;

use nostr::prelude::PublicKey;
use proptest::prelude::*;
use proptest::sample::subsequence;

use super::*;
use crate::proof::event::Template;
use crate::testing::{NOW, keys, seeded};

fn key(seed: u8) -> PublicKey {
    keys(seed).public_key()
}

fn signed(author: u8, kind: u16, dated: u64, tags: Vec<Vec<String>>) -> String {
    Template { tags, ..Template::new(kind, dated, &[], "") }.sign(&keys(author)).unwrap().as_json()
}

fn event(author: u8, kind: u16, dated: u64, tags: &[[&str; 2]]) -> ListEvent {
    ListEvent::verify(&signed(
        author,
        kind,
        dated,
        tags.iter().map(|tag| tag.map(Into::into).into()).collect(),
    ))
    .unwrap()
}

fn follows(author: u8, dated: u64, followed: &[u8]) -> ListEvent {
    let hex: Vec<_> = followed.iter().map(|&seed| key(seed).to_hex()).collect();
    event(author, FOLLOWS, dated, &hex.iter().map(|hex| ["p", hex]).collect::<Vec<_>>())
}

/// Relays are asked again for what an event has made relevant, so each is offered three times.
fn members<'a>(
    events: impl Iterator<Item = &'a ListEvent> + Clone,
    min_followers: Option<u32>,
) -> Vec<u8> {
    static KEYS: LazyLock<Vec<PublicKey>> = LazyLock::new(|| (1..10).map(key).collect());
    let mut graph = Graph::new(Address::plain(FOLLOWS, KEYS[0]), min_followers);
    for event in events.clone().chain(events.clone()).chain(events) {
        graph.take(event, NOW);
        graph.realign(NOW);
    }
    let members = graph.members(NOW);
    (1..).zip(&*KEYS).filter(|(_, key)| members.contains(key)).map(|(seed, _)| seed).collect()
}

#[test]
fn the_second_hop_counts_distinct_followers() {
    let events = [
        follows(1, NOW, &[2, 3]),
        follows(2, NOW, &[4, 5, 5]),
        follows(3, NOW, &[4]),
        follows(4, NOW, &[6]),
    ];
    assert_eq!(members(events.iter(), None), [1, 2, 3]);
    assert_eq!(members(events.iter(), Some(1)), [1, 2, 3, 4, 5]);
    assert_eq!(members(events.iter(), Some(2)), [1, 2, 3, 4]);
}

#[test]
fn no_older_list_returns_after_a_deletion_or_an_expiry() {
    let (old, new) = (|| follows(1, NOW - 9, &[2]), || follows(1, NOW - 5, &[3]));
    let (id, address) = (new().heading.id.to_hex(), Address::plain(FOLLOWS, key(1)).to_string());
    let expired =
        event(1, FOLLOWS, NOW, &[["p", &key(4).to_hex()], ["expiration", &NOW.to_string()]]);
    for ending in [
        event(1, DELETION, NOW, &[["e", &id]]),
        event(1, DELETION, NOW, &[["a", &address]]),
        expired,
    ] {
        assert_eq!(members([old(), new(), ending].iter(), None), [1]);
    }
    let by_another = event(2, DELETION, NOW, &[["e", &id], ["a", &address]]);
    assert_eq!(members([new(), by_another].iter(), Some(1)), [1, 3]);
}

#[test]
fn a_list_dated_far_ahead_waits_for_its_time() {
    let mut graph = Graph::new(Address::plain(FOLLOWS, key(1)), None);
    assert_eq!(graph.take(&follows(1, NOW + 901, &[2]), NOW), Taken::NotBefore(NOW + 1));
    assert!(!graph.is_loaded());
}

#[test]
fn only_the_named_list_counts() {
    let address = Address { kind: 30_000, author: key(1), d: Some("staff".into()) };
    let (mut graph, member) = (Graph::new(address, None), key(2).to_hex());
    for (author, kind, d) in [(2, 30_000, "staff"), (1, 39_089, "staff"), (1, 30_000, "other")] {
        graph.take(&event(author, kind, NOW, &[["d", d], ["d", "staff"], ["p", &member]]), NOW);
    }
    assert!(!graph.is_loaded());
    graph.take(&event(1, 30_000, NOW, &[["d", "staff"], ["p", "bad"], ["p", &member]]), NOW);
    assert_eq!(graph.members(NOW), [key(2)]);
}

#[test]
fn a_changed_or_overlong_list_is_refused() {
    let text = signed(1, FOLLOWS, NOW, vec![vec!["p".into(), key(2).to_hex()]]);
    assert!(ListEvent::verify(&text.replace(&key(2).to_hex(), &key(3).to_hex())).is_err());
    assert!(ListEvent::verify(&signed(1, FOLLOWS, NOW, vec![vec!["p".into()]; 20_001])).is_err());
}

/// With ties, unfollows at both hops, and deletions of both kinds.
static HISTORY: LazyLock<Vec<ListEvent>> = LazyLock::new(|| {
    let deleted = follows(3, NOW - 2, &[6, 7]);
    vec![
        follows(1, NOW - 9, &[2, 3, 4]),
        follows(1, NOW - 5, &[2, 3]),
        follows(1, NOW - 5, &[3, 4]),
        follows(2, NOW - 8, &[5, 6]),
        follows(2, NOW - 3, &[6, 8]),
        follows(3, NOW - 7, &[5, 8]),
        follows(4, NOW - 7, &[5, 6, 9]),
        follows(4, NOW + 5000, &[7]),
        event(3, DELETION, NOW - 1, &[["e", &deleted.heading.id.to_hex()]]),
        event(2, DELETION, NOW - 4, &[["a", &Address::plain(FOLLOWS, key(2)).to_string()]]),
        deleted,
    ]
});

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn membership_does_not_depend_on_the_order_of_arrival(
        order in subsequence((0..11).collect::<Vec<usize>>(), 0..=11).prop_shuffle(),
        min_followers in 1..3u32,
    ) {
        let mut sorted = order.clone();
        sorted.sort();
        let after = |order: &[usize]| members(order.iter().map(|&index| &HISTORY[index]), Some(min_followers));
        prop_assert_eq!(after(&order), after(&sorted));
    }
}
