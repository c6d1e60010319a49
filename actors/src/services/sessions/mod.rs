//! Sessions and their tokens. Writes go to the store's thread, which commits them in
//! groups. Checking a cookie or a token reads only memory.

mod app_tokens;
mod browser;
mod client_tokens;
mod grant;
mod identity;
mod maintenance;
mod operator;
mod schedule;
mod verified;

use std::sync::Arc;
use std::time::Duration;

use nostr::prelude::PublicKey;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde_json::{Value, json};
use turnstr_protocol::oidc::claims;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::{Place, Policy};
use turnstr_protocol::token::jws::{Algorithm, SigningKey, TokenType};
use turnstr_protocol::token::jwt;
use turnstr_protocol::token::session::{Session, Strength, Tickets};
use turnstr_protocol::units::span::Span;
use turnstr_protocol::{Code, Refusal, Timestamp, Unix};
use uuid::Uuid;

pub use self::grant::{Grant, ProfileOf};
pub use self::identity::{Identity, Revision, Validity};
pub use self::operator::AccountReport;
use self::schedule::Schedule;
pub(crate) use self::schedule::{SPREAD, retire, withdraw};
use self::verified::Verified;
use crate::base::bounds::{Budget, CLIENT_TOKENS, LOOKUPS, TOKENS};
use crate::base::clock::skew::STORES;
use crate::base::common::Common;
use crate::base::telemetry::{Audit, CacheStats, Caller, Topic};
use crate::base::{clock, settings};
use crate::state::store::{self, CacheMiss, KeyLoader, KeyRecord, Store, Tx};

/// What a logout ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Session,
    /// All of the account's sessions.
    Account,
}

pub struct Sessions {
    store: Arc<Store>,
    tickets: Tickets,
    verified: Verified,
    verified_stats: CacheStats,
    /// The access tokens of OpenID Connect clients whose signature holds.
    client_tokens: Cache<[u8; 32], Arc<claims::Access>>,
    client_token_stats: CacheStats,
    schedule: Schedule,
    issuer: String,
    settings: settings::Tokens,
    fresh_for: Span,
    /// Sessions that began by then are from a release that did not record how they were proven.
    unfresh_until: Timestamp,
    /// Database jobs that no rate covers, as cookies and tokens have none.
    lookups: Arc<Budget>,
    /// Uses of app tokens that are yet to be stored.
    token_uses: Mutex<Vec<(Uuid, Unix)>>,
    email_domain: String,
    audit: Arc<Audit>,
}

impl Sessions {
    pub(crate) async fn start(common: &Common, store: Arc<Store>) -> Result<Arc<Self>, Refusal> {
        let Common { config, master, metrics, audit, supervisor, .. } = common;
        let schedule = Schedule {
            loader: KeyLoader::new(master, &config.tokens)?,
            longest_ttl: config.longest_token_ttl().secs(),
            notice: if store.is_shared() { SPREAD } else { Duration::ZERO },
        };
        let sessions = Arc::new(Self {
            fresh_for: config.login.fresh_for,
            unfresh_until: store.read(|tx| tx.unfresh_until()).await?,
            store,
            tickets: Tickets::new(master),
            verified: Verified::new(),
            verified_stats: metrics.cache(TOKENS),
            client_tokens: Cache::new(CLIENT_TOKENS.get()),
            client_token_stats: metrics.cache(CLIENT_TOKENS),
            schedule,
            issuer: config.public_url.to_string(),
            settings: config.tokens.clone(),
            lookups: metrics.budget("requests waiting for the database", LOOKUPS, 8),
            token_uses: Mutex::default(),
            email_domain: config.identity.email_domain.clone(),
            audit: audit.clone(),
        });
        // With a wrong clock it starts all the same, so that its readiness can say so.
        let has_started = !STORES.is_ours_wrong();
        if has_started {
            sessions.change_keys(Schedule::start).await?;
        }
        sessions.measure(metrics);
        let upkeep = sessions.clone().maintain(has_started, metrics.clone());
        actix::spawn(supervisor.guard("session", upkeep));
        Ok(sessions)
    }

    pub fn jwks(&self) -> Value {
        self.store.mirror.keyring.load().jwks()
    }

    pub fn username(&self, account: &Uuid) -> String {
        self.store.mirror.username(account)
    }

    /// The address that apps are told. It is no mailbox, and nothing that its user can choose.
    pub fn email(&self, account: &Uuid) -> String {
        [&self.username(account), "@", &self.email_domain].concat()
    }

    pub fn cookie(&self, session: &Session) -> String {
        self.tickets.cookie(session)
    }

    /// Whether a token is meant for the gateway. An HS256 header names no one in particular.
    pub fn is_ours(&self, token: &str) -> bool {
        let is_signer = |key: &SigningKey| {
            key.algorithm() != Algorithm::HS256 || jwt::verify(key, token, &self.issuer).is_ok()
        };
        self.store.mirror.keyring.load().named_by(token).is_some_and(is_signer)
            || (TokenType::looks_like_access(token)
                && self.store.mirror.oidc_keys.load().named_by(token).is_some())
    }

    /// Whose cookie this is, for showing and not for deciding.
    pub fn holder_of(&self, cookie: &str) -> Option<Person> {
        let session = self.read_cookie(cookie, clock::now().unix()).ok()?;
        (self.store.mirror.is_live(&session.id) != Some(false)).then(|| session.person())
    }

    pub(crate) fn read_cookie(&self, text: &str, now: Unix) -> Result<Session, Refusal> {
        self.tickets.read_cookie(text, now)
    }

    pub(crate) fn read_token(&self, token: &str, now: Unix) -> Result<Session, Refusal> {
        // Even a cached token needs its key, so withdrawing a key ends its tokens at once.
        let keyring = self.store.mirror.keyring.load();
        let key = keyring.named_by(token).ok_or_else(|| jwt::unknown_key(token))?;
        let tag = self.verified.tag(token);
        let session = match self.verified_stats.count(self.verified.get(tag)) {
            Some(session) => session,
            None => jwt::verify(key, token, &self.issuer)
                .inspect(|session| self.verified.insert(tag, session, session.expires_at))?,
        };
        if now >= session.expires_at {
            return Err(Code::TokenExpired
                .because("the access token has expired; refresh it, or sign in again"));
        }
        Ok(session)
    }

    /// The one decision, with what the policy does not know: bans, and whether this replica can tell.
    pub fn permit(
        &self,
        policy: &Policy,
        person: Person,
        proof: Strength,
        place: Place,
    ) -> Result<(), Refusal> {
        self.expect_unbanned(&person.pubkey)?;
        policy.permit(person, proof, place)
    }

    /// The same for a session, which must not have ended, at the place of its own audience.
    pub async fn permit_session(
        &self,
        caller: &Caller,
        policy: &Policy,
        session: &Session,
    ) -> Result<(), Refusal> {
        self.expect_unended(caller, session.id).await?;
        self.permit(
            policy,
            session.person(),
            session.strength,
            policy.place_of(session.app.as_deref())?,
        )
    }

    /// Refuses a session whose proof is too old for a change to the account. Each proof has its own session.
    pub fn expect_fresh(&self, session: &Session) -> Result<(), Refusal> {
        let proven_at = Timestamp::of_id(&session.id);
        if proven_at <= self.unfresh_until || clock::now() > proven_at + self.fresh_for.0 {
            return Err(Code::StepUp
                .because("this change needs a recent signature; sign in again, and repeat it")
                .by_rule("login.fresh_for"));
        }
        Ok(())
    }

    pub async fn expect_unended(&self, caller: &Caller, id: Uuid) -> Result<(), Refusal> {
        let is_live = match self.store.mirror.is_live(&id) {
            Some(is_live) => is_live,
            None => Box::pin(self.with_slot(caller, self.store.is_live(id))).await?,
        };
        if is_live { Ok(()) } else { Err(revoked()) }
    }

    pub fn expect_unbanned(&self, pubkey: &PublicKey) -> Result<(), Refusal> {
        if let Some(ban) = self.store.mirror.directory.ban_on(pubkey) {
            return Err(ban.refusal());
        }
        self.store.expect_current()
    }

    /// The account and profile of a key, if it has an account.
    pub(crate) async fn key(&self, pubkey: PublicKey) -> Result<Option<Arc<KeyRecord>>, Refusal> {
        match self.store.mirror.key(&pubkey) {
            Ok(known) => Ok(known),
            Err(CacheMiss) => Box::pin(self.store.key(pubkey)).await,
        }
    }

    /// A key, with its account if that can change a decision of `policy`.
    pub(crate) async fn person(
        &self,
        pubkey: PublicKey,
        policy: &Policy,
    ) -> Result<Person, Refusal> {
        let key = if policy.names_accounts() { self.key(pubkey).await? } else { None };
        Ok(Person { pubkey, account: key.map(|key| key.account) })
    }

    /// Like [`Self::key`], for a caller who has not been charged.
    pub(crate) async fn key_for(
        &self,
        caller: &Caller,
        pubkey: PublicKey,
    ) -> Result<Option<Arc<KeyRecord>>, Refusal> {
        match self.store.mirror.key(&pubkey) {
            Ok(known) => Ok(known),
            Err(CacheMiss) => self.with_slot(caller, self.store.key(pubkey)).await,
        }
    }

    pub(crate) async fn look_up<T: Send + 'static>(
        &self,
        caller: &Caller,
        job: impl FnOnce(&mut Tx) -> store::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.with_slot(caller, self.store.read(job)).await
    }

    async fn with_slot<T>(
        &self,
        caller: &Caller,
        question: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let _slot = self.lookups.slot(caller.holder())?;
        question.await
    }

    pub async fn log_out(
        &self,
        caller: &Caller,
        session: &Session,
        scope: Scope,
    ) -> Result<(), Refusal> {
        let Session { id, account, .. } = *session;
        let _slot = self.lookups.slot(caller.holder())?;
        let until = session.expires_at.max(self.expiry_from(clock::now()));
        let surplus = if scope == Scope::Account {
            self.store.end_surplus_sessions(account).await?
        } else {
            0
        };
        let ending = self.store.write(move |tx| {
            // A database that was restored may have lost the session, whose cookie still passes.
            if tx.session(id)?.is_none() {
                tx.revoke(&[(id, until)])?;
            }
            match scope {
                Scope::Session => tx.end_browser(account, id),
                Scope::Account => tx.end_sessions(account, None),
            }
        });
        let ended = surplus + ending.await?;
        self.record_ending(
            caller,
            session,
            if scope == Scope::Account { "logout_all" } else { "logout" },
            ended,
        );
        Ok(())
    }

    pub(crate) fn record_ending(&self, caller: &Caller, by: &Session, reason: &str, ended: usize) {
        self.audit.record(
            Topic::Revocation,
            caller,
            || json!({"reason": reason, "account": by.account, "session": by.id, "ended": ended}),
        );
    }

    pub(crate) fn expiry_from(&self, began_at: Timestamp) -> Unix {
        began_at.unix() + self.settings.session_ttl.secs()
    }
}

pub(crate) fn revoked() -> Refusal {
    Code::Revoked.because("the session has ended; sign in again")
}
