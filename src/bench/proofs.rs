//! Requests that carry a credential, and NIP-98 ones signed ahead of the run.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use base64::Engine;
use nostr::prelude::Keys;
use turnstr_actors::base::clock;
use turnstr_protocol::proof::event::{HTTP_AUTH, Template};

use super::Target;
use super::client::{Failure, Request, UNREADABLE};

/// Inside the gateway's default window of a minute.
const SHELF_LIFE: Duration = Duration::from_secs(45);

impl Target {
    /// A request that checks a credential, still without one.
    pub(super) fn check(&self) -> Request {
        let Some(app) = &self.app else { return Request::new("GET", "/v1/me", &self.url) };
        Request::new("GET", "/v1/check/forwarded", &self.url)
            .header("x-forwarded-method", "GET")
            .header("x-forwarded-proto", app.scheme().name())
            .header("x-forwarded-host", app.authority())
            .header("x-forwarded-uri", "/")
    }

    /// A check with a NIP-98 header. A forged one has a true id and another event's signature, so
    /// that only the whole verification can refuse it.
    pub(super) fn proof(&self, keys: &Keys, signature: Signature) -> Result<Request, Failure> {
        let url = self
            .app
            .as_ref()
            .map_or_else(|| format!("{}/v1/me", self.public_url), |app| format!("{app}/"));
        let sign = |content| {
            Template::new(
                HTTP_AUTH,
                clock::now().unix(),
                &[["u", &url], ["method", "GET"]],
                content,
            )
            .sign(keys)
            .map_err(|_| UNREADABLE)
        };
        let mut event = sign("")?;
        if signature == Signature::Forged {
            event.sig = sign("another")?.sig;
        }
        Ok(self.check().header(
            "authorization",
            &format!("Nostr {}", base64::prelude::BASE64_STANDARD.encode(event.as_json())),
        ))
    }
}

/// Signed requests, oldest first.
#[derive(Default)]
pub struct SignedRequests(VecDeque<(Instant, Request)>);

impl SignedRequests {
    pub fn add(&mut self, request: Request) {
        self.0.push_back((Instant::now(), request));
    }

    pub fn take(&mut self) -> Option<Request> {
        std::iter::from_fn(|| self.0.pop_front())
            .find(|(made, _)| made.elapsed() < SHELF_LIFE)
            .map(|(_, request)| request)
    }

    /// For a request that can be sent again and again.
    pub fn reuse(
        &mut self,
        make: impl FnOnce() -> Result<Request, Failure>,
    ) -> Result<&Request, Failure> {
        self.0.retain(|(made, _)| made.elapsed() < SHELF_LIFE);
        if self.0.is_empty() {
            self.add(make()?);
        }
        self.0.front().map(|(_, request)| request).ok_or(UNREADABLE)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Signature {
    Genuine,
    Forged,
}
