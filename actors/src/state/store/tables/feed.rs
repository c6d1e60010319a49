//! How the [`Mirror`](super::Mirror) of each replica learns what has been committed.

use std::mem;
use std::time::Duration;

use nostr::prelude::PublicKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::{Timestamp, Unix};
use uuid::Uuid;

use super::change::{CacheEntry, Change};
use crate::base::clock::skew::TOLERANCE;
use crate::state::store::engine::sql::{Fault, Result, params};
use crate::state::store::{KeySet, StoredKey, Tx};

/// A replica that is further behind, in rows or in time, loads everything anew.
const MAX_BACKLOG: u64 = 50_000;
const MAX_BEHIND: Duration = Duration::from_secs(300);
/// The changes in one row.
const ROW: usize = 2000;
/// Finds nothing once commits may have been lost.
const EPOCH: &str = "SELECT id FROM epoch WHERE xmin::text::bigint = xid % 4294967296 AND server = pg_postmaster_start_time()";

/// What a replica has read of the feed.
#[derive(Clone, Debug)]
pub(crate) struct Cursor {
    pub epoch: Option<Uuid>,
    /// Which transactions had been committed.
    snapshot: String,
    /// By the database's clock.
    pub time: Timestamp,
}

#[derive(Default)]
pub(crate) struct Update {
    pub snapshot: Option<Snapshot>,
    pub cache_entries: Vec<CacheEntry>,
    pub changes: Vec<Change>,
    pub signing_keys: Option<Vec<StoredKey>>,
    pub oidc_keys: Option<Vec<StoredKey>>,
}

pub(crate) struct Snapshot {
    pub horizon: Timestamp,
    pub corrections: u64,
    /// The newest sessions first.
    pub revoked: Vec<(Uuid, Unix)>,
    pub usernames: Vec<(Uuid, String)>,
    pub directory: Listing,
}

/// All of a directory, as the database has it.
pub(crate) struct Listing {
    pub members: Vec<(String, KeyOrAccount)>,
    pub linked: Vec<(Uuid, PublicKey)>,
    pub key_bans: Vec<PublicKey>,
    pub account_bans: Vec<PublicKey>,
}

impl Tx<'_> {
    /// What this transaction has done and learnt. Replicas are told through the feed.
    pub(crate) fn own_update(&mut self) -> Result<Update> {
        let changes = mem::take(&mut self.changes);
        if !self.sql.is_concurrent() {
            return self.update(changes);
        }
        let rows: Vec<_> =
            changes.chunks(ROW).map(|row| serde_json::to_string(row).unwrap_or_default()).collect();
        self.execute_each(
            "INSERT INTO feed (changes) VALUES (?1)",
            rows.iter().map(|row| params![row]),
        )?;
        Ok(Update {
            cache_entries: mem::take(&mut self.cache_entries),
            changes,
            ..Update::default()
        })
    }

    /// How things stand, and the changes since `seen`, unless some may be missing.
    pub(crate) fn read_feed(&mut self, seen: Option<&Cursor>) -> Result<(Cursor, Option<Update>)> {
        let query = format!(
            "SELECT ({EPOCH}), txid_current_snapshot()::text, (extract(epoch FROM clock_timestamp()) * 1000)::bigint,
                count(*), coalesce('[' || string_agg(changes, ',' ORDER BY seq) || ']', '[]')
             FROM (SELECT seq, changes FROM feed WHERE xid >= txid_snapshot_xmax(?1::txid_snapshot) AND xid < txid_snapshot_xmax(txid_current_snapshot())
                UNION ALL SELECT seq, changes FROM feed WHERE xid = ANY(ARRAY(SELECT txid_snapshot_xip(?1::txid_snapshot))) LIMIT ?2) AS fresh"
        );
        let snapshot = seen.map(|seen| seen.snapshot.as_str());
        let row: Option<((_, _, Timestamp), u64, String)> =
            self.row(&query, &params![snapshot, MAX_BACKLOG])?;
        let ((epoch, snapshot, time), count, rows) =
            row.ok_or_else(|| Fault::Database("the feed gave no answer".into()))?;
        let cursor = Cursor { epoch, snapshot, time };
        let is_whole = |seen: &Cursor| {
            epoch.is_some()
                && seen.epoch == epoch
                && seen.time.abs_diff(time) < MAX_BEHIND
                && count < MAX_BACKLOG
        };
        let changes = serde_json::from_str::<Vec<Vec<Change>>>(&rows)
            .ok()
            .filter(|_| seen.is_some_and(is_whole));
        Ok((cursor, changes.map(|changes| self.update(changes.concat())).transpose()?))
    }

    /// If commits may have been lost, begins a new epoch, in which no session from before `now` is
    /// taken on trust. Says whether it has.
    pub(crate) fn renew_epoch(&mut self, now: Timestamp) -> Result<bool> {
        self.lock("epoch")?;
        let is_lost = self.row::<Uuid>(EPOCH, &[])?.is_none();
        if is_lost {
            self.note_loss(now)?;
        }
        Ok(is_lost)
    }

    /// Any session so far may be lost, also one that a replica has dated a little ahead.
    pub(crate) fn note_loss(&mut self, now: Timestamp) -> Result<()> {
        self.lock("epoch")?;
        self.raise_horizon(now + TOLERANCE)?;
        self.begin_epoch()
    }

    /// Has every replica load everything anew.
    pub(crate) fn begin_epoch(&mut self) -> Result<()> {
        // The feed of a dump has another server's transaction ids.
        self.execute("DELETE FROM feed", &[])?;
        self.execute("DELETE FROM epoch", &[])?;
        self.execute("INSERT INTO epoch DEFAULT VALUES", &[])
    }

    pub(crate) fn everything(&mut self, max_revoked: usize) -> Result<Update> {
        let (query, limit) = (
            "SELECT session, expires_at FROM revocations ORDER BY session DESC LIMIT ?1",
            max_revoked as u64,
        );
        let snapshot = Snapshot {
            horizon: self.horizon()?,
            corrections: self.corrections()?,
            revoked: self.rows(query, &params![limit])?,
            usernames: self.usernames()?,
            directory: Listing {
                members: self.members()?,
                linked: self.linked_keys()?,
                key_bans: self.rows("SELECT pubkey FROM bans", &[])?,
                account_bans: self.rows("SELECT pubkey FROM account_bans", &[])?,
            },
        };
        self.cache_entries.clear();
        Ok(Update {
            snapshot: Some(snapshot),
            ..self.update(vec![Change::SigningKeys, Change::Signer, Change::Logouts])?
        })
    }

    fn update(&mut self, changes: Vec<Change>) -> Result<Update> {
        let keys_changed = changes.iter().any(|change| matches!(change, Change::SigningKeys));
        let signing_keys = keys_changed.then(|| self.signing_keys(KeySet::Gateway)).transpose()?;
        let oidc_keys = keys_changed.then(|| self.signing_keys(KeySet::Oidc)).transpose()?;
        Ok(Update {
            snapshot: None,
            cache_entries: mem::take(&mut self.cache_entries),
            changes,
            signing_keys,
            oidc_keys,
        })
    }

    /// Deletes up to `limit` rows that no replica can still need, and returns their number.
    pub(super) fn prune_feed(&mut self, limit: u64) -> Result<usize> {
        if !self.sql.is_concurrent() {
            return Ok(0);
        }
        let statement = "DELETE FROM feed WHERE made_at < now() - interval '10 minutes'
            AND seq IN (SELECT seq FROM feed ORDER BY seq LIMIT ?1 FOR UPDATE SKIP LOCKED) RETURNING seq";
        Ok(self.rows::<u64>(statement, &params![limit])?.len())
    }
}
