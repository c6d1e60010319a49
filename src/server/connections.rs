//! The cap on connections from one address.

use std::net::IpAddr;
use std::sync::Arc;

use turnstr_actors::bounds::{Budget, Claim, Holder};
use turnstr_protocol::Refusal;
use turnstr_protocol::web::forwarded::Networks;

use crate::http::{Listener, Site};

#[derive(Clone)]
pub(super) struct Cap {
    seats: Option<Arc<Budget>>,
    proxies: Networks,
}

impl Cap {
    pub fn new(listener: Listener, site: &Site) -> Self {
        let server = &site.settings.server;
        let seats =
            (listener == Listener::Public && server.max_connections_per_ip > 0).then(|| {
                let open = site.gateway.metrics.map("connections", server.max_connections);
                // The listener itself keeps to the total.
                Budget::new("connections", usize::MAX, server.max_connections_per_ip, open)
            });
        Self { seats, proxies: server.trusted_proxies.clone() }
    }

    /// `None` for a connection that is not counted.
    pub fn seat(&self, peer: IpAddr) -> Result<Option<Claim>, Refusal> {
        let seats = self.seats.as_ref().filter(|_| !self.proxies.contains(peer));
        seats.map(|seats| seats.seat(Holder::at(Some(peer)))).transpose()
    }
}
