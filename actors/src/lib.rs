//! Everything in the gateway that holds state or does I/O. Each layer uses only those below it.
//!
//! This crate is an inner part of the `turnstr` binary, not a stable library.

// Builds all the rest.
mod gateway;
// What a user does.
pub mod flows;
// The parts of that.
pub mod services;
// What is remembered.
pub mod state;
// What all of them use.
pub mod base;

pub use base::error::StartError;
pub use base::supervisor::{CriticalTask, Supervisor};
pub use gateway::{Gateway, Health, SWEEP_EVERY, check_store_urls};
pub use services::limiter::{HeldRules, Rulebook, Rules};
