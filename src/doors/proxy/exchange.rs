//! Sending a request to one of its app's servers, and waiting for the head of the answer.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::time::Instant;
use turnstr_actors::base::telemetry::{Failure, Outcome};
use turnstr_protocol::web::headers::is_safe;
use turnstr_protocol::{Code, Refusal};

use super::pool::{Lease, Pools};
use super::reply::{CODED, Reply};
use super::upload::Upload;
use super::{Admission, Changes, bad_gateway, gateway_timeout, headers};
use crate::guard::Body;
use crate::http::{Answer, Request};

/// How one try has failed.
enum Failed {
    Unconnected(io::Error),
    /// No byte of the request has left.
    Unsent,
    /// No byte of an answer has come.
    Unanswered,
    Broken(&'static str),
    Late,
    /// It is no fault of the server's.
    Refused(Refusal),
}

/// A request goes again, on a new connection or to another server, only if it was never sent, or only
/// reads and got no answer at all.
pub(super) async fn exchange(
    request: &Request<'_>,
    admission: &Admission<'_>,
    pools: &Pools,
) -> Answer<(Reply, Rc<Lease>)> {
    let (visit, started) = (&admission.visit, Instant::now());
    let choice = pools.of(visit.app).ok_or_else(bad_gateway)?;
    let is_repeatable = is_safe(visit.method) && visit.body == Body::Absent;
    let (mut pool, mut tried, mut may_reuse) =
        (choice.pick(&[]).ok_or_else(bad_gateway)?, Vec::new(), true);
    let mut now = started;
    loop {
        let lease = Lease::new(pool, now);
        let is_reused = may_reuse && lease.reuse();
        let outcome = attempt(request, admission, &lease, is_reused).await;
        now = Instant::now();
        let failed = match outcome {
            Ok(reply) => {
                let is_error = reply.response.status().is_server_error();
                choice.group.stats().count(
                    if is_error { Outcome::ServerError } else { Outcome::Ok },
                    now - started,
                );
                return Ok((reply, lease));
            }
            Err(failed) => failed,
        };
        let may_repeat = matches!(failed, Failed::Unconnected(_) | Failed::Unsent)
            || (matches!(failed, Failed::Unanswered) && is_repeatable);
        // A server may close an idle connection just as it is used.
        may_reuse = !(is_reused && may_repeat);
        if !may_reuse {
            continue;
        }
        let (outcome, refusal) = failed.add_fault(&lease)?;
        // A request that makes servers crash is not shown to them all.
        let is_spent = outcome == Outcome::Broken && !tried.is_empty();
        tried.push(pool.clone());
        match choice.pick(&tried).filter(|_| may_repeat && !is_spent) {
            Some(next) => pool = next,
            None => {
                choice.group.stats().count(outcome, now - started);
                return Err(refusal);
            }
        }
    }
}

impl Failed {
    /// Holds it against the server, and says what the client would be told.
    fn add_fault(self, lease: &Lease) -> Answer<(Outcome, Refusal)> {
        let (failure, cause, outcome, refusal) = match self {
            Self::Refused(refusal) => return Err(refusal),
            Self::Unconnected(error) => {
                let refusal = if error.kind() == io::ErrorKind::TimedOut {
                    gateway_timeout()
                } else {
                    bad_gateway()
                };
                (
                    Failure::Connect,
                    format!("cannot connect: {error}"),
                    Outcome::Unreachable,
                    refusal,
                )
            }
            Self::Unsent => {
                (Failure::Connect, "it hung up at once".into(), Outcome::Unreachable, bad_gateway())
            }
            Self::Unanswered => (
                Failure::Answer,
                "it hung up without an answer".into(),
                Outcome::Broken,
                bad_gateway(),
            ),
            Self::Broken(why) => {
                let refusal =
                    if why == CODED { Code::BadGateway.because(why) } else { bad_gateway() };
                (Failure::Answer, why.into(), Outcome::Broken, refusal)
            }
            Self::Late => (
                Failure::Timeout,
                "no answer within proxy.response_timeout".into(),
                Outcome::Timeout,
                gateway_timeout(),
            ),
        };
        lease.server().failed(failure, &cause);
        Ok((outcome, refusal))
    }
}

async fn attempt(
    request: &Request<'_>,
    admission: &Admission<'_>,
    lease: &Rc<Lease>,
    is_connected: bool,
) -> Result<Reply, Failed> {
    let settings = &request.settings().proxy;
    if !is_connected {
        let file = request.worker.site.files.claim().map_err(Failed::Refused)?;
        let connecting = Box::pin(lease.connect(file, settings.connect_timeout.0));
        connecting.await.map_err(Failed::Unconnected)?;
    }
    let head = headers::outgoing(request, admission, &lease.server().address);
    let mut sending = Sending {
        request,
        admission,
        lease,
        head: Some((head.len(), head)),
        upload: None,
        has_heard: false,
    };
    let reply = poll_fn(|context| sending.poll(context)).await?;
    lease.keeps_alive.set(reply.keeps_alive && !admission.is_last());
    if let Some(upload) = sending.upload {
        request
            .transport
            .keep_uploading(upload.outlast(settings.response_timeout.0, admission.watched.clone()));
    }
    Ok(reply)
}

/// A request on a connection. The app may answer before it has read it all.
struct Sending<'a> {
    request: &'a Request<'a>,
    admission: &'a Admission<'a>,
    lease: &'a Rc<Lease>,
    /// Its length, and what is unsent of it.
    head: Option<(usize, BytesMut)>,
    upload: Option<Box<Upload>>,
    has_heard: bool,
}

impl Sending<'_> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Reply, Failed>> {
        if let Some(watched) = &self.admission.watched {
            watched.expect_open().map_err(Failed::Refused)?;
        }
        if self.poll_head(context)?.is_ready() {
            if let Some(upload) = &mut self.upload
                && upload.poll(context).map_err(Failed::Refused)?.is_ready()
            {
                self.upload = None;
            }
            if let Poll::Ready(reply) = self.poll_reply(context) {
                return Poll::Ready(reply.map_err(|failed| match failed {
                    Failed::Unanswered if self.is_starved() => Failed::Refused(bad_gateway()),
                    failed => failed,
                }));
            }
        }
        // The time runs from the last piece of the request that the app took.
        let deadline = self.lease.progress.get() + self.request.settings().proxy.response_timeout.0;
        ready!(
            self.lease
                .with(|it| it.timer.poll_at(context, deadline))
                .map_err(Failed::Unconnected)?
        );
        let is_starved = self.is_starved();
        Poll::Ready(Err(if is_starved { Failed::Refused(gateway_timeout()) } else { Failed::Late }))
    }

    /// Whether the app is waiting for the client.
    fn is_starved(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.is_starved)
    }

    /// The body is touched only once the head has gone, so that a request that was never sent is whole.
    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Failed>> {
        let Some((length, unsent)) = &mut self.head else { return Poll::Ready(Ok(())) };
        let sent = ready!(
            self.lease.with(|it| it.raw.poll_send(context, unsent)).map_err(Failed::Unconnected)?
        );
        sent.map_err(|_| {
            if unsent.remaining() == *length { Failed::Unsent } else { Failed::Unanswered }
        })?;
        (self.head, self.upload) = (None, self.begin_upload().map(Box::new));
        self.lease.is_sent.set(self.upload.is_none());
        Poll::Ready(Ok(()))
    }

    fn begin_upload(&self) -> Option<Upload> {
        let (Self { request, admission, .. }, lease) = (self, self.lease.clone());
        let check = match &admission.changes {
            Changes::Blossom { body, .. } => body.clone(),
            _ => None,
        };
        (admission.visit.body == Body::Present).then(|| match request.upload() {
            Some(body) => Upload::whole(lease, body),
            None => Upload::streamed(
                lease,
                request.take_payload(),
                check,
                request.declared_length().is_none(),
            ),
        })
    }

    fn poll_reply(&mut self, context: &mut Context<'_>) -> Poll<Result<Reply, Failed>> {
        let (is_head, has_heard) = (self.admission.visit.method == "HEAD", &mut self.has_heard);
        let reading = self.lease.with(|connection| {
            while matches!(ready!(connection.raw.poll_fill(context)), Ok(1..)) {
                *has_heard = true;
                if let Some(reply) =
                    Reply::parse(&mut connection.raw.early, is_head).map_err(Failed::Broken)?
                {
                    return Poll::Ready(Ok(reply));
                }
            }
            Poll::Ready(Err(if *has_heard {
                Failed::Broken("it hung up within its answer")
            } else {
                Failed::Unanswered
            }))
        });
        reading.map_err(Failed::Unconnected)?
    }
}
