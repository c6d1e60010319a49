//! The thread that keeps a replica's mirror in step with PostgreSQL, and that learns when it is back.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use turnstr_protocol::keys::master::MasterKey;

use super::engine::postgres::{Postgres, Server};
use super::engine::sql::Intent;
use super::job::Finish;
use super::tables::feed::Cursor;
use super::{Fault, LONG_TIMEOUT, POLL, Result, Shared, Tx};
use crate::base::clock::skew::{STORES, agree, machine_time};

pub(super) struct Follower {
    shared: Arc<Shared>,
    server: Arc<Server>,
    master: MasterKey,
    sql: Postgres,
    cursor: Option<Cursor>,
    is_rekeyed: bool,
    /// At the start our clock and the database's differed, so the horizon is in doubt until Redis has told the time.
    awaits_vote: bool,
}

impl Follower {
    /// Returns once the mirror is loaded.
    pub fn start(shared: Arc<Shared>, server: Arc<Server>, master: MasterKey) -> Result<Self> {
        // A server that never answers should stop the start quickly, so it gets the short time-out.
        Tx::run(&mut server.connection(shared.timeout * 5), Intent::Read, |tx| tx.is_up_to_date())?;
        Tx::run(&mut server.connection(LONG_TIMEOUT), Intent::Write, |tx| tx.set_up(&master))?;
        let sql = server.connection(shared.timeout);
        let mut follower = Self {
            shared,
            server,
            master,
            sql,
            cursor: None,
            is_rekeyed: false,
            awaits_vote: false,
        };
        follower.load().map(|()| follower)
    }

    /// `waiting` are answers to writes that the mirror must show first. It ends if the master key is replaced.
    pub fn follow(mut self, waiting: &Receiver<Vec<Finish>>) {
        while !self.is_rekeyed {
            let first = match waiting.recv_timeout(POLL) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let finishes: Vec<_> = first.into_iter().chain(waiting.try_iter()).flatten().collect();
            match self.poll() {
                Ok(()) => {
                    for finish in finishes {
                        finish();
                    }
                }
                Err(fault) => {
                    self.server.drop_connections();
                    self.shared.report(Some(&fault));
                }
            }
        }
    }

    fn poll(&mut self) -> Result<()> {
        let Shared { mirror, stats, .. } = &*self.shared;
        if self.awaits_vote && STORES.redis.time().is_some() {
            Tx::run(&mut self.sql, Intent::Write, |tx| tx.note_loss(STORES.latest()))?;
            self.awaits_vote = false;
        }
        let (asked_at, mark) = (Instant::now(), mirror.mark());
        let (cursor, update) =
            Tx::run(&mut self.sql, Intent::Read, |tx| tx.read_feed(self.cursor.as_ref()))?;
        stats.duration.observe(asked_at.elapsed().as_secs_f64());
        STORES.database.note(cursor.time, asked_at);
        STORES.report();
        match update {
            Some(update) => {
                mirror.apply(update, mark);
                mirror.note_synced();
                self.cursor = Some(cursor);
            }
            None => self.load()?,
        }
        if !self.shared.stats.is_up() {
            Tx::run(&mut self.sql, Intent::Write, |tx| tx.probe())?;
            self.shared.report(None);
        }
        Ok(())
    }

    /// Loads everything anew. That takes no lock that other replicas wait for.
    fn load(&mut self) -> Result<()> {
        let (Shared { mirror, .. }, mut sql) =
            (&*self.shared, self.server.connection(LONG_TIMEOUT));
        let (cursor, _) = Tx::run(&mut sql, Intent::Read, |tx| tx.read_feed(None))?;
        if cursor.epoch.is_none() {
            let (ours, theirs) = (machine_time(), cursor.time);
            self.awaits_vote = self.cursor.is_none() && !agree(ours, theirs);
            let now = match self.cursor {
                Some(_) => STORES.latest(),
                None if self.awaits_vote => ours.min(theirs),
                None => ours.max(theirs),
            };
            if Tx::run(&mut sql, Intent::Write, |tx| tx.renew_epoch(now))? {
                tracing::warn!(
                    "PostgreSQL has restarted, failed over or been restored; each older session is checked against it once"
                );
            }
        }
        self.server.drop_connections();
        let mark = mirror.mark();
        let (cursor, update) = Tx::run(&mut sql, Intent::Read, |tx| {
            let asked_at = Instant::now();
            let (cursor, _) = tx.read_feed(None)?;
            STORES.database.note(cursor.time, asked_at);
            self.is_rekeyed = !tx.belongs_to(&self.master)?;
            if self.is_rekeyed {
                return Err(Fault::Database(
                    "its master key has been replaced; start again with the new one".into(),
                ));
            }
            Ok((cursor, tx.everything(mirror.max_revoked)?))
        })?;
        mirror.apply(update, mark);
        mirror.note_synced();
        self.cursor = Some(cursor);
        Ok(())
    }
}
