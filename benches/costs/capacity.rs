//! Memory, scale and overload.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result, anyhow};
use serde_json::{Map, Value, json};

use crate::load::{Run, compare, run};
use crate::prober::Prober;
use crate::server::{LOAD_CORE, SERVER_CORE, Server};

const CROWD: usize = 10_000;

pub fn apps() -> Result<()> {
    let with = |count: usize| {
        let keys = || (0..10).map(|_| hex::encode(rand::random::<[u8; 32]>())).collect::<Vec<_>>();
        let apps: Map<_, _> = (1..count)
            .map(|n| {
                (
                    format!("app{n}"),
                    json!({"origins": [format!("https://app{n}.example")], "allow": keys()}),
                )
            })
            .collect();
        Server::gateway(json!({"apps": apps}))
    };
    compare("10 apps against 10,000", "--scenario session", || with(10), || with(10_000))
}

/// By bearer token, since the gateway keeps nothing for a cookie.
pub fn sessions() -> Result<()> {
    let idle = Server::gateway(json!({}))?;
    idle.settle()?;
    println!("idle: {:.0} MB", idle.megabytes("VmRSS")?);
    for keys in [10_000, 1_000_000, 10_000] {
        let server = Server::gateway(json!({}))?;
        let run = run(
            &server,
            &format!("--scenario session --credential bearer --keys {keys} --duration 20s"),
        )?;
        println!(
            "{keys:>9} sessions: {:.1} µs, at most {:.0} MB",
            run.cost()?,
            server.megabytes("VmHWM")?
        );
    }
    Ok(())
}

/// Tokens and challenges expire sooner than by default, so that what holds them levels off in time.
pub fn soak() -> Result<()> {
    let server =
        Server::gateway(json!({"tokens": {"access_ttl": "2m"}, "login": {"challenge_ttl": "1m"}}))?;
    let Run { samples, answers, .. } = run(&server, "--scenario mix --rate 5000 --duration 10m")?;
    let minutes = samples
        .chunks(samples.len().div_ceil(10))
        .filter_map(|minute| minute.last().map(|sample| sample.2));
    println!(
        "MB at the end of each minute: {:.0?}; answers {answers:?}",
        minutes.collect::<Vec<_>>()
    );
    Ok(())
}

/// First as in the other parts. Then with the default thread counts on both cores, which the load shares.
pub fn overload() -> Result<()> {
    overload_once("one core", "nip98", &Server::gateway(json!({}))?)?;
    let defaults = json!({"server": {"workers": 0, "verifiers": 0}});
    let server = Server::gateway_on(&[SERVER_CORE, LOAD_CORE].join(","), defaults)?;
    overload_once("two cores, default threads", "nip98", &server)
}

pub fn overload_once(name: &str, scenario: &str, server: &Server) -> Result<()> {
    let peak = run(server, &format!("--scenario {scenario}"))?.throughput;
    let (is_over, mut prober) = (AtomicBool::new(false), Prober::sign_in(server)?);
    let (flood, checks) = thread::scope(|scope| {
        let checks = scope.spawn(|| prober.probe_until(&is_over));
        let flood = run(
            server,
            &format!(
                "--scenario {scenario} --connections 1024 --duration 8s --rate {:.0}",
                3.0 * peak
            ),
        );
        is_over.store(true, Ordering::Relaxed);
        (flood, checks.join().map_err(|_| anyhow!("a thread panicked")))
    });
    let (flood, checks) = (flood?, checks??);
    let offered = (flood.succeeded + flood.failed) as f64 / flood.seconds;
    println!(
        "{name}: peak {peak:.0}/s; offered {offered:.0}/s, goodput {:.0}% of peak, {:?}",
        100.0 * flood.throughput / peak,
        flood.answers
    );
    let mut during: Vec<_> = checks
        .into_iter()
        .filter(|(at, _)| flood.window().contains(at))
        .map(|(_, latency)| latency)
        .collect();
    during.sort();
    let [p50, p99] = [50, 99]
        .map(|percent| during.get(during.len() * percent / 100).copied().unwrap_or_default());
    println!(
        "  {} session checks meanwhile: p50 {p50:.1?}, p99 {p99:.1?}; at most {:.0} MB",
        during.len(),
        server.megabytes("VmHWM")?
    );
    Ok(())
}

/// Many connections that do nothing, and many logins that wait for their signer.
pub fn crowds() -> Result<()> {
    for (name, start) in [("idle", ""), ("slow", "GET /healthz HTTP/1.1\r\nHost: a")] {
        let server = Server::gateway(json!({"server": {"request_timeout": "30s"}}))?;
        let crowd = (0..CROWD).map(|_| server.send(start)).collect::<Result<Vec<_>>>()?;
        let beside = run(&server, "--scenario session --keys 100 --rate 10000")?;
        println!(
            "{CROWD} {name} connections: {:.0} MB; checks beside them p99 {} µs, {} failed",
            server.megabytes("VmRSS")?,
            beside.latency_us.p99,
            beside.failed
        );
        let closed = crowd
            .into_iter()
            .filter(|mut stream| stream.read_to_end(&mut Vec::new()).is_ok())
            .count();
        println!("  the gateway has timed out {closed} of them");
    }
    let server = Server::gateway(json!({"login": {"approval_timeout": "10m", "wait": "5m"}}))?;
    let start = |_| {
        let mut answer = String::new();
        server
            .send("POST /v1/connect HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")?
            .read_to_string(&mut answer)?;
        let body: Value =
            serde_json::from_str(answer.split_once("\r\n\r\n").context("no body")?.1)?;
        Ok(json!({"id": body.get("id").context("refused")?}).to_string())
    };
    let ids = (0..CROWD).map(start).collect::<Result<Vec<_>>>()?;
    server.settle()?;
    println!("{CROWD} waiting logins: {:.0} MB", server.megabytes("VmRSS")?);
    let poll = |id: &String| {
        server.send(&format!(
            "POST /v1/connect/wait HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n{id}",
            id.len()
        ))
    };
    let _polls = ids.iter().map(poll).collect::<Result<Vec<_>>>()?;
    server.settle()?;
    println!("  each with a long poll open: {:.0} MB", server.megabytes("VmRSS")?);
    Ok(())
}
