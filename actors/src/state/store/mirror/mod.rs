//! What a check needs of the database, kept in memory so that it asks nobody.
//!
//! Only the store's threads write here, after a commit and before anyone is told of that commit.

pub mod directory;
mod edits;
mod enrolled;
pub mod keyring;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arc_swap::ArcSwap;
use dashmap::DashMap;
use foldhash::HashSet;
use foldhash::fast::RandomState;
use nostr::prelude::PublicKey;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::{broadcast, watch};
use turnstr_protocol::people::username;
use turnstr_protocol::token::app_token::TokenHash;
use turnstr_protocol::{Timestamp, Unix};
use uuid::Uuid;

use self::edits::{Invalidations, Mark};
use self::enrolled::EnrolledKeys;
use self::keyring::{KeyLoader, Keyring};
use super::tables::change::{CacheEntry, Change};
use super::tables::feed::{Snapshot, Update};
use super::{Directory, KeyRecord, LiveToken, Reach, SourceId};
use crate::base::bounds::{
    ACCOUNTS, APP_TOKENS, BANS, ENROLLED_KEYS, LINKED_KEYS, OLD_SESSIONS, REVOCATIONS,
    STORED_MEMBERS, USERNAMES,
};
use crate::base::clock;
use crate::base::telemetry::{CacheStats, Metrics};

/// Only the database can tell.
pub(crate) struct CacheMiss;

pub(crate) struct Mirror {
    /// Every ended session that began after the horizon.
    revoked: DashMap<Uuid, Unix, RandomState>,
    pub(super) max_revoked: usize,
    /// When `revoked` fills, it drops its older half and the horizon moves up. For a session from
    /// before then, the database is asked. It is in Unix milliseconds.
    horizon: AtomicU64,
    /// With their expiry, which fits 32 bits until 2106.
    old_and_live: Cache<Uuid, u32>,
    pub directory: Arc<Directory>,
    keys: Cache<PublicKey, Option<Arc<KeyRecord>>>,
    pub(super) enrolled: EnrolledKeys,
    usernames: DashMap<Uuid, String, RandomState>,
    app_tokens: Cache<TokenHash, Arc<LiveToken>>,
    pub keyring: ArcSwap<Keyring>,
    pub oidc_keys: ArcSwap<Keyring>,
    pub new_logouts: watch::Sender<()>,
    pub directory_changes: watch::Sender<()>,
    /// Whose stored events have changed. `None` says that anybody's may have.
    pub source_events: broadcast::Sender<Option<(SourceId, PublicKey)>>,
    pub signer_changes: watch::Sender<()>,
    synced_at: AtomicU64,
    /// Moves on whenever somebody may have lost their access.
    revision: AtomicU64,
    /// Whoever applies news holds this.
    edits: Mutex<Invalidations>,
    /// How often everything has been loaded.
    loads: AtomicU64,
    /// How often an operator has said that a wrong clock was put right. Challenges name this number.
    pub clock_corrections: AtomicU64,
    loader: KeyLoader,
    key_stats: CacheStats,
    token_stats: CacheStats,
}

impl Mirror {
    pub fn new(loader: KeyLoader, max_revoked: usize, metrics: &Metrics) -> Self {
        Self {
            edits: Mutex::default(),
            loads: 0.into(),
            clock_corrections: 0.into(),
            revoked: DashMap::default(),
            max_revoked,
            horizon: 0.into(),
            old_and_live: Cache::new(OLD_SESSIONS.get()),
            directory: Arc::default(),
            keys: Cache::new(ACCOUNTS.get()),
            enrolled: EnrolledKeys::default(),
            usernames: DashMap::default(),
            app_tokens: Cache::new(APP_TOKENS.get()),
            keyring: ArcSwap::default(),
            oidc_keys: ArcSwap::default(),
            new_logouts: watch::Sender::default(),
            directory_changes: watch::Sender::default(),
            source_events: broadcast::Sender::new(1024),
            signer_changes: watch::Sender::default(),
            synced_at: 0.into(),
            revision: 0.into(),
            loader,
            key_stats: metrics.cache(ACCOUNTS),
            token_stats: metrics.cache(APP_TOKENS),
        }
    }

    /// `None` if only the database can tell.
    pub fn is_live(&self, session: &Uuid) -> Option<bool> {
        // In this order: the horizon moves before the entries behind it go.
        if self.revoked.contains_key(session) {
            return Some(false);
        }
        (Timestamp::of_id(session).millis() > self.horizon.load(SeqCst)
            || self.old_and_live.get(session).is_some())
        .then_some(true)
    }

    /// A key's record, if it has an account.
    pub fn key(&self, pubkey: &PublicKey) -> Result<Option<Arc<KeyRecord>>, CacheMiss> {
        let known = if self.enrolled.lacks(pubkey) { Some(None) } else { self.keys.get(pubkey) };
        self.key_stats.count(known).ok_or(CacheMiss)
    }

    /// Like [`Self::key`], but it counts as no use of the cache.
    pub fn peek_key(&self, pubkey: &PublicKey) -> Result<Option<Arc<KeyRecord>>, CacheMiss> {
        if self.enrolled.lacks(pubkey) { Ok(None) } else { self.keys.peek(pubkey).ok_or(CacheMiss) }
    }

    /// `None` if only the database can tell.
    pub fn app_token(&self, hash: &TokenHash) -> Option<Arc<LiveToken>> {
        self.token_stats.count(self.app_tokens.get(hash))
    }

    /// Whether a token is known to be there. It counts as no use of the cache.
    pub fn has_app_token(&self, hash: &TokenHash) -> bool {
        self.app_tokens.contains_key(hash)
    }

    pub fn username(&self, account: &Uuid) -> String {
        match self.usernames.get(account) {
            Some(given) => given.clone(),
            None => String::from_utf8_lossy(&username::derived(account)).into(),
        }
    }

    pub fn revision(&self) -> u64 {
        self.revision.load(SeqCst)
    }

    pub(super) fn synced_at(&self) -> Unix {
        self.synced_at.load(Relaxed)
    }

    /// Says that the mirror shows all that was committed before now.
    pub(super) fn note_synced(&self) {
        self.synced_at.store(clock::now().unix(), Relaxed);
    }

    /// To be taken before a transaction whose news is to be applied.
    pub(super) fn mark(&self) -> Mark {
        self.edits.lock().mark()
    }

    /// The horizon, and a number that changes whenever the sessions from before it are forgotten.
    pub fn horizon(&self) -> (Timestamp, u64) {
        (Timestamp::from_millis(self.horizon.load(SeqCst)), self.loads.load(SeqCst))
    }

    pub(super) fn apply(&self, update: Update, since: Mark) {
        let (mut edits, has_changes) = (self.edits.lock(), !update.changes.is_empty());
        if let Some(snapshot) = update.snapshot {
            edits.note_all();
            self.restore(snapshot);
        }
        for entry in
            update.cache_entries.into_iter().filter(|it| edits.is_unchanged_since(it, since))
        {
            match entry {
                CacheEntry::Key(pubkey, record) => self.keys.insert(pubkey, record),
                CacheEntry::Token(hash, token) => self.app_tokens.insert(hash, token),
                CacheEntry::Live(session, expires_at) => {
                    self.old_and_live.insert(session, expires_at.try_into().unwrap_or(u32::MAX))
                }
            }
        }
        let (mut revocations, directory) = (0, &self.directory);
        let changes_directory = update.changes.iter().any(Change::is_of_directory);
        for change in update.changes {
            edits.note(&change);
            match change {
                Change::Revoked(session, expires_at) => {
                    self.revoked.insert(session, expires_at);
                    self.old_and_live.remove(&session);
                    revocations += 1;
                }
                Change::Banned(key, is_on) => directory.set_ban(key, Reach::Key, is_on),
                Change::AccountBanned(key, is_on) => directory.set_ban(key, Reach::Account, is_on),
                Change::Linked(account, keys) => directory.set_keys(account, &keys),
                Change::Key(pubkey) => {
                    self.enrolled.note(&pubkey);
                    self.keys.remove(&pubkey);
                }
                Change::Username(account, Some(name)) => _ = self.usernames.insert(account, name),
                Change::Username(account, None) => _ = self.usernames.remove(&account),
                Change::Token(hash) => _ = self.app_tokens.remove(&hash),
                Change::Signer => self.signer_changes.send_replace(()),
                Change::Joined(group, member) => directory.set_member(&group, member, true),
                Change::Left(group, member) => directory.set_member(&group, member, false),
                Change::SourceEvent(source, author) => {
                    _ = self.source_events.send(Some((source, author)))
                }
                Change::Logouts => self.new_logouts.send_replace(()),
                Change::Corrections(count) => _ = self.clock_corrections.fetch_max(count, SeqCst),
                Change::SigningKeys => {}
            }
        }
        if changes_directory {
            self.directory_changes.send_replace(());
        }
        if revocations > 0 && self.revoked.len() > self.max_revoked {
            self.drop_older_half();
        }
        if let Some(keys) = update.signing_keys {
            self.keyring.store(Arc::new(
                self.loader.load(keys).succeeding(&self.keyring.load(), clock::now()),
            ));
        }
        if let Some(keys) = update.oidc_keys {
            self.oidc_keys.store(Arc::new(
                self.loader.load(keys).succeeding(&self.oidc_keys.load(), clock::now()),
            ));
        }
        self.revision.fetch_add(has_changes.into(), SeqCst);
    }

    fn restore(&self, snapshot: Snapshot) {
        let is_cut_short = snapshot.revoked.len() >= self.max_revoked;
        let oldest = snapshot
            .revoked
            .last()
            .filter(|_| is_cut_short)
            .map_or(0, |(session, _)| Timestamp::of_id(session).millis());
        self.horizon.fetch_max(snapshot.horizon.millis().max(oldest), SeqCst);
        for (session, expires_at) in snapshot.revoked {
            self.revoked.insert(session, expires_at);
        }
        self.directory.restore(snapshot.directory);
        self.directory_changes.send_replace(());
        self.clock_corrections.store(snapshot.corrections, SeqCst);
        let renamed: HashSet<_> = snapshot.usernames.iter().map(|(account, _)| *account).collect();
        self.usernames.retain(|account, _| renamed.contains(account));
        for (account, name) in snapshot.usernames {
            self.usernames.insert(account, name);
        }
        let _ = self.source_events.send(None);
        self.app_tokens.clear();
        self.old_and_live.clear();
        self.keys.clear();
        self.loads.fetch_add(1, SeqCst);
    }

    fn drop_older_half(&self) {
        let mut times: Vec<_> =
            self.revoked.iter().map(|entry| Timestamp::of_id(entry.key()).millis()).collect();
        let middle = times.len() - self.max_revoked / 2 - 1;
        let horizon = *times.select_nth_unstable(middle).1;
        self.horizon.fetch_max(horizon, SeqCst);
        self.revoked.retain(|session, _| Timestamp::of_id(session).millis() > horizon);
    }

    pub fn sweep(&self, now: Unix) {
        self.revoked.retain(|_, expires_at| *expires_at >= now);
        self.old_and_live.retain(|_, expires_at| Unix::from(*expires_at) >= now);
    }

    pub fn measure(&self, metrics: &Metrics) {
        self.key_stats.entries.set(self.keys.len() as i64);
        self.token_stats.entries.set(self.app_tokens.len() as i64);
        for (bound, entries) in [
            (REVOCATIONS, self.revoked.len()),
            (OLD_SESSIONS, self.old_and_live.len()),
            (USERNAMES, self.usernames.len()),
            (STORED_MEMBERS, self.directory.memberships()),
            (LINKED_KEYS, self.directory.linked_keys()),
            (ENROLLED_KEYS, self.enrolled.len()),
            (BANS, self.directory.bans()),
        ] {
            metrics.bounded(bound).set(entries as i64);
        }
    }
}
