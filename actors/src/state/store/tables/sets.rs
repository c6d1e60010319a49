//! What many writers at once need: statements on whole sets of rows, and locks. SQLite has one writer and
//! no network, so there a set goes row by row, and nothing is locked.

use foldhash::HashSet;
use turnstr_protocol::Refusal;
use uuid::Uuid;

use crate::state::store::Tx;
use crate::state::store::engine::sql::{FromRow, Intent, Param, Result, decode, params};

/// Of one job in a set.
pub(crate) enum Outcome<T> {
    Done(T),
    Refused(Refusal),
    /// Another transaction has its row, so it goes with a later set.
    Busy,
}

/// One statement in two forms.
pub(super) struct ForSet<'a> {
    /// Each parameter is an array.
    pub all: &'a str,
    pub each: &'a str,
}

fn columns<'p, const N: usize>(rows: &[[Param<'p>; N]]) -> [Vec<Param<'p>>; N] {
    std::array::from_fn(|column| rows.iter().filter_map(|row| row.get(column).copied()).collect())
}

/// The two forms of `INSERT INTO {target} … {tail}`.
fn insertion(target: &str, width: usize, tail: &str) -> (String, String) {
    let marks = (1..=width).map(|number| format!("?{number}")).collect::<Vec<_>>().join(", ");
    (
        format!("INSERT INTO {target} SELECT * FROM unnest({marks}) {tail}"),
        format!("INSERT INTO {target} VALUES ({marks}) {tail}"),
    )
}

impl Tx<'_> {
    /// In no order.
    pub(super) fn rows_for<'p, T: FromRow, const N: usize>(
        &mut self,
        query: ForSet,
        rows: impl IntoIterator<Item = [Param<'p>; N]>,
    ) -> Result<Vec<T>> {
        let rows: Vec<_> = rows.into_iter().collect();
        if self.sql.is_concurrent() && !rows.is_empty() {
            return self
                .rows(query.all, &columns(&rows).each_ref().map(|column| Param::List(column)));
        }
        let found = self
            .sql
            .each(query.each, &rows.iter().map(|row| row.as_slice()).collect::<Vec<_>>())?;
        found.into_iter().flatten().map(decode).collect()
    }

    pub(super) fn execute_for<'p, const N: usize>(
        &mut self,
        statement: ForSet,
        rows: impl IntoIterator<Item = [Param<'p>; N]>,
    ) -> Result<()> {
        let rows: Vec<_> = rows.into_iter().collect();
        if self.sql.is_concurrent() && !rows.is_empty() {
            return self.execute(
                statement.all,
                &columns(&rows).each_ref().map(|column| Param::List(column)),
            );
        }
        self.execute_each(statement.each, rows)
    }

    pub(super) fn insert<'p, const N: usize>(
        &mut self,
        target: &str,
        on_conflict: &str,
        rows: impl IntoIterator<Item = [Param<'p>; N]>,
    ) -> Result<()> {
        let (all, each) = insertion(target, N, on_conflict);
        self.execute_for(ForSet { all: &all, each: &each }, rows)
    }

    /// Returns the `key`, which is the first column, of each row that was new. Writers that give rows in the
    /// same order cannot deadlock.
    pub(super) fn insert_new<'p, const N: usize>(
        &mut self,
        target: &str,
        key: &str,
        rows: impl IntoIterator<Item = [Param<'p>; N]>,
    ) -> Result<HashSet<Vec<u8>>> {
        let (all, each) = insertion(target, N, "ON CONFLICT DO NOTHING");
        if self.sql.is_concurrent() {
            let statement = ForSet { all: &format!("{all} RETURNING {key}"), each: &each };
            return Ok(self.rows_for(statement, rows)?.into_iter().collect());
        }
        let mut new = HashSet::default();
        for row in rows {
            if let (true, Some(Param::Bytes(key))) = (self.adds_row(&each, &row)?, row.first()) {
                new.insert(key.to_vec());
            }
        }
        Ok(new)
    }

    /// For `RETURNING`, SQLite builds a table, which costs more than the insertion.
    pub(super) fn adds_row(&mut self, statement: &str, parameters: &[Param]) -> Result<bool> {
        if self.sql.is_concurrent() {
            return Ok(self.count(&format!("{statement} RETURNING 1::bigint"), parameters)? > 0);
        }
        self.execute(statement, parameters)?;
        Ok(self.count("SELECT changes()", &[])? > 0)
    }

    /// Ends a query that picks rows which nobody else is busy with.
    pub(super) fn unless_locked(&self) -> &'static str {
        if self.sql.is_concurrent() { "FOR UPDATE SKIP LOCKED" } else { "" }
    }

    /// Takes turns with other writers on a subject that has no one row, until this transaction ends.
    pub(super) fn lock(&mut self, subject: &str) -> Result<()> {
        self.lock_by(
            "SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext(?1))",
            &params![subject],
        )
    }

    /// The same for all that belongs to one account. Logins and refreshes never wait for this.
    pub(super) fn lock_account(&mut self, id: Uuid) -> Result<()> {
        self.lock_by("SELECT FROM accounts WHERE id = ?1 FOR UPDATE", &params![id])
    }

    pub(in crate::state::store) fn lock_by(
        &mut self,
        statement: &str,
        parameters: &[Param],
    ) -> Result<()> {
        if self.intent == Intent::Write && self.sql.is_concurrent() {
            self.execute(statement, parameters)
        } else {
            Ok(())
        }
    }
}
