//! Enforces the credential that a route declares, before its handler runs.

use actix_web::http::header::HeaderName;
use turnstr_protocol::Code;
use turnstr_protocol::token::session::Session;
use uuid::Uuid;

use super::own::{account_session, expect_admin, identity, ticket};
use crate::http::{Admitted, Answer, Auth, Request, Route};

const ACCOUNT: HeaderName = HeaderName::from_static("x-turnstr-account");

pub async fn admit(request: &Request<'_>, route: &Route) -> Answer<()> {
    let admitted = match route.auth {
        Auth::None | Auth::Login | Auth::Check => return Ok(()),
        Auth::Admin => return expect_admin(request).await,
        Auth::Any => Admitted::Identity(identity(request).await?),
        Auth::Session | Auth::Account | Auth::Fresh => {
            if route.auth != Auth::Session {
                request.charge_address().await?;
            }
            let mut session = session_for(request, route.auth).await?;
            // A session can end, or its proof grow old, while a body arrives.
            if route.body.is_some() && request.has_body() {
                request.keep_body().await?;
                session = session_for(request, route.auth).await?;
            }
            Admitted::Session(session)
        }
    };
    request.admitted.get_or_init(|| admitted.into());
    Ok(())
}

async fn session_for(request: &Request<'_>, auth: Auth) -> Answer<Session> {
    let session = match auth {
        Auth::Session => request.pipeline().read_ticket(&request.caller, ticket(request)?)?,
        _ => account_session(request).await?,
    };
    expect_meant(request, session.account)?;
    if auth == Auth::Fresh {
        request.gateway().sessions.expect_fresh(&session)?;
    }
    Ok(session)
}

/// A page that was left open sends the cookie of whoever has signed in since.
fn expect_meant(request: &Request, account: Uuid) -> Answer<()> {
    if !request.http.headers().contains_key(ACCOUNT) {
        return Ok(());
    }
    match request.sole_header(&ACCOUNT)?.trim().parse::<Uuid>() {
        Ok(meant) if meant == account => Ok(()),
        Ok(_) => Err(Code::Conflict
            .because("someone else has signed in since, so nothing was changed; reload the page")),
        Err(_) => Err(Code::Malformed.because("X-Turnstr-Account must be an account's id, a UUID")),
    }
}
