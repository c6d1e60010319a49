//! A request to an app, whichever door it came through.

use std::sync::Arc;

use actix_web::http::header::{SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use turnstr_actors::observe::Via;
use turnstr_actors::pipeline::Ticket;
use turnstr_actors::session::Identity;
use turnstr_protocol::policy::{App, Exchange, Policy};
use turnstr_protocol::web::headers::is_safe;
use turnstr_protocol::web::origin::{MAX_RETURN_URL, Origin, query_value};
use turnstr_protocol::{Code, Refusal};

use super::{Credential, Place, authorization, counted, decide};
use crate::http::{Answer, Request, redirect};

/// A request to an app, as its client sent it.
pub struct Visit<'a> {
    pub app: &'a Arc<App>,
    pub origin: &'a Origin,
    pub method: &'a str,
    pub target: &'a str,
    pub exchange: Exchange,
    pub body: Body,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Body {
    /// It stays with the proxy that asks.
    Unseen,
    Absent,
    Present,
}

/// A request that may enter.
pub struct Pass {
    /// Absent on a public path.
    pub identity: Option<Identity>,
}

/// Proxies keep `Upgrade` to themselves when they ask, so a handshake's other headers count too.
pub fn exchange_of(request: &Request) -> Exchange {
    let headers = request.http.headers();
    if headers.contains_key(SEC_WEBSOCKET_KEY)
        || headers.contains_key(SEC_WEBSOCKET_VERSION)
        || headers
            .get_all(UPGRADE)
            .any(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
    {
        Exchange::Socket
    } else {
        Exchange::Plain
    }
}

impl Visit<'_> {
    /// Whether a later `policy` would let the same request in too.
    pub fn expect_permitted(&self, policy: &Policy, identity: Option<&Identity>) -> Answer<()> {
        let app = policy.app_at(self.origin)?;
        if app.name != self.app.name {
            return Err(Code::Forbidden.because("this origin now belongs to another app"));
        }
        let access = app.access(self.method, self.target, self.exchange)?;
        match identity {
            Some(identity) => access.permit(policy.member(&identity.pubkey)),
            None if access.is_public() => Ok(()),
            None => Err(Credential::missing()),
        }
    }

    pub(super) fn only_reads(&self) -> bool {
        is_safe(self.method) && self.exchange == Exchange::Plain
    }

    /// Decides, and counts the decision. `credential` is what [`Self::credential`] has found.
    pub async fn decide(
        &self,
        request: &Request<'_>,
        credential: Answer<Credential<'_>>,
    ) -> Answer<Pass> {
        request.caller.app.replace(Some(self.app.name.clone()));
        let access = match self.app.access(self.method, self.target, self.exchange) {
            Ok(access) => access,
            Err(refusal) => return counted(request, Err(refusal)),
        };
        let identity = match credential {
            Ok(credential) => decide(request, credential, Place::App(self, &access)).await,
            Err(refusal) => Err(refusal),
        };
        let identity = match identity {
            Err(refusal)
                if access.is_public()
                    && leaves_anonymous(&refusal, request)
                    && !request.has_lost_body() =>
            {
                request.caller.via.set(Via::Public);
                Ok(None)
            }
            identity => identity.map(Some),
        };
        counted(request, identity.map(|identity| Pass { identity }))
    }

    pub fn credential<'r>(&self, request: &'r Request) -> Answer<Credential<'r>> {
        let cookie = || {
            request
                .session_cookie(Some(&self.app.name), self.origin.scheme())
                .map(Credential::cookie)
        };
        match authorization(request)? {
            // An app's pages may send a bearer token of the app's own.
            Some(bearer @ Credential::Ticket(Ticket::Bearer(token))) => Ok(cookie()
                .filter(|_| !request.gateway().sessions.is_ours(token))
                .unwrap_or(bearer)),
            header => header.or_else(cookie).ok_or_else(Credential::missing),
        }
    }

    /// Sends a person to sign in, and refuses anyone else.
    pub fn turn_away(&self, request: &Request, refusal: Refusal) -> Answer {
        let Some(login) = self.login_url(request, &refusal) else { return Err(refusal) };
        request.record(&refusal);
        Ok(redirect(&login))
    }

    /// Where to send a person who was refused for want of a session.
    pub fn login_url(&self, request: &Request, refusal: &Refusal) -> Option<String> {
        let lacks_session = refusal.status == 401 && matches!(authorization(request), Ok(None));
        (lacks_session && request.is_navigation(self.method)).then(|| {
            let target = if self.origin.as_str().len() + self.target.len() > MAX_RETURN_URL {
                "/"
            } else {
                self.target
            };
            format!(
                "{}/login?return_to={}",
                request.public_url(),
                query_value(&[self.origin.as_str(), target].concat())
            )
        })
    }
}

/// On a public path, a credential that proves nothing is as good as none. A key that is proven and
/// then shut out or over its quota, or whose body is not the one it signed, is still refused.
fn leaves_anonymous(refusal: &Refusal, request: &Request) -> bool {
    request.caller.pubkey.get().is_none()
        || matches!(
            refusal.code,
            Code::BadToken | Code::Revoked | Code::Replayed | Code::Unavailable | Code::Overloaded
        )
}
