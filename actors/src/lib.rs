//! Everything in the gateway that holds state or does I/O. Each floor uses only those below it.
//!
//! This crate is an inner part of the `turnstr` binary, not a stable library.

// Builds all the rest.
mod gateway;

// Flows. Each holds the parts that it needs.
pub mod account;
pub mod connect;
pub mod invites;
pub mod oidc;
pub mod pipeline;
pub mod recovery;
pub mod sign_on;

// Parts.
pub mod certificates;
pub mod challenge;
pub mod groups;
mod limiter;
pub mod mail;
mod orphans;
mod profile;
pub mod relay;
pub mod session;
pub mod signer;
pub mod upstreams;
mod verifier;

// State.
mod board;
pub mod store;

// The ground.
pub mod bounds;
pub mod clock;
pub mod data_dir;
mod error;
mod ground;
pub mod net;
pub mod observe;
pub mod settings;
mod vital;

pub use error::StartError;
pub use gateway::{Gateway, Health, SWEEP_EVERY, check_store_urls};
pub use limiter::{HeldRules, Rulebook, Rules};
pub use vital::{Halt, Vital};
