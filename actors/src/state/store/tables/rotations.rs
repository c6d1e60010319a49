//! Trading refresh tokens.
//!
//! A commit whose answer is lost has used up a token, though its client was told to try again. So each
//! group of trades leaves a row in `unanswered`, which goes once they are answered. While it is there,
//! the old token is no sign of theft.

use std::time::Duration;

use foldhash::HashMap;
use turnstr_protocol::Timestamp;
use turnstr_protocol::token::session::Rotation;
use uuid::Uuid;

use super::sets::{ForSet, Outcome};
use crate::base::clock;
use crate::base::settings::DAY;
use crate::state::store::Tx;
use crate::state::store::engine::sql::{Result, params};

/// A group that is younger may be on its way to being answered.
const ANSWERED_WITHIN: Duration = Duration::from_secs(1);
const KEEP_UNANSWERED: u64 = 366 * DAY;

/// What has refresh tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Rotating {
    Session,
    Grant,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Refresh {
    pub of: Rotating,
    pub id: Uuid,
    pub offered: u64,
    pub grace: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refreshed {
    /// The number of the new token.
    For(u64),
    Reused,
    Ended,
}

/// What the column `rotated_ms` holds is the times, and then the group that wrote them.
struct Stored {
    rotation: Rotation,
    group: Option<Uuid>,
    is_changed: bool,
}

impl Stored {
    fn read(generation: u64, words: &str) -> Self {
        let used_at = words.split(' ').flat_map(str::parse).map(Timestamp::from_millis).collect();
        let group = words.rsplit(' ').next().and_then(|id| id.parse().ok());
        Self { rotation: Rotation { generation, used_at }, group, is_changed: false }
    }

    fn words(&self) -> String {
        let times = self.rotation.used_at.iter().map(|time| time.millis().to_string());
        times.chain(self.group.map(|id| id.to_string())).collect::<Vec<_>>().join(" ")
    }
}

impl Tx<'_> {
    /// `group` is present where a commit's answer can be lost. Its id tells its time.
    pub(crate) fn refresh(
        &mut self,
        refreshes: &[Refresh],
        group: Option<Uuid>,
        now: Timestamp,
    ) -> Result<Vec<Outcome<Refreshed>>> {
        let mut outcomes: Vec<_> = refreshes.iter().map(|_| Outcome::Busy).collect();
        for (of, table, is_good) in [
            (Rotating::Session, "sessions", "true"),
            (Rotating::Grant, "oidc_grants", "is_revoked = 0"),
        ] {
            let ids =
                refreshes.iter().filter(|refresh| refresh.of == of).map(|refresh| &refresh.id);
            let mut rows = self.hold_rotations(table, is_good, ids)?;
            for (refresh, outcome) in
                refreshes.iter().zip(&mut outcomes).filter(|(refresh, _)| refresh.of == of)
            {
                *outcome = match rows.get_mut(&refresh.id) {
                    None => Outcome::Done(Refreshed::Ended),
                    Some(None) => Outcome::Busy,
                    Some(Some(stored)) => self.redeem(stored, refresh, group, now)?,
                };
            }
            let changed = rows
                .iter()
                .filter_map(|(id, stored)| Some((id, stored.as_ref().filter(|it| it.is_changed)?)));
            let changed: Vec<_> = changed
                .map(|(id, stored)| (id, stored.rotation.generation, stored.words()))
                .collect();
            let all = &format!(
                "UPDATE {table} SET generation = new.generation, rotated_ms = new.words
                 FROM unnest(?1, ?2, ?3) AS new (id, generation, words) WHERE {table}.id = new.id AND {table}.id = ANY(?1)"
            );
            let each =
                &format!("UPDATE {table} SET generation = ?2, rotated_ms = ?3 WHERE id = ?1");
            self.execute_for(
                ForSet { all, each },
                changed.iter().map(|(id, generation, words)| params![id, generation, words]),
            )?;
        }
        if let Some(group) = group {
            let expires_at = clock::now().unix() + KEEP_UNANSWERED;
            self.execute("INSERT INTO unanswered VALUES (?1, ?2)", &params![group, expires_at])?;
        }
        Ok(outcomes)
    }

    /// A row that another transaction has is `None`. To wait for it would hold up the whole group.
    fn hold_rotations<'a>(
        &mut self,
        table: &str,
        is_good: &str,
        ids: impl Iterator<Item = &'a Uuid>,
    ) -> Result<HashMap<Uuid, Option<Stored>>> {
        let all = &format!(
            "SELECT id, held.generation, held.rotated_ms FROM {table} seen LEFT JOIN LATERAL
             (SELECT generation, rotated_ms FROM {table} WHERE id = seen.id AND {is_good} FOR UPDATE SKIP LOCKED) held ON true
             WHERE id = ANY(?1) AND {is_good}"
        );
        let each =
            &format!("SELECT id, generation, rotated_ms FROM {table} WHERE id = ?1 AND {is_good}");
        let rows: Vec<(Uuid, Option<u64>, Option<String>)> =
            self.rows_for(ForSet { all, each }, ids.map(|id| params![id]))?;
        let read = |(id, generation, words): (_, Option<_>, Option<String>)| {
            (id, generation.map(|generation| Stored::read(generation, &words.unwrap_or_default())))
        };
        Ok(rows.into_iter().map(read).collect())
    }

    fn redeem(
        &mut self,
        stored: &mut Stored,
        refresh: &Refresh,
        group: Option<Uuid>,
        now: Timestamp,
    ) -> Result<Outcome<Refreshed>> {
        if !stored.rotation.redeem(refresh.offered, refresh.grace, now) {
            let Some(last) = stored.group.filter(|last| Some(*last) != group) else {
                return Ok(Outcome::Done(Refreshed::Reused));
            };
            let is_unanswered =
                self.count("SELECT count(*) FROM unanswered WHERE id = ?1", &params![last])? > 0;
            if is_unanswered && now.abs_diff(Timestamp::of_id(&last)) < ANSWERED_WITHIN {
                return Ok(Outcome::Busy);
            }
            if !is_unanswered || !stored.rotation.redeem_again(refresh.offered, now) {
                return Ok(Outcome::Done(Refreshed::Reused));
            }
        }
        (stored.group, stored.is_changed) = (group, true);
        Ok(Outcome::Done(Refreshed::For(stored.rotation.generation)))
    }

    pub(crate) fn note_answered(&mut self, groups: &[Uuid]) -> Result<()> {
        self.execute_each(
            "DELETE FROM unanswered WHERE id = ?1",
            groups.iter().map(|group| params![group]),
        )
    }
}
