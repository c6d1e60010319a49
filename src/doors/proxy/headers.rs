//! The head of a request as its app gets it: which headers pass the proxy, and which it adds.

use std::fmt::Write;

use actix_web::http::header::{CONNECTION, HeaderValue};
use bytes::BytesMut;
use turnstr_protocol::web::framing::push_header;
use turnstr_protocol::web::headers::{is_identity, is_own_cookie, reads_as};
use turnstr_protocol::web::upstream::Upstream;
use turnstr_protocol::web::user_headers::is_well_known;

use super::{Admission, Changes};
use crate::guard::{Blanks, Body, push_identity_headers};
use crate::http::Request;

/// What a client may not say in any spelling: the gateway says it, or some apps take it for the path.
const REPLACED: [&str; 13] = [
    "content-length",
    "transfer-encoding",
    "x-turnstr-authorization",
    "x-turnstr-cache",
    "x-turnstr-reuse",
    "x-turnstr-sandbox",
    "x-original-uri",
    "x-request-id",
    "forwarded",
    "x-real-ip",
    "proxy",
    "x-original-url",
    "x-rewrite-url",
];
const FORWARDED_PREFIX: &str = "x-forwarded-";

/// Whether the lines of a `Connection` header list `name`.
pub(super) fn lists(connection: &[&[u8]], name: &str) -> bool {
    let mut tokens = connection.iter().flat_map(|line| line.split(|&byte| byte == b','));
    tokens.any(|token| token.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
}

/// Lengths and codings are hop-by-hop too: each side frames the body anew.
pub(super) fn is_hop_by_hop(name: &str, connection: &[&[u8]]) -> bool {
    let is_standard = matches!(
        name,
        "connection"
            | "keep-alive"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "content-length"
            | "upgrade"
            | "expect"
    );
    is_standard || name.starts_with("proxy-") || lists(connection, name)
}

fn is_replaced(name: &str) -> bool {
    let is_forwarded =
        name.get(..FORWARDED_PREFIX.len()).is_some_and(|start| reads_as(start, FORWARDED_PREFIX));
    matches!(name, "host" | "cookie")
        || is_forwarded
        || is_identity(name)
        || is_well_known(name)
        || REPLACED.iter().any(|known| reads_as(name, known))
}

/// Every part of it has passed a parser or is the gateway's own, so none holds a line break.
pub(super) fn outgoing(request: &Request, admission: &Admission, server: &Upstream) -> BytesMut {
    let (Admission { visit, pass, .. }, mut head) = (admission, BytesMut::with_capacity(1024));
    for part in [visit.method, " ", visit.target, " HTTP/1.1\r\n"] {
        head.extend_from_slice(part.as_bytes());
    }
    push_header(&mut head, b"host", visit.app.host_for(server, visit.origin).as_bytes());
    pass_on(request, admission, &mut head);
    push_header(&mut head, b"x-forwarded-host", visit.origin.authority().as_bytes());
    push_header(&mut head, b"x-forwarded-proto", visit.origin.scheme().name().as_bytes());
    if let Some(address) = request.caller.ip {
        let _ = write!(head, "x-forwarded-for: {address}\r\n");
    }
    push_header(&mut head, b"x-request-id", &request.caller.request_id);
    push_identity_headers(request, visit.app, pass, Blanks::LeftOut, &mut head);
    match request.upload().map(|body| body.len() as u64).or_else(|| request.declared_length()) {
        _ if request.opens_websocket() => {
            head.extend_from_slice(b"connection: upgrade\r\nupgrade: websocket\r\n")
        }
        Some(length) => {
            push_header(&mut head, b"content-length", itoa::Buffer::new().format(length).as_bytes())
        }
        None if visit.body == Body::Present => {
            push_header(&mut head, b"transfer-encoding", b"chunked")
        }
        None => {}
    }
    if admission.is_last() {
        push_header(&mut head, b"connection", b"close");
    }
    head.extend_from_slice(b"\r\n");
    head
}

/// Adds those of the client's headers that go on.
fn pass_on(request: &Request, Admission { visit, changes, .. }: &Admission, head: &mut BytesMut) {
    let incoming = request.http.headers();
    let connection: Vec<_> = incoming.get_all(CONNECTION).map(HeaderValue::as_bytes).collect();
    let token = match changes {
        Changes::Blossom { token, .. } => token.as_ref(),
        _ => None,
    };
    let stays_behind = |name: &str| match name {
        "authorization" if token.is_some() || request.withholds_authorization() => true,
        "sec-websocket-extensions" | "sec-websocket-protocol"
            if matches!(changes, Changes::PlainSocket) =>
        {
            true
        }
        _ => is_replaced(name) || visit.app.trusts_header(name) || is_hop_by_hop(name, &connection),
    };
    for (name, value) in incoming.iter().filter(|(name, _)| !stays_behind(name.as_str())) {
        push_header(head, name.as_ref(), value.as_bytes());
    }
    if let Some(token) = token {
        push_header(head, b"authorization", token);
    }
    let cookies: Vec<_> = request.cookie_pairs().filter(|pair| !is_own_cookie(pair)).collect();
    if !cookies.is_empty() {
        push_header(head, b"cookie", &cookies.join(&b"; "[..]));
    }
}
