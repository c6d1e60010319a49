//! The kinds of credential, and the way of each to someone who can be judged.

use actix_web::http::header::AUTHORIZATION;
use turnstr_actors::observe::Via;
use turnstr_actors::pipeline::{Candidate, Ticket};

use turnstr_protocol::web::credential::Authorization;
use turnstr_protocol::{Code, Refusal};

use super::{Place, nip98};
use crate::http::{Answer, Request};

#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Ticket(Ticket<'a>),
    Nostr(&'a str),
}

/// The credential in `Authorization`.
pub fn authorization<'r>(request: &'r Request) -> Answer<Option<Credential<'r>>> {
    let mut values = request.http.headers().get_all(AUTHORIZATION);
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

impl<'a> Credential<'a> {
    pub fn missing() -> Refusal {
        Code::Unauthenticated
            .because("no credential was sent; sign in, or send `Authorization: Bearer` or `Nostr`")
    }

    pub fn cookie(value: &'a str) -> Self {
        Self::Ticket(Ticket::Cookie(value))
    }

    /// Its kind, and its text as it was sent.
    pub fn parts(self) -> (Via, &'a str) {
        match self {
            Self::Ticket(Ticket::Cookie(text)) => (Via::Session, text),
            Self::Ticket(Ticket::Bearer(text)) => (Via::Bearer, text),
            Self::Nostr(text) => (Via::Nip98, text),
        }
    }

    pub(super) async fn identify(
        self,
        request: &Request<'_>,
        place: Place<'_>,
    ) -> Answer<Candidate> {
        match self {
            Self::Nostr(header) => Box::pin(nip98::identify(request, header, place)).await,
            Self::Ticket(ticket) => {
                if let (Ticket::Cookie(_), Place::App(visit, _)) = (ticket, place) {
                    visit.expect_may_use_cookie(&request.http, &request.rules.policy)?;
                }
                request.pipeline().identify_ticket(&request.caller, ticket).await
            }
        }
    }
}
