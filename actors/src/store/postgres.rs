//! PostgreSQL, which replicas share.
//!
//! Nothing here outlives a transaction (no named statements, session settings or session locks), so
//! it works through a transaction-mode pooler.

use std::error::Error;
use std::time::Duration;

use futures_util::future::try_join_all;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use uuid::Uuid;

use super::sql::{Cell, Fault, Intent, Param, Result, Row, Sql, decode};
use super::unverified::accept_any_certificate;
use crate::net::tls_config;

const PROFILES_VIEW: &str = "CREATE OR REPLACE VIEW profiles AS
    SELECT DISTINCT ON (a.id) a.id, encode(k.pubkey, 'hex') AS pubkey, k.name, k.about, k.picture,
        to_timestamp(a.created_at) AS enrolled_at
    FROM accounts a JOIN account_keys k ON k.account = a.id ORDER BY a.id, k.linked_at, k.pubkey";

pub(super) struct Postgres {
    config: Config,
    tls: MakeRustlsConnect,
    schema: String,
    timeout: Duration,
    client: Option<Client>,
    runtime: Runtime,
}

impl Postgres {
    /// Connects at the first transaction, and again after any fault.
    pub fn new(url: &str, schema: &str, timeout: Duration) -> Result<Self> {
        let (config, roots) = parse(url)?;
        let is_unverified = config.get_ssl_mode() == SslMode::Prefer && roots.is_empty();
        let mut tls = tls_config(roots);
        if is_unverified {
            accept_any_certificate(&mut tls);
        }
        let runtime =
            Builder::new_current_thread().enable_all().build().map_err(|error| describe(&error))?;
        Ok(Self {
            config,
            tls: MakeRustlsConnect::new(tls),
            schema: schema.into(),
            timeout,
            client: None,
            runtime,
        })
    }

    fn wait<T>(
        &self,
        work: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        match self.runtime.block_on(async { tokio::time::timeout(self.timeout, work).await }) {
            Ok(outcome) => outcome.map_err(|error| describe(&error)),
            Err(_) => Err(Fault::Database("PostgreSQL did not answer within store.timeout".into())),
        }
    }

    fn connect(&self) -> Result<Client> {
        let (client, connection) = self.wait(self.config.connect(self.tls.clone()))?;
        self.runtime.spawn(connection);
        Ok(client)
    }

    fn client(&self) -> Result<&Client> {
        self.client.as_ref().ok_or_else(|| Fault::Database("not connected".into()))
    }

    fn script(&self, script: &str) -> Result<()> {
        self.wait(self.client()?.batch_execute(script))
    }

    fn number(&mut self, query: &str) -> Result<u64> {
        let row = self.each(query, &[&[]])?.into_iter().flatten().next();
        row.map_or(Ok(0), decode)
    }
}

impl Sql for Postgres {
    fn begin(&mut self, intent: Intent) -> Result<()> {
        if self.client.is_none() {
            self.client = Some(self.connect()?);
        }
        // One writer at a time keeps the change feed in commit order. The time-outs take the lock
        // from a replica that froze while holding it.
        let (schema, ms) = (&self.schema, self.timeout.as_millis());
        let lock = if intent == Intent::Write {
            format!("SELECT pg_advisory_xact_lock(hashtext('turnstr {schema}'))")
        } else {
            String::new()
        };
        self.script(&format!(
            r#"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = "{schema}"; SET LOCAL statement_timeout = {ms};
            SET LOCAL idle_in_transaction_session_timeout = {}; {lock}"#,
            ms * 3 / 4
        ))
    }

    fn commit(&mut self) -> Result<()> {
        self.script("COMMIT")
    }

    /// Hanging up rolls back, even when the server does not answer.
    fn rollback(&mut self) {
        self.client = None;
        if let Ok(fresh) = Builder::new_current_thread().enable_all().build() {
            std::mem::replace(&mut self.runtime, fresh).shutdown_background();
        }
    }

    fn each(&mut self, statement: &str, parameters: &[&[Param]]) -> Result<Vec<Vec<Row>>> {
        let (client, statement) = (self.client()?, &statement.replace('?', "$"));
        let queries = parameters.iter().map(|set| async move {
            let owned: Vec<_> = set.iter().map(typed).collect();
            let borrowed: Vec<_> =
                owned.iter().map(|(value, kind)| (&**value, kind.clone())).collect();
            client.query_typed(statement, &borrowed).await?.iter().map(cells).collect()
        });
        self.wait(try_join_all(queries))
    }

    fn version(&mut self) -> Result<usize> {
        if self.number("SELECT count(to_regclass('meta'))")? == 0 {
            return Ok(0);
        }
        Ok(self.number("SELECT value::bigint FROM meta WHERE name = 'version'")? as usize)
    }

    fn upgrade(&mut self, script: &str, version: usize) -> Result<()> {
        // Even with IF NOT EXISTS, this needs a right that a role with a ready-made schema may lack.
        if self.number("SELECT count(current_schema())")? == 0 {
            self.script(&format!(r#"CREATE SCHEMA "{}""#, self.schema))?;
        }
        self.script(&format!(
            "{script}; {PROFILES_VIEW};
            INSERT INTO meta VALUES ('version', '{version}') ON CONFLICT (name) DO UPDATE SET value = excluded.value"
        ))
    }
}

fn typed<'a>(param: &Param<'a>) -> (Box<dyn ToSql + Sync + 'a>, Type) {
    match *param {
        Param::Int(number) => (Box::new(number), Type::INT8),
        // A NUL in one user's text would fail the transaction for everyone in it.
        Param::Text(text) => (Box::new(text.map(|text| text.replace('\0', " "))), Type::TEXT),
        Param::Bytes(bytes) => (Box::new(bytes), Type::BYTEA),
        Param::Uuid(id) => (Box::new(id), Type::UUID),
    }
}

fn cells(row: &tokio_postgres::Row) -> std::result::Result<Row, tokio_postgres::Error> {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| {
        let cell = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<_>>(index)?.map(Cell::Int),
            Type::BYTEA => row.try_get::<_, Option<_>>(index)?.map(Cell::Bytes),
            Type::UUID => row.try_get::<_, Option<Uuid>>(index)?.map(|id| Cell::Bytes(id.into())),
            _ => row.try_get::<_, Option<_>>(index)?.map(Cell::Text),
        };
        Ok(cell.unwrap_or(Cell::Null))
    };
    row.columns().iter().enumerate().map(cell).collect()
}

/// Takes out of a libpq URL what the driver does not know. Errors never repeat the URL.
fn parse(url: &str) -> Result<(Config, RootCertStore)> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let (mut kept, mut roots) = (Vec::new(), RootCertStore::empty());
    for pair in query.split('&') {
        match url::form_urlencoded::parse(pair.as_bytes())
            .next()
            .as_ref()
            .map(|(key, value)| (&**key, &**value))
        {
            None | Some(("pgbouncer", _) | ("sslrootcert", "system")) => {}
            Some(("sslmode", "verify-ca" | "verify-full")) => kept.push("sslmode=require"),
            Some(("sslrootcert", file)) => {
                let certificates = CertificateDer::pem_file_iter(file);
                roots.add_parsable_certificates(
                    certificates
                        .map_err(|error| Fault::Database(format!("sslrootcert {file}: {error}")))?
                        .flatten(),
                );
            }
            Some(_) => kept.push(pair),
        }
    }
    let config =
        format!("{base}?{}", kept.join("&")).parse().ok().filter(|_| base.starts_with("postgres"));
    Ok((
        config.ok_or_else(|| {
            Fault::Database("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=…".into())
        })?,
        roots,
    ))
}

/// The server's detail lines are left out, as they can quote a row.
fn describe(error: &(dyn Error + 'static)) -> Fault {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    Fault::Database(
        chain
            .filter_map(|error| error.to_string().lines().next().map(str::to_owned))
            .collect::<Vec<_>>()
            .join(": "),
    )
}
