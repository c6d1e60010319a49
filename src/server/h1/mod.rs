//! An HTTP/1 connection. It takes one request at a time, so that none can get another's answer.
//!
//! actix-http parses, but its dispatcher is not used: that reads ahead of a request's turn, keeps
//! buffers while idle, and waits for ever on a client that does not read.

mod decoder;
mod inbound;
mod outbound;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, timeout};
use turnstr_actors::base::net::Io;

pub use self::decoder::RequestDecoder;
use self::inbound::{Arrival, Inbound, Shared};
use self::outbound::{Asked, Outbound};
use super::service::{LINGER, Service, linger};
use crate::http::{Peer, RawConnection, Timer, Transport};

enum Ending {
    /// The client has left, or what it has been sent must not look whole.
    Abrupt,
    Idle,
    /// The last answer has gone, and the client may still be sending.
    Answered,
    Upgraded,
}

struct Connection<'a> {
    service: &'a Service,
    transport: Rc<Transport>,
    inbound: Shared,
    timer: Timer,
}

pub(super) async fn serve(service: &Service, stream: Box<dyn Io>, peer: Peer) {
    let (inbound, transport) = (Inbound::new(stream, service, &peer), Transport::new(peer).await);
    let mut connection = Connection { service, transport, inbound, timer: Timer::default() };
    let ending = connection.run().await;
    let Connection { transport, inbound, timer, .. } = connection;
    let (on_upgrade, raw) = (transport.take_upgrade(), inbound.borrow_mut().take_connection());
    drop((inbound, timer));
    match (ending, on_upgrade) {
        (Ending::Abrupt, _) => {}
        (Ending::Upgraded, Some(on_upgrade)) => {
            let on_upgrade = on_upgrade(raw);
            transport
                .carry(pin!(futures_util::FutureExt::map(on_upgrade, Some)), |_| Poll::Pending)
                .await;
        }
        (ending, _) => Box::pin(close(raw, ending)).await,
    }
}

async fn close(mut raw: RawConnection, ending: Ending) {
    if let (Ok(Ok(())), Ending::Answered) = (timeout(LINGER, raw.stream.shutdown()).await, ending) {
        linger(raw).await;
    }
}

impl Connection<'_> {
    async fn run(&mut self) -> Ending {
        let mut stopping = pin!(self.service.stopping.cancelled());
        let mut is_first = true;
        loop {
            let (asked, answer) = match self.next_request(stopping.as_mut(), is_first).await {
                Arrival::Request(request) => {
                    let (asked, inbound) = (Asked::in_head(request.head()), &self.inbound);
                    let answering = self.service.answer(request, &self.transport);
                    let client =
                        |context: &mut Context<'_>| inbound.borrow_mut().poll_client(context);
                    let Some(answer) = self.transport.handle(answering, client).await else {
                        return Ending::Abrupt;
                    };
                    (asked, answer)
                }
                Arrival::Refused(status) => (Asked::UNREAD, HttpResponse::new(status)),
                Arrival::Nothing => return Ending::Idle,
            };
            if let Some(ending) = self.send(asked, answer).await {
                return ending;
            }
            is_first = false;
        }
    }

    fn next_request(
        &mut self,
        mut stopping: Pin<&mut impl Future>,
        is_first: bool,
    ) -> impl Future<Output = Arrival> {
        let (mut is_begun, mut deadline) = (is_first, None);
        poll_fn(move |context| {
            let mut inbound = self.inbound.borrow_mut();
            if let Poll::Ready(arrival) = inbound.poll_head(context, &self.inbound) {
                return Poll::Ready(arrival);
            }
            if inbound.is_empty() && stopping.as_mut().poll(context).is_ready() {
                return Poll::Ready(Arrival::Nothing);
            }
            if !is_begun && !inbound.is_empty() {
                (is_begun, deadline) = (true, None);
            }
            let (time_limit, late) = match is_begun {
                true => {
                    (self.service.request_timeout, Arrival::Refused(StatusCode::REQUEST_TIMEOUT))
                }
                false => (self.service.idle_timeout, Arrival::Nothing),
            };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + time_limit);
            self.timer.poll_at(context, deadline).map(|()| late)
        })
    }

    /// `None` leaves the connection ready for its next request.
    async fn send(&mut self, mut asked: Asked, answer: HttpResponse) -> Option<Ending> {
        let Self { service, transport, inbound, timer } = self;
        let is_upgrade = answer.status() == StatusCode::SWITCHING_PROTOCOLS;
        asked.keeps_alive &= transport.is_uploading() || inbound.borrow_mut().skip_body();
        let mut outbound = Outbound::new(service, inbound, timer);
        let (body, keeps_alive) = outbound.begin(asked, answer);
        let client = |context: &mut Context<'_>| inbound.borrow_mut().poll_client(context);
        match transport.carry(pin!(outbound.send(body)), client).await {
            None => Some(Ending::Abrupt),
            Some(()) if is_upgrade => Some(Ending::Upgraded),
            Some(()) if keeps_alive && inbound.borrow_mut().skip_body() => None,
            Some(()) => Some(Ending::Answered),
        }
    }
}
