//! Which headers pass the proxy, and which it adds. actix-web and hyper each have their own types.

use actix_web::http::{StatusCode, header as ours};
use bytes::Bytes;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::http::response::Parts;
use turnstr_protocol::Code;
use turnstr_protocol::web::headers::{Told, is_identity, is_own_cookie, reads_as};

use super::body::Upload;
use super::{Changes, Passage, bad_gateway};
use crate::guard::{mapped, told};
use crate::http::{Answer, Request};
use turnstr_protocol::web::user_headers::is_well_known;

/// What a client may not say in any spelling: the gateway says it, or some apps take it for the path.
const REPLACED: [&str; 8] = [
    "x-turnstr-authorization",
    "x-original-uri",
    "x-request-id",
    "forwarded",
    "x-real-ip",
    "proxy",
    "x-original-url",
    "x-rewrite-url",
];
const FORWARDED_PREFIX: &str = "x-forwarded-";

static IDENTITY_NAMES: Told<HeaderName> =
    turnstr_protocol::identity_names!(HeaderName::from_static);

/// Lengths and codings are hop-by-hop too: each side frames the body anew.
fn is_hop_by_hop<'a>(name: &str, mut connection: impl Iterator<Item = &'a [u8]>) -> bool {
    let is_listed = |line: &[u8]| {
        line.split(|&byte| byte == b',')
            .any(|token| token.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
    };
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
    is_standard || name.starts_with("proxy-") || connection.any(is_listed)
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

pub(super) fn outgoing(
    request: &Request,
    passage: &Passage,
    body: Upload,
) -> Answer<hyper::Request<Upload>> {
    let Passage { visit, pass, changes, .. } = passage;
    let incoming = request.http.headers();
    let mut headers = HeaderMap::with_capacity(incoming.len() + 14);
    let connection =
        incoming.get_all(ours::CONNECTION).map(ours::HeaderValue::as_bytes).collect::<Vec<_>>();
    let withholds_authorization = request.withholds_authorization();
    let stays_behind = |name: &str| {
        is_replaced(name)
            || visit.app.trusts_header(name)
            || is_hop_by_hop(name, connection.iter().copied())
            || (withholds_authorization && name == "authorization")
            || (matches!(changes, Changes::PlainSocket)
                && matches!(name, "sec-websocket-extensions" | "sec-websocket-protocol"))
    };
    for (name, value) in incoming.iter().filter(|(name, _)| !stays_behind(name.as_str())) {
        headers.append(
            HeaderName::from_bytes(name.as_ref()).map_err(unsendable)?,
            HeaderValue::from_bytes(value.as_bytes()).map_err(unsendable)?,
        );
    }
    let mut set = |name: HeaderName, value: Bytes| {
        HeaderValue::from_maybe_shared(value)
            .map(|value| _ = headers.insert(name, value))
            .map_err(unsendable)
    };
    let host = Bytes::copy_from_slice(visit.origin.authority().as_bytes());
    set(header::HOST, host.clone())?;
    set(const { HeaderName::from_static("x-forwarded-host") }, host)?;
    set(
        const { HeaderName::from_static("x-forwarded-proto") },
        visit.origin.scheme().name().into(),
    )?;
    set(
        const { HeaderName::from_static("x-forwarded-for") },
        request.caller.ip.map(|address| address.to_string()).unwrap_or_default().into(),
    )?;
    set(const { HeaderName::from_static("x-request-id") }, request.caller.request_id.clone())?;
    let told = told(request, pass);
    for (name, value) in
        mapped(request, visit.app, pass, &told).filter(|(_, value)| !value.is_empty())
    {
        set(HeaderName::from_lowercase(name.as_bytes()).map_err(unsendable)?, value)?;
    }
    for (name, value) in told.named(&IDENTITY_NAMES) {
        set(name.clone(), value)?;
    }
    let cookies: Vec<_> = request.cookie_pairs().filter(|pair| !is_own_cookie(pair)).collect();
    if !cookies.is_empty() {
        set(header::COOKIE, cookies.join(&b"; "[..]).into())?;
    }
    if let Changes::Blossom { token: Some(token), .. } = changes {
        set(header::AUTHORIZATION, token.clone())?;
    }
    let is_chunked = incoming.contains_key(ours::TRANSFER_ENCODING);
    match (&body, request.declared_length().filter(|_| !is_chunked)) {
        _ if request.opens_websocket() => set(header::CONNECTION, "upgrade".into())
            .and(set(header::UPGRADE, "websocket".into()))?,
        (Upload::Whole(Some(bytes)), _) => {
            set(header::CONTENT_LENGTH, bytes.len().to_string().into())?
        }
        (_, Some(length)) => set(header::CONTENT_LENGTH, length.to_string().into())?,
        (Upload::Streamed { .. }, None) => set(header::TRANSFER_ENCODING, "chunked".into())?,
        (Upload::Whole(None), None) => {}
    }
    let mut outgoing = hyper::Request::new(body);
    *outgoing.method_mut() = visit.method.parse().map_err(unsendable)?;
    *outgoing.uri_mut() =
        hyper::http::uri::PathAndQuery::try_from(visit.target).map_err(unsendable)?.into();
    *outgoing.headers_mut() = headers;
    Ok(outgoing)
}

fn unsendable<E>(_: E) -> turnstr_protocol::Refusal {
    Code::Malformed.because("the request has a target or header that cannot be passed on")
}

/// Refuses an answer that cannot be passed on. The app was offered no transfer coding, and the client
/// could not be told of one.
pub(super) fn status(head: &Parts) -> Answer<StatusCode> {
    let is_coded =
        |coding: &HeaderValue| !coding.as_bytes().trim_ascii().eq_ignore_ascii_case(b"chunked");
    if head.headers.get_all(header::TRANSFER_ENCODING).iter().any(is_coded) {
        return Err(Code::BadGateway.because("the app used a Transfer-Encoding other than chunked; it should compress with Content-Encoding"));
    }
    if head.status.is_informational() {
        return Err(bad_gateway());
    }
    StatusCode::from_u16(head.status.as_u16()).map_err(|_| bad_gateway())
}

pub(super) fn copy_back(head: &Parts, to: &mut ours::HeaderMap) {
    let from = &head.headers;
    // A 426 must say what to upgrade to.
    let is_demand = |name: &HeaderName| head.status == 426 && name == header::UPGRADE;
    let connection: Vec<_> =
        from.get_all(header::CONNECTION).iter().map(HeaderValue::as_bytes).collect();
    for (name, value) in from.iter().filter(|(name, _)| {
        is_demand(name) || !is_hop_by_hop(name.as_str(), connection.iter().copied())
    }) {
        if let (Ok(name), Ok(value)) = (
            ours::HeaderName::from_bytes(name.as_ref()),
            ours::HeaderValue::from_bytes(value.as_bytes()),
        ) {
            to.append(name, value);
        }
    }
}
