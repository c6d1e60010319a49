//! Which client a request is from.

use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use quick_cache::unsync::Cache;
use turnstr_protocol::oidc::ErrorKind::InvalidClient;
use turnstr_protocol::oidc::{ClientLogin, OauthError};
use turnstr_protocol::policy::{App, Client, Policy};
use turnstr_protocol::{Code, Refusal, Unix};

use super::Provider;
use crate::base::bounds::{CLIENT_GUESSES, Holder};
use crate::base::clock;
use crate::base::telemetry::{Caller, Metrics};

/// Wrong secrets that one address may offer for one client in a window.
const MAX_GUESSES: u32 = 10;
const WINDOW: u64 = 60;

/// A client that has shown its secret, or has none.
#[derive(Clone, Copy)]
pub struct AuthenticatedClient<'a> {
    pub(super) app: &'a App,
    pub client: &'a Client,
    pub(super) policy: &'a Policy,
}

/// Counted by address, so that a stranger's guesses do not lock the client out.
pub(super) struct Guesses {
    counts: Mutex<Cache<(Holder, Arc<str>), GuessCount>>,
    entries: IntGauge,
    refusals: IntCounter,
}

#[derive(Clone, Copy)]
struct GuessCount {
    wrong: u32,
    ends_at: Unix,
}

impl Guesses {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            counts: Cache::new(CLIENT_GUESSES.get()).into(),
            entries: metrics.bounded(CLIENT_GUESSES),
            refusals: metrics.limited("client_secret"),
        }
    }

    /// Past the limit even the right secret is refused, or the limit would stop no guessing.
    fn judge(
        &self,
        guesser: (Holder, Arc<str>),
        is_right: bool,
        now: Unix,
    ) -> Result<(), OauthError> {
        let mut counts = self.counts.lock();
        let running = counts.get(&guesser).copied().filter(|count| now < count.ends_at);
        let GuessCount { wrong, ends_at } =
            running.unwrap_or(GuessCount { wrong: 0, ends_at: now + WINDOW });
        if wrong >= MAX_GUESSES {
            self.refusals.inc();
            let refusal = Code::RateLimited.because(
                "too many wrong secrets for this client from this address; wait and try again",
            );
            return Err(Refusal { retry_after: Some(ends_at - now), ..refusal }.into());
        }
        if is_right {
            return Ok(());
        }
        counts.insert(guesser, GuessCount { wrong: wrong + 1, ends_at });
        self.entries.set(counts.len() as i64);
        Err(InvalidClient.because("the client's secret is wrong or missing"))
    }
}

impl Provider {
    pub fn prove<'a>(
        &self,
        caller: &Caller,
        policy: &'a Policy,
        login: &ClientLogin,
    ) -> Result<AuthenticatedClient<'a>, OauthError> {
        let (app, client) = policy
            .client_named(&login.id)
            .map_err(|unknown| InvalidClient.because(unknown.message))?;
        caller.app.replace(Some(app.name.clone()));
        match (client.is_public(), login.proves(client)) {
            (true, true) => {}
            (true, false) => {
                return Err(InvalidClient.because("this client is public, and must send no secret"));
            }
            (false, is_right) => self.guesses.judge(
                (caller.holder(), app.name.clone()),
                is_right,
                clock::now().unix(),
            )?,
        }
        Ok(AuthenticatedClient { app, client, policy })
    }
}
