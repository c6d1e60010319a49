//! What users have granted to OpenID Connect clients.

use nostr::prelude::PublicKey;
use turnstr_protocol::oidc::{ClientGrant, Scopes};
use turnstr_protocol::token::session::Session;
use turnstr_protocol::{Timestamp, Unix};
use uuid::Uuid;

use crate::base::clock;
use crate::state::store::engine::sql::{Param, params, record};
use crate::state::store::{Result, Tx};

/// For one client in one session. Past it, the oldest ends.
const MAX_GRANTS: u64 = 50;
/// Longer than any code or consent link lasts.
const DISCONNECT_TTL: u64 = 3600;

record! {
    pub(crate) struct GrantRecord {
        pub id: Uuid,
        pub session: Uuid,
        pub account: Uuid,
        pub pubkey: PublicKey,
        pub app: String,

        pub expires_at: Unix,
        pub created_at: Unix,
    }
}

impl Tx<'_> {
    /// Says whether the grant is new.
    pub fn add_grant(
        &mut self,
        grant: &ClientGrant,
        needs_secret: bool,
        now: Unix,
    ) -> Result<bool> {
        let Session { id: session, account, pubkey, app, expires_at, .. } = &grant.session;
        let statement = format!(
            "INSERT INTO oidc_grants ({}, needs_secret) SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8
             WHERE NOT EXISTS (SELECT 1 FROM revocations WHERE session = ?1) ON CONFLICT DO NOTHING",
            GrantRecord::COLUMNS
        );
        let needs_secret = u64::from(needs_secret);
        let grant = params![grant.id, session, account, pubkey, app, expires_at, now, needs_secret];
        let is_new = self.adds_row(&statement, &grant)?;
        let query = "SELECT id, expires_at FROM oidc_grants WHERE session = ?1 AND app = ?2
            ORDER BY id DESC LIMIT ?3 OFFSET ?3";
        let surplus: Vec<(Uuid, Unix)> = self.rows(query, &params![session, app, MAX_GRANTS])?;
        let ids = surplus.iter().map(|(id, _)| params![id]);
        self.execute_each("DELETE FROM oidc_grants WHERE id = ?1", ids)?;
        self.revoke(&surplus).map(|_| is_new)
    }

    /// The number of its newest refresh token, unless it has ended.
    pub fn generation_of_grant(&mut self, id: Uuid) -> Result<Option<u64>> {
        self.row(
            "SELECT generation FROM oidc_grants WHERE id = ?1 AND is_revoked = 0",
            &params![id],
        )
    }

    pub fn needs_secret(&mut self, grant: Uuid) -> Result<bool> {
        Ok(self.count("SELECT needs_secret FROM oidc_grants WHERE id = ?1", &params![grant])? > 0)
    }

    /// Has all of a client's grants need a secret from now on, as it has one.
    pub fn note_secret(&mut self, client: &str) -> Result<()> {
        let statement =
            "UPDATE oidc_grants SET needs_secret = 1 WHERE app = ?1 AND needs_secret = 0";
        self.execute(statement, &params![client])
    }

    /// Voids the codes and consent links that `account` has for a client. The nil account is everyone.
    pub(super) fn note_disconnect(
        &mut self,
        account: Uuid,
        app: &str,
        now: Timestamp,
    ) -> Result<()> {
        let statement = "INSERT INTO disconnects VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (account, app) DO UPDATE SET left_ms = ?3, expires_at = ?4";
        let expires_at = now.unix() + DISCONNECT_TTL;
        self.execute(statement, &params![account, app, now, expires_at])
    }

    pub fn has_left_since(&mut self, account: Uuid, app: &str, time: Timestamp) -> Result<bool> {
        let query = "SELECT count(*) FROM disconnects WHERE account IN (?1, ?2) AND app = ?3 AND left_ms >= ?4";
        let everyone = Uuid::nil();
        Ok(self.count(query, &params![account, everyone, app, time])? > 0)
    }

    /// Ends a grant's tokens. Its client is not told, as its own session may go on.
    pub fn revoke_grant(&mut self, id: Uuid) -> Result<usize> {
        let statement = "UPDATE oidc_grants SET is_revoked = 1 WHERE id = ?1 AND is_revoked = 0 RETURNING id, expires_at";
        let revoked = self.rows(statement, &params![id])?;
        self.revoke(&revoked)
    }

    /// Ends the grants that `which` picks, and has their clients told.
    pub(crate) fn end_grants(&mut self, which: &str, parameters: &[Param]) -> Result<usize> {
        let statement =
            format!("DELETE FROM oidc_grants WHERE {which} RETURNING {}", GrantRecord::COLUMNS);
        let (ended, now): (Vec<GrantRecord>, _) =
            (self.rows(&statement, parameters)?, clock::now().unix());
        let unexpired = ended
            .iter()
            .filter(|grant| grant.expires_at >= now)
            .map(|grant| (grant.id, grant.expires_at));
        self.revoke(&unexpired.collect::<Vec<_>>())?;
        self.queue_logouts(&ended, now).map(|()| ended.len())
    }

    pub fn end_grant(&mut self, id: Uuid) -> Result<usize> {
        self.end_grants("id = ?1", &params![id])
    }

    pub fn end_grants_at(&mut self, session: Uuid, app: &str) -> Result<usize> {
        self.end_grants("session = ?1 AND app = ?2", &params![session, app])
    }

    /// Signs an account out of one client, and forgets its consent. Says whether there was either.
    pub fn leave_client(&mut self, account: Uuid, app: &str, now: Timestamp) -> Result<bool> {
        self.lock_account(account)?;
        if self.is_client_name(app)? {
            self.note_disconnect(account, app, now)?;
        }
        let statement = "DELETE FROM oidc_consents WHERE account = ?1 AND app = ?2 RETURNING app";
        let consent: Option<String> = self.row(statement, &params![account, app])?;
        Ok(self.end_grants("account = ?1 AND app = ?2", &params![account, app])? > 0
            || consent.is_some())
    }

    /// Each client that an account is signed in to, with the time of its last sign-in there, and each that
    /// only has its consent.
    pub fn clients_of(&mut self, account: Uuid, now: Unix) -> Result<Vec<(String, Option<Unix>)>> {
        let query = "SELECT app, max(created_at) FROM (
            SELECT app, created_at FROM oidc_grants WHERE account = ?1 AND expires_at > ?2
            UNION ALL SELECT app, NULL FROM oidc_consents WHERE account = ?1) AS clients GROUP BY app ORDER BY app";
        self.rows(query, &params![account, now])
    }

    /// One page of all grants, starting after the grant `after`.
    pub fn grants(&mut self, after: Uuid, limit: u64) -> Result<Vec<GrantRecord>> {
        let query = format!(
            "SELECT {} FROM oidc_grants WHERE id > ?1 ORDER BY id LIMIT ?2",
            GrantRecord::COLUMNS
        );
        self.rows(&query, &params![after, limit])
    }

    pub fn consent(&mut self, account: Uuid, app: &str) -> Result<Scopes> {
        let query = "SELECT scopes FROM oidc_consents WHERE account = ?1 AND app = ?2";
        Ok(self.row::<String>(query, &params![account, app])?.unwrap_or_default().into())
    }

    pub fn add_consent(&mut self, account: Uuid, app: &str, scopes: Scopes) -> Result<()> {
        self.lock_account(account)?;
        let scopes = self.consent(account, app)?.and(scopes).to_string();
        let statement = "INSERT INTO oidc_consents VALUES (?1, ?2, ?3) ON CONFLICT (account, app) DO UPDATE SET scopes = ?3";
        self.execute(statement, &params![account, app, scopes])
    }
}
