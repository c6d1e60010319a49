//! A transaction, and the set-up of the schema. The queries are in this folder's other files.

use std::time::Duration;

use turnstr_protocol::Timestamp;
use turnstr_protocol::keys::master::MasterKey;

use super::change::{CacheEntry, Change};
use crate::base::clock;
use crate::state::store::engine::migrations::MIGRATIONS;
use crate::state::store::engine::sql::{
    Fault, FromRow, Intent, Param, Result, Sql, decode, params,
};

pub(crate) struct Tx<'a> {
    pub(in crate::state::store) sql: &'a mut dyn Sql,
    pub(super) intent: Intent,
    pub(super) changes: Vec<Change>,
    pub(super) cache_entries: Vec<CacheEntry>,
}

impl Tx<'_> {
    /// Runs `work` in a transaction of its own.
    pub(in crate::state::store) fn run<T>(
        sql: &mut dyn Sql,
        intent: Intent,
        work: impl FnOnce(&mut Tx) -> Result<T>,
    ) -> Result<T> {
        let outcome = sql.begin(intent).and_then(|()| {
            work(&mut Tx { sql, intent, changes: Vec::new(), cache_entries: Vec::new() })
        });
        outcome.and_then(|value| sql.commit().map(|()| value)).inspect_err(|_| sql.rollback())
    }

    pub(in crate::state::store) fn rows<T: FromRow>(
        &mut self,
        query: &str,
        parameters: &[Param],
    ) -> Result<Vec<T>> {
        self.sql.each(query, &[parameters])?.into_iter().flatten().map(decode).collect()
    }

    pub(super) fn row<T: FromRow>(
        &mut self,
        query: &str,
        parameters: &[Param],
    ) -> Result<Option<T>> {
        Ok(self.rows(query, parameters)?.into_iter().next())
    }

    pub(in crate::state::store) fn count(
        &mut self,
        query: &str,
        parameters: &[Param],
    ) -> Result<u64> {
        Ok(self.row(query, parameters)?.unwrap_or_default())
    }

    pub(in crate::state::store) fn execute(
        &mut self,
        statement: &str,
        parameters: &[Param],
    ) -> Result<()> {
        self.sql.send(statement, &[parameters])
    }

    /// Runs `statement` once for each set of parameters, and gives the first row of each.
    pub(super) fn each<'p, T: FromRow, const N: usize>(
        &mut self,
        statement: &str,
        sets: impl IntoIterator<Item = [Param<'p>; N]>,
    ) -> Result<Vec<Option<T>>> {
        let sets: Vec<_> = sets.into_iter().collect();
        if sets.is_empty() {
            return Ok(Vec::new());
        }
        let results =
            self.sql.each(statement, &sets.iter().map(|set| set.as_slice()).collect::<Vec<_>>())?;
        results.into_iter().map(|rows| rows.into_iter().next().map(decode).transpose()).collect()
    }

    pub(super) fn execute_each<'p, const N: usize>(
        &mut self,
        statement: &str,
        sets: impl IntoIterator<Item = [Param<'p>; N]>,
    ) -> Result<()> {
        let sets: Vec<_> = sets.into_iter().collect();
        self.sql.send(statement, &sets.iter().map(|set| set.as_slice()).collect::<Vec<_>>())
    }

    pub(in crate::state::store) fn is_up_to_date(&mut self) -> Result<bool> {
        match (self.sql.version()?, MIGRATIONS.len()) {
            (found, known) if found > known => Err(Fault::Database(format!(
                "it was written by a newer version of turnstr (schema {found}; this one knows {known}); upgrade turnstr"
            ))),
            (found, known) => Ok(found == known),
        }
    }

    /// Brings the schema up to date, and makes sure that the data belongs to `master`.
    pub(in crate::state::store) fn set_up(&mut self, master: &MasterKey) -> Result<()> {
        if !self.is_up_to_date()? {
            self.sql.lock_schema()?;
            for migration in MIGRATIONS.iter().skip(self.sql.version()?) {
                self.sql.migrate(migration)?;
            }
        }
        if !self.belongs_to(master)? {
            return Err(Fault::Database(
                "it was made with another master key; restore store.master_key, or master.key in the data folder".into(),
            ));
        }
        self.expect_sealed_open(master)?;
        self.begin_sweeps(clock::now().unix())?;
        self.unfresh_until()?;
        self.horizon().map(drop)
    }

    pub(in crate::state::store) fn belongs_to(&mut self, master: &MasterKey) -> Result<bool> {
        Ok(self.meta("master_key", &master.fingerprint())? == master.fingerprint())
    }

    /// The value called `name`, which is set to `first` if it has none.
    pub(super) fn meta(&mut self, name: &str, first: &str) -> Result<String> {
        if let Some(value) = self.row("SELECT value FROM meta WHERE name = ?1", &params![name])? {
            return Ok(value);
        }
        let statement = "INSERT INTO meta VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = meta.value RETURNING value";
        Ok(self.row(statement, &params![name, first])?.unwrap_or_default())
    }

    pub(in crate::state::store) fn set_meta(&mut self, name: &str, value: &str) -> Result<()> {
        let statement = "INSERT INTO meta VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
        self.execute(statement, &params![name, value])
    }

    /// When this database began or may last have lost something. For a cookie from
    /// before then, its MAC alone does not show that its session is live.
    pub(in crate::state::store) fn horizon(&mut self) -> Result<Timestamp> {
        self.meta_time("horizon_ms", clock::now() - Duration::from_millis(1))
    }

    /// Like [`Self::meta`]. A time that cannot be read lies after all others.
    pub(super) fn meta_time(&mut self, name: &str, first: Timestamp) -> Result<Timestamp> {
        let millis = self.meta(name, &first.millis().to_string())?.parse();
        Ok(Timestamp::from_millis(millis.unwrap_or(u64::MAX)))
    }

    pub(in crate::state::store) fn raise_horizon(&mut self, to: Timestamp) -> Result<()> {
        let horizon = self.horizon()?.max(to);
        self.set_meta("horizon_ms", &horizon.millis().to_string())
    }

    pub(in crate::state::store) fn corrections(&mut self) -> Result<u64> {
        self.count("SELECT CAST(value AS bigint) FROM meta WHERE name = 'clock_corrections'", &[])
    }

    /// Voids every challenge that has been issued.
    pub fn note_correction(&mut self) -> Result<()> {
        self.lock("clock")?;
        let count = self.corrections()? + 1;
        self.changes.push(Change::Corrections(count));
        self.set_meta("clock_corrections", &count.to_string())
    }

    /// A write that changes nothing of note, to learn whether writing works.
    pub(in crate::state::store) fn probe(&mut self) -> Result<()> {
        self.set_meta("probe", &format!("{:#}", clock::now()))
    }
}
