//! The queries, as methods of a transaction. Each is written once, for both databases.

pub mod accounts;
pub mod app_tokens;
pub mod bans;
pub mod browsers;
pub mod change;
pub mod early_proofs;
pub mod feed;
pub mod grants;
pub mod invites;
pub mod keys;
pub mod logouts;
pub mod members;
pub mod names;
pub mod pairings;
pub mod rotations;
pub mod secrets;
pub mod sessions;
pub mod sets;
pub mod signing_keys;
pub mod sources;
pub mod sweep;
pub mod tx;
pub mod usernames;
