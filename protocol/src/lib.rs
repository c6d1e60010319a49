//! The gateway's rules. Nothing here does I/O or reads a clock: the time is a parameter.
//!
//! This crate is an inner part of the `turnstr` binary, not a stable library.

pub mod blossom;
pub mod guarded;
pub mod keys;
pub mod lists;
pub mod nip46;
pub mod oidc;
pub mod people;
pub mod policy;
pub mod proof;
mod refusal;
pub mod relay;
pub mod schema;
pub mod text;
pub mod token;
pub mod units;
pub mod web;

#[cfg(test)]
mod testing;

pub use keys::secret::Secret;
pub use refusal::{Code, Refusal};
pub use units::timestamp::{Timestamp, Unix};
