//! What an app is told about its caller.

use bytes::{Bytes, BytesMut};
use turnstr_actors::session::Identity;
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::web::headers::Told;

use super::Pass;
use crate::http::Request;

/// The values of the identity headers, cut from one allocation.
pub fn told(request: &Request, pass: &Pass) -> Told<Bytes> {
    let method = Bytes::from_static(request.caller.via.get().name().as_bytes());
    let Some(Identity { pubkey, account, payload, .. }) = &pass.identity else {
        return Told { method, ..Told::default() };
    };
    let mut buffer = BytesMut::with_capacity(256);
    let mut cut = |text: &[u8]| {
        buffer.extend_from_slice(text);
        buffer.split().freeze()
    };
    Told {
        pubkey: cut(hex::Buffer::<32>::new().format(pubkey.as_bytes()).as_bytes()),
        npub: cut(&pubkey::npub_bytes(pubkey)),
        account: account.map_or_else(Bytes::new, |account| {
            cut(account.hyphenated().encode_lower(&mut [0; 36]).as_bytes())
        }),
        groups: match pass
            .later_rules
            .as_ref()
            .unwrap_or(&request.rules)
            .policy
            .member(pubkey)
            .groups
        {
            [] => Bytes::new(),
            groups => cut(groups.join(",").as_bytes()),
        },
        method,
        payload: payload.map_or_else(Bytes::new, |payload| payload.to_hex().into()),
    }
}
