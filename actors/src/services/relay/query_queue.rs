//! What is still to be asked of one relay for one source of lists.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;
use turnstr_protocol::Unix;
use turnstr_protocol::lists::filter::{Query, Subject, Want};

use crate::base::clock;
use crate::base::settings::DAY;

/// Between such polls, the many lists of a second hop are asked for only if they are recent.
const FULL_POLL_EVERY: u64 = DAY / 2;
/// Past this the queue is dropped for one full poll.
const MAX_QUERIES: usize = 1024;

pub(crate) type Wants = Arc<[Want]>;

pub(super) struct QueryQueue {
    wants: Wants,
    queue: VecDeque<Query>,
    /// What a relay has ignored or refused. It never keeps a poll waiting.
    retries: VecDeque<Query>,
    refresh: Duration,
    poll_at: Instant,
    /// Empty once an answer has been missed.
    full_poll_at: Option<Unix>,
}

impl QueryQueue {
    pub fn new(refresh: Duration) -> Self {
        Self {
            wants: Wants::default(),
            queue: VecDeque::new(),
            retries: VecDeque::new(),
            refresh,
            poll_at: Instant::now(),
            full_poll_at: None,
        }
    }

    pub fn wants(&self) -> &[Want] {
        &self.wants
    }

    /// Asks about what is new among `wants`: an address, or a version that may have been deleted.
    pub fn want(&mut self, wants: Wants) {
        let old = std::mem::replace(&mut self.wants, wants);
        if self.queue.len() + self.retries.len() > MAX_QUERIES {
            self.queue.clear();
            self.retries.clear();
            self.note_gap();
            self.poll_soon();
        }
        if self.queue.is_empty() && self.full_poll_at.is_none() && self.poll_at <= Instant::now() {
            return;
        }
        let known: HashMap<_, _> = old.iter().map(|want| (&want.address, want.id)).collect();
        // A list that we had and have no longer is asked for like a new one.
        let is_new = |want: &&Want| {
            known.get(&want.address).is_none_or(|id| id.is_some() && want.id.is_none())
        };
        let is_changed = |want: &&Want| known.get(&want.address) != Some(&want.id);
        let new: Vec<_> = self.wants.iter().filter(is_new).cloned().collect();
        let changed: Vec<_> = self.wants.iter().filter(is_changed).cloned().collect();
        self.add(&new, &changed, None);
    }

    pub fn due_at(&self) -> Instant {
        if self.queue.is_empty() && self.retries.is_empty() { self.poll_at } else { Instant::now() }
    }

    pub fn next(&mut self) -> Option<Query> {
        if self.queue.is_empty() && self.poll_at <= Instant::now() {
            if std::mem::take(&mut self.retries).iter().any(|query| !query.is_urgent()) {
                self.note_gap();
            }
            let (wants, now) = (self.wants.clone(), clock::now().unix());
            let last_full = self.full_poll_at.filter(|at| now < at + FULL_POLL_EVERY);
            (self.full_poll_at, self.poll_at) =
                (last_full.or(Some(now)), Instant::now() + self.refresh);
            self.add(&wants, &wants, last_full.map(|at| at.saturating_sub(DAY)));
        }
        self.queue.pop_front().or_else(|| self.retries.pop_front())
    }

    pub fn put_back(&mut self, queries: impl IntoIterator<Item = Query>) {
        for query in queries {
            self.queue.push_front(query);
        }
    }

    pub fn put_last(&mut self, query: Query) {
        self.retries.push_back(query);
    }

    /// For when the subscriptions have not stood for a while.
    pub fn poll_soon(&mut self) {
        self.poll_at = Instant::now();
    }

    /// For after a short break, when a whole poll would only meet its cause again.
    pub fn ask_urgent(&mut self) {
        let urgent: Vec<_> =
            self.wants.iter().filter(|want| !want.is_one_of_many).cloned().collect();
        self.add(&urgent, &urgent, None);
    }

    pub fn note_gap(&mut self) {
        self.full_poll_at = None;
    }

    fn add(&mut self, addresses: &[Want], versions: &[Want], since: Option<Unix>) {
        let queries = [
            Query::all(Subject::Events, addresses, since),
            Query::all(Subject::DeletionsByAddress, addresses, since),
            Query::all(Subject::DeletionsById, versions, since),
        ];
        let (urgent, others): (Vec<_>, Vec<_>) =
            queries.into_iter().flatten().partition(Query::is_urgent);
        let first_of_many = self.queue.iter().take_while(|query| query.is_urgent()).count();
        for (place, query) in (first_of_many..).zip(urgent) {
            self.queue.insert(place, query);
        }
        self.queue.extend(others);
    }
}
