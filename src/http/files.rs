//! The open files that connections may take, fitted to the process's limit.

use std::sync::Arc;

use turnstr_actors::base::bounds::{Budget, Claim};
use turnstr_actors::base::settings::Server;
use turnstr_actors::base::telemetry::Metrics;

use super::Answer;

/// One part in eight is kept, within these bounds, for the admin listener, stores, relays and settings.
const MIN_RESERVE: usize = 128;
const MAX_RESERVE: usize = 4096;
const MIN_PER_ADDRESS: usize = 256;

/// Clients' connections and those to apps draw on one budget, so that the reserve is never touched.
pub struct OpenFiles {
    budget: Arc<Budget>,
    /// Of the public listener.
    pub max_connections: usize,
    /// Zero is no limit.
    pub max_connections_per_ip: usize,
    pub max_admin_connections: usize,
}

impl OpenFiles {
    pub(super) fn fit(server: &Server, limit: usize, metrics: &Metrics) -> Self {
        let reserve = (limit / 8).clamp(MIN_RESERVE, MAX_RESERVE);
        let usable = limit.saturating_sub(reserve).max(limit / 4);
        // Idle clients leave a quarter for the connections to apps.
        let max_connections = server.max_connections.min(usable - usable / 4);
        Self {
            budget: Budget::new(
                "open connections",
                usable,
                usable,
                metrics.map("open_files", usable),
            ),
            max_connections,
            max_connections_per_ip: server
                .max_connections_per_ip
                .unwrap_or((max_connections / 8).max(MIN_PER_ADDRESS)),
            max_admin_connections: server.max_connections.min(reserve / 4),
        }
    }

    pub fn claim(&self) -> Answer<Claim> {
        self.budget.claim(&[], 1)
    }

    /// Whether there is room for connections that serve no request.
    pub fn has_spare(&self) -> bool {
        self.budget.free() > self.budget.total() / 8
    }
}
