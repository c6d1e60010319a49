//! The figures of docs/performance.md: `cargo bench -- [PART]...`, on Linux with two cores or more.
//!
//! Servers run on core 0, and the load on core 1.

mod baseline;
mod capacity;
mod load;
mod per_operation;
mod prober;
mod server;

use anyhow::{Result, bail};

use crate::server::Server;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> Result<()> {
    let parts: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let parts = match parts.as_slice() {
        [] => vec!["session", "nip98", "login"],
        [baseline, port] if baseline == "baseline" => return baseline::serve(port.parse()?),
        parts => parts.iter().map(String::as_str).collect(),
    };
    for part in parts {
        run(part)?;
    }
    Ok(())
}

fn run(part: &str) -> Result<()> {
    match part {
        "session" | "nip98" | "login" => per_operation::against_baseline(part),
        "identity" => per_operation::identity(),
        "oidc" => per_operation::oidc(),
        "alone" => per_operation::throughput(),
        "cluster" => per_operation::cluster(),
        "apps" => capacity::apps(),
        "sessions" => capacity::sessions(),
        "soak" => capacity::soak(),
        "overload" => capacity::overload(),
        "oidc-overload" => capacity::overload_once("one core", "oidc", &Server::provider()?),
        "crowds" => capacity::crowds(),
        _ => bail!(
            "the parts are session, nip98, login, identity, oidc, alone, cluster, apps, sessions, soak, overload, oidc-overload and crowds"
        ),
    }
}
