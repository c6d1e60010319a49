//! The parts that flows are made of. Each has one job.

pub mod certificates;
pub mod challenge;
pub mod groups;
pub(crate) mod limiter;
pub mod mail;
pub(crate) mod orphans;
pub(crate) mod profiles;
pub mod relay;
pub mod sessions;
pub mod signer;
pub mod upstreams;
pub(crate) mod verifier;
