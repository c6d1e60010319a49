//! What is open through one worker's doors. It is all judged again when the mirror or the policy
//! has changed, and costs nothing while neither does.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use slab::Slab;
use turnstr_actors::base::clock;
use turnstr_actors::services::sessions::{Identity, Validity};
use turnstr_actors::{Gateway, Rules};
use turnstr_protocol::{Refusal, Unix};

use crate::http::Answer;

/// However many changes come in this time, they share one round.
const TICK: Duration = Duration::from_millis(250);
const MAX_LOOKUPS: usize = 64;

/// Something that was let in, and goes on.
pub(super) trait Watched {
    /// Judges from memory alone.
    fn validity(&self, rules: &Arc<Rules>) -> Answer<Validity>;
    /// Whom to ask the database about, where memory cannot tell.
    fn identity(&self) -> Option<Identity>;
    fn end(&self, refusal: Refusal);
}

/// A place among what is watched, given up when dropped.
pub(super) struct Slot {
    pub streams: Rc<Streams>,
    index: usize,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.streams.open.borrow_mut().try_remove(self.index);
    }
}

pub struct Streams {
    pub(super) gateway: Arc<Gateway>,
    open: RefCell<Slab<Weak<dyn Watched>>>,
    rounds: Cell<u64>,
    /// When a round is due even if nothing changes.
    due_at: Cell<Unix>,
    is_looking_up: Cell<bool>,
}

/// Taken before a request is judged, to tell whether a round has passed it by.
#[derive(Clone, Copy)]
pub struct Mark(u64);

impl Streams {
    pub fn start(gateway: Arc<Gateway>) -> Rc<Self> {
        let mut seen = (gateway.sessions.revision(), gateway.rulebook.current());
        let streams = Rc::new(Self {
            gateway,
            open: RefCell::default(),
            rounds: Cell::new(0),
            due_at: Cell::new(Unix::MAX),
            is_looking_up: Cell::new(false),
        });
        let (weak, critical) =
            (Rc::downgrade(&streams), streams.gateway.supervisor.critical("guard"));
        actix::spawn(async move {
            let _critical = critical;
            while let Some(streams) = weak.upgrade() {
                let (revision, rules) =
                    (streams.gateway.sessions.revision(), streams.gateway.rulebook.current());
                let has_changed = revision != seen.0 || !Arc::ptr_eq(&rules, &seen.1);
                if has_changed || clock::now().unix() >= streams.due_at.get() {
                    streams.confirm_all(&rules);
                }
                seen = (revision, rules);
                drop(streams);
                tokio::time::sleep(TICK).await;
            }
        });
        streams
    }

    pub fn mark(&self) -> Mark {
        Mark(self.rounds.get())
    }

    pub(super) fn slot_for(self: &Rc<Self>, watched: Weak<dyn Watched>) -> Slot {
        Slot { streams: self.clone(), index: self.open.borrow_mut().insert(watched) }
    }

    /// Has another round run, if one has come between a decision and the watching of it.
    pub(super) fn catch_up(&self, mark: Mark) {
        if mark.0 != self.rounds.get() {
            self.confirm_by(0);
        }
    }

    pub(super) fn confirm_by(&self, time: Unix) {
        self.due_at.set(self.due_at.get().min(time));
    }

    fn confirm_all(self: &Rc<Self>, rules: &Arc<Rules>) {
        self.rounds.set(self.rounds.get() + 1);
        self.due_at.set(Unix::MAX);
        let open: Vec<_> = self.open.borrow().iter().filter_map(|(_, it)| it.upgrade()).collect();
        let mut unknown = Vec::new();
        for stream in &open {
            match stream.validity(rules) {
                Ok(Validity::Valid) => {}
                Ok(Validity::Unknown) => unknown.push(Rc::downgrade(stream)),
                Err(refusal) => stream.end(refusal),
            }
        }
        if !unknown.is_empty() {
            if self.is_looking_up.replace(true) {
                return self.confirm_by(0);
            }
            actix::spawn(self.clone().look_up(unknown, rules.clone()));
        }
    }

    /// Runs beside the rounds, so that a slow database delays no ban. While it is down, these streams
    /// have the same grace as any check.
    async fn look_up(self: Rc<Self>, unknown: Vec<Weak<dyn Watched>>, rules: Arc<Rules>) {
        let confirm = async |stream: Weak<dyn Watched>| {
            let Some(identity) = stream.upgrade().and_then(|it| it.identity()) else {
                return;
            };
            match (self.gateway.sessions.confirm(&identity, &rules.policy).await, stream.upgrade())
            {
                (Err(refusal), _) if refusal.is_transient() => self.confirm_by(0),
                (Err(refusal), Some(stream)) => stream.end(refusal),
                _ => {}
            }
        };
        stream::iter(unknown).for_each_concurrent(MAX_LOOKUPS, confirm).await;
        self.is_looking_up.set(false);
    }
}
