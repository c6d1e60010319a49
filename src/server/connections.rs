//! The cap on connections from one address.

use std::any::Any;
use std::net::Shutdown;

use actix_web::dev::Extensions;
use socket2::SockRef;
use tokio::net::TcpStream;
use turnstr_actors::bounds::{Budget, Holder};
use turnstr_actors::observe::Metrics;

use crate::settings::Server;

/// What to do with each new connection. Its seat lives as long as it does.
pub(super) fn cap(
    server: &Server,
    metrics: &Metrics,
) -> Option<impl Fn(&dyn Any, &mut Extensions) + Send + Sync + use<>> {
    let share = Some(server.max_connections_per_ip).filter(|&share| share > 0)?;
    let open = metrics.map("connections", server.max_connections);
    // The listener itself keeps to the total.
    let seats = Budget::new("connections", usize::MAX, share, open);
    let proxies = server.trusted_proxies.clone();
    Some(move |connection: &dyn Any, held: &mut Extensions| {
        let Some(stream) = connection.downcast_ref::<TcpStream>() else { return };
        let address = stream.peer_addr().ok().map(|peer| peer.ip());
        if address.is_some_and(|address| proxies.contains(address)) {
            return;
        }
        match seats.seat(Holder::at(address)) {
            Ok(seat) => _ = held.insert(seat),
            Err(_) => {
                held.insert(TurnedAway);
                let _ = SockRef::from(stream).shutdown(Shutdown::Both);
            }
        }
    })
}

/// Marks a connection that is over the cap. What it had sent by then can still be read.
pub(super) struct TurnedAway;
