//! The sessions of one browser. Each proof opens its own, so that an older copy gains nothing by it, but
//! they end together.
//!
//! A row of `successions` ties a session to the one that stands for them all. That one has no row.

use turnstr_protocol::Unix;
use uuid::Uuid;

use crate::state::store::engine::sql::{Result, params};
use crate::state::store::{SessionRecord, Tx};

impl Tx<'_> {
    /// The id that `session` has in common with those that it has joined.
    pub fn browser_of(&mut self, session: Uuid) -> Result<Uuid> {
        let query = "SELECT successor FROM successions WHERE session = ?1";
        Ok(self.row(query, &params![session])?.unwrap_or(session))
    }

    /// Both are `account`'s, and neither outlasts `until`. One that has ended joins nothing.
    pub fn join_sessions(
        &mut self,
        account: Uuid,
        earlier: Uuid,
        later: Uuid,
        until: Unix,
    ) -> Result<()> {
        self.lock_account(account)?;
        let (kept, merged) = (self.browser_of(earlier)?, self.browser_of(later)?);
        if kept == merged || self.session(earlier)?.is_none() {
            return Ok(());
        }
        self.execute(
            "UPDATE successions SET successor = ?1 WHERE successor = ?2",
            &params![kept, merged],
        )?;
        self.execute("INSERT INTO successions VALUES (?2, ?1, ?3)", &params![kept, merged, until])
    }

    /// Ends `session`, if it has not ended, and all that it has joined. Returns how many ended.
    pub fn end_browser(&mut self, account: Uuid, session: Uuid) -> Result<usize> {
        const IDS: &str =
            "(SELECT ?1 UNION ALL SELECT session FROM successions WHERE successor = ?1)";
        self.lock_account(account)?;
        let browser = self.browser_of(session)?;
        self.end_grants(&format!("session IN {IDS} AND account = ?2"), &params![browser, account])?;
        self.delete_sessions(&format!("id IN {IDS} AND account = ?2"), &params![browser, account])
    }

    /// The newest session of each of an account's browsers, with that browser's id. The newest come first.
    pub fn browsers(&mut self, account: Uuid, limit: u64) -> Result<Vec<(Uuid, SessionRecord)>> {
        let query = "SELECT session, successor FROM successions WHERE session IN
            (SELECT id FROM sessions WHERE account = ?1 ORDER BY id DESC LIMIT ?2)";
        let joined: foldhash::HashMap<Uuid, Uuid> =
            self.rows(query, &params![account, limit])?.into_iter().collect();
        let mut seen = foldhash::HashSet::default();
        let sessions = self.sessions(Some(account), None, limit)?.into_iter();
        let named =
            sessions.map(|session| (*joined.get(&session.id).unwrap_or(&session.id), session));
        Ok(named.filter(|(browser, _)| seen.insert(*browser)).collect())
    }
}
