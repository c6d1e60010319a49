//! A WebSocket, as bytes copied both ways once the app has accepted it.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::header::{HeaderValue, UPGRADE};
use tokio::io::AsyncWriteExt;
use turnstr_actors::base::bounds::Claim;

use super::closing::close_second;
use crate::guard::Stream;
use crate::http::{Answer, PIECE, RawConnection, Request, Timer};

const SHUTDOWN_WITHIN: Duration = Duration::from_secs(1);

/// One task holds both ends, so when either side goes, or the stream is cut, so does the rest.
pub(super) fn open(
    request: &Request<'_>,
    mut answer: HttpResponse<()>,
    (mut app, file): (RawConnection, Claim),
    watched: Option<Rc<Stream>>,
) -> Answer {
    let site = request.worker.site.clone();
    answer.headers_mut().insert(UPGRADE, HeaderValue::from_static("websocket"));
    request.hand_over(answer.map_into_boxed_body(), async move |mut client| {
        let (_held, time_limit) = ((watched, file), site.settings.server.idle_timeout.0);
        let (mut upward, mut downward) = (Timer::default(), Timer::default());
        let copying = poll_fn(|context| {
            match poll_copy(context, &mut client, &mut app, &mut upward, time_limit) {
                Poll::Pending => {
                    poll_copy(context, &mut app, &mut client, &mut downward, time_limit)
                }
                ended => ended,
            }
        });
        tokio::select! {
            () = copying => {}
            () = site.closing() => {}
        }
        let shutdown = tokio::time::timeout(SHUTDOWN_WITHIN, client.stream.shutdown());
        let _ = Box::pin(async { tokio::join!(shutdown, close_second(app)) }).await;
    })
}

/// Is ready when `from` has ended, or `to` takes no more.
fn poll_copy(
    context: &mut Context<'_>,
    from: &mut RawConnection,
    to: &mut RawConnection,
    timer: &mut Timer,
    time_limit: Duration,
) -> Poll<()> {
    while ready!(to.poll_send_within(context, &mut from.early, timer, time_limit)).is_ok()
        && matches!(ready!(from.poll_fill_body(context, PIECE)), Ok(1..))
    {}
    Poll::Ready(())
}
