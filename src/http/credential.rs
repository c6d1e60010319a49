//! The credential of a request to the gateway's own routes.

use actix_web::http::header::AUTHORIZATION;
use nostr::prelude::Event;
use turnstr_actors::observe::Via;
use turnstr_actors::pipeline::{Proven, Ticket};
use turnstr_protocol::credential::Authorization;
use turnstr_protocol::headers::{cookie_name, is_safe};
use turnstr_protocol::session::Session;
use turnstr_protocol::{Code, Refusal, nip98};

use super::{Answer, MAX_BODY, Request};

#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Ticket(Ticket<'a>),
    Nostr(&'a str),
}

impl Credential<'_> {
    pub fn missing() -> Refusal {
        Code::Unauthenticated
            .because("no credential was sent; sign in, or send `Authorization: Bearer` or `Nostr`")
    }
}

impl Request<'_> {
    /// The credential in `Authorization`, which wins over any cookie.
    pub fn authorization(&self) -> Answer<Option<Credential<'_>>> {
        let mut values = self.http.headers().get_all(AUTHORIZATION);
        let Some(value) = values.next() else { return Ok(None) };
        if values.next().is_some() {
            return Err(Code::Malformed
                .because("the request has more than one Authorization header")
                .in_credential());
        }
        Ok(match Authorization::parse(value.as_bytes())? {
            Authorization::Bearer(token) => Some(Credential::Ticket(Ticket::Bearer(token))),
            Authorization::Nostr(event) => Some(Credential::Nostr(event)),
            Authorization::Foreign => None,
        })
    }

    /// The header, or else a cookie.
    pub fn credential(&self) -> Answer<Credential<'_>> {
        self.authorization()?
            .or_else(|| {
                self.usable_cookie().map(|cookie| Credential::Ticket(Ticket::Cookie(cookie)))
            })
            .ok_or_else(Credential::missing)
    }

    /// The cookie of the app that is asking, of the gateway, or of any app: the first that the
    /// asking page may use.
    fn usable_cookie(&self) -> Option<&str> {
        let (https, page) = (self.is_https(), self.page());
        let prefix = cookie_name(Some(""), https);
        let named = |app| Some((app, self.session_cookie(app, https)?));
        let of_any_app = self.cookie_pairs().filter_map(|pair| {
            let (app, value) =
                str::from_utf8(pair.strip_prefix(prefix.as_bytes())?).ok()?.split_once('=')?;
            Some((Some(app), value))
        });
        let of_app = self.app().and_then(|app| named(Some(&*app.name)));
        let mut cookies = of_app.into_iter().chain(named(None)).chain(of_any_app);
        let usable = cookies.find(|(app, _)| self.rules.policy.expect_trusted(page, *app).is_ok());
        usable.map(|(_, cookie)| cookie)
    }

    /// A cookie or a token. A cookie changes something only for a configured origin.
    pub fn ticket(&self) -> Answer<Ticket<'_>> {
        match self.credential()? {
            Credential::Nostr(_) => Err(Code::Unauthenticated
                .because("this route needs a session, and NIP-98 has none; sign in")),
            Credential::Ticket(ticket @ Ticket::Cookie(_))
                if !is_safe(self.http.method().as_str()) =>
            {
                self.page().expect_known().map(|()| ticket)
            }
            Credential::Ticket(ticket) => Ok(ticket),
        }
    }

    /// An app never gets at an account, not even through the cookie of a user who is on its page.
    pub fn account_ticket(&self) -> Answer<Ticket<'_>> {
        let (header, cookie) = (self.authorization()?, self.session_cookie(None, self.is_https()));
        let ticket = match cookie.filter(|_| header.is_none()) {
            Some(own) => Ticket::Cookie(own),
            None => self.ticket()?,
        };
        if let Ticket::Cookie(_) = ticket {
            self.page().expect_gateway()?;
        }
        Ok(ticket)
    }

    /// A session with the gateway's own audience.
    pub async fn account_session(&self) -> Answer<Session> {
        self.admit().await?;
        let session = self.pipeline().session(&self.caller, self.account_ticket()?).await?;
        if session.app.is_some() {
            return Err(Code::BadToken
                .because("this credential is an app's; sign in to the gateway itself"));
        }
        Ok(session)
    }

    /// The event in a NIP-98 header.
    pub fn signed_event(&self, header: &str) -> Answer<Event> {
        self.caller.via.set(Via::Nip98);
        nip98::decode(header)
    }

    /// Verifies a header's event, and the body if it names one. The body comes first, so that nothing
    /// is judged by how things stood before a slow one.
    pub async fn prove_header(&self, event: Event, signed: &nip98::Request<'_>) -> Answer<Proven> {
        let body = if nip98::names_payload(&event) {
            self.body(MAX_BODY).await?
        } else {
            Default::default()
        };
        let proven = self.pipeline().prove_request(event, signed).await?;
        if let Some(payload) = proven.payload {
            payload.check(&body)?;
        }
        Ok(proven)
    }

    pub(super) fn expect_admin(&self) -> Answer<()> {
        match self.authorization() {
            Ok(Some(Credential::Ticket(Ticket::Bearer(token))))
                if self.gateway().admin_token.matches(token) =>
            {
                Ok(())
            }
            Ok(Some(_)) => Err(Code::BadToken.because("that is not the admin token")),
            _ => {
                Err(Code::Unauthenticated
                    .because("send the admin token as `Authorization: Bearer`"))
            }
        }
    }

    /// Counts an access decision, and passes it on.
    pub fn decided<T>(&self, decision: Answer<T>) -> Answer<T> {
        let (caller, refusal) = (&self.caller, decision.as_ref().err().map(|refusal| refusal.code));
        self.gateway().metrics.decisions.count(
            caller.app.borrow().as_deref(),
            caller.via.get(),
            refusal,
        );
        decision
    }
}
