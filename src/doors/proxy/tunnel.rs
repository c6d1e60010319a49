//! A WebSocket, as bytes copied both ways once the app has accepted it.

use std::io;
use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::http::header::{HeaderValue, UPGRADE};
use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};

use crate::guard::Stream;
use crate::http::{Answer, Request, Wire};

/// One task holds both ends, so when either side goes, or the link is cut, so does the rest.
pub(super) fn open(
    request: &Request<'_>,
    mut answer: HttpResponse<()>,
    app: Wire,
    watched: Option<Rc<Stream>>,
) -> Answer {
    let site = request.worker.site.clone();
    answer.headers_mut().insert(UPGRADE, HeaderValue::from_static("websocket"));
    request.hand_over(answer.map_into_boxed_body(), async move |client| {
        let _watched = watched;
        let ((from_client, to_client), (from_app, to_app)) =
            (split(client.stream), split(app.stream));
        tokio::select! {
            _ = copy(client.early, from_client, to_app) => {}
            _ = copy(app.early, from_app, to_client) => {}
            () = site.closing() => {}
        }
    })
}

async fn copy(
    early: BytesMut,
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    tokio::io::copy(&mut AsyncReadExt::chain(&early[..], from), &mut to).await?;
    to.shutdown().await
}
