//! How the [`Mirror`](super::Mirror) of each replica learns what has been committed.

use super::KeySet;
use super::LiveToken;
use super::SourceId;
use std::mem;
use std::sync::Arc;
use turnstr_protocol::people::Named;
use turnstr_protocol::token::app_token::TokenHash;

use nostr::prelude::PublicKey;
use serde::{Deserialize, Serialize};
use turnstr_protocol::Unix;
use uuid::Uuid;

use super::sql::{Result, params};
use super::{KeyRecord, StoredKey, Tx};
use crate::clock;

/// A replica further behind than this loads everything anew.
const MAX_BACKLOG: u64 = 100_000;
const KEEP_SECONDS: u64 = 600;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Change {
    Revoked(Uuid, Unix),
    /// `false` lifts the ban. Replicas of the last release read this form.
    Banned(PublicKey, bool),
    /// The account or profile of this key.
    Key(PublicKey),
    /// `None` once the account is deleted.
    Username(Uuid, Option<String>),
    /// This app token has ended.
    Token(TokenHash),
    SigningKeys,
    /// Which keys the hosted signer holds, or where it must listen.
    Signer,
    /// There are back-channel logouts to deliver.
    Logouts,
    /// A group, and its stored member.
    Joined(String, Named),
    Left(String, Named),
    /// What is stored of this author for this source.
    Said(SourceId, PublicKey),
}

/// An answer worth caching. Caches are filled in step with the changes, so none can go stale.
pub(super) enum Learnt {
    Key(PublicKey, Option<Arc<KeyRecord>>),
    Live(Uuid),
    Token(TokenHash, Arc<LiveToken>),
}

#[derive(Default)]
pub(super) struct News {
    /// The number of the last change that these news take in.
    pub cursor: u64,
    pub snapshot: Option<Snapshot>,
    pub learnt: Vec<Learnt>,
    pub changes: Vec<Change>,
    pub signing_keys: Option<Vec<StoredKey>>,
    pub oidc_keys: Option<Vec<StoredKey>>,
}

pub(super) struct Snapshot {
    pub horizon_ms: u64,
    /// The newest sessions first.
    pub revoked: Vec<(Uuid, Unix)>,
    pub banned: Vec<PublicKey>,
    pub usernames: Vec<(Uuid, String)>,
    pub members: Vec<(String, Named)>,
}

impl Tx<'_> {
    /// For a gateway that runs alone, the news is what this transaction did.
    pub(super) fn own_news(&mut self) -> Result<News> {
        let changes = mem::take(&mut self.changes);
        self.news(0, changes)
    }

    /// Adds this transaction's changes to the feed, and reads all that follows `cursor`.
    pub(super) fn shared_news(&mut self, cursor: u64, max_revoked: usize) -> Result<News> {
        let (own, now) = (mem::take(&mut self.changes), clock::now());
        let own: Vec<_> = own.iter().map(|change| serde_json::json!(change).to_string()).collect();
        let append = "INSERT INTO changes SELECT max(seq) + 1, ?1, ?2 FROM changes";
        self.execute_each(append, own.iter().map(|change| params![now, change]))?;

        let query = "SELECT seq, change FROM changes WHERE seq >= ?1 ORDER BY seq LIMIT ?2";
        let rows: Vec<(u64, String)> = self.rows(query, &params![cursor, MAX_BACKLOG])?;
        let changes: Option<Vec<_>> =
            rows.iter().skip(1).map(|(_, change)| serde_json::from_str(change).ok()).collect();
        match (rows.first(), rows.last(), changes) {
            (Some((first, _)), Some((last, _)), Some(changes))
                if *first == cursor && (rows.len() as u64) < MAX_BACKLOG =>
            {
                self.news(*last, changes)
            }
            _ => self.everything(max_revoked),
        }
    }

    pub(super) fn everything(&mut self, max_revoked: usize) -> Result<News> {
        let cursor = self.count("SELECT max(seq) FROM changes", &[])?;
        let query = "SELECT session, expires_at FROM revocations WHERE expires_at > ?1 ORDER BY session DESC LIMIT ?2";
        let (now, limit) = (clock::now(), max_revoked as u64);
        let snapshot = Snapshot {
            horizon_ms: self.horizon()?,
            revoked: self.rows(query, &params![now, limit])?,
            banned: self.rows("SELECT pubkey FROM bans", &[])?,
            usernames: self.usernames()?,
            members: self.members()?,
        };
        self.learnt.clear();
        Ok(News {
            snapshot: Some(snapshot),
            ..self.news(cursor, vec![Change::SigningKeys, Change::Signer, Change::Logouts])?
        })
    }

    fn news(&mut self, cursor: u64, changes: Vec<Change>) -> Result<News> {
        let keys_changed = changes.iter().any(|change| matches!(change, Change::SigningKeys));
        let signing_keys = keys_changed.then(|| self.signing_keys(KeySet::Gateway)).transpose()?;
        let oidc_keys = keys_changed.then(|| self.signing_keys(KeySet::Oidc)).transpose()?;
        Ok(News {
            cursor,
            snapshot: None,
            learnt: mem::take(&mut self.learnt),
            changes,
            signing_keys,
            oidc_keys,
        })
    }

    /// The last change always stays, as it numbers the next.
    pub(super) fn prune_feed(&mut self, now: Unix) -> Result<()> {
        let statement = "DELETE FROM changes WHERE seq < (SELECT max(seq) FROM
            (SELECT seq, made_at FROM changes ORDER BY seq LIMIT 100000) AS oldest WHERE made_at < ?1)";
        let before = now.saturating_sub(KEEP_SECONDS);
        self.execute(statement, &params![before])
    }
}
