use std::sync::LazyLock;

use nostr::prelude::{Coordinate, Nip19Coordinate, PublicKey, ToBech32};
use proptest::prelude::*;
use proptest::sample::subsequence;

use super::*;
use crate::proof::event::Template;
use crate::relay::RelayUrl;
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

#[test]
fn a_list_has_at_most_20000_tags_and_1_mib() {
    let full = signed(1, FOLLOWS, NOW, vec![vec!["p".into()]; 20_000]);
    let is_taken =
        |bytes: usize| ListEvent::verify(&(full.clone() + &" ".repeat(bytes - full.len()))).is_ok();
    assert_eq!([1_048_576, 1_048_577].map(is_taken), [true, false]);
}

#[test]
fn an_event_is_kept_once_and_only_if_it_changes_something() {
    let mut graph = Graph::new(Address::plain(FOLLOWS, key(1)), None);
    let (list, address) = (follows(1, NOW + 900, &[2]), format!("3:{}", key(1).to_hex()));
    let relays = [["r", "wss://a.example"], ["t", "wss://b.example"]];
    let deletion = |tag| event(1, DELETION, NOW, &[tag]);
    for (event, roles) in [
        (&list, vec![Role::List]),
        (&follows(1, NOW, &[3]), vec![]),
        (&event(1, RELAY_LIST, NOW, &relays), vec![Role::Relays]),
        (&event(1, 1, NOW + 900, &[["a", &address]]), vec![]),
        (&deletion(["a", "3:another:"]), vec![]),
        (&deletion(["e", &"ab".repeat(32)]), vec![]),
        (&deletion(["a", &address]), vec![Role::DeletionByAddress]),
        (&deletion(["e", &list.heading.id.to_hex()]), vec![Role::DeletionById]),
    ] {
        let Taken::As(kept) = graph.take(event, NOW) else { panic!("{} waits", event.text) };
        assert_eq!(kept.iter().map(|kept| kept.role).collect::<Vec<_>>(), roles, "{}", event.text);
        assert_eq!(graph.take(event, NOW), Taken::As(vec![]));
        assert_eq!(graph.could_use(&event.heading), event.heading.kind == DELETION);
    }
    assert_eq!(graph.relays(), [RelayUrl::parse("wss://a.example").unwrap()]);
}

#[test]
fn only_the_authors_own_word_confirms_how_its_list_stands() {
    let mut graph = Graph::new(Address::plain(FOLLOWS, key(1)), None);
    let (list, address) = (follows(1, NOW, &[2]), graph.address().to_string());
    let [own, others] = [1, 2].map(|author| event(author, DELETION, NOW, &[["a", &address]]));
    assert!(!graph.confirms_deletion(&own, NOW));
    graph.take(&list, NOW);
    assert!(graph.is_loaded() && !graph.confirms_deletion(&own, NOW));
    let headings = [list.heading, Heading { pubkey: key(2), ..list.heading }, own.heading];
    assert_eq!(headings.map(|heading| graph.is_current(&heading)), [true, false, false]);
    graph.take(&own, NOW);
    assert_eq!(
        [own, others, list].map(|event| graph.confirms_deletion(&event, NOW)),
        [true, false, false]
    );
}

#[test]
fn a_web_of_trust_asks_for_each_followed_list_and_explains_its_members() {
    let mut graph = Graph::new(Address::plain(FOLLOWS, key(1)), Some(1));
    graph.take(&follows(1, NOW, &[1, 2]), NOW);
    assert_eq!(graph.realign(NOW).new, [key(2)]);
    let wanted: Vec<_> =
        graph.wants().iter().map(|want| (want.address.kind, want.address.author)).collect();
    assert_eq!(wanted, [(FOLLOWS, key(1)), (RELAY_LIST, key(1)), (FOLLOWS, key(2))]);
    let (third, until) = (key(3).to_hex(), (NOW + 5).to_string());
    graph.take(&event(2, FOLLOWS, NOW, &[["p", &third], ["expiration", &until]]), NOW);
    assert_eq!(
        [2, 3, 4].map(|seed| graph.through(&key(seed), NOW)),
        [vec![key(1)], vec![key(2)], vec![]]
    );
    assert_eq!([NOW, NOW + 5].map(|now| graph.next_expiry(now)), [Some(NOW + 5), None]);
    graph.take(&event(2, RELAY_LIST, NOW, &[["r", "wss://a.example"]]), NOW);
    assert!(graph.relays().is_empty());
}

#[test]
fn a_source_is_a_list_of_keys_or_a_domain() {
    let named = |kind: u16, d: &str| {
        let coordinate = Coordinate::new(kind.into(), key(1)).identifier(d);
        let naddr = Nip19Coordinate::new(coordinate, []).to_bech32().unwrap();
        Source::named(&naddr).ok().map(|(source, _)| source)
    };
    let list = |kind, d| Source::List {
        address: Address { kind, author: key(1), d },
        min_followers: None,
    };
    assert_eq!(named(30_000, "staff"), Some(list(30_000, Some("staff".into()))));
    assert_eq!(named(RELAY_MEMBERS, ""), Some(list(RELAY_MEMBERS, None)));
    assert_eq!(named(30_023, "article"), None);
    assert_eq!(Source::domain("A.example").unwrap().storage_name(), "nip05:a.example");
    assert!(Source::domain("a@a.example").is_err() && Source::domain("a/b").is_err());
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

#[test]
fn a_new_list_counts_after_the_last_was_deleted() {
    let old = follows(1, NOW - 9, &[2]);
    let deletion = event(1, DELETION, NOW - 5, &[["e", &old.heading.id.to_hex()]]);
    assert_eq!(members([old, deletion, follows(1, NOW, &[3])].iter(), None), [1, 3]);
}

#[test]
fn only_the_relays_that_an_author_writes_to_are_asked() {
    let relay = |url: &str, mark: &str| vec!["r".into(), url.into(), mark.into()];
    let tags = vec![relay("wss://a.example", "read"), relay("wss://b.example", "write")];
    let list = ListEvent::verify(&signed(1, RELAY_LIST, NOW, tags)).unwrap();
    assert_eq!(list.write_relays(), [RelayUrl::parse("wss://b.example").unwrap()]);
}

#[test]
fn a_profile_keeps_its_content() {
    let profile = Template::new(PROFILE, NOW, &[], "{}").sign(&keys(1)).unwrap();
    assert_eq!(ListEvent::verify(&profile.as_json()).unwrap().content(), "{}");
}

#[test]
fn a_source_says_what_it_is() {
    let npub = key(1).to_bech32().unwrap();
    for (source, words, is_mutes) in [
        (Source::follows(key(1), None), "follows", false),
        (Source::follows(key(1), Some(1)), "2 hops from", false),
        (Source::mutes(key(1)), "mutes", true),
    ] {
        assert_eq!((source.to_string(), source.is_mutes()), (format!("{words} {npub}"), is_mutes));
    }
}
