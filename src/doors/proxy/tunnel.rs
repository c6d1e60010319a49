//! A WebSocket, as bytes copied both ways once the app has accepted it.

use std::io;
use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::{bad_gateway, headers};
use crate::guard::Stream;
use crate::http::{Answer, Request};

const BUFFER: usize = 16 * 1024;

/// One task holds the app's end, so when either side goes, or the task is ended, so does the rest.
pub(super) async fn open(
    request: &Request<'_>,
    mut answer: hyper::Response<Incoming>,
    watched: Rc<Stream>,
) -> Answer {
    let upgraded = hyper::upgrade::on(&mut answer).await;
    watched.expect_open()?;
    let (from_app, to_app) = tokio::io::split(TokioIo::new(upgraded.map_err(|_| bad_gateway())?));
    let (from_client, site) = (request.take_payload(), request.worker.site.clone());
    let (to_client, mut pieces) = mpsc::channel(1);
    let carrier = actix::spawn(async move {
        tokio::select! {
            _ = upwards(from_client, to_app) => {}
            _ = downwards(from_app, &to_client) => {}
            () = to_client.closed() => {}
            () = site.closing() => {}
        }
    });
    watched.carry_on(carrier.abort_handle())?;
    let pieces = stream::poll_fn(move |context| match watched.expect_open() {
        Ok(()) => pieces.poll_recv(context).map(|piece| piece.map(Ok)),
        Err(refusal) => Some(Err(io::Error::other(refusal))).into(),
    });
    let mut response = HttpResponse::SwitchingProtocols().upgrade("websocket").streaming(pieces);
    response.headers_mut().remove(actix_web::http::header::CONTENT_TYPE);
    headers::copy_back(&answer.into_parts().0, response.headers_mut());
    Ok(response)
}

async fn upwards(mut from_client: Payload, mut to_app: impl AsyncWrite + Unpin) -> io::Result<()> {
    while let Some(Ok(bytes)) = from_client.next().await {
        to_app.write_all(&bytes).await?;
        to_app.flush().await?;
    }
    to_app.shutdown().await
}

async fn downwards(
    mut from_app: impl AsyncRead + Unpin,
    to_client: &mpsc::Sender<Bytes>,
) -> Option<()> {
    let mut buffer = BytesMut::new();
    loop {
        let room = to_client.reserve().await.ok()?;
        buffer.reserve(BUFFER);
        from_app.read_buf(&mut buffer).await.ok().filter(|&read| read > 0)?;
        room.send(buffer.split().freeze());
    }
}
