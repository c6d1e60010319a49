//! The upkeep of sessions: rotating signing keys, sweeping what has expired, and loading old sessions.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use turnstr_protocol::{Refusal, Timestamp};
use uuid::Uuid;

use super::Sessions;
use super::schedule::Schedule;
use crate::base::clock;
use crate::base::telemetry::Metrics;
use crate::state::store::{KeySet, StoredKey};

const SECOND: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(30);
const PRELOAD_EVERY: Duration = Duration::from_millis(500);

impl Sessions {
    /// `has_started` says whether [`Schedule::start`] has run.
    pub(super) async fn maintain(self: Arc<Self>, has_started: bool, metrics: Arc<Metrics>) {
        let measure = async {
            loop {
                self.measure(&metrics);
                sleep(SECOND).await;
            }
        };
        let save_uses = async {
            loop {
                sleep(SECOND).await;
                self.save_token_uses().await;
            }
        };
        tokio::join!(
            self.rotate_keys(has_started),
            self.sweep(),
            self.preload(),
            measure,
            save_uses
        );
    }

    /// A failure is the store's to report, and the next round tries again.
    async fn rotate_keys(&self, has_started: bool) {
        let round =
            (self.settings.rotate_every.0 / 20).clamp(Duration::from_millis(250), SWEEP_EVERY);
        while !has_started && self.change_keys(Schedule::start).await.is_err() {
            sleep(round.min(SECOND)).await;
        }
        loop {
            sleep(round).await;
            let _ = self.change_keys(Schedule::advance).await;
        }
    }

    pub(super) fn measure(&self, metrics: &Metrics) {
        let mirror = &self.store.mirror;
        metrics.signing_key_age.set(mirror.keyring.load().age(clock::now()).as_secs_f64());
        self.verified_stats.entries.set(self.verified.len() as i64);
        self.client_token_stats.entries.set(self.client_tokens.len() as i64);
        mirror.measure(metrics);
    }

    async fn sweep(&self) {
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
    async fn preload(&self) {
        let (mut done_until, mut seen_loads, mut after) = (None, 0, Uuid::nil());
        loop {
            let (horizon, loads) = self.store.mirror.horizon();
            if loads != seen_loads {
                (done_until, seen_loads, after) = (None, loads, Uuid::nil());
            }
            if done_until != Some(horizon) {
                match self.store.read(move |tx| tx.preload_sessions(after, horizon)).await {
                    Ok(Some(last)) => after = last,
                    Ok(None) if clock::now() > horizon => done_until = Some(horizon),
                    _ => {}
                }
            }
            sleep(if done_until == Some(horizon) { PRELOAD_EVERY } else { PRELOAD_EVERY / 10 })
                .await;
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
