//! Everything durable, in SQLite or PostgreSQL. One thread owns the connection, and commits
//! whatever has queued up as one transaction.

mod accounts;
mod app_tokens;
#[cfg(test)]
mod conformance;
mod copy;
mod early_proofs;
mod feed;
mod grants;
mod keyring;
mod logouts;
mod members;
mod mirror;
mod pairings;
mod postgres;
mod sessions;
mod signing_keys;
mod sources;
mod sql;
mod sqlite;
mod tx;
mod unverified;
mod usernames;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::sync::oneshot;
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::{Code, Refusal, Unix};

pub(crate) use self::accounts::Enrolled;
pub use self::accounts::{Account, Ban, KeyRecord, Whose};
pub use self::app_tokens::TokenRecord;
pub(crate) use self::app_tokens::{LiveToken, NewToken};
pub use self::copy::{backup, migrate};
pub(crate) use self::keyring::KeyLoader;
pub use self::keyring::KeyStatus;
pub(crate) use self::logouts::Logout;
pub use self::members::Invite;
pub(crate) use self::mirror::Mirror;
pub(crate) use self::pairings::{CreatedKey, Pairing};
pub use self::sessions::SessionRecord;
pub(crate) use self::sessions::{NewSession, Opened, Rotating};
pub(crate) use self::signing_keys::{KeySet, StoredKey};
pub(crate) use self::sources::{Said, SourceId};
use self::sql::Intent;
pub(crate) use self::sql::{Fault, Result};
pub(crate) use self::tx::Tx;
use self::worker::{Job, Work, Worker};
use crate::observe::{Mailbox, Metrics, StoreStats};

use crate::error::StartError;
use crate::vital::Halt;
use crate::{bounds, settings};

/// Setting up or copying may wait for another replica, or move many rows.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(settings::Store),
}

impl Location {
    /// Blocks, so it must not run on an async thread.
    fn open(&self, timeout: Duration) -> Result<Box<dyn sql::Sql>> {
        Ok(match self {
            Self::Sqlite(file) => Box::new(sqlite::Sqlite::open(file)?),
            Self::Postgres(store) => {
                let url = store.database_url.as_ref().map_or("", |url| url.expose());
                Box::new(postgres::Postgres::new(url, &store.schema, timeout)?)
            }
        })
    }

    fn blame(&self, fault: Fault) -> StartError {
        match self {
            Self::Sqlite(file) => {
                StartError(format!("cannot use the database {}: {fault}", file.display()))
            }
            Self::Postgres(_) => {
                StartError(format!("cannot use PostgreSQL at store.database_url: {fault}"))
            }
        }
    }
}

pub(crate) struct Store {
    pub mirror: Arc<Mirror>,
    queue: crossbeam_channel::Sender<Work>,
    is_shared: bool,
    timeout: Duration,
    max_staleness: u64,
    mailbox: Mailbox,
    stats: StoreStats,
}

impl Store {
    pub async fn open(
        location: Location,
        settings: &settings::Store,
        master: &MasterKey,
        loader: KeyLoader,
        metrics: &Metrics,
        halt: &Halt,
    ) -> std::result::Result<Self, StartError> {
        let mirror = Arc::new(Mirror::new(loader, bounds::REVOCATIONS.get(), metrics));
        Self::with_mirror(mirror, location, settings, master, metrics, halt).await
    }

    async fn with_mirror(
        mirror: Arc<Mirror>,
        location: Location,
        settings: &settings::Store,
        master: &MasterKey,
        metrics: &Metrics,
        halt: &Halt,
    ) -> std::result::Result<Self, StartError> {
        let (queue, work) = crossbeam_channel::bounded(bounds::STORE_JOBS.get());
        let store = Self {
            mirror,
            queue,
            is_shared: matches!(location, Location::Postgres(_)),
            timeout: settings.timeout.0,
            max_staleness: settings.max_staleness.secs(),
            mailbox: metrics.mailbox("session"),
            stats: metrics.store("database"),
        };
        let (worker, master, vital) =
            (Worker::new(&store, work, metrics), master.clone(), halt.vital("store"));
        let (opened, outcome) = oneshot::channel();
        let spawned = thread::Builder::new().name("store".into()).spawn(move || {
            let _vital = vital;
            worker.run(&location, &master, opened);
        });
        spawned.map_err(StartError::from_any)?;
        outcome.await.map_err(StartError::from_any)?.map(|()| store)
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    pub fn is_up(&self) -> bool {
        self.stats.is_up()
    }

    /// Fails at once while PostgreSQL is known to be down. SQLite is always tried: a full disk
    /// still reads.
    pub fn expect_reachable(&self) -> std::result::Result<(), Refusal> {
        if self.is_shared && !self.is_up() { Err(unavailable()) } else { Ok(()) }
    }

    /// Whether the mirror may have missed too many of other replicas' logouts and bans.
    pub fn is_stale(&self, now: Unix) -> bool {
        self.is_shared && now > self.mirror.synced_at() + self.max_staleness
    }

    pub fn expect_current(&self, now: Unix) -> std::result::Result<(), Refusal> {
        if self.is_stale(now) { Err(unavailable()) } else { Ok(()) }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> std::result::Result<T, Refusal> {
        self.submit(|reply| Job::plain(Intent::Read, job, reply)).await
    }

    /// Answers once the write is durable and this replica's mirror shows it.
    pub async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> std::result::Result<T, Refusal> {
        self.submit(|reply| Job::plain(Intent::Write, job, reply)).await
    }

    /// A write that shares its statements with the other logins in its group.
    pub async fn log_in(&self, session: NewSession) -> std::result::Result<Opened, Refusal> {
        self.submit(|reply| Job::Login(session, reply)).await
    }

    async fn submit<T>(
        &self,
        job: impl FnOnce(worker::Reply<T>) -> Job,
    ) -> std::result::Result<T, Refusal> {
        self.expect_reachable()?;
        let (reply, answer) = oneshot::channel();
        if self.queue.try_send((job(reply), self.mailbox.enter())).is_err() {
            self.mailbox.shed.inc();
            return Err(
                Code::Overloaded.because("the database has too much to do; try again shortly")
            );
        }
        // A local disk that is slow is still worth waiting for; a server that is silent is not.
        let timeout = if self.is_shared { self.timeout } else { self.timeout * 5 };
        tokio::time::timeout(timeout, answer)
            .await
            .ok()
            .and_then(|answer| answer.ok())
            .unwrap_or_else(|| Err(unavailable()))
    }
}

fn unavailable() -> Refusal {
    Code::Unavailable.because("the database is not answering, or cannot write; try again shortly")
}
