//! What the gateway remembers: the database, and the short-lived state that replicas share.

pub(crate) mod ephemeral;
pub mod store;
