//! The one way that a credential travels, the cheapest step first:
//!
//! ```text
//! charge the address → read and check → verify → permit (ban, policy) → spend (quotas, single use)
//! ```
//!
//! A key's quota is charged, and a proof spent, only once its signature holds. Otherwise anyone
//! could lock a victim out.

mod access;
mod login;
mod verify;

use std::rc::Rc;
use std::sync::Arc;

use nostr::prelude::PublicKey;
use turnstr_protocol::Refusal;

pub use self::access::{Candidate, Permitted, Reuse, Ticket, wrong_audience};
pub(crate) use self::login::Enrolment;
pub use self::login::Login;
pub(crate) use self::verify::Reusable;
pub use self::verify::{Challenged, Proven};
use crate::base::bounds::Holder;
use crate::base::common::Common;
use crate::base::telemetry::Caller;
use crate::services::challenge::Challenger;
use crate::services::groups::Groups;
use crate::services::limiter::{HeldRules, Limiter, LocalRules, Rulebook};
use crate::services::profiles::Profiles;
use crate::services::sessions::Sessions;
use crate::services::verifier::Verifier;
use crate::state::ephemeral::Ephemeral;
use crate::state::store::Store;

/// What the pipelines of all workers share.
#[derive(Clone)]
pub(crate) struct Parts {
    pub common: Arc<Common>,
    pub rulebook: Arc<Rulebook>,
    pub verifier: Verifier,
    pub reusable: Arc<Reusable>,
    pub ephemeral: Arc<Ephemeral>,
    pub store: Arc<Store>,
    pub sessions: Arc<Sessions>,
    pub profiles: Arc<Profiles>,
    pub groups: Arc<Groups>,
}

/// One HTTP worker's end of the pipeline.
pub struct Pipeline {
    parts: Parts,
    rules: Rc<LocalRules>,
    limiter: Limiter,
    pub challenger: Challenger,
}

impl Pipeline {
    /// Starts this worker's actors on the current thread.
    pub(crate) fn start(parts: Parts) -> Self {
        Self {
            rules: LocalRules::start(&parts.rulebook),
            limiter: Limiter::start(&parts.common),
            challenger: Challenger::start(&parts.common, &parts.store),
            parts,
        }
    }

    pub fn rules(&self) -> HeldRules {
        self.rules.current()
    }

    pub async fn charge_address(&self, caller: &Caller) -> Result<(), Refusal> {
        if caller.ip.is_none() {
            return Ok(());
        }
        self.limiter.charge(self.rules().per_ip.clone(), caller.holder()).await
    }

    /// The first step for a request that carries a proof. It is shed at once if the verifier is full.
    pub async fn charge_for_proof(&self, caller: &Caller) -> Result<(), Refusal> {
        self.parts.verifier.expect_room()?;
        self.charge_address(caller).await
    }

    /// Charges the address if this key is about to be stored, unless the operator has named it.
    pub(crate) async fn charge_for_account(
        &self,
        caller: &Caller,
        pubkey: PublicKey,
    ) -> Result<(), Refusal> {
        let rules = self.rules();
        if rules.new_accounts.is_off()
            || rules.policy.is_invited(&pubkey)
            || self.parts.sessions.key(pubkey).await?.is_some()
        {
            return Ok(());
        }
        let charged = self.limiter.charge(rules.new_accounts.clone(), caller.holder()).await;
        charged.map_err(|refusal| refusal.by_rule("limits.new_accounts"))
    }

    async fn charge_key(&self, pubkey: PublicKey) -> Result<(), Refusal> {
        let quota = self.rules().per_pubkey.clone();
        self.limiter.charge(quota, Holder::Key(pubkey)).await
    }
}
