//! What the gateway tells its operators: metrics, logs and the audit trail.

mod audit;
mod decisions;
mod groups;
mod guarded;
mod handles;
mod login_method;
mod metrics;
mod sink;

pub use audit::{Audit, Caller, Topic};
pub use decisions::Via;
pub use guarded::RelayStats;
pub(crate) use handles::{CacheStats, Mailbox, StoreStats, Waiting};
pub use login_method::LoginMethod;
pub use metrics::Metrics;
pub use sink::Sink;
