//! Ends what was issued under an app, a client or a group that has left the settings, so that it does not
//! come back with the name.
//!
//! Each replica times the absence by itself, while it runs. So neither a stop nor a wrong clock ends anything.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use serde_json::json;
use turnstr_protocol::Refusal;

use crate::base::clock;
use crate::base::common::Common;
use crate::base::telemetry::{Caller, Topic};
use crate::services::limiter::Rulebook;
use crate::state::store::{Name, Store};

const SHORTEST_ROUND: Duration = Duration::from_millis(200);
const LONGEST_ROUND: Duration = Duration::from_secs(30);

pub(crate) struct Orphans {
    pub common: Arc<Common>,
    pub store: Arc<Store>,
    pub rulebook: Arc<Rulebook>,
}

impl Orphans {
    /// Records the names of settings that have just come into force, and which clients have a secret.
    /// A failure is the store's to report.
    pub async fn note_settings(&self) {
        let rules = self.rulebook.current();
        let noting = self.store.write(move |tx| {
            tx.keep_names(&rules.policy)?;
            for app in rules.policy.apps() {
                if app.oidc.as_ref().is_some_and(|client| !client.is_public()) {
                    tx.note_secret(&app.name)?;
                }
            }
            Ok(())
        });
        let _ = noting.await;
    }

    pub async fn watch(self: Arc<Self>) {
        let _critical = self.common.supervisor.critical("orphans");
        let grace = self.common.config.tokens.orphan_grace.0;
        let round = (grace / 10).clamp(SHORTEST_ROUND, LONGEST_ROUND);
        let mut absent = HashMap::<Name, Instant>::default();
        loop {
            tokio::time::sleep(round).await;
            let rules = self.rulebook.current();
            // While the database is down no replica can be heard, so the count begins anew.
            let others =
                self.store.write(move |tx| tx.keep_names(&rules.policy)).await.unwrap_or_default();
            let since = |name| absent.remove_entry(&name).unwrap_or((name, Instant::now()));
            absent = others.into_iter().map(since).collect();
            for (name, _) in absent.iter().filter(|(_, since)| since.elapsed() >= grace) {
                let _ = self.end(name).await;
            }
        }
    }

    async fn end(&self, name: &Name) -> Result<(), Refusal> {
        loop {
            let (orphaned, now) = (name.clone(), clock::now());
            let ended = self.store.write(move |tx| tx.end_orphans(&orphaned, now)).await?;
            if ended == 0 {
                return Ok(());
            }
            let details = || json!({"reason": "orphaned", "kind": name.kind, "name": name.name, "ended": ended});
            self.common.audit.record(Topic::Revocation, &Caller::default(), details);
        }
    }
}
