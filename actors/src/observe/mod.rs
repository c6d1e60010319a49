//! What the gateway tells its operators: metrics, logs and the audit trail.

mod audit;
mod decisions;
mod groups;
mod handles;
mod login_method;
mod metrics;
mod sink;

pub use audit::{Audit, Caller, Topic};
pub use decisions::Via;
pub(crate) use handles::{CacheStats, Mailbox, StoreStats, Waiting};
pub use login_method::LoginMethod;
pub use metrics::Metrics;
pub use sink::Sink;
