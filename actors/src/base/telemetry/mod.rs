//! What the gateway tells its operators: metrics, logs and the audit trail.

mod audit;
mod batch;
mod builder;
mod decisions;
mod groups;
mod guarded;
mod handles;
mod login_method;
mod metrics;
mod sink;
mod tls;
mod upstreams;

pub use audit::{Audit, Caller, Topic};
pub use batch::Batch;
pub(crate) use decisions::MAX_PREPARED_APPS;
pub use decisions::Via;
pub use guarded::RelayStats;
pub(crate) use handles::{CacheStats, Mailbox, StoreStats, Waiting};
pub use login_method::LoginMethod;
pub use metrics::Metrics;
pub use sink::Sink;
pub use upstreams::{AppStats, Failure, Outcome};
pub(crate) use upstreams::{ServerStats, UpstreamSeries};
