//! Sending a request to its app, and waiting for the head of the answer.

use std::cell::Cell;
use std::rc::Rc;

use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};
use turnstr_protocol::web::headers::is_safe;

use super::body::Upload;
use super::upstreams::{Lease, Upstreams};
use super::{Changes, Passage, bad_gateway, gateway_timeout, headers};
use crate::guard::Body;
use crate::http::{Answer, Request};

/// An upstream may close an idle connection just as it is used. A request goes again, on a new
/// connection, if it was never sent or only reads.
pub(super) async fn exchange(
    request: &Request<'_>,
    passage: &Passage<'_>,
    upstreams: &Upstreams,
) -> Answer<(hyper::Response<Incoming>, Lease)> {
    let (Passage { visit, watched, changes, .. }, settings) = (passage, &request.settings().proxy);
    let upstream = visit.app.upstream.as_ref().ok_or_else(bad_gateway)?;
    let is_streamed = visit.body == Body::Present && request.upload().is_none();
    let check = match changes {
        Changes::Blossom { body, .. } => body.as_ref(),
        _ => None,
    };
    let progress = Rc::new(Cell::new(Instant::now()));
    let build = || {
        let body = if is_streamed {
            Upload::Streamed {
                payload: request.take_payload(),
                progress: progress.clone(),
                check: check.cloned(),
                _watched: watched.clone(),
            }
        } else {
            Upload::Whole(request.upload())
        };
        headers::outgoing(request, passage, body)
    };
    let (mut outgoing, mut idle) = (build()?, upstreams.take_idle(upstream));
    loop {
        let is_reused = idle.is_some();
        let mut lease = match idle.take() {
            Some(lease) => lease,
            None => Box::pin(upstreams.connect(upstream, settings.connect_timeout.0)).await?,
        };
        if let Some(watched) = watched {
            watched.carry_on(lease.connection.task.clone())?;
        }
        progress.set(Instant::now());
        let mut sent = std::pin::pin!(lease.connection.sender.try_send_request(outgoing));
        // The time runs from the last piece of the request that the app took.
        let outcome = loop {
            let since = progress.get();
            match timeout_at(since + settings.response_timeout.0, &mut sent).await {
                Ok(outcome) => break outcome,
                Err(_) if progress.get() == since => return Err(gateway_timeout()),
                Err(_) => {}
            }
        };
        watched.as_ref().map_or(Ok(()), |watched| watched.expect_open())?;
        check.map_or(Ok(()), |check| check.expect_unrefused())?;
        outgoing = match outcome.map_err(|mut failure| failure.take_message()) {
            Ok(answer) => return Ok((answer, lease)),
            Err(Some(unsent)) if is_reused => unsent,
            Err(None) if is_reused && !is_streamed && is_safe(visit.method) => build()?,
            Err(_) => return Err(bad_gateway()),
        };
    }
}
