//! What keys and domains say about who someone is.

pub mod nip05;
mod person;
pub mod profile;
pub mod username;

pub use self::person::{KeyOrAccount, Person};
