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
