//! An answer on its way to an HTTP/1 client.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use actix_http::RequestHead;
use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::http::header::{CONNECTION, CONTENT_LENGTH, DATE, TRANSFER_ENCODING, UPGRADE};
use actix_web::http::{ConnectionType, Method, Version};
use bytes::{Buf, BytesMut};
use turnstr_protocol::web::framing::{chunk_start, push_header};

use super::inbound::Shared;
use crate::http::{HeaderLines, Timer};
use crate::server::service::Service;

/// Pieces are gathered into one write up to this size.
const GATHER: usize = 16 * 1024;

/// What the framing of an answer depends on.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    is_head: bool,
    /// HTTP/1.0, which knows no chunks.
    is_old: bool,
    pub keeps_alive: bool,
}

impl Asked {
    pub const UNREAD: Self = Self { is_head: false, is_old: false, keeps_alive: false };

    pub fn in_head(head: &RequestHead) -> Self {
        Self {
            is_head: head.method == Method::HEAD,
            is_old: head.version < Version::HTTP_11,
            keeps_alive: head.connection_type() == ConnectionType::KeepAlive,
        }
    }
}

pub(super) struct Outbound<'a> {
    service: &'a Service,
    connection: &'a Shared,
    timer: &'a mut Timer,
    gathered: BytesMut,
    is_chunked: bool,
}

impl<'a> Outbound<'a> {
    pub fn new(service: &'a Service, connection: &'a Shared, timer: &'a mut Timer) -> Self {
        let mut gathered = BytesMut::with_capacity(2048);
        gathered.extend_from_slice(connection.borrow_mut().take_invitation());
        Self { service, connection, timer, gathered, is_chunked: false }
    }

    /// Gathers the head. Gives the body if one follows, and says whether the connection goes on.
    pub fn begin(&mut self, asked: Asked, answer: HttpResponse) -> (Option<BoxBody>, bool) {
        let (status, out) = (answer.status(), &mut self.gathered);
        out.extend_from_slice(if asked.is_old { b"HTTP/1.0 " } else { b"HTTP/1.1 " });
        for part in [status.as_str(), " ", status.canonical_reason().unwrap_or_default(), "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
        let size = match status.as_u16() {
            101 | 204 | 304 => BodySize::None,
            _ => answer.body().size(),
        };
        self.is_chunked = size == BodySize::Stream && !asked.is_old;
        match size {
            BodySize::Sized(length) => {
                push_header(out, b"content-length", itoa::Buffer::new().format(length).as_bytes());
            }
            _ if self.is_chunked => push_header(out, b"transfer-encoding", b"chunked"),
            _ => {}
        }
        let (mut has_date, mut names_upgrade) = (false, false);
        for (name, value) in answer.headers() {
            match *name {
                CONNECTION | CONTENT_LENGTH | TRANSFER_ENCODING => continue,
                DATE => has_date = true,
                UPGRADE => names_upgrade = true,
                _ => {}
            }
            push_header(out, name.as_ref(), value.as_bytes());
        }
        if let Some(HeaderLines(lines)) = answer.extensions().get() {
            out.extend_from_slice(lines);
        }
        let keeps_alive = asked.keeps_alive
            && answer.head().keep_alive()
            && (self.is_chunked || size != BodySize::Stream);
        let options: &[u8] = match (keeps_alive || status == 101, names_upgrade) {
            (true, true) => b"upgrade",
            (true, false) if asked.is_old => b"keep-alive",
            (true, false) => b"",
            (false, true) => b"close, upgrade",
            (false, false) => b"close",
        };
        if !options.is_empty() {
            push_header(out, b"connection", options);
        }
        if !has_date {
            self.service.config.write_date_header(out, false);
        }
        out.extend_from_slice(b"\r\n");
        ((!asked.is_head && !size.is_eof()).then(|| answer.into_body()), keeps_alive)
    }

    /// `None` says that the answer is not whole.
    pub async fn send(&mut self, body: Option<BoxBody>) -> Option<()> {
        let outcome = match body {
            Some(body) => self.gather(body).await,
            None => Some(()),
        };
        self.flush(&[]).await.and(outcome)
    }

    async fn gather(&mut self, mut body: BoxBody) -> Option<()> {
        loop {
            let is_gathering = !self.gathered.is_empty();
            let next = poll_fn(|context| match Pin::new(&mut body).poll_next(context) {
                Poll::Pending if is_gathering => Poll::Ready(Poll::Pending),
                next => next.map(Poll::Ready),
            });
            match next.await.map(|next| next.map(Result::ok)) {
                Poll::Pending => self.flush(&[]).await?,
                Poll::Ready(Some(piece)) => self.add(&piece?).await?,
                Poll::Ready(None) => break,
            }
        }
        if self.is_chunked {
            self.gathered.extend_from_slice(b"0\r\n\r\n");
        }
        Some(())
    }

    async fn add(&mut self, piece: &[u8]) -> Option<()> {
        let is_chunk = self.is_chunked && !piece.is_empty();
        if is_chunk {
            self.gathered.extend_from_slice(chunk_start(piece.len()).as_bytes());
        }
        if self.gathered.len() + piece.len() <= GATHER {
            self.gathered.extend_from_slice(piece);
        } else {
            self.flush(piece).await?;
        }
        if is_chunk {
            self.gathered.extend_from_slice(b"\r\n");
        }
        Some(())
    }

    /// Sends what was gathered, and then `more`.
    fn flush(&mut self, more: &[u8]) -> impl Future<Output = Option<()>> {
        let mut unsent = std::mem::take(&mut self.gathered).chain(more);
        poll_fn(move |context| {
            let (raw, time_limit) =
                (&mut self.connection.borrow_mut().raw, self.service.idle_timeout);
            raw.poll_send_within(context, &mut unsent, self.timer, time_limit).map(Result::ok)
        })
    }
}
