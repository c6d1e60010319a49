//! An HTTP/2 connection, and the bounds on what its client can make it hold. One task runs all its streams.

mod frames;
mod request;
mod send_queue;
mod stream;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use h2::Reason;
use h2::server::{Builder, Connection};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, timeout};
use tokio_util::io::InspectReader;
use turnstr_actors::base::net::Io;

use self::frames::Frames;
use self::send_queue::{Piece, SendQueue};
use self::stream::StreamEnd;
use super::service::{LINGER, Service, linger};
use crate::http::{Peer, RawConnection, Timer};

const MAX_STREAMS: usize = 128;
const MAX_HEAD: u32 = 64 * 1024;
/// How much of their bodies one stream, and all together, may send ahead of what has been taken.
const STREAM_WINDOW: u32 = 256 * 1024;
const CONNECTION_WINDOW: u32 = 2 << 20;
/// How much of one answer waits for the socket.
const SEND_BUFFER: usize = 32 * 1024;
/// About the most that a header table holds on to: a buffer for each entry.
const MAX_TABLE: usize = 2 << 20;
/// Tables are counted in such steps. A connection that is told to leave for its table may send two more.
const TABLE_STEP: usize = 64 * 1024;
/// A browser that leaves a page abandons all its streams at once. Beyond that, it may go at this pace.
const RESET_BURST: u32 = 4 * MAX_STREAMS as u32;
const RESET_EVERY: Duration = Duration::from_millis(20);

pub(super) async fn serve(service: &Service, mut stream: Box<dyn Io>, peer: Peer) {
    if run(service, &mut stream, peer).await {
        // A slow reader still sends window updates.
        linger(RawConnection::new(stream)).await;
    }
}

/// Says whether the connection has ended in good order.
async fn run(service: &Service, stream: &mut Box<dyn Io>, peer: Peer) -> bool {
    let (frames, mut head) = (Cell::new(Frames::new()), service.head(&peer));
    let stream = InspectReader::new(stream, |bytes| frames.update(|frames| frames.after(bytes)));
    let handshake = Builder::new()
        .max_concurrent_streams(MAX_STREAMS as u32)
        .max_header_list_size(MAX_HEAD)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        .max_pending_accept_reset_streams(MAX_STREAMS)
        .handshake(stream);
    let Ok(Ok(connection)) = timeout(service.request_timeout, handshake).await else {
        return false;
    };
    let send_queue = SendQueue::default();
    let mut table = service.caps.as_ref().map(|caps| caps.table(&peer)).unwrap_or_default();
    let (mut counted, mut drop_at) = (0, None);
    let mut lifecycle = Lifecycle::new(service, connection, &send_queue);
    let (mut streams, mut stopping) = (FuturesUnordered::new(), pin!(service.stopping.cancelled()));
    let is_orderly = poll_fn(|context| {
        loop {
            while let Poll::Ready(Some(end)) = streams.poll_next_unpin(context) {
                lifecycle.note(end);
            }
            if !lifecycle.is_leaving && stopping.as_mut().poll(context).is_ready() {
                lifecycle.leave();
            }
            let before = streams.len();
            while let Poll::Ready(accepted) = lifecycle.connection.poll_accept(context) {
                let is_over = accepted.is_none();
                let Some(Ok((request, mut respond))) = accepted else {
                    return Poll::Ready(is_over);
                };
                // Handlers that must finish outlast their streams.
                let caps = service.caps.as_ref().filter(|_| streams.len() < 2 * MAX_STREAMS);
                let slot =
                    caps.map(|caps| caps.stream(&peer, streams.len() + send_queue.unsent()).ok());
                if let Some(Some(slot)) = slot {
                    streams.push(stream::serve(
                        service,
                        peer.clone(),
                        request,
                        respond,
                        &send_queue,
                        slot,
                    ));
                } else {
                    respond.send_reset(Reason::REFUSED_STREAM);
                    lifecycle.note(StreamEnd::Abandoned);
                }
            }
            // A few bytes can name many fields, so an unfinished head counts as the largest.
            let unfinished = if frames.get().is_within_head() { MAX_HEAD as usize } else { 0 };
            if head.grow_to(unfinished).is_err() {
                return Poll::Ready(false);
            }
            // Past the bound its client is sent to a new connection, which has an empty table.
            let seen = frames.get().around_heads;
            if drop_at.is_some_and(|most| seen > most) {
                return Poll::Ready(false);
            }
            if drop_at.is_none() && seen.min(MAX_TABLE) >= counted + TABLE_STEP {
                counted = seen.min(MAX_TABLE);
                if table.grow_to(counted).is_err() {
                    drop_at = Some(seen + 2 * TABLE_STEP);
                    lifecycle.leave();
                    continue;
                }
            }
            if streams.len() == before && ready!(lifecycle.poll_idle(context, before)) {
                return Poll::Ready(false);
            }
        }
    })
    .await;
    drop(lifecycle);
    while streams.next().await.is_some() {}
    is_orderly
}

/// Decides when a connection ends.
struct Lifecycle<'a, T> {
    service: &'a Service,
    connection: Connection<T, Piece>,
    send_queue: &'a SendQueue,
    timer: Timer,
    /// How long it may have no stream. The first is due sooner.
    time_limit: Duration,
    idle_since: Instant,
    /// When the resets so far will have been forgiven.
    resets_until: Instant,
    is_leaving: bool,
}

impl<'a, T: AsyncRead + AsyncWrite + Unpin> Lifecycle<'a, T> {
    fn new(
        service: &'a Service,
        connection: Connection<T, Piece>,
        send_queue: &'a SendQueue,
    ) -> Self {
        let now = Instant::now();
        Self {
            service,
            connection,
            send_queue,
            timer: Timer::default(),
            time_limit: service.request_timeout,
            idle_since: now,
            resets_until: now,
            is_leaving: false,
        }
    }

    fn note(&mut self, end: StreamEnd) {
        let now = Instant::now();
        self.idle_since = now;
        if !self.is_leaving {
            self.time_limit = self.service.idle_timeout;
            if self.service.site.is_draining() {
                self.leave();
            }
        }
        if end == StreamEnd::Abandoned {
            self.resets_until = self.resets_until.max(now) + RESET_EVERY;
            if self.resets_until > now + RESET_EVERY * RESET_BURST {
                self.connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
                (self.is_leaving, self.time_limit) = (true, LINGER);
            }
        }
    }

    /// Takes no more streams, and lets those that are open finish.
    fn leave(&mut self) {
        self.connection.graceful_shutdown();
        (self.is_leaving, self.time_limit, self.idle_since) = (true, LINGER, Instant::now());
    }

    /// Is ready when the connection has been idle for too long, and says whether it is to be dropped.
    fn poll_idle(&mut self, context: &mut Context<'_>, streams: usize) -> Poll<bool> {
        if streams > 0 {
            return Poll::Pending;
        }
        let (has_moved, is_stalled) = (self.send_queue.has_moved(), self.send_queue.unsent() > 0);
        if has_moved {
            self.idle_since = Instant::now();
        }
        if has_moved || is_stalled {
            self.time_limit = self.service.idle_timeout;
        }
        ready!(self.timer.poll_at(context, self.idle_since + self.time_limit));
        let is_lost = self.is_leaving || is_stalled;
        self.leave();
        Poll::Ready(is_lost)
    }
}
