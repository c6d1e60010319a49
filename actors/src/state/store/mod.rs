//! Everything durable, in SQLite or PostgreSQL. Threads own the connections: one for SQLite, and for
//! PostgreSQL several that write side by side, beside one that follows what other replicas do.

#[cfg(test)]
mod conformance;
mod copy;
mod engine;
mod follower;
mod job;
mod mirror;
mod open;
mod rekey;
mod tables;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use nostr::prelude::PublicKey;
use prometheus::Histogram;
use tokio::sync::oneshot;
use turnstr_protocol::{Code, Refusal};
use uuid::Uuid;

pub use self::copy::{backup, migrate};
pub(crate) use self::engine::postgres::Url as DatabaseUrl;
use self::engine::sql::Intent;
pub(crate) use self::engine::sql::{Fault, Result};
use self::job::{Asked, Job, Reply, Work};
pub(crate) use self::mirror::directory::Directory;
pub(crate) use self::mirror::keyring::KeyLoader;
pub use self::mirror::keyring::KeyStatus;
pub(crate) use self::mirror::{CacheMiss, Mirror};
pub(crate) use self::open::Location;
pub use self::rekey::{Rekeyed, rekey};
pub use self::tables::accounts::Account;
pub(crate) use self::tables::accounts::Enrolled;
pub(crate) use self::tables::app_tokens::NewToken;
pub use self::tables::app_tokens::TokenRecord;
pub use self::tables::bans::{Ban, Reach};
pub use self::tables::change::KeyRecord;
pub(crate) use self::tables::change::{LiveToken, SourceId};
pub(crate) use self::tables::early_proofs::EarlyProof;
pub use self::tables::invites::Invite;
pub(crate) use self::tables::logouts::Logout;
pub(crate) use self::tables::members::Room;
pub(crate) use self::tables::names::Name;
pub(crate) use self::tables::pairings::{CreatedKey, Pairing};
pub(crate) use self::tables::rotations::{Refresh, Refreshed, Rotating};
pub(crate) use self::tables::secrets::{SECRETS, SIGNER_IDENTITY};
pub use self::tables::sessions::SessionRecord;
pub(crate) use self::tables::sessions::{NewSession, Opened};
pub(crate) use self::tables::signing_keys::{KeySet, StoredKey};
pub(crate) use self::tables::sources::SourceEvent;
pub(crate) use self::tables::tx::Tx;
use crate::base::clock;
use crate::base::clock::skew::STORES;
use crate::base::telemetry::{Mailbox, StoreStats, Waiting};

/// Setting up, copying or ending very many sessions may take this long.
const LONG_TIMEOUT: Duration = Duration::from_secs(60);
/// How often replicas read each other's changes, and a store that is down is tried.
const POLL: Duration = Duration::from_millis(200);

type Answer<T> = std::result::Result<T, Refusal>;
type Queue = Sender<(Work, Waiting)>;

pub(crate) struct Store {
    pub mirror: Arc<Mirror>,
    shared: Arc<Shared>,
    sets: Queue,
    singles: Queue,
    /// SQLite's. PostgreSQL has none.
    file: Option<PathBuf>,
    max_staleness: u64,
}

/// What the store's threads have in common.
struct Shared {
    mirror: Arc<Mirror>,
    timeout: Duration,
    mailbox: Mailbox,
    stats: StoreStats,
    group_size: Histogram,
}

impl Shared {
    fn report(&self, fault: Option<&Fault>) {
        self.stats.report("database", fault.map(|fault| fault as _));
    }
}

impl Store {
    pub fn is_shared(&self) -> bool {
        self.file.is_none()
    }

    pub fn is_up(&self) -> bool {
        self.shared.stats.is_up()
    }

    /// Fails at once while PostgreSQL is known to be down. SQLite is always tried: a full disk
    /// still reads.
    pub fn expect_reachable(&self) -> Answer<()> {
        if self.is_shared() && !self.is_up() { Err(unavailable()) } else { Ok(()) }
    }

    pub fn is_stale(&self) -> bool {
        self.expect_current().is_err()
    }

    /// Fails if the mirror may have missed too many of other replicas' logouts and bans, or the clock is wrong.
    pub fn expect_current(&self) -> Answer<()> {
        if !self.is_shared() {
            return Ok(());
        }
        STORES.expect_ours_was_right()?;
        let is_behind = clock::now().unix().abs_diff(self.mirror.synced_at()) > self.max_staleness;
        if is_behind { Err(unavailable()) } else { Ok(()) }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Answer<T> {
        self.submit(&self.singles, |reply| Job::plain(Intent::Read, job, reply)).await
    }

    /// Answers once the write is durable and this replica's mirror shows it.
    pub async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static,
    ) -> Answer<T> {
        self.submit(&self.singles, |reply| Job::plain(Intent::Write, job, reply)).await
    }

    pub async fn log_in(&self, session: NewSession) -> Answer<Opened> {
        self.ask(Job::Login, session).await
    }

    pub async fn refresh(&self, refresh: Refresh) -> Answer<Refreshed> {
        self.ask(Job::Refresh, refresh).await
    }

    /// Says whether the proof is new.
    pub async fn add_early_proof(&self, proof: EarlyProof) -> Answer<bool> {
        self.ask(Job::EarlyProof, proof).await
    }

    pub async fn key(&self, pubkey: PublicKey) -> Answer<Option<Arc<KeyRecord>>> {
        self.ask(Job::Key, pubkey).await
    }

    /// Of a session, or of a client's grant.
    pub async fn is_live(&self, id: Uuid) -> Answer<bool> {
        self.ask(Job::Live, id).await
    }

    /// Brings an account within its bound of sessions, so that one transaction can end the rest. Returns
    /// how many ended.
    pub async fn end_surplus_sessions(&self, account: Uuid) -> Answer<usize> {
        let mut count = 0;
        loop {
            match self.write(move |tx| tx.end_surplus([account])).await? {
                0 => return Ok(count),
                ended => count += ended,
            }
        }
    }

    async fn ask<Q, A>(&self, job: fn(Asked<Q, A>) -> Job, question: Q) -> Answer<A> {
        self.submit(&self.sets, |reply| job(Asked { question, reply })).await
    }

    /// A job that has begun is waited for, so that nobody is refused what is then committed.
    async fn submit<T>(&self, queue: &Queue, job: impl FnOnce(Reply<T>) -> Job) -> Answer<T> {
        self.expect_reachable()?;
        let (Shared { mailbox, timeout, .. }, (reply, answer)) =
            (&*self.shared, oneshot::channel());
        // A local disk that is slow is still worth waiting for; a server that is silent is not.
        let deadline = Instant::now() + *timeout * if self.is_shared() { 1 } else { 5 };
        if queue.try_send((Work { job: job(reply), deadline }, mailbox.enter())).is_err() {
            mailbox.shed.inc();
            return Err(
                Code::Overloaded.because("the database has too much to do; try again shortly")
            );
        }
        match tokio::time::timeout(LONG_TIMEOUT, answer).await {
            Ok(Ok(answer)) => answer,
            _ => {
                STORES.expect_ours_right()?;
                Err(unavailable())
            }
        }
    }
}

fn unavailable() -> Refusal {
    Code::Unavailable.because("the database is not answering, or cannot write; try again shortly")
}
