//! A transaction, and the set-up of the schema. The queries are in this folder's other files.

use turnstr_protocol::keys::master::MasterKey;

use super::feed::{Change, Learnt};
use super::sql::{Fault, FromRow, Intent, Param, Result, Sql, decode, params};
use crate::clock;

/// Script N brings the schema from version N - 1 to N. A released script never changes.
const MIGRATIONS: [&str; 2] = [include_str!("schema_1.sql"), include_str!("schema_2.sql")];

pub(crate) struct Tx<'a> {
    pub(super) sql: &'a mut dyn Sql,
    pub(super) changes: Vec<Change>,
    pub(super) learnt: Vec<Learnt>,
}

impl Tx<'_> {
    /// Runs `work` in a transaction of its own.
    pub(super) fn run<T>(
        sql: &mut dyn Sql,
        intent: Intent,
        work: impl FnOnce(&mut Tx) -> Result<T>,
    ) -> Result<T> {
        let outcome = sql
            .begin(intent)
            .and_then(|()| work(&mut Tx { sql, changes: Vec::new(), learnt: Vec::new() }));
        outcome.and_then(|value| sql.commit().map(|()| value)).inspect_err(|_| sql.rollback())
    }

    pub(super) fn rows<T: FromRow>(&mut self, query: &str, parameters: &[Param]) -> Result<Vec<T>> {
        self.sql.each(query, &[parameters])?.into_iter().flatten().map(decode).collect()
    }

    pub(super) fn row<T: FromRow>(
        &mut self,
        query: &str,
        parameters: &[Param],
    ) -> Result<Option<T>> {
        Ok(self.rows(query, parameters)?.into_iter().next())
    }

    pub(super) fn count(&mut self, query: &str, parameters: &[Param]) -> Result<u64> {
        Ok(self.row(query, parameters)?.unwrap_or_default())
    }

    pub(super) fn execute(&mut self, statement: &str, parameters: &[Param]) -> Result<()> {
        self.sql.each(statement, &[parameters]).map(drop)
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
        self.each::<u64, N>(statement, sets).map(drop)
    }

    /// Brings the schema up to date, and makes sure that the data belongs to `master`.
    pub(super) fn set_up(&mut self, master: &MasterKey) -> Result<()> {
        let (found, known) = (self.sql.version()?, MIGRATIONS.len());
        if found > known {
            return Err(Fault::Database(format!(
                "it was written by a newer version of turnstr (schema {found}; this one knows {known}); upgrade turnstr"
            )));
        }
        for (version, script) in (1..).zip(MIGRATIONS).skip(found) {
            self.sql.upgrade(script, version)?;
        }
        if self.meta("master_key", &master.fingerprint())? != master.fingerprint() {
            return Err(Fault::Database(
                "it was made with another master key; restore store.master_key, or master.key in the data folder".into(),
            ));
        }
        self.horizon().map(drop)
    }

    /// The value called `name`, which is set to `first` if it has none.
    fn meta(&mut self, name: &str, first: &str) -> Result<String> {
        match self.row("SELECT value FROM meta WHERE name = ?1", &params![name])? {
            Some(value) => Ok(value),
            None => self
                .execute("INSERT INTO meta VALUES (?1, ?2)", &params![name, first])
                .map(|()| first.into()),
        }
    }

    /// When this database began, in milliseconds. A cookie from before then comes from one that was
    /// lost or restored, so its MAC alone does not show that its session is live.
    pub(super) fn horizon(&mut self) -> Result<u64> {
        Ok(self.meta("horizon_ms", &(clock::now_ms() - 1).to_string())?.parse().unwrap_or(u64::MAX))
    }

    /// A write that changes nothing of note, to learn whether writing works.
    pub(super) fn probe(&mut self) -> Result<()> {
        let statement = "INSERT INTO meta VALUES ('probe', ?1) ON CONFLICT (name) DO UPDATE SET value = excluded.value";
        let now = clock::timestamp();
        self.execute(statement, &params![now])
    }
}
