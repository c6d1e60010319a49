//! Checking app tokens, and noting their use.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use turnstr_protocol::token::app_token::TokenHash;
use turnstr_protocol::{Code, Refusal, Unix};

use super::Sessions;
use crate::base::bounds::APP_TOKENS;
use crate::base::telemetry::Caller;
use crate::state::store::LiveToken;

/// How far a token's recorded use may lag, so that a busy one causes few writes.
const USE_PRECISION: u64 = 60;

impl Sessions {
    pub(crate) async fn look_up_token(
        &self,
        caller: &Caller,
        hash: TokenHash,
    ) -> Result<Arc<LiveToken>, Refusal> {
        self.look_up(caller, move |tx| tx.live_token(hash)).await?.ok_or_else(unknown_token)
    }

    /// Refuses a token that has expired, and notes the use of any other.
    pub(crate) fn use_token(&self, token: &LiveToken, now: Unix) -> Result<(), Refusal> {
        if now >= token.ends_at {
            return Err(token_expired());
        }
        if now >= token.used_at.load(Relaxed) + USE_PRECISION {
            token.used_at.store(now, Relaxed);
            let mut uses = self.token_uses.lock();
            if uses.len() < APP_TOKENS.get() {
                uses.push((token.id, now));
            }
        }
        Ok(())
    }

    /// A failure is the store's to report, and each token's next use is noted again.
    pub(super) async fn save_token_uses(&self) {
        let uses = std::mem::take(&mut *self.token_uses.lock());
        if !uses.is_empty() {
            let _ = self.store.write(move |tx| tx.note_token_uses(&uses)).await;
        }
    }
}

pub(super) fn unknown_token() -> Refusal {
    Code::BadToken
        .because("this app token is unknown or was revoked; make a new one on the account page")
}

pub(super) fn token_expired() -> Refusal {
    Code::TokenExpired.because("this app token has expired; make a new one on the account page")
}
