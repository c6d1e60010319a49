//! The session actor's own work: rotating signing keys, and sweeping what has expired.

use crate::store::KeySet;
use std::sync::Arc;
use std::time::Duration;

use actix::prelude::*;
use prometheus::Gauge;
use turnstr_protocol::Refusal;

use super::Sessions;
use super::schedule::Schedule;
use crate::clock;
use crate::store::StoredKey;
use crate::vital::Vital;

const SWEEP_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Keeper {
    pub sessions: Arc<Sessions>,
    pub key_age: Gauge,
    pub _vital: Vital,
}

impl Actor for Keeper {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let check_keys = (self.sessions.settings.rotate_every.0 / 20)
            .clamp(Duration::from_millis(250), SWEEP_EVERY);
        context.run_interval(check_keys, |keeper, context| {
            let sessions = keeper.sessions.clone();
            // A failure is the store's to report, and the next round tries again.
            context.spawn(
                async move { _ = sessions.change_keys(Schedule::advance).await }.into_actor(keeper),
            );
        });
        context.run_interval(SWEEP_EVERY, |keeper, context| {
            let store = keeper.sessions.store.clone();
            context.spawn(
                async move { _ = store.write(|tx| tx.sweep(clock::now())).await }
                    .into_actor(keeper),
            );
            let now = clock::now();
            keeper.sessions.store.mirror.sweep(now);
            keeper.sessions.verified.retain(|_, session| now < session.expires_at);
            keeper.sessions.client_tokens.retain(|_, claims| now < claims.exp);
        });
        self.measure();
        context.run_interval(Duration::from_secs(1), |keeper, context| {
            keeper.measure();
            let sessions = keeper.sessions.clone();
            context.spawn(async move { sessions.save_token_uses().await }.into_actor(keeper));
        });
    }
}

impl Keeper {
    fn measure(&self) {
        let Sessions { store, verified, verified_stats, .. } = &*self.sessions;
        self.key_age.set(store.mirror.keyring.load().age_ms(clock::now_ms()) as f64 / 1000.0);
        verified_stats.entries.set(verified.len() as i64);
        self.sessions.client_token_stats.entries.set(self.sessions.client_tokens.len() as i64);
        store.mirror.measure();
    }
}

impl Sessions {
    pub(super) async fn change_keys(
        &self,
        change: impl FnOnce(&Schedule, &mut Vec<StoredKey>, u64) -> Result<(), Refusal> + Send + 'static,
    ) -> Result<(), Refusal> {
        let schedule = self.schedule.clone();
        self.store
            .write(move |tx| {
                tx.change_keys(KeySet::Gateway, |keys| change(&schedule, keys, clock::now_ms()))
            })
            .await
    }
}
