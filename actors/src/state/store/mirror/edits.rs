//! Keeps an answer out of the mirror's caches if what it is about has changed since it was asked for.
//! Connections run side by side, so an answer can arrive after the change that outdates it.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;

use crate::state::store::tables::change::{CacheEntry, Change};

/// Subjects share these. That can only keep out an answer that was good.
const STRIPES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

pub struct Invalidations {
    last: Mark,
    by_stripe: Vec<Mark>,
    hasher: RandomState,
}

impl Default for Invalidations {
    fn default() -> Self {
        Self { last: Mark(0), by_stripe: vec![Mark(0); STRIPES], hasher: RandomState::default() }
    }
}

impl Invalidations {
    pub fn mark(&self) -> Mark {
        self.last
    }

    fn stripe(&self, subject: impl Hash) -> usize {
        self.hasher.hash_one(subject) as usize % STRIPES
    }

    pub fn note(&mut self, change: &Change) {
        let stripe = match change {
            Change::Revoked(session, _) => self.stripe(session),
            Change::Key(pubkey) => self.stripe(pubkey),
            Change::Token(hash) => self.stripe(hash),
            _ => return,
        };
        self.last.0 += 1;
        if let Some(mark) = self.by_stripe.get_mut(stripe) {
            *mark = self.last;
        }
    }

    pub fn note_all(&mut self) {
        self.last.0 += 1;
        self.by_stripe.fill(self.last);
    }

    pub fn is_unchanged_since(&self, entry: &CacheEntry, since: Mark) -> bool {
        let stripe = match entry {
            CacheEntry::Live(session, _) => self.stripe(session),
            CacheEntry::Key(pubkey, _) => self.stripe(pubkey),
            CacheEntry::Token(hash, _) => self.stripe(hash),
        };
        self.by_stripe.get(stripe).is_some_and(|edited| *edited <= since)
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn an_answer_from_before_a_change_is_not_cached() {
        let (mut edits, session) = (Invalidations::default(), Uuid::new_v4());
        let (before, live) = (edits.mark(), CacheEntry::Live(session, 1));
        assert!(edits.is_unchanged_since(&live, before));
        edits.note(&Change::Revoked(session, 1));
        let between = edits.mark();
        assert!(
            !edits.is_unchanged_since(&live, before) && edits.is_unchanged_since(&live, between)
        );
        edits.note_all();
        assert!(!edits.is_unchanged_since(&live, between));
    }
}
