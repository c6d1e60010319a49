//! The caps on one address's connections, and on HTTP/2 streams.

use std::net::IpAddr;
use std::sync::Arc;

use turnstr_actors::bounds::{Budget, Claim, Holder};
use turnstr_protocol::Refusal;
use turnstr_protocol::web::forwarded::Networks;

use crate::http::{Listener, Peer, Site};

/// One address may have one part in this many of all streams.
const STREAM_SHARES: usize = 8;
/// Under a cap on its connections it may have as many streams, but enough for two busy pages.
const MIN_STREAM_SHARE: usize = 256;

#[derive(Clone)]
pub(super) struct Caps {
    seats: Option<Arc<Budget>>,
    streams: Option<Arc<Budget>>,
    proxies: Networks,
}

impl Caps {
    pub fn new(listener: Listener, site: &Site) -> Self {
        let (server, is_public) = (&site.settings.server, listener == Listener::Public);
        let gauge = |name| site.gateway.metrics.map(name, server.max_connections);
        // The listener itself keeps to the total.
        let seats = (is_public && server.max_connections_per_ip > 0).then(|| {
            Budget::new(
                "connections",
                usize::MAX,
                server.max_connections_per_ip,
                gauge("connections"),
            )
        });
        let streams = (is_public && site.settings.tls.listen.is_some()).then(|| {
            let total = server.max_connections;
            let share = match (total.div_ceil(STREAM_SHARES), server.max_connections_per_ip) {
                (share, 0) => share,
                (share, cap) => share.min(cap.max(MIN_STREAM_SHARE)),
            };
            Budget::new("HTTP/2 streams", total, share, gauge("streams"))
        });
        Self { seats, streams, proxies: server.trusted_proxies.clone() }
    }

    /// `None` for a connection that is not counted.
    pub fn connection(&self, peer: IpAddr) -> Result<Option<Claim>, Refusal> {
        let seats = self.seats.as_ref().filter(|_| !self.proxies.contains(peer));
        seats.map(|seats| seats.seat(Holder::at(Some(peer)))).transpose()
    }

    /// For a stream beside `others` on its connection. One alone counts as that connection.
    pub fn stream(&self, peer: &Peer, others: usize) -> Result<Option<Claim>, Refusal> {
        let Some(streams) = self.streams.as_ref().filter(|_| others > 0) else { return Ok(None) };
        let address = peer.address.ip();
        let holder = (!self.proxies.contains(address)).then(|| Holder::at(Some(address)));
        streams.claim(holder.as_slice(), 1).map(Some)
    }
}
