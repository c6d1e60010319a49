//! Opening the store, starting its threads, and leaving it in order.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use crossbeam_channel::bounded;
use tokio::sync::oneshot;
use turnstr_protocol::keys::master::MasterKey;

use super::engine::postgres::Server;
use super::engine::sql::{Intent, Sql};
use super::engine::sqlite::Sqlite;
use super::follower::Follower;
use super::worker::{Role, Worker};
use super::{Fault, LONG_TIMEOUT, Mirror, Queue, Result, Shared, Store, Tx};
use crate::base::bounds::STORE_JOBS;
use crate::base::error::StartError;
use crate::base::settings;
use crate::base::supervisor::Supervisor;
use crate::base::telemetry::Metrics;

#[derive(Clone)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(settings::Store),
}

impl Location {
    /// One connection, with a long time-out. It blocks, so it must not be used on an async thread.
    pub(super) fn open(&self) -> Result<Box<dyn Sql>> {
        Ok(match self {
            Self::Sqlite(file) => Box::new(Sqlite::open(file)?),
            Self::Postgres(settings) => Box::new(Server::new(settings)?.connection(LONG_TIMEOUT)),
        })
    }

    pub(super) fn start_error(&self, fault: Fault) -> StartError {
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

impl Store {
    pub async fn open(
        mirror: Mirror,
        location: Location,
        settings: &settings::Store,
        master: &MasterKey,
        metrics: &Metrics,
        supervisor: &Supervisor,
    ) -> std::result::Result<Self, StartError> {
        let shared = Arc::new(Shared {
            mirror: mirror.into(),
            timeout: settings.timeout.0,
            mailbox: metrics.mailbox("session"),
            stats: metrics.store("database"),
            group_size: metrics.batch_size.clone(),
        });
        let file = match &location {
            Location::Sqlite(file) => Some(file.clone()),
            Location::Postgres(_) => None,
        };
        let (starter, (opened, outcome)) = (
            Starter {
                shared: shared.clone(),
                master: master.clone(),
                supervisor: supervisor.clone(),
            },
            oneshot::channel(),
        );
        thread::spawn(move || {
            let queues = match &location {
                Location::Sqlite(_) => starter.start_alone(&location),
                Location::Postgres(settings) => starter.start_replica(settings),
            };
            let _ = opened.send(queues.map_err(|fault| location.start_error(fault)));
        });
        let Queues { sets, singles } = outcome.await.map_err(StartError::from_any)??;
        Ok(Self {
            mirror: shared.mirror.clone(),
            shared,
            sets,
            singles,
            file,
            max_staleness: settings.max_staleness.secs(),
        })
    }

    /// Leaves SQLite's file whole by itself, as people copy that of a stopped gateway. The worker's
    /// connection would see to it on closing, but the process ends first.
    pub fn settle(&self) {
        if let Some(file) = self.file.as_ref().filter(|file| file.exists())
            && let Err(fault) = Sqlite::open(file).and_then(|sql| sql.empty_log())
        {
            tracing::warn!(%fault, "the database is whole only together with turnstr.db-wal");
        }
    }
}

struct Queues {
    sets: Queue,
    singles: Queue,
}

struct Starter {
    shared: Arc<Shared>,
    master: MasterKey,
    supervisor: Supervisor,
}

impl Starter {
    fn start_alone(&self, location: &Location) -> Result<Queues> {
        let (mirror, mut sql) = (&self.shared.mirror, location.open()?);
        let update = Tx::run(&mut *sql, Intent::Write, |tx| {
            tx.set_up(&self.master)?;
            mirror.enrolled.load(tx)?;
            tx.everything(mirror.max_revoked)
        })?;
        mirror.apply(update, mirror.mark());
        self.shared.stats.up.set(1);
        let (queue, work) = bounded(STORE_JOBS.get());
        let worker = Worker::new(self.shared.clone(), Role::Only, sql, work, None);
        self.spawn(|| worker.serve()).map(|()| Queues { sets: queue.clone(), singles: queue })
    }

    fn start_replica(&self, settings: &settings::Store) -> Result<Queues> {
        let server = Server::new(settings)?;
        let follower = Follower::start(self.shared.clone(), server.clone(), self.master.clone())?;
        self.shared.stats.up.set(1);
        let (to_follower, waiting) = bounded(STORE_JOBS.get());
        self.spawn(move || follower.follow(&waiting))?;
        let start_workers = |role, count| {
            let (queue, work) = bounded(STORE_JOBS.get());
            for _ in 0..count {
                let sql = Box::new(server.connection(self.shared.timeout));
                let worker = Worker::new(
                    self.shared.clone(),
                    role,
                    sql,
                    work.clone(),
                    Some(to_follower.clone()),
                );
                self.spawn(|| worker.serve())?;
            }
            Ok::<_, Fault>(queue)
        };
        let for_sets = (settings.connections - 1) / 2;
        Ok(Queues {
            sets: start_workers(Role::Sets, for_sets)?,
            singles: start_workers(Role::Singles, settings.connections - 1 - for_sets)?,
        })
    }

    fn spawn(&self, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let critical = self.supervisor.critical("store");
        let spawned = thread::Builder::new().name("store".into()).spawn(move || {
            let _critical = critical;
            work();
        });
        spawned.map(drop).map_err(|error| Fault::Database(error.to_string()))
    }
}
