//! NIP-46 remote signing, in its February 2024 text and today's. Both are in use.

mod discovery;
pub mod handshake;
mod link;
mod message;
pub mod party;
pub mod permission;

pub use link::{Bunker, ClientLink, SignerLink};
pub use message::{Cipher, KIND, Message, Outcome, Request};
