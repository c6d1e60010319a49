//! A reader's answer from a relay that cuts answers off, with and without others' private events in it.

use std::collections::VecDeque;

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::guarded::{Backfill, Message, Reply};
use crate::testing::seeded;

const NOTE: u16 = 1;
const DIRECT_MESSAGE: u16 = 4;

/// An event's number, kind and date.
type Stored = (usize, u16, u64);

/// The newest first, as NIP-01 has it.
fn matches(stored: &[Stored], filter: &Value, cap: usize) -> Vec<Stored> {
    let fits = |&(_, kind, date): &Stored| {
        filter["kinds"].as_array().is_none_or(|kinds| kinds.contains(&json!(kind)))
            && filter["until"].as_u64().is_none_or(|until| date <= until)
    };
    let mut found: Vec<_> = stored.iter().copied().filter(fits).collect();
    found.sort_by_key(|&(number, _, date)| (u64::MAX - date, number));
    found.truncate(filter["limit"].as_u64().map_or(cap, |limit| cap.min(limit as usize)));
    found
}

/// The numbers of the events that an anonymous reader gets, and how many requests the relay gets.
fn read(stored: &[Stored], filters: &[Value], cap: usize) -> (Vec<usize>, usize) {
    let request = Value::from([&[json!("REQ"), json!("a")], filters].concat()).to_string();
    let (mut backfill, to_relay) = Backfill::begin(&Message::parse(&request), |_| false).unwrap();
    let (mut to_relay, mut got, mut open, mut requests) =
        (VecDeque::from(to_relay), vec![], vec![], 0);
    while let Some(text) = to_relay.pop_front() {
        let parts: Vec<Value> = serde_json::from_str(&text).unwrap();
        let id = parts[1].as_str().unwrap().to_owned();
        if parts[0] == "CLOSE" {
            open.retain(|other| *other != id);
            continue;
        }
        assert!(!backfill.is_done());
        requests += 1;
        for (number, kind, date) in parts[2..].iter().flat_map(|it| matches(stored, it, cap)) {
            let event = json!({"id": format!("{number:064x}"), "kind": kind, "created_at": date, "pubkey": "", "tags": []});
            let text = json!(["EVENT", id, event]).to_string();
            let Some(Reply::Event(_, outline)) = Reply::parse(&text) else { unreachable!() };
            if backfill.take(&id, &outline, outline.is_for(|_| false)) {
                got.push(number);
            }
        }
        to_relay.extend(backfill.turn_page(&id));
        open.push(id);
    }
    assert!(backfill.is_done());
    assert_eq!(open, ["a"]);
    (got, requests)
}

#[test]
fn a_small_probe_takes_one_page_whatever_it_meets() {
    let stored = [(0, NOTE, 10), (1, DIRECT_MESSAGE, 20)];
    for until in [15, 25] {
        assert_eq!(read(&stored, &[json!({"limit": 1, "until": until})], 500), (vec![0], 2));
    }
}

#[test]
fn a_second_that_fills_a_page_is_passed_and_the_pages_are_bounded() {
    let behind = |dates: &dyn Fn(usize) -> u64| {
        let private = (1..=1000).map(|number| (number, DIRECT_MESSAGE, dates(number)));
        read(&private.chain([(0, NOTE, 1)]).collect::<Vec<_>>(), &[json!({})], 10)
    };
    assert_eq!(behind(&|_| 50), (vec![0], 4));
    assert_eq!(behind(&|number| 1 + number as u64), (vec![], 42));
}

#[test]
fn filters_that_meet_nothing_private_or_stored_go_on_as_they_are() {
    for filter in [
        json!({"kinds": [1], "limit": 1}),
        json!({"limit": 0}),
        json!({"ids": ["1".repeat(64)], "limit": 1}),
    ] {
        let request = Message::parse(&json!(["REQ", "a", filter]).to_string());
        assert!(Backfill::begin(&request, |_| false).is_none());
    }
    let many = json!(["REQ", "a", {"ids": vec!["1".repeat(64); 11]}]).to_string();
    assert!(Backfill::begin(&Message::parse(&many), |_| false).is_some());
    assert!(Message::parse(r#"["REQ","turnstr-page-1",{}]"#).intent.is_err());
}

fn filter() -> impl Strategy<Value = Value> {
    let kinds = proptest::sample::select(vec![json!(null), json!([NOTE, DIRECT_MESSAGE])]);
    (kinds, proptest::option::of(1..40), proptest::option::of(1..200))
        .prop_map(|(kinds, limit, until)| json!({"kinds": kinds, "limit": limit, "until": until}))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn private_events_change_nothing_that_a_reader_gets(
        events in proptest::collection::vec((any::<bool>(), 1..200_u64), 0..80),
        filters in proptest::collection::vec(filter(), 1..4),
        cap in 10..30_usize,
    ) {
        let kind = |is_private| if is_private { DIRECT_MESSAGE } else { NOTE };
        let all: Vec<_> = (0..).zip(events).map(|(number, (is_private, date))| (number, kind(is_private), date)).collect();
        let public: Vec<_> = all.iter().copied().filter(|&(_, kind, _)| kind == NOTE).collect();
        let mut expected = Vec::new();
        for (number, ..) in filters.iter().flat_map(|filter| matches(&public, filter, cap)) {
            if !expected.contains(&number) {
                expected.push(number);
            }
        }
        prop_assert_eq!(&read(&public, &filters, cap).0, &expected);
        prop_assert_eq!(&read(&all, &filters, cap).0, &expected);
    }
}
