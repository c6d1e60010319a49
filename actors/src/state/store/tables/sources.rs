//! What the sources of groups have said, so that a restart or an outage changes nobody's access.

use nostr::prelude::PublicKey;
use turnstr_protocol::Unix;

use super::change::Change;
use crate::base::settings::DAY;
use crate::state::store::engine::sql::{decode, params};
use crate::state::store::{Result, SourceId, Tx};

const KEEP_UNWANTED: u64 = 30 * DAY;
/// The events of each source that are kept although their authors are no longer followed.
const MAX_UNFOLLOWED: u64 = 20_000;

/// It replaces one of the same author and role that has a lower rank, or the same and a higher id.
#[derive(Clone)]
pub(crate) struct SourceEvent {
    pub author: PublicKey,
    pub role: &'static str,
    pub rank: Unix,
    pub id: [u8; 32],
    pub body: std::sync::Arc<str>,
}

impl Tx<'_> {
    /// Notes that a source is in use, and returns when any replica last heard from it.
    pub fn want_source(&mut self, source: SourceId, heard_at: Unix, now: Unix) -> Result<Unix> {
        let statement = "INSERT INTO sources VALUES (?1, ?2, ?3) ON CONFLICT (source) DO UPDATE SET wanted_at = ?3,
            heard_at = CASE WHEN sources.heard_at > ?2 THEN sources.heard_at ELSE ?2 END RETURNING heard_at";
        self.count(statement, &params![source.0, heard_at, now])
    }

    pub fn save_source_events(&mut self, source: SourceId, all: &[SourceEvent]) -> Result<()> {
        self.lock_source(source)?;
        let statement = "INSERT INTO source_events (source, author, role, rank, id, body) VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (source, author, role)
            DO UPDATE SET rank = excluded.rank, id = excluded.id, body = excluded.body
            WHERE source_events.rank < excluded.rank OR (source_events.rank = excluded.rank AND source_events.id > excluded.id)
            RETURNING author";
        let rows = all.iter().map(|event| {
            params![source.0, event.author, event.role, event.rank, event.id, event.body]
        });
        let changed = self.each(statement, rows)?.into_iter().flatten();
        self.changes.extend(changed.map(|author| Change::SourceEvent(source, author)));
        Ok(())
    }

    pub fn forget_authors(&mut self, source: SourceId, authors: &[PublicKey]) -> Result<()> {
        self.lock_source(source)?;
        let statement =
            "DELETE FROM source_events WHERE source = ?1 AND author = ?2 RETURNING author";
        let forgotten = self
            .each(statement, authors.iter().map(|author| params![source.0, author]))?
            .into_iter()
            .flatten();
        self.changes.extend(forgotten.map(|author| Change::SourceEvent(source, author)));
        Ok(())
    }

    /// Notes for each author when they were unfollowed, or zero if they are followed.
    pub fn note_unfollows(
        &mut self,
        source: SourceId,
        authors: &[(PublicKey, Unix)],
    ) -> Result<()> {
        let statement = "UPDATE source_events SET unfollowed_at = ?3 WHERE source = ?1 AND author = ?2 AND unfollowed_at <> ?3";
        self.execute_each(
            statement,
            authors.iter().map(|(author, at)| params![source.0, author, at]),
        )?;
        if authors.iter().all(|(_, at)| *at == 0) {
            return Ok(());
        }
        let statement = "DELETE FROM source_events WHERE source = ?1 AND unfollowed_at > 0 AND unfollowed_at <=
            (SELECT unfollowed_at FROM source_events WHERE source = ?1 AND unfollowed_at > 0 ORDER BY unfollowed_at DESC LIMIT 1 OFFSET ?2)";
        self.execute(statement, &params![source.0, MAX_UNFOLLOWED])
    }

    /// The bodies of these authors. A list comes before its deletions.
    pub fn source_events_of(
        &mut self,
        source: SourceId,
        authors: &[PublicKey],
    ) -> Result<Vec<String>> {
        let sets: Vec<_> = authors.iter().map(|author| params![source.0, author]).collect();
        let query =
            "SELECT body FROM source_events WHERE source = ?1 AND author = ?2 ORDER BY role DESC";
        let rows =
            self.sql.each(query, &sets.iter().map(|set| set.as_slice()).collect::<Vec<_>>())?;
        rows.into_iter().flatten().map(decode).collect()
    }

    fn lock_source(&mut self, source: SourceId) -> Result<()> {
        self.lock(&hex::encode(source.0))
    }

    /// Each author and body.
    pub fn source_event_bodies(&mut self, source: SourceId) -> Result<Vec<(PublicKey, String)>> {
        self.rows("SELECT author, body FROM source_events WHERE source = ?1", &params![source.0])
    }

    pub(super) fn sweep_sources(&mut self, now: Unix) -> Result<()> {
        let before = now.saturating_sub(KEEP_UNWANTED);
        self.execute(
            "DELETE FROM source_events WHERE unfollowed_at > 0 AND unfollowed_at < ?1",
            &params![before],
        )?;
        let unwanted: Vec<Vec<u8>> = self
            .rows("DELETE FROM sources WHERE wanted_at < ?1 RETURNING source", &params![before])?;
        self.execute_each(
            "DELETE FROM source_events WHERE source = ?1",
            unwanted.iter().map(|source| params![source]),
        )
    }
}
