//! A WebSocket, as bytes copied both ways once the app has accepted it.

use std::io;
use std::rc::Rc;

use actix_web::HttpResponse;
use bytes::BytesMut;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use turnstr_actors::net::Io;

use super::{bad_gateway, headers};
use crate::guard::Stream;
use crate::http::{Answer, Request, Wire};

pub(super) async fn wire_of(answer: &mut hyper::Response<Incoming>) -> Answer<Wire> {
    let upgraded = hyper::upgrade::on(answer).await.map_err(|_| bad_gateway())?;
    let parts = upgraded.downcast::<TokioIo<Box<dyn Io>>>().map_err(|_| bad_gateway())?;
    Ok(Wire { stream: parts.io.into_inner(), early: BytesMut::from(&parts.read_buf[..]) })
}

/// One task holds both ends, so when either side goes, or the task is ended, so does the rest.
pub(super) async fn open(
    request: &Request<'_>,
    mut answer: hyper::Response<Incoming>,
    watched: Rc<Stream>,
) -> Answer {
    let app = wire_of(&mut answer).await;
    watched.expect_open()?;
    let (app, site) = (app?, request.worker.site.clone());
    let mut response = HttpResponse::SwitchingProtocols().upgrade("websocket").finish();
    headers::copy_back(&answer.into_parts().0, response.headers_mut());
    request.hand_over(response, async move |client| {
        let carrier = actix::spawn(async move {
            let ((from_client, to_client), (from_app, to_app)) =
                (split(client.stream), split(app.stream));
            tokio::select! {
                _ = copy(client.early, from_client, to_app) => {}
                _ = copy(app.early, from_app, to_client) => {}
                () = site.closing() => {}
            }
        });
        if watched.carry_on(carrier.abort_handle()).is_ok() {
            let _ = carrier.await;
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
