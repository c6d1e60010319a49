//! What keys and domains say about who someone is.

pub mod nip05;
pub mod profile;
