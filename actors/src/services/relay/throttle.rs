//! How fast a relay is read. All connections share one thread, so none may keep it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Instant, Sleep, sleep_until};

/// What a stranger's relay may send in a second.
const BYTES_A_SECOND: u32 = 1 << 20;
/// The time that a message counts for, however short it is.
const MESSAGE: Duration = Duration::from_millis(1);
const BURST: Duration = Duration::from_secs(4);

#[derive(Clone, Copy)]
pub(super) enum Throttle {
    Free,
    /// With the time up to which its allowance is used.
    Limited(Instant),
}

impl Throttle {
    pub fn limited() -> Self {
        Self::Limited(Instant::now())
    }

    /// Returns when reading may go on, if that is not now.
    fn take(&mut self, cost: Duration) -> Option<Instant> {
        let Self::Limited(used_until) = self else { return None };
        let now = Instant::now();
        *used_until = now.max(*used_until) + cost;
        (*used_until > now + BURST).then(|| *used_until - BURST)
    }

    pub async fn after_message(&mut self) {
        match self.take(MESSAGE) {
            Some(time) => sleep_until(time).await,
            None => tokio::task::yield_now().await,
        }
    }
}

/// Paces bytes, since empty fragments and pings never become messages.
pub(super) struct Throttled<R> {
    reader: R,
    throttle: Throttle,
    pause: Option<Pin<Box<Sleep>>>,
}

impl<R> Throttled<R> {
    pub fn new(reader: R, throttle: Throttle) -> Self {
        Self { reader, throttle, pause: None }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Throttled<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(context));
        }
        let start = out.filled().len();
        ready!(Pin::new(&mut self.reader).poll_read(context, out))?;
        let cost = Duration::from_secs((out.filled().len() - start) as u64) / BYTES_A_SECOND;
        // Even within its allowance, a stranger's relay gives way after each read that has brought much.
        let give_way =
            (matches!(self.throttle, Throttle::Limited(_)) && cost > MESSAGE).then(Instant::now);
        self.pause = self.throttle.take(cost).or(give_way).map(|time| Box::pin(sleep_until(time)));
        Poll::Ready(Ok(()))
    }
}
