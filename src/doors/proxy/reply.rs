//! The head of an app's answer, and what of it the client is told.

use std::mem::MaybeUninit;

use actix_web::HttpResponse;
use actix_web::body::BodySize;
use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue, LOCATION};
use bytes::{Buf, Bytes, BytesMut};
use httparse::{Header, ParserConfig, Response, Status};
use turnstr_protocol::web::framing::Framing;

use super::headers::{is_hop_by_hop, lists};
use crate::guard::Visit;

const MAX_HEADERS: usize = 100;
const MAX_HEAD: usize = 400 * 1024;
const NOT_HTTP: &str = "its answer is not valid HTTP";

pub(super) struct Reply {
    /// With the headers that go on.
    pub response: HttpResponse<()>,
    /// What the client is told.
    pub size: BodySize,
    pub framing: Framing,
    pub keeps_alive: bool,
}

impl Reply {
    /// Takes a head out of `bytes`, once a whole and final one has come.
    pub fn parse(bytes: &mut BytesMut, is_head: bool) -> Result<Option<Self>, &'static str> {
        while !bytes.is_empty() {
            let (mut headers, mut head) =
                ([MaybeUninit::uninit(); MAX_HEADERS], Response::new(&mut []));
            let length = match ParserConfig::default().parse_response_with_uninit_headers(
                &mut head,
                bytes,
                &mut headers,
            ) {
                Ok(Status::Complete(length)) => length,
                Ok(Status::Partial) if bytes.len() < MAX_HEAD => break,
                Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                    return Err("its answer has too large a head");
                }
                Err(_) => return Err(NOT_HTTP),
            };
            let is_interim = matches!(head.code, Some(100 | 102..200));
            let reply = (!is_interim)
                .then(|| Self::read(&head, bytes.split_at(length).0, is_head))
                .transpose()?;
            bytes.advance(length);
            if reply.is_some() {
                return Ok(reply);
            }
        }
        Ok(None)
    }

    fn read(head: &Response, raw: &[u8], is_head: bool) -> Result<Self, &'static str> {
        let status = head.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(NOT_HTTP)?;
        let all = |name: &'static str| {
            let is_named = move |header: &&Header| header.name.eq_ignore_ascii_case(name);
            head.headers.iter().filter(is_named).map(|header| header.value)
        };
        let (is_chunked, length) =
            (is_chunked(all("transfer-encoding"))?, length(all("content-length"))?);
        let (size, framing) = match length {
            _ if matches!(status.as_u16(), 101 | 204 | 304) => (BodySize::None, Framing::End),
            _ if is_chunked => (BodySize::Stream, Framing::ChunkSize),
            Some(length) => (BodySize::Sized(length), Framing::sized(length)),
            None => (BodySize::Stream, Framing::UntilClose),
        };
        // Some apps send the body that they declare even where none belongs.
        let declares_body = is_chunked || length.is_some_and(|length| length > 0);
        let may_trail =
            if is_head { length != Some(0) } else { declares_body && framing == Framing::End };
        let (framing, connection) =
            (if is_head { Framing::End } else { framing }, all("connection").collect::<Vec<_>>());
        let keeps_alive = (head.version == Some(1) || lists(&connection, "keep-alive"))
            && !lists(&connection, "close")
            && framing != Framing::UntilClose
            && !may_trail
            // With both, the app itself may be of two minds about where its answer ends.
            && !(is_chunked && length.is_some());
        // The values share one copy.
        let (mut response, copy) =
            (HttpResponse::with_body(status, ()), Bytes::copy_from_slice(raw));
        for Header { name, value } in head.headers.iter() {
            let name = HeaderName::from_bytes(name.as_bytes()).map_err(|_| NOT_HTTP)?;
            // A 426 must say what to upgrade to.
            if !is_hop_by_hop(name.as_str(), &connection) || (status == 426 && name == "upgrade") {
                let start = value.as_ptr().addr() - raw.as_ptr().addr();
                let value = HeaderValue::from_maybe_shared(copy.slice(start..start + value.len()));
                response.headers_mut().append(name, value.map_err(|_| NOT_HTTP)?);
            }
        }
        Ok(Self { response, size, framing, keeps_alive })
    }

    /// An app that was sent its own name as `Host` will send clients there.
    pub fn relocate(&mut self, Visit { app, origin, .. }: &Visit) {
        let headers = self.response.headers_mut();
        let location =
            headers.get(LOCATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let moved = location.and_then(|url| {
            app.settings.upstreams().iter().find_map(|it| it.relocate(url, origin))
        });
        if let Some(Ok(location)) = moved.map(HeaderValue::try_from) {
            headers.insert(LOCATION, location);
        }
    }
}

pub(super) const CODED: &str =
    "the app used a Transfer-Encoding other than chunked; it should compress with Content-Encoding";

/// The app was offered no other transfer coding, and the client could not be told of one.
fn is_chunked<'a>(mut codings: impl Iterator<Item = &'a [u8]>) -> Result<bool, &'static str> {
    match (codings.next(), codings.next()) {
        (None, _) => Ok(false),
        (Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") => Ok(true),
        _ => Err(CODED),
    }
}

/// It may be repeated, but must be the same each time.
fn length<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Result<Option<u64>, &'static str> {
    let mut known = None;
    for digits in lines.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii) {
        let length = str::from_utf8(digits)
            .ok()
            .filter(|it| !it.starts_with('+'))
            .and_then(|it| it.parse().ok());
        if length.is_none() || known.is_some_and(|known| Some(known) != length) {
            return Err("its answer has no one Content-Length");
        }
        known = length;
    }
    Ok(known)
}
