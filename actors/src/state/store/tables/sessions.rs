//! Sessions: opening, finding and ending them. A session is live while its row exists.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;
use turnstr_protocol::policy::registration_closed;
use turnstr_protocol::token::session::{Session, Strength};
use turnstr_protocol::{Timestamp, Unix};
use uuid::Uuid;

use super::change::{CacheEntry, Change};
use super::sets::{ForSet, Outcome};
use crate::base::bounds::ACCOUNT_SESSIONS;
use crate::base::clock;
use crate::state::store::engine::sql::{Param, Result, params, record};
use crate::state::store::{KeyRecord, Tx};

/// The sessions that one statement ends or reads, so that none takes long.
const PAGE: u64 = 10_000;
/// The same for one transaction, which holds up logins.
const SURPLUS_PAGE: u64 = 2000;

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
    pub strength: Strength,
    pub method: &'static str,
    pub user_agent: Option<String>,
    pub began_at: Timestamp,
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

impl Tx<'_> {
    /// The newest session from before proofs had to be fresh, as the time when it began.
    pub fn unfresh_until(&mut self) -> Result<Timestamp> {
        let newest = self.row("SELECT id FROM sessions ORDER BY id DESC LIMIT 1", &[])?;
        let first = newest.map(|id| Timestamp::of_id(&id).min(clock::now()));
        self.meta_time("unfresh_until_ms", first.unwrap_or_default())
    }

    pub(crate) fn open_sessions(&mut self, logins: &[NewSession]) -> Result<Vec<Outcome<Opened>>> {
        let pubkeys: Vec<_> = logins.iter().map(|login| login.pubkey).collect();
        let now = logins.iter().map(|login| login.began_at.unix()).max().unwrap_or_default();
        let keys = self.hold_keys(&pubkeys)?;
        let newcomers =
            logins.iter().filter(|login| login.may_register && !keys.contains_key(&login.pubkey));
        let new: HashMap<_, _> = newcomers.map(|login| (login.pubkey, clock::new_id())).collect();
        let made: HashMap<_, _> =
            self.create_accounts(new.into_iter().collect(), now)?.into_iter().collect();
        let mut reported = HashSet::default();
        let open = |login: &NewSession| {
            let (account, key) = match (keys.get(&login.pubkey), made.get(&login.pubkey)) {
                (Some(Some(key)), _) => (key.account, Some(key.clone())),
                (None, Some(account)) => (*account, None),
                (None, None) if !login.may_register => {
                    return Outcome::Refused(registration_closed(&login.pubkey));
                }
                _ => return Outcome::Busy,
            };
            let NewSession { pubkey, expires_at, strength, began_at, .. } = *login;
            let (id, app) = (clock::id_at(began_at), login.app.clone());
            let session = Session { id, account, pubkey, app, expires_at, strength };
            Outcome::Done(Opened {
                session,
                new_account: key.is_none() && reported.insert(account),
                key,
            })
        };
        let outcomes: Vec<_> = logins.iter().map(open).collect();
        let rows = logins.iter().zip(&outcomes).filter_map(|(login, outcome)| {
            let Outcome::Done(Opened { session, .. }) = outcome else { return None };
            let Session { id, account, pubkey, app, expires_at, .. } = session;
            Some(params![id, account, pubkey, app, login.method, login.user_agent, now, expires_at])
        });
        self.insert(&format!("sessions ({})", SessionRecord::COLUMNS), "", rows)?;
        self.end_surplus(keys.values().flatten().map(|key| key.account))?;
        Ok(outcomes)
    }

    /// A writer has its account to itself from here on.
    pub fn session(&mut self, id: Uuid) -> Result<Option<SessionRecord>> {
        self.lock_account_of(id)?;
        self.row(
            &format!("SELECT {} FROM sessions WHERE id = ?1", SessionRecord::COLUMNS),
            &params![id],
        )
    }

    fn lock_account_of(&mut self, session: Uuid) -> Result<()> {
        let statement = "SELECT FROM accounts WHERE id = (SELECT account FROM sessions WHERE id = ?1) FOR UPDATE";
        self.lock_by(statement, &params![session])
    }

    /// Of each session, or client's grant.
    pub(crate) fn are_live(&mut self, ids: &[Uuid]) -> Result<Vec<bool>> {
        let query = |which| {
            format!(
                "SELECT id, expires_at FROM sessions WHERE id = {which}
                 UNION ALL SELECT id, expires_at FROM oidc_grants WHERE id = {which} AND is_revoked = 0"
            )
        };
        let live = self.rows_for(
            ForSet { all: &query("ANY(?1)"), each: &query("?1") },
            ids.iter().map(|id| params![id]),
        )?;
        let live: HashMap<Uuid, Unix> = live.into_iter().collect();
        self.cache_entries
            .extend(live.iter().map(|(id, expires_at)| CacheEntry::Live(*id, *expires_at)));
        Ok(ids.iter().map(|id| live.contains_key(id)).collect())
    }

    /// Tells the mirror of the next page of sessions after `after` that began by `until`. Returns the last.
    pub fn preload_sessions(&mut self, after: Uuid, until: Timestamp) -> Result<Option<Uuid>> {
        // The greatest id of that millisecond. An id has 48 bits for the time.
        let millis = until.millis().min((1 << 48) - 1);
        let until = uuid::Builder::from_unix_timestamp_millis(millis, &[0xFF; 10]).into_uuid();
        let query =
            "SELECT id, expires_at FROM sessions WHERE id > ?1 AND id <= ?2 ORDER BY id LIMIT ?3";
        let live: Vec<(Uuid, Unix)> = self.rows(query, &params![after, until, PAGE])?;
        self.cache_entries
            .extend(live.iter().map(|(id, expires_at)| CacheEntry::Live(*id, *expires_at)));
        Ok(live.last().map(|(id, _)| *id))
    }

    /// Newest first, starting after the session `after`.
    pub fn sessions(
        &mut self,
        account: Option<Uuid>,
        after: Option<Uuid>,
        limit: u64,
    ) -> Result<Vec<SessionRecord>> {
        let (after, now, columns) =
            (after.unwrap_or(Uuid::max()), clock::now().unix(), SessionRecord::COLUMNS);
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

    /// Also ends those that it has joined. Returns how many ended, as does [`Self::end_sessions`].
    pub fn end_session(&mut self, id: Uuid) -> Result<usize> {
        match self.session(id)? {
            Some(session) => self.end_browser(session.account, id),
            None => self.end_grants("session = ?1", &params![id]).map(|_| 0),
        }
    }

    /// Ends the oldest sessions of those `accounts` that have too many, a page of each. Returns how many.
    pub(crate) fn end_surplus(
        &mut self,
        accounts: impl IntoIterator<Item = Uuid>,
    ) -> Result<usize> {
        let accounts: HashSet<_> = accounts.into_iter().collect();
        let oldest = |account| {
            let most = ACCOUNT_SESSIONS.get();
            format!(
                "SELECT id FROM sessions WHERE account = {account} ORDER BY id DESC LIMIT {SURPLUS_PAGE} OFFSET {most}"
            )
        };
        let all = &format!(
            "SELECT old.id FROM unnest(?1) AS owner (id), LATERAL ({}) AS old",
            oldest("owner.id")
        );
        let ids: Vec<Uuid> = self
            .rows_for(ForSet { all, each: &oldest("?1") }, accounts.iter().map(|id| params![id]))?;
        if ids.is_empty() {
            return Ok(0);
        }
        let delete = ForSet {
            all: "DELETE FROM sessions WHERE id IN (SELECT id FROM sessions WHERE id = ANY(?1) FOR UPDATE SKIP LOCKED)
                RETURNING id, expires_at",
            each: "DELETE FROM sessions WHERE id = ?1 RETURNING id, expires_at",
        };
        let ended: Vec<(Uuid, Unix)> = self.rows_for(delete, ids.iter().map(|id| params![id]))?;
        let ids = || ended.iter().map(|(id, _)| params![id]);
        let both = |start| {
            [format!("{start} WHERE session = ANY(?1)"), format!("{start} WHERE session = ?1")]
        };
        let [all, each] = &both("DELETE FROM successions");
        self.execute_for(ForSet { all, each }, ids())?;
        let [all, each] = &both("SELECT id FROM oidc_grants");
        for grant in self.rows_for(ForSet { all, each }, ids())? {
            self.end_grant(grant)?;
        }
        self.revoke(&ended)
    }

    /// Ends all of an account's sessions, or those that one key began.
    pub fn end_sessions(&mut self, account: Uuid, key: Option<PublicKey>) -> Result<usize> {
        let (which, parameters): (_, &[_]) = match &key {
            Some(key) => ("account = ?1 AND pubkey = ?2", &params![account, key]),
            None => ("account = ?1", &params![account]),
        };
        self.lock_account(account)?;
        self.end_grants(which, parameters)?;
        self.delete_sessions(which, parameters)
    }

    pub(super) fn delete_sessions(&mut self, which: &str, parameters: &[Param]) -> Result<usize> {
        // Locked as they are picked, so that a page is full even if a sweep takes some meanwhile.
        let lock = if self.sql.is_concurrent() { "FOR UPDATE" } else { "" };
        let statement = format!(
            "DELETE FROM sessions WHERE id IN (SELECT id FROM sessions WHERE {which} LIMIT {PAGE} {lock}) RETURNING id, expires_at"
        );
        let mut count = 0;
        loop {
            let ended = self.rows(&statement, parameters)?;
            count += self.revoke(&ended)?;
            if ended.len() < PAGE as usize {
                return Ok(count);
            }
        }
    }

    pub fn revoke(&mut self, ended: &[(Uuid, Unix)]) -> Result<usize> {
        self.changes.extend(ended.iter().map(|&(id, expires_at)| Change::Revoked(id, expires_at)));
        let rows = ended.iter().map(|(id, expires_at)| params![id, expires_at]);
        self.insert("revocations", "ON CONFLICT DO NOTHING", rows).map(|()| ended.len())
    }
}
