//! Everything in the gateway that holds state or does I/O.
//!
//! This crate is an inner part of the `turnstr` binary, not a stable library.

mod board;
pub mod bounds;
mod challenge;
pub mod clock;
pub mod connect;
pub mod data_dir;
mod gateway;
mod limiter;
mod mail;
pub mod net;
pub mod observe;
pub mod pipeline;
mod profile;
pub mod relay;
pub mod session;
pub mod settings;
pub mod signer;
pub mod store;
mod verifier;
mod vital;

use std::fmt::Display;
use std::path::Path;

pub use gateway::{Config, Gateway, Health};
pub use limiter::{Budget, Claim, Holder, Rules};
pub use vital::{Halt, Vital};

/// Why the gateway, or a command, cannot go ahead. It is written for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(pub String);

impl StartError {
    fn from_any(error: impl Display) -> Self {
        Self(error.to_string())
    }

    fn in_file<E: Display>(file: &Path) -> impl FnOnce(E) -> Self {
        move |error| Self(format!("{}: {error}", file.display()))
    }
}
