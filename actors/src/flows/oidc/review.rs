//! A client keeps a session of its own, which no check would end. So whoever loses their access to it
//! is signed out there.

use std::time::Duration;

use serde_json::json;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::Place;
use turnstr_protocol::token::session::Strength;
use turnstr_protocol::{Code, Refusal};
use uuid::Uuid;

use super::Provider;
use crate::base::clock;
use crate::base::telemetry::{Caller, Topic};

const PAGE: u64 = 2000;
/// A grant this young may rest on a membership that has not reached this replica yet.
const SETTLING: u64 = 4;
/// The least time between two reviews. They also rest ten times as long as they have worked.
const PAUSE: Duration = Duration::from_secs(1);

impl Provider {
    pub(super) async fn review_grants(&self) {
        let mut changes = self.rulebook.changes();
        loop {
            let started = std::time::Instant::now();
            let is_done = self.review().await.unwrap_or(false);
            tokio::time::sleep(PAUSE.max(started.elapsed() * 10)).await;
            if is_done {
                let _ = changes.changed().await;
            }
        }
    }

    /// Says whether it could judge them all.
    async fn review(&self) -> Result<bool, Refusal> {
        let (mut after, mut is_done) = (Uuid::nil(), true);
        while self.rulebook.current().policy.has_clients() {
            let grants = self.store.read(move |tx| tx.grants(after, PAGE)).await?;
            let Some(last) = grants.last() else { break };
            after = last.id;
            let policy = &self.rulebook.current().policy;
            for grant in grants {
                let person = Person { pubkey: grant.pubkey, account: Some(grant.account) };
                // A group that has not loaded yet says nothing of who has left it.
                let is_refused = policy.app_named(&grant.app).is_ok_and(|app| {
                    !app.awaits_group(&policy.member(person))
                        && policy
                            .permit(person, Strength::Signature, Place::Client(app))
                            .is_err_and(|refusal| refusal.code == Code::Forbidden)
                });
                if is_refused && clock::now().unix() < grant.created_at + SETTLING {
                    is_done = false;
                } else if is_refused
                    && self.store.write(move |tx| tx.end_grant(grant.id)).await? > 0
                {
                    let caller = Caller { pubkey: Some(grant.pubkey).into(), ..Caller::default() };
                    let details = || json!({"reason": "policy", "account": grant.account, "app": grant.app, "grant": grant.id});
                    self.common.audit.record(Topic::Revocation, &caller, details);
                }
            }
        }
        Ok(is_done)
    }
}
