//! The OpenID Connect provider.

mod authorize;
mod clients;
mod inspect;
mod keys;
mod leave;
mod logout_sender;
mod review;
mod token;

use std::sync::Arc;

use actix::ArbiterHandle;
use turnstr_protocol::keys::master::SealingKey;
use turnstr_protocol::oidc::RefreshTokens;
use turnstr_protocol::oidc::claims::Hint;
use turnstr_protocol::policy::{App, Place, Policy};
use turnstr_protocol::token::jws::TokenType;
use turnstr_protocol::token::session::Session;
use turnstr_protocol::{Code, Refusal};

pub use self::authorize::{Authorization, Next};
pub use self::clients::AuthenticatedClient;
use self::clients::Guesses;
pub use self::keys::{Keys, LeadTime};
pub use self::leave::{LOGOUT_PARAMS, LogoutOutcome, LogoutRequest};
pub use self::token::Tokens;
use crate::base::common::Common;
use crate::services::limiter::Rulebook;
use crate::services::sessions::Sessions;
use crate::state::store::Store;

/// The parameter in which a request carries what its user has done so far, sealed.
pub const STEP: &str = "turnstr_step";
/// How long a user may take over a page.
const STEP_TTL: u64 = 1800;

pub struct Provider {
    pub keys: Keys,
    common: Arc<Common>,
    store: Arc<Store>,
    sessions: Arc<Sessions>,
    rulebook: Arc<Rulebook>,
    /// Seals codes and steps.
    vault: SealingKey,
    refresh_tokens: RefreshTokens,
    guesses: Guesses,
}

impl Provider {
    pub(crate) fn start(
        common: &Arc<Common>,
        store: &Arc<Store>,
        sessions: &Arc<Sessions>,
        rulebook: &Arc<Rulebook>,
        arbiter: &ArbiterHandle,
    ) -> Result<Arc<Self>, Refusal> {
        let provider = Arc::new(Self {
            keys: Keys::new(common, store)?,
            common: common.clone(),
            store: store.clone(),
            sessions: sessions.clone(),
            rulebook: rulebook.clone(),
            vault: common.master.vault("oidc")?,
            refresh_tokens: RefreshTokens::new(&common.master),
            guesses: Guesses::new(&common.metrics),
        });
        let running = provider.clone();
        arbiter.spawn(common.supervisor.guard("oidc", async move {
            let keys = running.keys.keep(&running.rulebook);
            tokio::join!(keys, running.deliver_logouts(), running.review_grants());
        }));
        Ok(provider)
    }

    fn permit(&self, policy: &Policy, client: &App, session: &Session) -> Result<(), Refusal> {
        self.sessions.permit(policy, session.person(), session.strength, Place::Client(client))
    }

    fn issuer(&self) -> &str {
        self.common.config.public_url.as_str()
    }

    fn read_hint(&self, token: &str) -> Result<Hint, Refusal> {
        let keys = self.store.mirror.oidc_keys.load();
        let hint = keys.named_by(token).and_then(|key| key.open::<Hint>(TokenType::Jwt, token));
        let unknown =
            || Code::Malformed.because("`id_token_hint` is not an ID token of this gateway");
        hint.filter(|hint| hint.iss == self.issuer()).ok_or_else(unknown)
    }
}
