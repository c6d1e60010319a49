//! turnstr, a Nostr authentication gateway: its command line, settings and HTTP front. Each layer
//! uses only those below it.
//!
//! This is a library only so that fuzzers can reach its parsers. It is not stable.

// Commands.
mod bench;
mod cli;

// Listens, and assembles all that follows.
mod server;
// The gateway's own API and pages.
mod routes;
// How a request to an app arrives.
mod doors;
// The one decision: which credential, whose, and may it enter.
mod guard;
// Requests and answers.
mod http;

// What all of them use.
mod qr;
mod settings;
mod signer_client;
mod terminal;
mod web;

pub use cli::run;
pub use http::{Incoming, RawConnection, Side, Socket};
pub use server::RequestDecoder;
