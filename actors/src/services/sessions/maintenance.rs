//! The session actor's own work: rotating signing keys, sweeping what has expired, and recalling old sessions.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use prometheus::Gauge;
use tokio::time::{Instant, sleep};
use turnstr_protocol::{Refusal, Timestamp};
use uuid::Uuid;

use super::Sessions;
use super::schedule::Schedule;
use crate::base::clock;
use crate::base::supervisor::CriticalTask;
use crate::state::store::{KeySet, StoredKey};

const SWEEP_EVERY: Duration = Duration::from_secs(30);
const RECALL_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Maintenance {
    pub sessions: Arc<Sessions>,
    pub key_age: Gauge,
    /// Whether [`Schedule::start`] has run.
    pub has_started: Rc<Cell<bool>>,
    pub _critical: CriticalTask,
}

impl Actor for Maintenance {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let check_keys = (self.sessions.settings.rotate_every.0 / 20)
            .clamp(Duration::from_millis(250), SWEEP_EVERY);
        context.run_interval(check_keys, |maintenance, context| maintenance.check_keys(context));
        context.spawn(self.sessions.clone().sweep().into_actor(self));
        context.spawn(self.sessions.clone().recall().into_actor(self));
        self.measure();
        context.run_interval(Duration::from_secs(1), |maintenance, context| {
            maintenance.measure();
            if !maintenance.has_started.get() {
                maintenance.check_keys(context);
            }
            let sessions = maintenance.sessions.clone();
            context.spawn(async move { sessions.save_token_uses().await }.into_actor(maintenance));
        });
    }
}

impl Maintenance {
    /// A failure is the store's to report, and the next round tries again.
    fn check_keys(&self, context: &mut Context<Self>) {
        let (sessions, has_started) = (self.sessions.clone(), self.has_started.clone());
        let change = if has_started.get() { Schedule::advance } else { Schedule::start };
        let check = async move {
            if sessions.change_keys(change).await.is_ok() {
                has_started.set(true);
            }
        };
        context.spawn(check.into_actor(self));
    }
    fn measure(&self) {
        let Sessions { store, verified, verified_stats, .. } = &*self.sessions;
        self.key_age.set(store.mirror.keyring.load().age(clock::now()).as_secs_f64());
        verified_stats.entries.set(verified.len() as i64);
        self.sessions.client_token_stats.entries.set(self.sessions.client_tokens.len() as i64);
        store.mirror.measure();
    }
}

impl Sessions {
    async fn sweep(self: Arc<Self>) {
        let mut last = Instant::now();
        loop {
            sleep(SWEEP_EVERY).await;
            let now = clock::now().unix();
            self.verified.sweep(now);
            self.client_tokens.retain(|_, claims| now < claims.exp);
            // A little faster than time, so as to catch up after a stop.
            let step = last.elapsed().as_secs() * 17 / 16 + 1;
            let Ok(until) = self.store.write(move |tx| tx.advance_sweep(now, step)).await else {
                continue;
            };
            last = Instant::now();
            self.store.mirror.sweep(until);
            while self.store.write(move |tx| tx.sweep(until)).await == Ok(true) {}
        }
    }

    /// Reads the sessions from before the mirror's horizon, so that their checks need not ask one by one.
    async fn recall(self: Arc<Self>) {
        let (mut done_until, mut seen_loads, mut after) = (None, 0, Uuid::nil());
        loop {
            let (horizon, loads) = self.store.mirror.horizon();
            if loads != seen_loads {
                (done_until, seen_loads, after) = (None, loads, Uuid::nil());
            }
            if done_until != Some(horizon) {
                match self.store.read(move |tx| tx.recall_sessions(after, horizon)).await {
                    Ok(Some(last)) => after = last,
                    Ok(None) if clock::now() > horizon => done_until = Some(horizon),
                    _ => {}
                }
            }
            sleep(if done_until == Some(horizon) { RECALL_EVERY } else { RECALL_EVERY / 10 }).await;
        }
    }
    pub(super) async fn change_keys(
        &self,
        change: impl FnOnce(&Schedule, &mut Vec<StoredKey>, Timestamp) -> Result<(), Refusal>
        + Send
        + 'static,
    ) -> Result<(), Refusal> {
        let schedule = self.schedule.clone();
        self.store
            .write(move |tx| {
                tx.change_keys(KeySet::Gateway, |keys| change(&schedule, keys, clock::now()))
            })
            .await
    }
}
