//! CPU for each operation.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::load::{ROUNDS, compare, compare_loads, median, run};
use crate::server::Server;

const BEARER: (&str, &str) = ("bearer check", "--scenario session --credential bearer");
const COOKIE: (&str, &str) = ("cookie check", "--scenario session --credential cookie");
const NIP98: (&str, &str) = ("NIP-98 check, returning keys", "--scenario nip98");
const NEW_KEYS: (&str, &str) = ("NIP-98 check, new keys", "--scenario nip98 --new-keys");
const LOGIN: (&str, &str) = ("challenge and login, new account", "--scenario login --new-accounts");
const REFRESH: (&str, &str) = ("refresh", "--scenario refresh");
const NIP46: (&str, &str) = ("NIP-46 login by QR code", "--scenario nip46");

pub fn against_baseline(part: &str) -> Result<()> {
    let operations = match part {
        "session" => vec![BEARER, COOKIE],
        "nip98" => vec![NEW_KEYS, NIP98],
        _ => vec![LOGIN],
    };
    for (name, flags) in operations {
        compare(name, flags, Server::baseline, || Server::gateway(json!({})))?;
    }
    Ok(())
}

/// What an app token and mapped headers add to a plain bearer check.
pub fn identity() -> Result<()> {
    let with = |app: Value| Server::gateway(json!({"apps": {"app": app}}));
    let loads = [BEARER.1, "--scenario session --credential token"];
    let plain = || with(json!({}));
    compare_loads("app token against bearer", loads, plain, || with(json!({"app_tokens": true})))?;
    let headers = json!({"Remote-User": "username", "Remote-Email": "email"});
    compare("mapped headers against none", BEARER.1, plain, || with(json!({"headers": headers})))
}

pub fn oidc() -> Result<()> {
    compare(
        "authorization and code exchange",
        "--scenario oidc",
        Server::baseline,
        Server::provider,
    )
}

/// With the core to itself, so that its throughput shows.
pub fn throughput() -> Result<()> {
    alone(&[BEARER, NIP98, LOGIN, REFRESH, NIP46, ("mix", "--scenario mix")], || json!({}))
}

/// With PostgreSQL and Redis, whose own CPU is not counted.
pub fn cluster() -> Result<()> {
    let url = |name| {
        std::env::var(name).with_context(|| {
            format!("{name} is not set; run this through tests/support/with-stores.js")
        })
    };
    let (database, redis) = (url("TURNSTR_TEST_DATABASE_URL")?, url("TURNSTR_TEST_REDIS_URL")?);
    alone(&[BEARER, NIP98, LOGIN, REFRESH], || {
        let schema = format!("bench_{}", rand::random::<u32>());
        json!({"store": {"database_url": database, "redis_url": redis, "master_key": "ab".repeat(32), "schema": schema}})
    })
}

fn alone(operations: &[(&str, &str)], settings: impl Fn() -> Value) -> Result<()> {
    for (name, flags) in operations {
        let runs = (0..ROUNDS)
            .map(|_| run(&Server::gateway(settings())?, flags))
            .collect::<Result<Vec<_>>>()?;
        let cost = median(runs.iter().map(|run| run.cost()).collect::<Result<Vec<_>>>()?);
        println!(
            "{name:<34} {cost:>6.1} µs, {:.0}/s",
            median(runs.iter().map(|run| run.throughput))
        );
    }
    Ok(())
}
