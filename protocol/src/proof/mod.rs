//! Signed events that prove a key: NIP-98, NIP-42, and the answers to challenges.

pub mod challenge;
pub mod event;
pub mod login;
pub mod nip42;
pub mod nip98;
pub mod signature;
#[cfg(test)]
mod tests;
