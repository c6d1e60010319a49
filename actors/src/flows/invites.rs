//! Invitations: links that put whoever accepts them into a group.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use serde_json::json;
use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::policy::Group;
use turnstr_protocol::token::session::Session;
use turnstr_protocol::{Code, Refusal, Secret};
use uuid::Uuid;

use crate::base::clock;
use crate::base::settings::DAY;
use crate::base::telemetry::{Audit, Caller, Topic};
use crate::flows::pipeline::{Enrolment, Login, Pipeline, Proven};
use crate::services::limiter::Rulebook;
use crate::services::sessions::Grant;
use crate::state::store::{Enrolled, Invite, Store};

const LIFE: u64 = 7 * DAY;
const MAX_LIFE: u64 = 366 * DAY;
const TOKEN_BYTES: usize = 20;
const MAX_USES: u64 = 100_000;

pub struct Invites {
    pub(crate) store: Arc<Store>,
    pub(crate) rulebook: Arc<Rulebook>,
    pub(crate) audit: Arc<Audit>,
}

impl Invites {
    /// Also returns its token, of which only a hash is stored.
    pub async fn create(
        &self,
        group: &Group,
        uses: Option<u64>,
        expires_in: Option<u64>,
    ) -> Result<(Invite, Secret), Refusal> {
        let (uses, lifetime, now) =
            (uses.unwrap_or(1), expires_in.unwrap_or(LIFE), clock::now().unix());
        if !(1..=MAX_USES).contains(&uses) {
            return Err(Code::Malformed.because(format!("`uses` is 1 to {MAX_USES}")));
        }
        if !(1..=MAX_LIFE).contains(&lifetime) {
            return Err(Code::Malformed.because("`expires_in` is 1 second to a year, in seconds"));
        }
        let policy = &self.rulebook.current().policy;
        if policy.apps().any(|app| app.denies_group(&group.name))
            && !policy.apps().any(|app| app.allows_group(&group.name))
        {
            return Err(Code::Conflict.because(
                "apps only deny this group, so an invitation would shut out whoever accepts it",
            ));
        }
        let invite = Invite {
            id: clock::new_id(),
            name: group.name.to_string(),
            uses,
            used: 0,
            created_at: now,
            expires_at: now + lifetime,
        };
        let token = Secret::random::<TOKEN_BYTES>();
        let (new, hash) = (invite.clone(), hash_of(token.expose()));
        self.store.write(move |tx| tx.add_invite(&new, &hash)).await.map(|()| (invite, token))
    }

    pub async fn list(&self, after: Option<Uuid>, limit: u64) -> Result<Vec<Invite>, Refusal> {
        self.store.read(move |tx| tx.invites(after, limit, clock::now().unix())).await
    }

    /// Returns its group. Those who have joined stay.
    pub async fn revoke(&self, id: Uuid) -> Result<String, Refusal> {
        self.store.write(move |tx| tx.delete_invite(id)).await
    }

    /// The invitation that `token` is for, if it can still be accepted.
    pub async fn show(&self, token: &str) -> Result<Invite, Refusal> {
        let invite = self.find(token).await?;
        invite.expect_unused().map(|()| invite)
    }

    pub async fn accept(&self, caller: &Caller, token: &str, by: &Session) -> Result<(), Refusal> {
        self.join(caller, &self.find(token).await?, token, by.pubkey).await.map(drop)
    }

    /// Signs in the key that `proof` verifies. It gets an account even while registration is closed.
    pub async fn accept_and_log_in(
        &self,
        pipeline: &Pipeline,
        login: Login<'_>,
        token: &str,
        proof: impl Future<Output = Result<Proven, Refusal>>,
    ) -> Result<Grant, Refusal> {
        let invite = self.find(token).await?;
        pipeline
            .log_in_after(
                login,
                proof,
                || Ok(()),
                async |key, ()| self.join(login.caller, &invite, token, key).await,
            )
            .await
    }

    async fn find(&self, token: &str) -> Result<Invite, Refusal> {
        if hex::decode_to_array::<_, TOKEN_BYTES>(token.trim()).is_err() {
            let why = "this invitation link is incomplete; copy all of it, and nothing after it";
            return Err(Code::Malformed.because(why));
        }
        let hash = hash_of(token);
        let invite = self.store.read(move |tx| tx.invite(&hash, clock::now().unix())).await?;
        let gone = |_| Code::NotFound.because("the group of this invitation no longer exists");
        self.rulebook.current().policy.group_named(&invite.name).map_err(gone)?;
        Ok(invite)
    }

    async fn join(
        &self,
        caller: &Caller,
        invite: &Invite,
        token: &str,
        key: PublicKey,
    ) -> Result<Enrolment, Refusal> {
        let hash = hash_of(token);
        let room = self.store.room_for_members();
        let joined = self
            .store
            .write(move |tx| tx.accept_invite(&hash, key, room, clock::now().unix()))
            .await?;
        if let Some(Enrolled { account, .. }) = joined {
            let details = || json!({"action": "accept_invite", "account": account, "group": invite.name, "invite": invite.id});
            self.audit.record(Topic::Account, caller, details);
        }
        Ok(if joined.is_some_and(|joined| joined.is_new) {
            Enrolment::NewAccount
        } else {
            Enrolment::Known
        })
    }
}

fn hash_of(token: &str) -> [u8; 32] {
    sha256(token.trim().as_bytes())
}
