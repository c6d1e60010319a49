//! Keys and secrets: people's, and the gateway's own.

pub mod master;
pub mod private_key;
pub mod pubkey;
pub(crate) mod secret;
