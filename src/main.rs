//! turnstr, a Nostr authentication gateway: its command line, settings and HTTP front. Each floor
//! uses only those below it.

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

// The ground.
mod qr;
mod settings;
mod signer_link;
mod terminal;
mod web;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::run()
}
