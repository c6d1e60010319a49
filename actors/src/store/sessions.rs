//! Sessions: opening, rotating, ending and sweeping them. A session is live while its row exists.

use super::sql::Param;
use std::sync::Arc;

use foldhash::HashMap;
use nostr::prelude::PublicKey;
use turnstr_protocol::policy::registration_closed;
use turnstr_protocol::token::session::{Rotation, Session};
use turnstr_protocol::{Refusal, Unix};
use uuid::Uuid;

use super::feed::{Change, Learnt};
use super::sql::{Result, params, record};
use super::{KeyRecord, Tx};
use crate::clock;

/// Rows that one sweep may delete from a table, so that logins never wait long for it.
const SWEEP_LIMIT: u64 = 10_000;

record! {
    #[derive(Debug, serde::Serialize, schemars::JsonSchema)]
    pub struct SessionRecord {
        pub id: Uuid,
        pub account: Uuid,
        #[schemars(with = "String")]
        pub pubkey: PublicKey,
        pub app: Option<String>,
        pub method: String,
        pub user_agent: Option<String>,
        pub created_at: Unix,
        pub expires_at: Unix,
    }
}

#[derive(Clone, Debug)]
pub(crate) struct NewSession {
    pub pubkey: PublicKey,
    pub app: Option<Arc<str>>,
    pub method: &'static str,
    pub user_agent: Option<String>,
    pub expires_at: Unix,
    pub may_register: bool,
}

#[derive(Debug)]
pub(crate) struct Opened {
    pub session: Session,
    pub new_account: bool,
    /// Absent for an account that was made in this very group.
    pub key: Option<Arc<KeyRecord>>,
}

/// What has refresh tokens.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rotating {
    Session(Uuid),
    Grant(Uuid),
}

impl Rotating {
    /// Its table, what picks its row there, and its id.
    fn row(self) -> (&'static str, &'static str, Uuid) {
        match self {
            Self::Session(id) => ("sessions", "id = ?1", id),
            Self::Grant(id) => ("oidc_grants", "id = ?1 AND is_revoked = 0", id),
        }
    }
}

impl Tx<'_> {
    pub fn open_sessions(
        &mut self,
        logins: &[NewSession],
    ) -> Result<Vec<std::result::Result<Opened, Refusal>>> {
        let (keys, now) = (self.find_keys(logins.iter().map(|login| &login.pubkey))?, clock::now());
        let mut created = HashMap::default();
        let open = |(login, key): (&NewSession, Option<KeyRecord>)| {
            let known =
                key.as_ref().map(|key| key.account).or_else(|| created.get(&login.pubkey).copied());
            let account = match known {
                Some(account) => account,
                None if login.may_register => {
                    *created.entry(login.pubkey).or_insert_with(Uuid::now_v7)
                }
                None => return Err(registration_closed()),
            };
            let (pubkey, app, expires_at) = (login.pubkey, login.app.clone(), login.expires_at);
            let session = Session { id: Uuid::now_v7(), account, pubkey, app, expires_at };
            Ok(Opened { session, new_account: known.is_none(), key: key.map(Arc::new) })
        };
        let outcomes: Vec<_> = logins.iter().zip(keys).map(open).collect();
        let opened = || {
            logins
                .iter()
                .zip(&outcomes)
                .filter_map(|(login, outcome)| Some((login, outcome.as_ref().ok()?)))
        };

        let new = opened()
            .filter(|(_, opened)| opened.new_account)
            .map(|(login, opened)| (login.pubkey, opened.session.account));
        self.create_accounts(&new.collect::<Vec<_>>(), now)?;
        let statement = format!(
            "INSERT INTO sessions ({}) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
            SessionRecord::COLUMNS
        );
        let rows = opened().map(|(login, Opened { session, .. })| {
            params![
                session.id,
                session.account,
                login.pubkey,
                login.app,
                login.method,
                login.user_agent,
                now,
                login.expires_at
            ]
        });
        self.execute_each(&statement, rows)?;
        Ok(outcomes)
    }

    pub fn session(&mut self, id: Uuid) -> Result<Option<SessionRecord>> {
        self.row(
            &format!("SELECT {} FROM sessions WHERE id = ?1", SessionRecord::COLUMNS),
            &params![id],
        )
    }

    /// Of a session, or of a client's grant.
    pub fn is_live(&mut self, id: Uuid) -> Result<bool> {
        let is_live = self.session(id)?.is_some() || self.has_grant(id)?;
        self.learnt.extend(is_live.then_some(Learnt::Live(id)));
        Ok(is_live)
    }

    /// Newest first, starting after the session `after`.
    pub fn sessions(
        &mut self,
        account: Option<Uuid>,
        after: Option<Uuid>,
        limit: u64,
    ) -> Result<Vec<SessionRecord>> {
        let (after, now, columns) =
            (after.unwrap_or(Uuid::max()), clock::now(), SessionRecord::COLUMNS);
        let query = |and| {
            format!(
                "SELECT {columns} FROM sessions WHERE id < ?1 AND expires_at > ?2 {and} ORDER BY id DESC LIMIT ?3"
            )
        };
        match account {
            Some(account) => {
                self.rows(&query("AND account = ?4"), &params![after, now, limit, account])
            }
            None => self.rows(&query(""), &params![after, now, limit]),
        }
    }

    pub fn rotation(&mut self, of: Rotating) -> Result<Option<Rotation>> {
        let (table, which, id) = of.row();
        let row = self.row::<(u64, Option<String>)>(
            &format!("SELECT generation, rotated_ms FROM {table} WHERE {which}"),
            &params![id],
        )?;
        Ok(row.map(|(generation, times)| Rotation {
            generation,
            used_at: times
                .unwrap_or_default()
                .split(' ')
                .filter_map(|time| time.parse().ok())
                .collect(),
        }))
    }

    pub fn save_rotation(&mut self, of: Rotating, rotation: &Rotation) -> Result<()> {
        let (table, which, id) = of.row();
        let times = rotation.used_at.iter().map(u64::to_string).collect::<Vec<_>>().join(" ");
        self.execute(
            &format!("UPDATE {table} SET generation = ?2, rotated_ms = ?3 WHERE {which}"),
            &params![id, rotation.generation, times],
        )
    }

    /// Has the session `earlier`, and any that it took the place of, end with `successor`, which has
    /// replaced its cookie.
    pub fn succeed(&mut self, earlier: Uuid, successor: &Session) -> Result<()> {
        let Some(earlier) = self.session(earlier)? else {
            return Ok(());
        };
        self.execute(
            "UPDATE successions SET successor = ?2 WHERE successor = ?1",
            &params![earlier.id, successor.id],
        )?;
        let statement = "INSERT INTO successions VALUES (?1, ?2, ?3) ON CONFLICT (session) DO UPDATE SET successor = ?2";
        self.execute(statement, &params![earlier.id, successor.id, earlier.expires_at])
    }

    /// Returns how many ended, as does [`Self::end_sessions`].
    pub fn end_session(&mut self, id: Uuid) -> Result<usize> {
        const IDS: &str =
            "(SELECT ?1 UNION ALL SELECT session FROM successions WHERE successor = ?1)";
        self.end_grants(&format!("session IN {IDS}"), &params![id])?;
        self.delete_sessions(&format!("id IN {IDS}"), &params![id])
    }

    /// Ends all of an account's sessions, or those that one key began.
    pub fn end_sessions(&mut self, account: Uuid, key: Option<PublicKey>) -> Result<usize> {
        let (which, parameters): (_, &[_]) = match &key {
            Some(key) => ("account = ?1 AND pubkey = ?2", &params![account, key]),
            None => ("account = ?1", &params![account]),
        };
        self.end_grants(which, parameters)?;
        self.delete_sessions(which, parameters)
    }

    fn delete_sessions(&mut self, which: &str, parameters: &[Param]) -> Result<usize> {
        let ended = self.rows(
            &format!("DELETE FROM sessions WHERE {which} RETURNING id, expires_at"),
            parameters,
        )?;
        self.revoke(&ended)
    }

    pub fn revoke(&mut self, ended: &[(Uuid, Unix)]) -> Result<usize> {
        self.changes.extend(ended.iter().map(|&(id, expires_at)| Change::Revoked(id, expires_at)));
        self.execute_each(
            "INSERT INTO revocations VALUES (?1, ?2) ON CONFLICT DO NOTHING",
            ended.iter().map(|(id, expires_at)| params![id, expires_at]),
        )?;
        Ok(ended.len())
    }

    /// Deletes what has expired.
    pub fn sweep(&mut self, now: Unix) -> Result<()> {
        for (table, key) in [
            ("sessions", "id"),
            ("revocations", "session"),
            ("pairing_secrets", "hash"),
            ("successions", "session"),
            ("invites", "id"),
        ] {
            let expired = format!("SELECT {key} FROM {table} WHERE expires_at < ?1 LIMIT ?2");
            self.execute(
                &format!("DELETE FROM {table} WHERE {key} IN ({expired})"),
                &params![now, SWEEP_LIMIT],
            )?;
        }
        self.end_grants(
            "id IN (SELECT id FROM oidc_grants WHERE expires_at < ?1 LIMIT ?2)",
            &params![now, SWEEP_LIMIT],
        )?;
        self.sweep_sources(now)?;
        self.sweep_early_proofs(now)?;
        self.sweep_tokens(now, SWEEP_LIMIT)?;
        self.prune_feed(now)
    }
}
