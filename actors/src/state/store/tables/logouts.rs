//! Back-channel logouts on their way to clients. Each is queued in the transaction that ends its session.

use std::collections::BTreeSet;

use turnstr_protocol::Unix;
use uuid::Uuid;

use super::change::Change;
use super::grants::GrantRecord;
use crate::state::store::engine::sql::{params, record};
use crate::state::store::{Result, Tx};

record! {
    #[derive(Clone, Copy)]
    pub(crate) struct Logout {
        pub session: Uuid,
        pub account: Uuid,
        /// This one included.
        pub attempts: u64,
    }
}

impl Tx<'_> {
    pub(super) fn queue_logouts(&mut self, ended: &[GrantRecord], now: Unix) -> Result<()> {
        self.changes.extend(ended.first().map(|_| Change::Logouts));
        let ended: BTreeSet<_> =
            ended.iter().map(|grant| (&grant.app, &grant.session, &grant.account)).collect();
        self.insert(
            "oidc_logouts",
            "ON CONFLICT (app, session) DO UPDATE SET made_at = excluded.made_at, due_at = 0, attempts = 0",
            ended.into_iter().map(|(app, session, account)| params![app, session, account, now, 0u64, 0u64]),
        )
    }

    /// Each client that has some waiting, with the time of the first.
    pub fn logouts_due(&mut self) -> Result<Vec<(String, Unix)>> {
        self.rows("SELECT app, min(due_at) FROM oidc_logouts GROUP BY app", &[])
    }

    /// Takes up to `limit` that are due. Any replica takes them again at `until`, unless they are settled.
    pub fn take_logouts(
        &mut self,
        app: &str,
        now: Unix,
        until: Unix,
        limit: u64,
    ) -> Result<Vec<Logout>> {
        let statement = format!(
            "UPDATE oidc_logouts SET due_at = ?3, attempts = attempts + 1 WHERE app = ?1 AND session IN
             (SELECT session FROM oidc_logouts WHERE app = ?1 AND due_at <= ?2 ORDER BY due_at LIMIT ?4 {}) RETURNING {}", self.unless_locked(), Logout::COLUMNS
        );
        self.rows(&statement, &params![app, now, until, limit])
    }

    /// Sets the time of each session's next attempt, or drops its logout if there is to be none. One that
    /// was queued anew meanwhile stays as it is.
    pub fn settle_logouts(&mut self, app: &str, outcomes: &[(Uuid, Option<Unix>)]) -> Result<()> {
        let done = outcomes
            .iter()
            .filter(|(_, retry_at)| retry_at.is_none())
            .map(|(session, _)| params![app, session]);
        self.execute_each(
            "DELETE FROM oidc_logouts WHERE app = ?1 AND session = ?2 AND attempts > 0",
            done,
        )?;
        let retries = outcomes
            .iter()
            .filter_map(|(session, retry_at)| Some(params![app, session, retry_at.as_ref()?]));
        self.execute_each(
            "UPDATE oidc_logouts SET due_at = ?3 WHERE app = ?1 AND session = ?2 AND attempts > 0",
            retries,
        )
    }

    /// Drops a client's logouts that were made before `time`, and returns their number.
    pub fn drop_logouts(&mut self, app: &str, time: Unix) -> Result<usize> {
        let statement =
            "DELETE FROM oidc_logouts WHERE app = ?1 AND made_at < ?2 RETURNING made_at";
        Ok(self.rows::<Unix>(statement, &params![app, time])?.len())
    }
}
