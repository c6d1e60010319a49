//! Which of the configured origins a request was sent to.

use actix_web::dev::RequestHead;
use actix_web::http::header::{HOST, HeaderName, X_FORWARDED_PROTO};
use turnstr_protocol::policy::Policy;
use turnstr_protocol::web::origin::Origin;

use super::Peer;

/// A trusted proxy, or else TLS, says which scheme it was. Without either's word, both will do.
pub fn host_of(head: &RequestHead, peer: &Peer, policy: &Policy) -> Option<Origin> {
    let host = authority(head)?;
    let known = |scheme| Origin::new(scheme, host).filter(|origin| policy.knows(origin));
    match forwarded_scheme(head, peer) {
        Some(scheme) => known(scheme),
        None if peer.tls_name.is_some() => known("https"),
        None => known("http").or_else(|| known("https")),
    }
}

/// `Host`, unless the target is a whole URL.
pub(super) fn authority(head: &RequestHead) -> Option<&str> {
    head.uri.authority().map(|authority| authority.as_str()).or_else(|| header(head, &HOST))
}

/// How the client reached a trusted proxy, if that says so.
pub(super) fn forwarded_scheme<'a>(head: &'a RequestHead, peer: &Peer) -> Option<&'a str> {
    peer.is_trusted_proxy.then(|| header(head, &X_FORWARDED_PROTO))?
}

pub(super) fn header<'a>(head: &'a RequestHead, name: &HeaderName) -> Option<&'a str> {
    str::from_utf8(head.headers.get(name)?.as_bytes()).ok()
}
