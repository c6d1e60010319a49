//! SQLite, in the data folder.

use std::path::Path;

use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql, params_from_iter};

use super::migrations::Migration;
use super::sql::{Cell, Fault, Intent, Param, Result, Row, Sql};
use crate::base::data_dir::write_private;

/// `synchronous = FULL` is what makes an acknowledged login survive a power cut.
const PRAGMAS: &str =
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -8192;
    PRAGMA wal_autocheckpoint = 8000; PRAGMA temp_store = MEMORY; PRAGMA secure_delete = FAST;";

pub struct Sqlite(Connection);

impl Sqlite {
    pub fn open(file: &Path) -> Result<Self> {
        // SQLite would make the file readable to all.
        if !file.exists() {
            write_private(file, b"").map_err(|error| Fault::Database(error.to_string()))?;
        }
        let connection = Connection::open_with_flags(
            file,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        connection.set_prepared_statement_cache_capacity(128);
        connection.execute_batch(PRAGMAS)?;
        Ok(Self(connection))
    }

    /// Writes a consistent copy, while a gateway goes on using the original.
    pub fn copy_to(&self, file: &Path) -> Result<()> {
        write_private(file, b"").map_err(|error| Fault::Database(error.to_string()))?;
        Ok(self.0.execute("VACUUM INTO ?1", [file.to_string_lossy()]).map(drop)?)
    }

    /// Rewrites the file, so that nothing that was deleted stays in it.
    pub fn scrub(&self) -> Result<()> {
        self.0.execute_batch("VACUUM")?;
        self.empty_log()
    }

    /// Moves all that the write-ahead log holds into the file itself.
    pub fn empty_log(&self) -> Result<()> {
        match self.0.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |busy| busy.get(0))? {
            true => Err(Fault::Database("another program is using it".into())),
            false => Ok(()),
        }
    }

    fn run(&self, statement: &str) -> Result<()> {
        Ok(self.0.prepare_cached(statement)?.execute([]).map(drop)?)
    }
}

impl Sql for Sqlite {
    fn is_concurrent(&self) -> bool {
        false
    }
    fn begin(&mut self, intent: Intent) -> Result<()> {
        self.run(if intent == Intent::Write { "BEGIN IMMEDIATE" } else { "BEGIN" })
    }

    fn commit(&mut self) -> Result<()> {
        self.run("COMMIT")
    }

    fn rollback(&mut self) {
        // Some errors have rolled back already.
        let _ = self.run("ROLLBACK");
    }

    fn each(&mut self, statement: &str, parameters: &[&[Param]]) -> Result<Vec<Vec<Row>>> {
        let mut statement = self.0.prepare_cached(statement)?;
        let width = statement.column_count();
        let read = |row: &rusqlite::Row| {
            (0..width).map(|column| row.get_ref(column).map(Cell::from)).collect()
        };
        parameters
            .iter()
            .map(|set| {
                Ok(statement
                    .query_map(params_from_iter(*set), read)?
                    .collect::<rusqlite::Result<_>>()?)
            })
            .collect()
    }

    fn version(&mut self) -> Result<usize> {
        let version: u32 = self.0.pragma_query_value(None, "user_version", |row| row.get(0))?;
        Ok(version as usize)
    }

    fn migrate(&mut self, &Migration { version, common, sqlite, .. }: &Migration) -> Result<()> {
        let script = format!("{common}; {sqlite}")
            .replace("uuid", "blob")
            .replace("bytea", "blob")
            .replace("/* compact */", "STRICT, WITHOUT ROWID");
        self.0.execute_batch(&script.replace("bigint", "integer"))?;
        Ok(self.0.pragma_update(None, "user_version", version as u32)?)
    }
}

impl ToSql for Param<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        let value = match *self {
            Self::Int(number) => ValueRef::Integer(number),
            Self::Text(text) => text.into(),
            Self::Bytes(bytes) => bytes.into(),
            Self::Uuid(id) => ValueRef::Blob(id.as_bytes()),
            Self::List(_) => return Err(rusqlite::Error::InvalidQuery),
        };
        value.to_sql(slot)
    }
}

impl From<ValueRef<'_>> for Cell {
    fn from(value: ValueRef) -> Self {
        match value {
            ValueRef::Null | ValueRef::Real(_) => Self::Null,
            ValueRef::Integer(number) => Self::Int(number),
            ValueRef::Text(text) => Self::Text(String::from_utf8_lossy(text).into()),
            ValueRef::Blob(bytes) => Self::Bytes(bytes.into()),
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error.to_string())
    }
}
