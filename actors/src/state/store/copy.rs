//! Copies of a SQLite installation: a backup, and the move to PostgreSQL. Both block.

use std::path::Path;

use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;
use uuid::Uuid;

use super::engine::sql::{Cell, Intent, Param, Row};
use super::engine::sqlite::Sqlite;
use super::{Fault, Location, Result, Tx};
use crate::base::data_dir::{DATABASE, DataDir, MASTER_KEY, read_secret, write_private};
use crate::base::error::StartError;
use crate::base::settings;

const TABLES: [&str; 26] = [
    "secrets",
    "accounts",
    "account_keys",
    "sessions",
    "revocations",
    "bans",
    "signing_keys",
    "hosted_keys",
    "pairing_secrets",
    "pairings",
    "early_proofs",
    "usernames",
    "app_tokens",
    "oidc_keys",
    "oidc_grants",
    "oidc_consents",
    "oidc_logouts",
    "successions",
    "group_members",
    "invites",
    "sources",
    "source_events",
    "account_bans",
    "removals",
    "names",
    "disconnects",
];
/// What a gateway writes by itself, even if nobody uses it.
const REMADE: [&str; 6] =
    ["names", "secrets", "signing_keys", "oidc_keys", "sources", "source_events"];
const PAGE: u64 = 2000;

pub(super) fn existing(data_dir: &Path) -> std::result::Result<Location, StartError> {
    let file = data_dir.join(DATABASE);
    if file.is_file() {
        Ok(Location::Sqlite(file))
    } else {
        Err(StartError(format!("there is no database at {}", file.display())))
    }
}

/// Writes a data folder that holds what `data_dir` held at one moment. A gateway may be running.
pub fn backup(data_dir: &Path, to: &Path) -> std::result::Result<(), StartError> {
    let (source, target) = (existing(data_dir)?, DataDir::lock(to)?);
    let (draft, copy) = (target.file("turnstr.db.partial"), target.file(DATABASE));
    if copy.exists() {
        return Err(StartError(format!("{} exists already; name a new folder", copy.display())));
    }
    let key = data_dir.join(MASTER_KEY);
    if key.exists() {
        std::fs::read(&key)
            .and_then(|bytes| write_private(&target.file(MASTER_KEY), &bytes))
            .map_err(StartError::in_file(&key))?;
    }
    let copied = Sqlite::open(&data_dir.join(DATABASE))
        .and_then(|source| source.copy_to(&draft))
        .and_then(|()| {
            // Once restored, it takes a new horizon: sessions from after the backup are unknown to it.
            Tx::run(&mut Sqlite::open(&draft)?, Intent::Write, |tx| {
                tx.execute("DELETE FROM meta WHERE name = 'horizon_ms'", &[])
            })
        });
    copied.map_err(|fault| source.start_error(fault))?;
    std::fs::rename(&draft, &copy)
        .and_then(|()| crate::base::data_dir::sync_folder(&copy))
        .map_err(StartError::in_file(&copy))
}

/// Copies everything in one transaction, and returns the rows of each table.
pub fn migrate(
    data_dir: &Path,
    store: &settings::Store,
) -> std::result::Result<Vec<(&'static str, u64)>, StartError> {
    let (from, to) = (existing(data_dir)?, Location::Postgres(store.clone()));
    let folder = DataDir::lock(data_dir)?;
    let key = folder.file(MASTER_KEY);
    let master: Secret = store
        .master_key
        .clone()
        .map_or_else(|| read_secret(&key), Ok)
        .map_err(StartError::in_file(&key))?;
    let master = MasterKey::from_hex(master.expose()).map_err(StartError::from_any)?;
    let mut source = from.open().map_err(|fault| from.start_error(fault))?;
    Tx::run(&mut *source, Intent::Write, |tx| tx.set_up(&master))
        .map_err(|fault| from.start_error(fault))?;
    let copied = to.open().and_then(|mut target| {
        Tx::run(&mut *target, Intent::Write, |target| {
            target.set_up(&master)?;
            Tx::run(&mut *source, Intent::Read, |source| copy_all(source, target))
        })
    });
    copied.map_err(|fault| to.start_error(fault))
}

fn copy_all(source: &mut Tx, target: &mut Tx) -> Result<Vec<(&'static str, u64)>> {
    for table in TABLES.into_iter().filter(|table| !REMADE.contains(table)) {
        if target.count(&format!("SELECT count(*) FROM {table}"), &[])? > 0 {
            return Err(Fault::Database(format!(
                "it is not empty (the table {table} has rows); migrate into a new schema"
            )));
        }
    }
    // A gateway that was only tried out has left keys that signed nothing, and a feed to start over.
    for table in REMADE {
        target.execute(&format!("DELETE FROM {table}"), &[])?;
    }
    target.begin_epoch()?;
    target.set_meta("clock_corrections", &source.corrections()?.to_string())?;
    target.set_meta("unfresh_until_ms", &source.unfresh_until()?.millis().to_string())?;
    target.set_meta("horizon_ms", &source.horizon()?.millis().to_string())?;
    TABLES.into_iter().map(|table| Ok((table, copy_table(source, target, table)?))).collect()
}

fn copy_table(source: &mut Tx, target: &mut Tx, table: &str) -> Result<u64> {
    let query = "SELECT data_type::text FROM information_schema.columns
        WHERE table_schema = current_schema() AND table_name = ?1 ORDER BY ordinal_position";
    let types: Vec<String> = target.rows(query, &[Param::Text(Some(table))])?;
    let marks: Vec<_> = (1..=types.len()).map(|number| format!("?{number}")).collect();
    let insert = format!("INSERT INTO {table} VALUES ({})", marks.join(", "));
    let mut copied = 0;
    loop {
        let page = source
            .sql
            .each(&format!("SELECT * FROM {table} LIMIT {PAGE} OFFSET {copied}"), &[&[]])?
            .concat();
        if page.is_empty() {
            return Ok(copied);
        }
        let ids: Vec<Vec<_>> = page.iter().map(|row| row.iter().map(as_uuid).collect()).collect();
        let sets: Vec<_> =
            page.iter().zip(&ids).map(|(row, ids)| as_params(row, ids, &types)).collect();
        target.sql.each(&insert, &sets.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
        copied += page.len() as u64;
    }
}

fn as_uuid(cell: &Cell) -> Uuid {
    if let Cell::Bytes(bytes) = cell {
        Uuid::from_slice(bytes).unwrap_or_default()
    } else {
        Uuid::nil()
    }
}

fn as_params<'a>(row: &'a Row, ids: &'a [Uuid], types: &[String]) -> Vec<Param<'a>> {
    let param = |((cell, id), kind): ((&'a Cell, &'a Uuid), &String)| match (cell, kind.as_str()) {
        (Cell::Bytes(_), "uuid") => Param::Uuid(id),
        (Cell::Bytes(bytes), _) => Param::Bytes(bytes),
        (Cell::Int(number), _) => Param::Int(*number),
        (Cell::Text(text), _) => Param::Text(Some(text)),
        (Cell::Null, _) => Param::Text(None),
    };
    row.iter().zip(ids).zip(types).map(param).collect()
}
