//! Signed events that prove a key: NIP-98, and the answers to challenges.

pub mod challenge;
pub mod event;
pub mod login;
pub mod nip98;
