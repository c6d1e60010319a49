//! The one decision behind the three checks and the built-in proxy: may this request enter this app?

use std::sync::Arc;

use actix_web::http::header::{SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use bytes::{Bytes, BytesMut};
use turnstr_actors::observe::Via;
use turnstr_actors::pipeline::{Identity, Reuse, Ticket};
use turnstr_protocol::headers::is_safe;
use turnstr_protocol::origin::{MAX_RETURN_URL, Origin, query_value};
use turnstr_protocol::policy::{Access, App, Exchange, Page, Policy, Replay};
use turnstr_protocol::{Code, Refusal, nip98, pubkey};

use crate::http::{Answer, Credential, Request, redirect};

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
    /// The body, if it had to be read to check its hash.
    pub body: Option<Bytes>,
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

    fn only_reads(&self) -> bool {
        is_safe(self.method) && self.exchange == Exchange::Plain
    }

    pub async fn judge(&self, request: &Request<'_>) -> Answer<Pass> {
        request.caller.app.replace(Some(self.app.name.clone()));
        let access = self.app.access(self.method, self.target, self.exchange)?;
        let mut body = None;
        match self.identify(request, &access, &mut body).await {
            Ok(identity) => Ok(Pass { identity: Some(identity), body }),
            Err(refusal)
                if access.is_public()
                    && leaves_anonymous(&refusal, request)
                    && (body.is_some() || !request.has_lost_body()) =>
            {
                request.caller.via.set(Via::Public);
                Ok(Pass { identity: None, body })
            }
            Err(refusal) => Err(refusal),
        }
    }

    pub fn credential<'r>(&self, request: &'r Request) -> Answer<Credential<'r>> {
        let cookie = || {
            request
                .session_cookie(Some(&self.app.name), self.origin.is_https())
                .map(|cookie| Credential::Ticket(Ticket::Cookie(cookie)))
        };
        match request.authorization()? {
            // An app's pages may send a bearer token of the app's own.
            Some(bearer @ Credential::Ticket(Ticket::Bearer(token))) => Ok(cookie()
                .filter(|_| !request.gateway().sessions.is_ours(token))
                .unwrap_or(bearer)),
            header => header.or_else(cookie).ok_or_else(Credential::missing),
        }
    }

    async fn identify(
        &self,
        request: &Request<'_>,
        access: &Access<'_>,
        body: &mut Option<Bytes>,
    ) -> Answer<Identity> {
        match self.credential(request)? {
            Credential::Nostr(header) => Box::pin(self.prove(request, header, access, body)).await,
            Credential::Ticket(ticket) => {
                // A browser adds the cookie whichever page asks, and a WebSocket knows no CORS.
                if matches!(ticket, Ticket::Cookie(_)) && !self.only_reads() {
                    let page = request.page_given(|| Page::App(self.app));
                    page.expect_known()?;
                    request.rules.policy.expect_trusted(page, Some(&self.app.name))?;
                }
                request
                    .pipeline()
                    .enter_by_ticket(&request.caller, ticket, &request.rules, access)
                    .await
            }
        }
    }

    async fn prove(
        &self,
        request: &Request<'_>,
        header: &str,
        access: &Access<'_>,
        body: &mut Option<Bytes>,
    ) -> Answer<Identity> {
        let (pipeline, Request { caller, rules, .. }) = (request.pipeline(), request);
        caller.via.set(Via::Nip98);
        pipeline.admit_proof(caller).await?;
        let signed = nip98::Request {
            method: self.method,
            origins: std::slice::from_ref(self.origin),
            target: self.target,
        };
        let proven = pipeline.prove_request(nip98::decode(header)?, &signed).await?;
        let may_repeat = self.app.replay == Replay::AllowReads && self.only_reads();
        let reuse = if may_repeat { Reuse::Allowed } else { Reuse::Refused };
        let identity = pipeline.judge(caller, &proven, rules, Some(access), reuse).await?;
        let may_have_body =
            self.body == Body::Present || (self.body == Body::Unseen && !is_safe(self.method));
        match identity.payload {
            None if self.app.require_payload && may_have_body => {
                return Err(Code::PayloadMismatch
                    .because("this app requires a `payload` tag with the SHA-256 of the body"));
            }
            Some(payload) if self.body == Body::Absent => payload.check(b"")?,
            _ => {}
        }
        // A body can take minutes. So its proof is spent first, and its key is judged again afterwards.
        pipeline.honour(proven, rules, Some(self.app), reuse).await?;
        if let (Some(payload), Body::Present) = (identity.payload, self.body) {
            payload.check(body.insert(request.upload(identity.pubkey).await?))?;
            let policy = &request.gateway().rules().policy;
            self.expect_permitted(policy, Some(&identity))?;
            request.gateway().sessions.confirm(&identity, policy).await?;
        }
        Ok(identity)
    }

    /// Sends a person to sign in, and refuses anyone else.
    pub fn turn_away(&self, request: &Request, refusal: Refusal) -> Answer {
        let Some(login) = self.login_url(request, &refusal) else { return Err(refusal) };
        request.record(&refusal);
        Ok(redirect(&login))
    }

    /// Where to send a person who was refused for want of a session.
    pub fn login_url(&self, request: &Request, refusal: &Refusal) -> Option<String> {
        let lacks_session = refusal.status == 401 && matches!(request.authorization(), Ok(None));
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

impl Pass {
    /// The values of the six identity headers, cut from one allocation.
    pub fn values(&self, request: &Request) -> [Bytes; 6] {
        let method = Bytes::from_static(request.caller.via.get().name().as_bytes());
        let Some(Identity { pubkey, account, payload, .. }) = &self.identity else {
            return [Bytes::new(), Bytes::new(), Bytes::new(), Bytes::new(), method, Bytes::new()];
        };
        let mut buffer = BytesMut::with_capacity(256);
        let mut cut = |text: &[u8]| {
            buffer.extend_from_slice(text);
            buffer.split().freeze()
        };
        [
            cut(hex::Buffer::<32>::new().format(pubkey.as_bytes()).as_bytes()),
            cut(&pubkey::npub_bytes(pubkey)),
            account.map_or_else(Bytes::new, |account| {
                cut(account.hyphenated().encode_lower(&mut [0; 36]).as_bytes())
            }),
            match request.rules.policy.member(pubkey).groups {
                [] => Bytes::new(),
                groups => cut(groups.join(",").as_bytes()),
            },
            method,
            payload.map_or_else(Bytes::new, |payload| payload.to_hex().into()),
        ]
    }
}
