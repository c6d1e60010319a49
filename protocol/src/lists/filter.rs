//! What to ask a relay for. Each filter goes in a request of its own, as some relays refuse a whole
//! request for one filter that they dislike.

use nostr::prelude::EventId;
use serde_json::{Value, json};

use super::{Address, DELETION, FOLLOWS, PROFILE, RELAY_LIST};
use crate::Unix;

/// Relays cut an answer off at about 500 events.
const AUTHORS_ASKED: usize = 100;
/// Relays allow about 20 subscriptions, and messages of 64 KiB.
const AUTHORS_WATCHED: usize = 500;
const DAY: u64 = 86_400;

/// An event to keep current.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Want {
    pub address: Address,
    /// Of the newest version that is known.
    pub id: Option<EventId>,
    /// Whether it is at the second hop, where a poll asks only for what is recent.
    pub is_one_of_many: bool,
}

impl Want {
    pub fn of(address: Address) -> Self {
        Self { address, id: None, is_one_of_many: false }
    }

    fn is_list(&self) -> bool {
        !matches!(self.address.kind, PROFILE | RELAY_LIST)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Events,
    DeletionsByAddress,
    DeletionsById,
}

/// One question about wants of one kind.
#[derive(Clone, Debug)]
pub struct Query {
    pub subject: Subject,
    pub wants: Vec<Want>,
    since: Option<Unix>,
}

impl Query {
    /// All that `wants` need asked on `subject`. Where there are many, `since` leaves out what is older.
    pub fn all(subject: Subject, wants: &[Want], since: Option<Unix>) -> Vec<Self> {
        let is_concerned = |want: &&Want| match subject {
            Subject::Events => true,
            Subject::DeletionsByAddress => want.is_list(),
            Subject::DeletionsById => want.is_list() && want.id.is_some(),
        };
        let wants: Vec<_> = wants.iter().filter(is_concerned).cloned().collect();
        let query = |wants: &[Want]| Self {
            subject,
            wants: wants.into(),
            since: since.filter(|_| are_many(wants)),
        };
        alike(&wants, AUTHORS_ASKED).map(query).collect()
    }

    pub fn is_urgent(&self) -> bool {
        !are_many(&self.wants)
    }

    /// Nothing if it is about one author.
    pub fn halves(self) -> Vec<Self> {
        let halves = self
            .wants
            .chunks(self.wants.len().div_ceil(2).max(1))
            .filter(|half| half.len() < self.wants.len());
        halves.map(|half| Self { wants: half.into(), ..self }).collect()
    }

    pub fn filter(&self) -> Value {
        let wants = self.wants.iter();
        let (kind, tag) = match self.subject {
            Subject::Events => (None, d_tag(&self.wants)),
            Subject::DeletionsByAddress => {
                (Some(DELETION), Some(("#a", wants.map(|want| want.address.to_string()).collect())))
            }
            Subject::DeletionsById => (
                Some(DELETION),
                Some(("#e", json!(wants.filter_map(|want| want.id).collect::<Vec<_>>()))),
            ),
        };
        let fields = tag
            .into_iter()
            .chain(self.since.map(|since| ("since", since.into())))
            .chain([("limit", 500.into())]);
        filter(&self.wants, kind, fields)
    }
}

/// The filters that bring later versions of `wants`, and their deletions. Profiles are only asked for.
pub fn watching(wants: &[Want], now: Unix) -> Vec<Value> {
    let mut filters = Vec::new();
    // In whole days, so that the filter stays the same. It is for relays that ignore a limit of none.
    let recent = [("limit", json!(0)), ("since", json!((now / DAY).saturating_sub(1) * DAY))];
    for wants in alike(wants, AUTHORS_WATCHED)
        .filter(|wants| wants.iter().all(|want| want.address.kind != PROFILE))
    {
        if are_many(wants) {
            filters.push(filter(
                wants,
                None,
                recent.clone().into_iter().chain([("kinds", json!([FOLLOWS, DELETION]))]),
            ));
            continue;
        }
        filters.push(filter(wants, None, d_tag(wants).into_iter().chain([("limit", json!(0))])));
        if wants.iter().all(Want::is_list) {
            filters.push(filter(wants, Some(DELETION), recent.clone()));
        }
    }
    filters
}

fn are_many(wants: &[Want]) -> bool {
    wants.iter().any(|want| want.is_one_of_many)
}

fn alike(wants: &[Want], most: usize) -> impl Iterator<Item = &[Want]> {
    let runs = wants.chunk_by(|one, next| {
        (one.address.kind, one.is_one_of_many) == (next.address.kind, next.is_one_of_many)
    });
    runs.flat_map(move |run| run.chunks(most))
}

fn d_tag(wants: &[Want]) -> Option<(&'static str, Value)> {
    // An empty one also names a list that has no such tag, which `#d` would not find.
    wants.first()?.address.d.as_ref().filter(|d| !d.is_empty()).map(|d| ("#d", json!([d])))
}

fn filter(
    wants: &[Want],
    kind: Option<u16>,
    more: impl IntoIterator<Item = (&'static str, Value)>,
) -> Value {
    let kind = kind.or(wants.first().map(|want| want.address.kind));
    let authors: Vec<_> = wants.iter().map(|want| want.address.author).collect();
    [("kinds", json!([kind])), ("authors", json!(authors))].into_iter().chain(more).collect()
}

#[cfg(test)]
mod tests {
    use nostr::prelude::PublicKey;

    use super::*;

    const ID: EventId = EventId::from_byte_array([9; 32]);

    fn key(number: u8) -> PublicKey {
        PublicKey::from_byte_array([number; 32])
    }

    fn named(d: &str) -> Want {
        Want::of(Address { kind: 30_000, author: key(1), d: Some(d.into()) })
    }

    /// A known list, its author's relays and profile, and two lists at the second hop.
    fn wants() -> [Want; 5] {
        let plain = |kind, number| Want::of(Address::plain(kind, key(number)));
        let followed = |number| Want { is_one_of_many: true, ..plain(FOLLOWS, number) };
        let known = |want| Want { id: Some(ID), ..want };
        [
            known(named("a")),
            known(plain(RELAY_LIST, 1)),
            plain(PROFILE, 1),
            followed(2),
            followed(3),
        ]
    }

    fn asked(subject: Subject, wants: &[Want]) -> Vec<Value> {
        Query::all(subject, wants, Some(7)).iter().map(Query::filter).collect()
    }

    #[test]
    fn each_kind_is_asked_for_apart_and_only_the_second_hop_since_a_time() {
        let (own, followed) = ([key(1)], [key(2), key(3)]);
        assert_eq!(
            asked(Subject::Events, &wants()),
            [
                json!({"kinds": [30_000], "authors": own, "#d": ["a"], "limit": 500}),
                json!({"kinds": [RELAY_LIST], "authors": own, "limit": 500}),
                json!({"kinds": [PROFILE], "authors": own, "limit": 500}),
                json!({"kinds": [FOLLOWS], "authors": followed, "since": 7, "limit": 500}),
            ]
        );
        let unnamed = json!({"kinds": [30_000], "authors": own, "limit": 500});
        assert_eq!(asked(Subject::Events, &[named("")]), [unnamed]);
    }

    #[test]
    fn deletions_are_asked_for_of_lists_and_by_id_of_those_that_are_known() {
        let wants = wants();
        let tags: Vec<_> =
            asked(Subject::DeletionsByAddress, &wants).iter().map(|it| it["#a"].clone()).collect();
        let [list, _, _, one, other] = wants.each_ref().map(|want| want.address.to_string());
        assert_eq!(tags, [json!([list]), json!([one, other])]);
        let by_id = json!({"kinds": [DELETION], "authors": [key(1)], "#e": [ID], "limit": 500});
        assert_eq!(asked(Subject::DeletionsById, &wants), [by_id]);
    }

    #[test]
    fn a_question_on_many_can_wait_and_is_halved_down_to_one_author() {
        let queries = Query::all(Subject::Events, &wants(), None);
        let urgencies: Vec<_> = queries.iter().map(Query::is_urgent).collect();
        assert_eq!(urgencies, [true, true, true, false]);
        let halves = queries[3].clone().halves();
        let authors: Vec<_> = halves.iter().map(|half| half.filter()["authors"].clone()).collect();
        assert_eq!(authors, [json!([key(2)]), json!([key(3)])]);
        assert!(halves[0].clone().halves().is_empty());
    }

    #[test]
    fn lists_are_watched_with_their_deletions_and_profiles_are_not() {
        let (own, followed, since) = ([key(1)], [key(2), key(3)], 4 * DAY);
        assert_eq!(
            watching(&wants(), 5 * DAY + 1),
            [
                json!({"kinds": [30_000], "authors": own, "#d": ["a"], "limit": 0}),
                json!({"kinds": [DELETION], "authors": own, "since": since, "limit": 0}),
                json!({"kinds": [RELAY_LIST], "authors": own, "limit": 0}),
                json!({"kinds": [FOLLOWS, DELETION], "authors": followed, "since": since, "limit": 0}),
            ]
        );
    }
}
