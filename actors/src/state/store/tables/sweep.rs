//! Deleting what has expired.

use turnstr_protocol::Unix;

use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params};

/// Rows that one transaction deletes from a table, so that nothing waits long for it.
const LIMIT: u64 = 5000;
/// Each with its key, and what else must hold of a row.
const TABLES: [(&str, &str, &str); 10] = [
    ("sessions", "id", "true"),
    ("revocations", "session", "true"),
    ("pairing_secrets", "hash", "true"),
    ("successions", "session", "true"),
    ("invites", "id", "true"),
    ("removals", "member, name", "true"),
    ("disconnects", "account, app", "true"),
    ("early_proofs", "hash", "true"),
    ("unanswered", "id", "true"),
    ("app_tokens", "id", "expires_at > 0"),
];

impl Tx<'_> {
    /// Sets the mark that sweeps go on from. Existing sessions show what time it was, whatever the clock says now.
    pub(super) fn begin_sweeps(&mut self, now: Unix) -> Result<()> {
        let newest = self.row("SELECT created_at FROM sessions ORDER BY id DESC LIMIT 1", &[])?;
        self.meta("swept_until", &now.min(newest.unwrap_or(now)).to_string()).map(drop)
    }

    /// Moves on the time up to which things count as expired, by no more than `step`. So a clock that
    /// jumps ahead destroys nothing.
    pub fn advance_sweep(&mut self, now: Unix, step: u64) -> Result<Unix> {
        self.lock("sweep")?;
        let last = self.meta("swept_until", &now.to_string())?.parse().unwrap_or(now);
        let until = now.min(last + step);
        self.set_meta("swept_until", &until.max(last).to_string())?;
        self.sweep_sources(until).map(|()| until)
    }

    /// Says whether there may be more.
    pub fn sweep(&mut self, until: Unix) -> Result<bool> {
        let (unless_locked, mut most) = (self.unless_locked(), self.prune_feed(LIMIT)?);
        for (table, key, holds) in TABLES {
            let expired = format!(
                "SELECT {key} FROM {table} WHERE {holds} AND expires_at < ?1 LIMIT ?2 {unless_locked}"
            );
            let statement =
                format!("DELETE FROM {table} WHERE ({key}) IN ({expired}) RETURNING expires_at");
            most = most.max(self.rows::<Unix>(&statement, &params![until, LIMIT])?.len());
        }
        let expired = format!(
            "id IN (SELECT id FROM oidc_grants WHERE expires_at < ?1 LIMIT ?2 {unless_locked})"
        );
        Ok(most.max(self.end_grants(&expired, &params![until, LIMIT])?) >= LIMIT as usize)
    }
}
